"""What a fit found, and how well the data determine it."""

import html
import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from crnflow.calibration._fitting.profiles import profile_side
from crnflow.calibration._fitting.residuals import Residuals
from crnflow.errors import ModelError, suggestion
from crnflow.model import Floats, declaration, html_table
from crnflow.solvers import Problem, Run

if TYPE_CHECKING:
    import pandas as pd

_FLAT = 1e-7  # of the largest singular value of the Jacobian, with its columns scaled alike
_VAGUE = 2.0  # a standard error over its estimate


class Fit:
    """The result of ``fit``.

    Attributes
    ----------
    parameters
        The fitted value of each free input, shaped as it was given.
    sum_of_squares
        Of the residuals, each over its ``noise`` if that was given.
    converged
        Whether the best search ended at a minimum, and not at its limit of steps.
    starts
        The sum of squares that each start led to, least first.
    unidentifiable
        The unknowns that the data do not determine.
    warnings
        What the fit warned of.
    """

    def __init__(
        self, residuals: Residuals, variables: Floats, jacobian: Floats, starts: list[float], converged: bool
    ) -> None:
        self._residuals, self._variables, self._jacobian = residuals, variables, jacobian
        self.starts, self.sum_of_squares, self.converged = starts, starts[0], converged
        self.parameters: dict[Hashable, Any] = {
            each.label: _plain(residuals.changes(variables, each.experiments[0])[each.key])
            for each in residuals.free
        }
        self._values = residuals.values(variables)
        lengths = np.linalg.norm(jacobian, axis=0)
        lengths = np.where(lengths > 1e-12 * lengths.max(), lengths, np.inf)
        padded = np.vstack(
            [jacobian / lengths, np.zeros((max(0, len(variables) - len(jacobian)), len(variables)))]
        )
        _, singular, directions = np.linalg.svd(padded, full_matrices=False)
        flat = singular <= _FLAT * singular[0]
        self._freedom = len(jacobian) - int(np.sum(~flat))
        self._noise_is_known = residuals.arguments["noise"] is not None
        self._variance = (
            1.0
            if self._noise_is_known
            else self.sum_of_squares / self._freedom
            if self._freedom
            else math.inf
        )
        spread = np.linalg.norm(directions[~flat] / singular[~flat, None], axis=0) / lengths
        free_to_move = np.linalg.norm(directions[flat], axis=0) > 1e-3
        self._errors = np.where(
            free_to_move | math.isinf(self._variance), np.inf, math.sqrt(min(self._variance, 1e300)) * spread
        )
        # On a linear scale an estimate near zero can be well known, so there only a flat direction counts.
        vague = free_to_move | (residuals.logs & (self._errors > _VAGUE) & math.isfinite(self._variance))
        self.unidentifiable = [name for name, each in zip(residuals.names, vague, strict=True) if each]
        self.warnings = self._doubts()

    @property
    def residuals(self) -> "pd.DataFrame":
        """A row for each measured value: where it lies, the value, the fit's, and their difference."""
        import pandas as pd

        source, parts = self._residuals, []
        nodes = pd.Series(declaration(source.model).compartments.nodes)
        for number, (solution, (times, table)) in enumerate(
            zip(source.solve(self._variables), source.tables, strict=True)
        ):
            for name, each in table.items():
                fitted = solution[name][each.rows, each.nodes]
                where = {
                    "experiment": number,
                    "time": times[each.rows],
                    "node": nodes.to_numpy()[each.nodes],
                    "name": name,
                }
                parts.append(
                    pd.DataFrame(
                        where | {"measured": each.values, "fitted": fitted, "residual": each.values - fitted}
                    )
                )
        return pd.concat(parts, ignore_index=True)

    def run(self, times: ArrayLike | None = None, experiment: int = 0) -> Run:
        """The fitted model's run; by default at 200 times over the span of the data, or 2,000 if it has events."""
        source = self._residuals
        if experiment not in range(len(source.experiments)):
            raise ModelError(
                f"The fit has experiments 0 to {len(source.experiments) - 1}, not {experiment!r}."
            )
        given, span = source.experiments[experiment], source.tables[experiment][0]
        count = 2000 if declaration(source.model).events else 200
        moments = np.unique(np.linspace(span[0], span[-1], count)) if times is None else times
        problem = Problem(source.model, given.initial, moments, given.parameters, source.options)
        return Run(problem.solve(source.changes(self._variables, experiment)))

    def confidence_intervals(self, level: float = 0.95, *, profile: bool = False) -> "pd.DataFrame":
        """For each unknown: ``estimate``, ``standard_error``, ``low`` and ``high``.

        The limits come from the curvature at the fit, on the scale that it was fitted on. With ``profile``
        they come from the profile likelihood, which takes many refits and holds for nonlinear models too.
        """
        import pandas as pd

        source, width = self._residuals, self._quantile(level) * self._errors
        ends = np.array([self._variables - width, self._variables + width])
        if profile:
            ends = np.transpose(
                [[end for _, end in self._profile(column, level)] for column in range(len(width))]
            )
        low, high = (source.values(np.clip(end, *source.bounds)) for end in ends)
        errors = self._errors * np.where(source.logs, self._values, source.units)
        columns = {"estimate": self._values, "standard_error": errors, "low": low, "high": high}
        return pd.DataFrame(columns, index=pd.Index(source.names, name="unknown"))

    def profile(self, name: str, level: float = 0.95) -> "pd.DataFrame":
        """The least ``sum_of_squares`` at each ``value`` of one unknown, out to its confidence limits.

        The table's ``attrs`` hold the ``threshold`` for those limits and the ``interval`` between them.
        """
        import pandas as pd

        source = self._residuals
        if name not in source.names:
            raise ModelError(f"{name!r} is not one of the fit's unknowns. {suggestion(name, source.names)}")
        column = source.names.index(name)
        sides = self._profile(column, level)
        points = sorted([(self._variables[column], self.sum_of_squares), *sides[0][0], *sides[1][0]])

        def value(variable: float) -> float:
            return float(source.values(np.full(len(source.names), variable))[column])

        table = pd.DataFrame(
            [(value(at), squares) for at, squares in points], columns=["value", "sum_of_squares"]
        )
        table.attrs = {
            "threshold": self.sum_of_squares + self._rise(level),
            "interval": tuple(value(end) for _, end in sides),
        }
        return table

    def summary(self) -> str:
        """The estimates with their 95% confidence intervals, and any warnings, as text."""
        table = self.confidence_intervals().rename(
            columns={"low": "2.5%", "high": "97.5%", "standard_error": "standard error"}
        )
        return "\n".join(
            [
                self._headline(),
                table.rename_axis(None).to_string(float_format="{:.5g}".format),
                *self.warnings,
            ]
        )

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        rows = [
            [name, *(f"{each:.5g}" for each in numbers)]
            for name, *numbers in self.confidence_intervals().itertuples()
        ]
        first, *doubts = (f"<p>{html.escape(text)}</p>" for text in [self._headline(), *self.warnings])
        return (
            first
            + html_table(["unknown", "estimate", "standard error", "2.5%", "97.5%"], rows)
            + "".join(doubts)
        )

    def _headline(self) -> str:
        text = f"Sum of squares {self.sum_of_squares:.6g}, from {len(self._jacobian):,} values"
        best = np.isclose(
            self.starts, self.sum_of_squares, rtol=1e-4, atol=1e-12 * np.sum(self._residuals.observed**2)
        )
        return text + f"; {best.sum()} of {len(self.starts)} starts reached it" * (len(self.starts) > 1)

    def _quantile(self, level: float) -> float:
        if not 0 < level < 1:
            raise ModelError(f"The level must lie between 0 and 1, not {level!r}.")
        if self._noise_is_known or not self._freedom:
            return float(scipy.special.ndtri((1 + level) / 2))
        return float(scipy.special.stdtrit(self._freedom, (1 + level) / 2))

    def _rise(self, level: float) -> float:
        # Data without noise would give no room at all, so allow for the solver's own error.
        return self._quantile(level) ** 2 * max(
            self._variance, 1e-14 * float(np.mean(self._residuals.observed**2)), 1e-300
        )

    def _profile(self, column: int, level: float) -> list[tuple[list[tuple[float, float]], float]]:
        step = float(np.clip(self._errors[column] / 2, 1e-8, 0.5))
        arguments = self._residuals, self._variables, self.sum_of_squares, column
        return [profile_side(*arguments, sign * step, self._rise(level)) for sign in (-1, 1)]

    def _doubts(self) -> list[str]:
        source, doubts = self._residuals, []
        if self.unidentifiable:
            doubts.append(
                f"The data cannot identify {', '.join(self.unidentifiable)}: other values fit about as well. "
                "Fix one of them, or measure more."
            )
        bound = np.isclose(self._variables, source.bounds, rtol=0, atol=1e-6).any(axis=0)
        if bound.any():
            doubts.append(f"The fit of {', '.join(np.array(source.names)[bound])} sits on a bound.")
        if not self.converged:
            doubts.append(
                "The search stopped at its limit of steps. Try other starting values, or several starts."
            )
        return doubts


def _plain(value: Any) -> Any:
    return float(value) if isinstance(value, np.floating) else value
