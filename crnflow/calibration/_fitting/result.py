"""What a fit found, and how well the data determine it."""

import html
import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow._progress import meter
from crnflow.calibration._uncertainty.bands import PLACE, bands
from crnflow.calibration._uncertainty.optimum import Optimum
from crnflow.errors import ModelError, SimulationError, suggestion
from crnflow.model import html_table
from crnflow.solvers import Run

if TYPE_CHECKING:
    import pandas as pd

_MOST_UNASKED = 500  # unknowns, whose errors are worked out with the fit


class Fit:
    """The result of ``fit``.

    Attributes
    ----------
    parameters
        The fitted value of each free input, shaped as it was given.
    converged
        Whether the best search ended at a minimum.
    criterion
        What was made least: ``"sum_of_squares"``, ``"negative_log_likelihood"``, or with priors
        ``"negative_log_posterior"``.
    starts
        Its value at the end of each search, least first. It is infinite if the model could not be run from that start.
    warnings
        What the fit warned of.
    """

    def __init__(self, optimum: Optimum) -> None:
        self._optimum, self._estimation = optimum, optimum.estimation
        self.starts, self.converged = optimum.costs, optimum.converged
        if self._estimation.is_least_squares:
            self.criterion = "sum_of_squares"
        elif self._estimation.variables.priors:
            self.criterion = "negative_log_posterior"
        else:
            self.criterion = "negative_log_likelihood"
        self.parameters: dict[Hashable, Any] = self._estimation.estimates(optimum.values)
        self.warnings = self._diagnose()

    @property
    def sum_of_squares(self) -> float:
        """The sum of the squared residuals, each over its noise if the fit has one."""
        if self._estimation.is_least_squares:
            return self.starts[0]
        return float(np.sum(self._optimum.iterate.residuals**2))

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood, without the priors. A fit that was given no noise takes the most likely one."""
        if self._estimation.pools_noise:
            count = len(self._estimation.rows)
            return -count / 2 * (math.log(2 * math.pi * max(self.sum_of_squares / count, 1e-300)) + 1)
        return -sum(
            float(np.sum(likelihood.misfit(*rest)[0])) for likelihood, *rest in self._optimum.iterate.parts
        )

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Of models for the same data, that with the least is to be preferred."""
        return 2 * (len(self._optimum.variables) + self._estimation.pools_noise - self.log_likelihood)

    @property
    def unidentifiable(self) -> list[str]:
        """The unknowns that the data do not determine."""
        names = self._estimation.variables.names
        return [names[column] for column in np.flatnonzero(self._optimum.information.unidentifiable)]

    @property
    def residuals(self) -> "pd.DataFrame":
        """A row for each value: its place, ``measured``, ``fitted``, the ``residual``, and that ``scaled`` by the noise."""
        estimation, parts = self._estimation, self._optimum.iterate.parts
        fitted = estimation.comparison.by_row([predicted for _, _, predicted, _ in parts])
        scaled = estimation.comparison.by_row([likelihood.residuals(*rest) for likelihood, *rest in parts])
        pooled = math.sqrt(self.sum_of_squares / len(scaled)) if estimation.pools_noise else 1.0
        return estimation.rows[[*PLACE, "measured"]].assign(
            fitted=fitted, residual=estimation.rows["measured"] - fitted, scaled=scaled / (pooled or 1.0)
        )

    def bands(self, level: float = 0.95, times: ArrayLike | None = None) -> "pd.DataFrame":
        """Each measured quantity over time, with a number for each ``series``.

        The true curve lies between ``low`` and ``high``, about the ``fitted`` one, and a new measurement between
        ``measured_low`` and ``measured_high``. Counts over intervals stay at the data's times.
        """
        return bands(self._estimation, self._optimum.variables, self._optimum.information, level, times)

    def run(self, times: ArrayLike | None = None, experiment: Hashable = 0) -> Run:
        """The fitted model's run; by default at 200 times over the span of the data, or 2,000 if it has events.

        ``experiment`` is its position, or its name in a PEtab problem.
        """
        label = self._optimum.experiment(experiment)
        if times is None:
            count = 2000 if self._estimation.declared.events else 200
            times = np.unique(np.linspace(*self._estimation.span(label), count))
        return self._estimation.run(self._optimum.values, times, label)

    def confidence_intervals(self, level: float = 0.95, *, profile: bool | None = None) -> "pd.DataFrame":
        """For each unknown: ``estimate``, ``standard_error``, ``low`` and ``high``.

        The limits come from the curvature at the fit, on the scale that it was fitted on. With ``profile``
        they come from the profile likelihood, which takes many refits and holds for nonlinear models too.
        By default a fit by likelihood of up to ten unknowns takes the profile if the curvature would mislead.
        """
        import pandas as pd

        scales, errors = self._estimation.variables, self._optimum.information.errors
        width = self._optimum.information.quantile(level) * errors
        ends = np.array([self._optimum.variables - width, self._optimum.variables + width])
        if self._optimum.needs_profiles if profile is None else profile:
            with meter("Profiling", "jobs"):
                profiles = self._optimum.profiles(range(len(width)), level)
            ends = np.transpose([[side.limit for side in sides] for sides in profiles])
        low, high = (scales.values(np.clip(end, *scales.bounds)) for end in ends)
        errors = errors * scales.derivatives(self._optimum.variables)
        columns = {"estimate": self._optimum.values, "standard_error": errors, "low": low, "high": high}
        return pd.DataFrame(columns, index=pd.Index(scales.names, name="unknown"))

    def profile(self, name: str, level: float = 0.95) -> "pd.DataFrame":
        """The least of the ``criterion`` at each ``value`` of one unknown, out to its confidence limits.

        The column has the criterion's name.
        The table's ``attrs`` hold the ``threshold`` for those limits and the ``interval`` between them.
        """
        import pandas as pd

        scales = self._estimation.variables
        if name not in scales.names:
            raise ModelError(f"{name!r} is not one of the fit's unknowns. {suggestion(name, scales.names)}")
        column = scales.names.index(name)
        sides = self._optimum.profile(column, level)
        points = [(self._optimum.variables[column], self.starts[0]), *sides[0].points, *sides[1].points]
        at, costs = np.transpose(sorted(points))
        table = pd.DataFrame({"value": scales.values(at, column), self.criterion: costs})
        table.attrs = {
            "threshold": self.starts[0] + self._optimum.information.rise(level),
            "interval": tuple(float(scales.values(side.limit, column)) for side in sides),
        }
        return table

    def summary(self) -> str:
        """The estimates with their 95% confidence intervals, and any warnings, as text."""
        table = (
            estimates_table(self)
            .rename_axis(None)
            .to_string(float_format="{:.5g}".format, max_rows=_MOST_UNASKED)
        )
        return "\n".join([headline(self), table, *self.warnings])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        table = estimates_table(self).head(_MOST_UNASKED)
        rows = [[name, *(f"{number:.5g}" for number in numbers)] for name, *numbers in table.itertuples()]
        first, *notes = (f"<p>{html.escape(text)}</p>" for text in [headline(self), *self.warnings])
        return first + html_table(["unknown", *table.columns], rows) + "".join(notes)

    def _diagnose(self) -> list[str]:
        scales, notes = self._estimation.variables, []
        try:
            if len(scales) <= _MOST_UNASKED and self.unidentifiable:
                notes.append(
                    f"The data cannot identify {', '.join(self.unidentifiable)}: other values fit about as well. "
                    "Fix one of them, or measure more."
                )
        except SimulationError as error:
            notes.append(f"The fit has no errors, since its sensitivities failed: {error}")
        bound = (
            np.isclose(self._optimum.variables, scales.bounds, rtol=0, atol=1e-6).any(axis=0) & ~scales.noises
        )
        if bound.any():
            notes.append(f"The fit of {', '.join(np.array(scales.names)[bound][:50])} sits on a bound.")
        if not self.converged:
            notes.append(
                "The search stopped short of a minimum. Try other starting values, or several starts."
            )
        if self._optimum.unfinished:
            notes.append(
                f"It was interrupted after {len(self.starts)} of {len(self.starts) + self._optimum.unfinished} starts."
            )
        return notes


