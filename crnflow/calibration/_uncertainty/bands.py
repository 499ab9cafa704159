"""The fitted curves with their uncertainty, by the delta method.

A prediction with the gradient g by the variables has the variance gᵀ C g, where C is their covariance at the fit.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from crnflow._arrays import Floats, finite_array
from crnflow.calibration._problem.estimation import Comparison, EstimationProblem
from crnflow.calibration._uncertainty.information import FisherInformation
from crnflow.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

PLACE = ["experiment", "time", "node", "name"]


def bands(
    estimation: EstimationProblem, variables: Floats, information: FisherInformation, level: float, times: Any
) -> "pd.DataFrame":
    import scipy.special

    rows, quantile = _along_curves(estimation, times), information.quantile(level)
    comparison = Comparison(estimation, rows)
    evaluation = comparison.problem.at(estimation.variables.values(variables))
    changes = evaluation.jacobians(information.directions * estimation.variables.derivatives(variables))
    widening = np.sqrt(information.variance) * quantile / scipy.special.ndtri((1 + level) / 2)
    columns = []
    with np.errstate(all="ignore"):
        for (likelihood, _, fitted, noise), (change, _) in zip(
            comparison.parts(evaluation), changes, strict=True
        ):
            margin = quantile * np.linalg.norm(change, axis=0)
            limits = likelihood.limits(fitted, margin, noise * widening, level)
            columns.append(np.array([fitted, *likelihood.around(fitted, margin), *limits]))
    names = "fitted", "low", "high", "measured_low", "measured_high"
    return rows[[*PLACE, "series"]].assign(**dict(zip(names, comparison.by_row(columns), strict=True)))


def curves_without_bands(estimation: EstimationProblem, variables: Floats) -> "pd.DataFrame":
    rows = _along_curves(estimation, None)
    comparison = Comparison(estimation, rows)
    predictions = comparison.problem.at(estimation.variables.values(variables)).predictions
    return rows[[*PLACE, "series"]].assign(
        fitted=comparison.by_row([prediction.value for prediction in predictions])
    )


def _along_curves(estimation: EstimationProblem, times: Any) -> "pd.DataFrame":
    """Rows at more times, each otherwise like the next measurement of its series."""
    rows = estimation.rows.sort_values("time", kind="stable").drop_duplicates(["series", "time"])
    wanted = None if times is None else np.unique(finite_array(times, "the times"))
    positions, moments, measured_at = [], [], rows["time"].to_numpy()
    for members in rows.groupby("series").indices.values():
        first, own = rows.iloc[members[0]], measured_at[members]
        if np.isnan(first["since"]):
            grid = own
        elif wanted is None:
            last = estimation.span(first["experiment"])[1]
            grid = np.union1d(
                np.linspace(first["since"], last, 400 if estimation.declared.events else 100), own
            )
        elif (grid := wanted).min(initial=np.inf) < first["since"]:
            raise ModelError(f"The time {grid[0]:g} is before the start, at {first['since']:g}.")
        positions.append(members[np.minimum(own.searchsorted(grid), len(own) - 1)])
        moments.append(grid)
    return rows.iloc[np.concatenate(positions)].assign(time=np.concatenate(moments)).reset_index(drop=True)
