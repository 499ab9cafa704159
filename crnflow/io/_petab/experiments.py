"""The tables of conditions, experiments and measurements, in one form for both versions."""

import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

from crnflow._words import counted
from crnflow.errors import DataWarning, suggestion
from crnflow.io._petab.files import PetabTables, Row
from crnflow.io._sbml import PlacedError

_Entry = TypeVar("_Entry")


class Change(NamedTuple):
    """The cell that holds a new value."""

    row: Row
    column: str

    @property
    def text(self) -> str:
        return self.row.text(self.column)


class Period(NamedTuple):
    """What changes at one time, by the model's id. At −inf, the model is pre-equilibrated."""

    time: float
    changes: Mapping[str, Change]

    @property
    def key(self) -> tuple[tuple[str, str], ...]:
        return tuple(sorted((target, change.text) for target, change in self.changes.items()))


class Measurement(NamedTuple):
    row: Row
    experiment: str
    time: float
    value: float


def read_aliases(tables: PetabTables) -> dict[str, str]:
    rows = [row for row in tables.rows("mapping") if row.text("modelEntityId")]
    return {row.required("petabEntityId"): row.text("modelEntityId") for row in rows}


def read_experiments(
    tables: PetabTables, aliases: Mapping[str, str]
) -> tuple[dict[str, list[Period]], list[Measurement]]:
    """The experiments that were measured. Each has a period at a finite time, the first of which is its start."""
    conditions = _read_conditions(tables, aliases)
    declared = _read_periods(tables, conditions)
    experiments: dict[str, list[Period]] = {}
    measurements, gaps = [], []
    for row in tables.rows("measurement"):
        if math.isnan(value := row.number("measurement", math.nan)):
            gaps.append(row)
            continue
        if math.isinf(value):
            raise row.fault("the measurement is infinite. Leave it empty.")
        name = _label(row) if tables.version == 1 else row.text("experimentId")
        if name not in experiments:
            experiments[name] = (
                _of_conditions(row, conditions)
                if tables.version == 1
                else _named(row, "experimentId", declared)
            )
        if (time := row.number("time")) < start_of(experiments[name]):
            raise row.fault(
                f"the time {time:g} is before the start, at {start_of(experiments[name]):g}. Correct it, or remove the row."
            )
        measurements.append(Measurement(row, name, time, value))
    if not measurements:
        raise PlacedError("The problem has no measurements. List a table of them under measurement_files.")
    if gaps:
        warnings.warn(
            f"{gaps[0].place} has no measurement. Left out: {counted(len(gaps), 'row')}.",
            DataWarning,
            stacklevel=2,
        )
    return experiments, measurements


def start_of(periods: list[Period]) -> float:
    return periods[1].time if pre_equilibrates(periods) else periods[0].time


def pre_equilibrates(periods: list[Period]) -> bool:
    return periods[0].time == -math.inf


def _read_conditions(tables: PetabTables, aliases: Mapping[str, str]) -> dict[str, dict[str, Change]]:
    conditions: dict[str, dict[str, Change]] = {}
    for row in tables.rows("condition"):
        changes = conditions.setdefault(row.required("conditionId"), {})
        if tables.version == 1:
            own = {
                name: Change(row, name)
                for name in row.sheet.columns
                if name not in ("conditionId", "conditionName")
            }
        else:
            own = (
                {row.required("targetId"): Change(row, "targetValue")}
                if row.text("targetId") or row.text("targetValue")
                else {}
            )
            if own:
                row.required("targetValue")
        _merge(changes, {aliases.get(name, name): change for name, change in own.items() if change.text})
    return conditions


def _read_periods(
    tables: PetabTables, conditions: Mapping[str, Mapping[str, Change]]
) -> dict[str, list[Period]]:
    found: dict[str, dict[float, dict[str, Change]]] = {"": {}}
    for row in tables.rows("experiment"):
        if (time := row.number("time")) == math.inf:
            raise row.fault("a period cannot start at inf. For a steady state before the start, write -inf.")
        changes = found.setdefault(row.required("experimentId"), {}).setdefault(time, {})
        _merge(changes, _named(row, "conditionId", conditions) if row.text("conditionId") else {})
    for periods in found.values():
        if not any(map(math.isfinite, periods)):
            periods[0.0] = {}
    return {
        name: [Period(time, periods[time]) for time in sorted(periods)] for name, periods in found.items()
    }


def _merge(changes: dict[str, Change], more: Mapping[str, Change]) -> None:
    for target, change in more.items():
        if changes.setdefault(target, change).text != change.text:
            raise change.row.fault(
                f"{target!r} is set at the same time by {changes[target].row.place}. Keep one of them."
            )


def _label(row: Row) -> str:
    return " then ".join(
        filter(None, [row.text("preequilibrationConditionId"), row.required("simulationConditionId")])
    )


def _of_conditions(row: Row, conditions: Mapping[str, Mapping[str, Change]]) -> list[Period]:
    columns = {-math.inf: "preequilibrationConditionId", 0.0: "simulationConditionId"}
    return [
        Period(time, _named(row, column, conditions)) for time, column in columns.items() if row.text(column)
    ]


def _named(row: Row, column: str, known: Mapping[str, _Entry]) -> _Entry:
    if (name := row.text(column)) not in known:
        table = "experiments" if column == "experimentId" else "conditions"
        raise row.fault(
            f"the {column} {name!r} is not in the table of {table}. {suggestion(name, filter(None, known))}"
        )
    return known[name]