def optimum_of(result: Fit) -> Optimum:
    """What a fit was made from and what it found, for the layers above."""
    return result._optimum


def headline(result: Fit) -> str:
    """One line on how good a fit is, and how many searches found it."""
    optimum = optimum_of(result)
    if optimum.estimation.is_least_squares:
        text = f"Sum of squares {result.sum_of_squares:.6g}"
    else:
        text = f"Log-likelihood {result.log_likelihood:.7g} and AIC {result.aic:.7g}"
    text += f", from {len(optimum.estimation.rows):,} values"
    if len(result.starts) > 1:
        text += f"; {optimum.reached} of {len(result.starts)} starts reached it"
    if failed := sum(map(math.isinf, result.starts)):
        text += f", and {failed} failed"
    return text


def estimates_table(result: Fit, profile: bool | None = None) -> "pd.DataFrame":
    """The estimates for display, with their errors and 95% limits if the fit has worked those out."""
    import pandas as pd

    optimum = optimum_of(result)
    if optimum.root is None:
        names = pd.Index(optimum.estimation.variables.names, name="unknown")
        return pd.DataFrame({"estimate": optimum.values}, index=names)
    shown = {"low": "2.5%", "high": "97.5%", "standard_error": "standard error"}
    return result.confidence_intervals(profile=profile).rename(columns=shown)
