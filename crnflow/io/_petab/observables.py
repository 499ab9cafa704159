"""The table of observables, and what each measurement puts in their placeholders."""

import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import sympy

from crnflow.calibration._problem.likelihoods import LIKELIHOODS, Likelihood
from crnflow.errors import DataWarning, suggestion
from crnflow.io._petab.experiments import Measurement
from crnflow.io._petab.files import PetabTables, Row, as_number
from crnflow.io._petab.formulas import read_formula
from crnflow.io._petab.parameters import Parameter
from crnflow.model import Reference

KINDS = "observable", "noise"

#: Each scale as the prefix of a likelihood's name, and the factor that takes its noise to natural logarithms.
_SCALES = {"lin": ("", 1), "log": ("log-", 1), "log10": ("log-", math.log(10))}
_DISTRIBUTIONS = {
    f"{scale}-{law}".removeprefix("lin-"): (scale, law) for scale in _SCALES for law in ("normal", "laplace")
}


@dataclass(frozen=True)
class Observable:
    """``placeholders`` has the names of those in the formula, and of those in the noise."""

    formula: sympy.Expr
    noise: sympy.Expr
    likelihood: Likelihood
    placeholders: tuple[list[str], ...]


def read_observables(
    tables: PetabTables, measurements: list[Measurement], meaning: Callable[[str], sympy.Expr]
) -> dict[str, Observable]:
    """The observables that were measured."""
    rows: dict[str, Row] = {}
    for row in tables.rows("observable"):
        first = rows.setdefault(name := row.required("observableId"), row)
        if any(first.text(column) != row.text(column) for column in row.sheet.columns):
            raise row.fault(f"{name!r} is also in {first.place}. Keep one of them.")
    found: dict[str, Observable] = {}
    for row, _, _, value in measurements:
        if (name := row.required("observableId")) not in found:
            if name not in rows:
                raise row.fault(f"{name!r} is not in the table of observables. {suggestion(name, rows)}")
            found[name] = _read_observable(rows[name], name, tables.version, meaning)
        if found[name].likelihood.needs and not found[name].likelihood.allows(np.array(value)):
            raise row.fault(
                f"{name!r} is on a log scale, so it cannot be {value:g}. Leave the measurement empty, or change the scale."
            )
    return found


def read_overrides(
    row: Row, observable: Observable, parameters: Mapping[str, Parameter]
) -> dict[str, float | str]:
    """For each placeholder a number, or a parameter's id."""
    found: dict[str, float | str] = {}
    for kind, names in zip(KINDS, observable.placeholders, strict=True):
        texts = row.listed(column := f"{kind}Parameters")
        if len(texts) < len(names) or (names and len(texts) > len(names)):
            raise row.fault(
                f"{column} has {len(texts)} entries, but needs one for each of these, with ';' between: {', '.join(names)}."
            )
        if texts and not names:
            warnings.warn(
                f"{row.sheet.source}: the {column} of {row.text('observableId')!r} are not used, "
                f"since its {kind}Formula has no placeholder.",
                DataWarning,
                stacklevel=2,
            )
        for name, text in zip(names, texts, strict=False):
            if (value := text if text in parameters else as_number(text)) is None:
                raise row.fault(
                    f"{text!r} under {column} is not a number, nor in the table of parameters. "
                    f"{suggestion(text, parameters)}"
                )
            found[name] = value
    return found


def _read_observable(row: Row, name: str, version: int, meaning: Callable[[str], sympy.Expr]) -> Observable:
    scale, law = row.chosen("noiseDistribution", _DISTRIBUTIONS, "normal")
    prefix, factor = row.chosen("observableTransformation", _SCALES, scale)
    if version == 1:
        text = f"{row.text('observableFormula')} {row.text('noiseFormula')}"
        counts = [
            max(map(int, re.findall(rf"\b{kind}Parameter(\d{{1,3}})_{re.escape(name)}\b", text)), default=0)
            for kind in KINDS
        ]
        placeholders = tuple(
            [f"{kind}Parameter{n}_{name}" for n in range(1, count + 1)]
            for kind, count in zip(KINDS, counts, strict=True)
        )
    else:
        placeholders = tuple(row.listed(f"{kind}Placeholders") for kind in KINDS)
    own = {placeholder: Reference(placeholder).symbol for names in placeholders for placeholder in names}
    formula = read_formula(row, "observableFormula", lambda read: own[read] if read in own else meaning(read))
    own[name] = formula
    noise = read_formula(row, "noiseFormula", lambda read: own[read] if read in own else meaning(read))
    return Observable(formula, noise * factor, LIKELIHOODS[prefix + law], placeholders)
