"""What a fit found, and how well the data determine it."""

import html
import math
from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats
from crnflow._progress import meter, tick
from crnflow.calibration._problem.estimation import EstimationProblem
from crnflow.calibration._search.curvature import square_root
from crnflow.calibration._search.local import Iterate
from crnflow.calibration._search.starting import with_likely_noise
from crnflow.calibration._uncertainty.bands import PLACE, bands, curves
from crnflow.calibration._uncertainty.information import FisherInformation
from crnflow.calibration._uncertainty.profiles import profile_side
from crnflow.errors import ModelError, SimulationError, suggestion
from crnflow.model import html_table
from crnflow.solvers import Run

if TYPE_CHECKING:
    import pandas as pd

_MOST_UNASKED = 500  # unknowns, whose errors are worked out with the fit
_MOST_WITH_ERRORS = 5000
_MOST_PROFILED = 10
_SAME_LIKELIHOOD = 0.01  # in its log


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

    def __init__(
        self,
        estimation: EstimationProblem,
        variables: Floats,
        root: Floats | None,
        starts: list[float],
        converged: bool,
        unfinished: int = 0,
    ) -> None:
        self._estimation, self._variables, self._root, self._unfinished = (
            estimation,
            variables,
            root,
            unfinished,
        )
        self.starts, self.converged = starts, converged
        self.criterion = (
            "sum_of_squares" if estimation.is_least_squares
            else f"negative_log_{'posterior' if estimation.variables.priors else 'likelihood'}"
        )  # fmt: skip
        self._profiles: dict[tuple[int, float], list[tuple[list[tuple[float, float]], float]]] = {}
        self._values = estimation.variables.values(variables)
        self.parameters: dict[Hashable, Any] = estimation.estimates(self._values)
        self.warnings = self._diagnose()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_point"}

    @property
    def sum_of_squares(self) -> float:
        """Of the residuals, each over its noise if the fit has one."""
        return (
            self.starts[0] if self._estimation.is_least_squares else float(np.sum(self._point.residuals**2))
        )

    @property
    def log_likelihood(self) -> float:
        """Without the priors. A fit that was given no noise takes the most likely one."""
        if self._estimation.pools_noise:
            count = len(self._estimation.rows)
            return -count / 2 * (math.log(2 * math.pi * max(self.sum_of_squares / count, 1e-300)) + 1)
        return -sum(float(np.sum(likelihood.misfit(*rest)[0])) for likelihood, *rest in self._point.parts)

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Of models for the same data, that with the least is to be preferred."""
        return 2 * (len(self._variables) + self._estimation.pools_noise - self.log_likelihood)

    @property
    def unidentifiable(self) -> list[str]:
        """The unknowns that the data do not determine."""
        return [
            name
            for name, is_unidentifiable in zip(
                self._estimation.variables.names, self._information.unidentifiable, strict=True
            )
            if is_unidentifiable
        ]

    @property
    def residuals(self) -> "pd.DataFrame":
        """A row for each value: its place, ``measured``, ``fitted``, the ``residual``, and that ``scaled`` by the noise."""
        estimation, parts = self._estimation, self._point.parts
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
        return bands(self._estimation, self._variables, self._information, level, times)

    def run(self, times: ArrayLike | None = None, experiment: Hashable = 0) -> Run:
        """The fitted model's run; by default at 200 times over the span of the data, or 2,000 if it has events.

        ``experiment`` is its position, or its name in a PEtab problem.
        """
        estimation, label = self._estimation, self._experiment(experiment)
        count = 2000 if estimation.declared.events else 200
        return estimation.run(
            self._values,
            np.unique(np.linspace(*estimation.span(label), count)) if times is None else times,
            label,
        )

    def confidence_intervals(self, level: float = 0.95, *, profile: bool | None = None) -> "pd.DataFrame":
        """For each unknown: ``estimate``, ``standard_error``, ``low`` and ``high``.

        The limits come from the curvature at the fit, on the scale that it was fitted on. With ``profile``
        they come from the profile likelihood, which takes many refits and holds for nonlinear models too.
        By default a fit by likelihood of up to ten unknowns takes the profile if the curvature would mislead.
        """
        import pandas as pd

        scales, errors = self._estimation.variables, self._information.errors
        width = self._information.quantile(level) * errors
        ends = np.array([self._variables - width, self._variables + width])
        if self._needs_profiles if profile is None else profile:
            with meter("Profiling", "profiles"):
                for column in range(len(width)):
                    tick("profiles", column / len(width))
                    self._profile(column, level)
            ends = np.transpose(
                [[end for _, end in self._profile(column, level)] for column in range(len(width))]
            )
        low, high = (scales.values(np.clip(end, *scales.bounds)) for end in ends)
        columns = {
            "estimate": self._values, "standard_error": errors * scales.slopes(self._variables), "low": low, "high": high,
        }  # fmt: skip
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
        sides = self._profile(column, level)
        at, costs = np.transpose(
            sorted([(self._variables[column], self.starts[0]), *sides[0][0], *sides[1][0]])
        )
        table = pd.DataFrame({"value": scales.values(at, column), self.criterion: costs})
        table.attrs = {
            "threshold": self.starts[0] + self._information.rise(level),
            "interval": tuple(float(scales.values(end, column)) for _, end in sides),
        }
        return table

    def summary(self) -> str:
        """The estimates with their 95% confidence intervals, and any warnings, as text."""
        table = (
            self._table().rename_axis(None).to_string(float_format="{:.5g}".format, max_rows=_MOST_UNASKED)
        )
        return "\n".join([self._headline(), table, *self.warnings])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        table = self._table().head(_MOST_UNASKED)
        rows = [[name, *(f"{number:.5g}" for number in numbers)] for name, *numbers in table.itertuples()]
        first, *warnings = (f"<p>{html.escape(text)}</p>" for text in [self._headline(), *self.warnings])
        return first + html_table(["unknown", *table.columns], rows) + "".join(warnings)

    @cached_property
    def _point(self) -> Iterate:
        return Iterate(self._estimation, self._variables)

    @cached_property
    def _information(self) -> FisherInformation:
        if len(self._variables) > _MOST_WITH_ERRORS:
            raise ModelError(
                f"Errors are worked out for up to {_MOST_WITH_ERRORS:,} unknowns, not {len(self._variables):,}. "
                "For larger fields, see crnflow.calibration."
            )
        if self._root is None:
            self._root = square_root(self._point.linearised(expected=True)[1])
        return FisherInformation(self._estimation, self._root, self.starts[0])

    @cached_property
    def _needs_profiles(self) -> bool:
        """Whether the cost, at some limit that the curvature gives, is far from that of a parabola."""
        estimation, scales = self._estimation, self._estimation.variables
        if (
            estimation.is_least_squares
            or len(scales) > _MOST_PROFILED
            or self._root is None
            or self._unfinished
        ):
            return False
        information = self._information
        for column in np.flatnonzero(
            ~scales.noises & np.isfinite(information.errors) & (information.errors > 0)
        ):
            move = (
                information.quantile(0.95)
                * information.directions[:, column]
                @ information.directions
                / information.errors[column]
            )
            for end in (self._variables - move, self._variables + move):
                try:
                    with np.errstate(all="ignore"):
                        rise = (
                            Iterate(
                                estimation, with_likely_noise(estimation, np.clip(end, *scales.bounds))
                            ).cost
                            - self.starts[0]
                        )
                except (ModelError, SimulationError):
                    return True
                if not 0.8 < rise / information.rise(0.95) < 1.25:
                    return True
        return False

    def _curves(self, level: float | None) -> "pd.DataFrame":
        return self.bands(level) if level else curves(self._estimation, self._variables)

    def _experiment(self, given: Any) -> Hashable:
        labels = self._estimation.experiments
        if given in labels or given in range(len(labels)):
            return given if given in labels else labels[given]
        named = f", or by name {', '.join(map(repr, labels[:8]))}" * isinstance(labels[0], str)
        raise ModelError(f"The fit has experiments 0 to {len(labels) - 1}{named}, not {given!r}.")

    def _table(self, profile: bool | None = None) -> "pd.DataFrame":
        import pandas as pd

        if self._root is None:
            return pd.DataFrame(
                {"estimate": self._values}, index=pd.Index(self._estimation.variables.names, name="unknown")
            )
        return self.confidence_intervals(profile=profile).rename(
            columns={"low": "2.5%", "high": "97.5%", "standard_error": "standard error"}
        )

    def _reached(self) -> int:
        """How many searches ended at the best."""
        if not self._estimation.is_least_squares:
            return int(np.sum(np.array(self.starts) <= self.starts[0] + _SAME_LIKELIHOOD))
        size = sum(np.sum((measured / noise) ** 2) for _, measured, _, noise in self._point.parts)
        return int(np.isclose(self.starts, self.starts[0], rtol=1e-4, atol=1e-12 * size).sum())

    def _headline(self) -> str:
        text = (
            f"Sum of squares {self.sum_of_squares:.6g}" if self._estimation.is_least_squares
            else f"Log-likelihood {self.log_likelihood:.7g} and AIC {self.aic:.7g}"
        ) + f", from {len(self._estimation.rows):,} values"  # fmt: skip
        if len(self.starts) == 1:
            return text
        failed = sum(map(math.isinf, self.starts))
        return (
            f"{text}; {self._reached()} of {len(self.starts)} starts reached it"
            + f", and {failed} failed" * bool(failed)
        )

    def _profile(self, column: int, level: float) -> list[tuple[list[tuple[float, float]], float]]:
        if (column, level) not in self._profiles:
            step, rise = (
                float(np.clip(self._information.errors[column] / 2, 1e-8, 0.5)),
                self._information.rise(level),
            )
            self._profiles[column, level] = [
                profile_side(self._estimation, self._variables, self.starts[0], column, sign * step, rise)
                for sign in (-1, 1)
            ]
        return self._profiles[column, level]

    def _diagnose(self) -> list[str]:
        scales, warnings = self._estimation.variables, []
        try:
            if len(scales) <= _MOST_UNASKED and self.unidentifiable:
                warnings.append(
                    f"The data cannot identify {', '.join(self.unidentifiable)}: other values fit about as well. "
                    "Fix one of them, or measure more."
                )
        except SimulationError as error:
            warnings.append(f"The fit has no errors, since its sensitivities failed: {error}")
        bound = np.isclose(self._variables, scales.bounds, rtol=0, atol=1e-6).any(axis=0) & ~scales.noises
        if bound.any():
            warnings.append(f"The fit of {', '.join(np.array(scales.names)[bound][:50])} sits on a bound.")
        if not self.converged:
            warnings.append(
                "The search stopped short of a minimum. Try other starting values, or several starts."
            )
        if self._unfinished:
            warnings.append(
                f"It was interrupted after {len(self.starts)} of {len(self.starts) + self._unfinished} starts."
            )
        return warnings
