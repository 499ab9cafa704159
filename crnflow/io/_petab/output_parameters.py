"""Output parameters: ids that only the observables' formulas read, and that a condition may set like a model's own."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from crnflow.io._petab.experiments import Measurement, Period
from crnflow.io._petab.files import PetabTables, Row


def set_by_conditions(
    tables: PetabTables, experiments: Mapping[str, list[Period]], document: Any
) -> list[str]:
    """The conditions' targets that a formula reads, and that the SBML model lacks."""
    targets = {target for periods in experiments.values() for period in periods for target in period.changes}
    read = {name for row in tables.rows("observable") for name in _ids_in(row)}
    return sorted(name for name in targets & read if document.getModel().getElementBySId(name) is None)


def with_parameters(document: Any, names: Collection[str]) -> Any:
    """A copy of an SBML document with more parameters. No measurement may read their value, which is 0."""
    if not names:
        return document
    extended = document.clone()
    for name in names:
        parameter = extended.getModel().createParameter()
        parameter.setId(name)
        parameter.setValue(0.0)
        parameter.setConstant(True)
    return extended


def check_set_in_time(
    names: Collection[str],
    tables: PetabTables,
    experiments: Mapping[str, list[Period]],
    measurements: Iterable[Measurement],
) -> None:
    """Refuse a measurement that reads one of ``names`` before a condition has set it."""
    if not names:
        return
    needs = {row.text("observableId"): _ids_in(row).intersection(names) for row in tables.rows("observable")}
    for measurement in measurements:
        periods = experiments[measurement.experiment]
        if tables.version == 1:  # what the pre-equilibration sets does not last
            periods = periods[-1:]
        given = {target for period in periods if period.time <= measurement.time for target in period.changes}
        if missing := needs[measurement.row.text("observableId")] - given:
            raise measurement.row.fault(
                f"the observable reads {min(missing)!r}, which no condition has set by the time "
                f"{measurement.time:g} of this measurement. Set it in the first condition of each experiment."
            )


def _ids_in(observable: Row) -> set[str]:
    formulas = f"{observable.text('observableFormula')} {observable.text('noiseFormula')}"
    return set(re.findall(r"\b[^\W\d]\w*", formulas))
