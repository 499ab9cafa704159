"""The table of parameters: what is estimated, within which bounds, and with which priors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from crnflow.calibration._priors.distributions import Prior
from crnflow.calibration._problem.variables import Variable
from crnflow.io._petab.files import PetabTables, Row, as_number

_TRUTHS = {"1": True, "0": False, "true": True, "false": False, "1.0": True, "0.0": False}
_BASES = {"lin": None, "log": math.e, "log10": 10.0}

#: From PEtab's arguments to the name and the arguments in ``scipy.stats``.
_PRIORS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "uniform": lambda low, high: ("uniform", low, high - low),
    "normal": lambda mean, sd: ("norm", mean, sd),
    "laplace": lambda middle, scale: ("laplace", middle, scale),
    "log-normal": lambda mean, sd: ("lognorm", sd, 0, math.exp(mean)),
    "log-laplace": lambda middle, scale: ("loglaplace", 1 / scale, 0, math.exp(middle)),
    "log-uniform": lambda low, high: ("loguniform", low, high),
    "cauchy": lambda middle, scale: ("cauchy", middle, scale),
    "chisquare": lambda freedom: ("chi2", freedom),
    "exponential": lambda scale: ("expon", 0, scale),
    "gamma": lambda shape, scale: ("gamma", shape, 0, scale),
    "rayleigh": lambda scale: ("rayleigh", 0, scale),
}
_FIRST_NAMES = {  # of version 1
    "uniform": "uniform",
    "normal": "normal",
    "laplace": "laplace",
    "logNormal": "log-normal",
    "logLaplace": "log-laplace",
    "parameterScaleUniform": "uniform",
    "parameterScaleNormal": "normal",
    "parameterScaleLaplace": "laplace",
}


@dataclass(frozen=True)
class Parameter:
    """``variable`` is there if it is estimated."""

    row: Row
    nominal: float
    variable: Variable | None = None


def read_parameters(tables: PetabTables) -> dict[str, Parameter]:
    found: dict[str, Parameter] = {}
    for row in tables.rows("parameter"):
        name = row.required("parameterId")
        if not name.isidentifier():
            raise row.fault(f"{name!r} is not an id. Use letters, digits and underscores.")
        parameter = (
            _estimated(row, name, tables.version)
            if row.chosen("estimate", _TRUTHS)
            else Parameter(row, row.number("nominalValue"))
        )
        if name in found and (found[name].nominal, not found[name].variable) != (
            parameter.nominal,
            not parameter.variable,
        ):
            raise row.fault(
                f"{name!r} is also in {found[name].row.place}, with another value. Keep one of them."
            )
        found.setdefault(name, parameter)
    return found


def _estimated(row: Row, name: str, version: int) -> Parameter:
    low, high = row.number("lowerBound"), row.number("upperBound")
    base = row.chosen("parameterScale", _BASES, "log" if version > 1 and low > 0 else "lin")
    if version == 1:
        prior, origin = (
            _read_prior(row, f"{use}PriorType", f"{use}PriorParameters", base)
            for use in ("objective", "initialization")
        )
    else:
        prior = origin = _read_prior(row, "priorDistribution", "priorParameters", None)
    if base and low < 0:
        raise row.fault(
            f"{name!r} is on a log scale, so its lowerBound cannot be {low:g}. Raise it, or use the scale lin."
        )
    if low == high:
        return Parameter(row, row.number("nominalValue", low))
    if prior:
        low, high = max(low, prior.support()[0]), min(high, prior.support()[1])
    if not low < high:
        and_prior = ", and its prior," if prior else ""
        raise row.fault(f"the bounds of {name!r}{and_prior} leave it no value. Make lowerBound the smaller.")
    middle = math.sqrt(low * high) if low > 0 else (low + high) / 2
    middle = middle if math.isfinite(middle) else min(max(1.0, low), high)
    nominal = row.number("nominalValue", middle)
    if math.isinf(nominal):  # which says nothing of a parameter that is estimated
        nominal = middle
    start = min(max(nominal, low), high) if nominal > 0 or not base else middle
    flat = prior and prior.distribution.dist.name == "uniform"  # which the bounds now say
    return Parameter(
        row, nominal, Variable(name, start, low, high, bool(base), False, None if flat else prior, origin)
    )


def _read_prior(row: Row, kind_column: str, column: str, base: float | None) -> Prior | None:
    kind, texts = row.text(kind_column), row.listed(column)
    if kind_column == "priorDistribution":
        make = row.chosen(kind_column, _PRIORS, "uniform")
    else:
        make = _PRIORS[row.chosen(kind_column, _FIRST_NAMES, kind := kind or "parameterScaleUniform")]
    if not texts and make is _PRIORS["uniform"]:
        return None
    import scipy.stats

    try:
        family, *arguments = make(*map(as_number, texts))
        distribution = getattr(scipy.stats, family)(*map(float, arguments))
        if math.isnan(distribution.support()[0]):
            raise ValueError
    except (TypeError, ValueError, ArithmeticError):
        needed = ";".join(make.__code__.co_varnames)
        raise row.fault(
            f"{column} is {row.text(column)!r}, but the prior {kind!r} takes the numbers {needed}."
        ) from None
    return Prior(distribution, base if kind.lower().startswith("parameterscale") else None)
