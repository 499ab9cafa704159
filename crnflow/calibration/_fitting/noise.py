"""How each column of the data scatters: its likelihood, and what sets its noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import sympy

from crnflow.calibration._fitting.experiments import for_column
from crnflow.calibration._problem.likelihoods import LIKELIHOODS, Likelihood
from crnflow.errors import DataError, ModelError, choose, suggestion
from crnflow.model import TIME, Declaration, Reference, read_expression

if TYPE_CHECKING:
    import pandas as pd

#: In a formula for the noise, the column's own prediction.
PREDICTION = sympy.Symbol("<prediction>", real=True)


@dataclass(frozen=True)
class NoiseModel:
    """Where its rows have no noise, that is a ``formula``, or is ``estimated``, or else is 1."""

    likelihood: Likelihood
    formula: sympy.Expr | None = None
    estimated: bool = False


def read_noise_models(
    rows: "pd.DataFrame", declared: Declaration, likelihood: Any, noise: Any, pools_noise: bool
) -> dict[str, NoiseModel]:
    columns = {}
    for name, own in rows.groupby("name", sort=False):
        column = own["column"].iloc[0]
        label = for_column(likelihood, name, column, "normal")
        law = choose("likelihood", label, LIKELIHOODS)
        given = for_column(noise, name, column)
        if len(ruled_out := own[~law.allows(own["measured"].to_numpy())]):
            raise DataError(
                f"{name!r} is {ruled_out['measured'].iloc[0]:g} at time {ruled_out['time'].iloc[0]:g}, but under the "
                f"{label} likelihood each value must be {law.needs}. Put NaN there, or choose another likelihood."
            )
        if not law.has_noise and isinstance(noise, Mapping) and given is not None:
            raise ModelError(
                f"The {label} likelihood of {name!r} has no noise. For more scatter, use 'negative-binomial'."
            )
        if label == "normal" and isinstance(noise, Mapping) and given is None:
            raise DataError(
                f"'noise' has no standard deviation for the column {name!r}. Give one, or 'estimated'."
            )
        if not law.has_noise or pools_noise or own["noise"].notna().all():
            columns[name] = NoiseModel(law)
        elif given is None or given == "estimated":
            columns[name] = NoiseModel(law, estimated=True)
        else:
            columns[name] = NoiseModel(law, _read_formula(column, given, declared))
    return columns


def _read_formula(column: str, text: str, declared: Declaration) -> sympy.Expr:
    def resolve(reference: Reference) -> sympy.Expr:
        if str(reference).replace(" ", "") == column.replace(" ", ""):
            return PREDICTION
        if reference.name in declared.over:
            raise ModelError(
                f"The noise of {column!r} cannot read {reference.name!r}, which is over an axis. "
                "Name one label or a sum with add_expression, and read that."
            )
        if declared.declares(reference.name) and not reference.indices:
            return reference.symbol
        if reference == Reference("t"):
            return Reference(TIME).symbol
        known = [*declared.parameters, *declared.species, *declared.expressions, "estimated"]
        raise ModelError(
            f"The noise of {column!r} reads {str(reference)!r}, which is neither a column of every table nor declared "
            f"in the model. {suggestion(reference.name, known)} To fit it, add it with add_parameter, and make it free."
        )

    return read_expression(text, resolve)
