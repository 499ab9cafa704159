"""The scaled residuals of all experiments as a function of one vector, with their exact Jacobian."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.optimize

from crnflow._progress import tick
from crnflow.calibration._fitting.experiments import Experiment, read_measurements
from crnflow.errors import ModelError, SimulationError
from crnflow.model import Floats, Model, declaration, references
from crnflow.solvers import Derivative, Options, Problem, Solution

MOST_UNKNOWNS = 500

_EVALUATIONS = 300


@dataclass(frozen=True)
class Free:
    """An input that is fitted. Its variables are the logs of its numbers over their starts, or those ratios."""

    label: Hashable
    key: Hashable
    experiments: Sequence[int]
    variables: slice
    single: bool


class Residuals:
    def __init__(
        self, model: Model, experiments: Sequence[Experiment], free: Any, log: Any, noise: Any, start_time: float,
        options: Options,
    ) -> None:  # fmt: skip
        self.model, self.experiments, self.options = model, experiments, options
        self.arguments = {"free": free, "log": log, "noise": noise, "start_time": start_time}
        self.tables = [
            read_measurements(each.data, declaration(model), start_time, noise) for each in experiments
        ]
        self.observed = np.concatenate(
            [each.values / each.noise for _, table in self.tables for each in table.values()]
        )
        wanted: list[tuple[Hashable, Hashable, Sequence[int], Any]] = [
            (key, key, range(len(experiments)), limits) for key, limits in _with_limits(free)
        ]
        for number, experiment in enumerate(experiments):
            wanted += [
                ((key, number), key, [number], limits) for key, limits in _with_limits(experiment.free)
            ]
        if not wanted:
            raise ModelError("Say what to fit, as in free=['k1', 'k2'] or free={'k1': (low, high)}.")
        if not isinstance(log, bool | None) and (strangers := set(log) - {key for _, key, *_ in wanted}):
            raise ModelError(f"'log' names {strangers.pop()!r}, which is not free.")
        self.free: list[Free] = []
        self.names: list[str] = []
        columns = [self._add(*each, log) for each in wanted]
        self.starts, self.lows, self.highs, logs = np.hstack(columns)
        self.logs = logs.astype(bool)
        if len(self.names) > MOST_UNKNOWNS:
            raise ModelError(
                f"{len(self.names):,} unknowns are too many for this fit. Use crnflow.calibration."
            )
        widths = np.where(np.isfinite(self.highs - self.lows), self.highs - self.lows, 1.0)
        self.units = np.where(self.starts != 0, np.abs(self.starts), widths)
        with np.errstate(divide="ignore"):
            self.bounds = self.variables(self.lows), self.variables(self.highs)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "problems"}

    @cached_property
    def problems(self) -> list[Problem]:
        return [
            Problem(self.model, each.initial, times, each.parameters, self.options)
            for each, (times, _) in zip(self.experiments, self.tables, strict=True)
        ]

    def variables(self, values: Floats) -> Floats:
        ratios = values / self.units
        return np.where(self.logs, np.log(np.where(self.logs, ratios, 1.0)), ratios)

    def values(self, variables: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self.units * np.where(self.logs, np.exp(variables * self.logs), variables)

    def changes(self, variables: Floats, experiment: int) -> dict[Hashable, Any]:
        """The free inputs of one experiment."""
        values, inputs = self.values(variables), self.problems[experiment].inputs
        return {
            each.key: values[each.variables][0]
            if each.single
            else inputs[each.key].shaped(values[each.variables])
            for each in self.free
            if experiment in each.experiments
        }

    def solve(self, variables: Floats) -> list[Solution]:
        return [
            problem.solve(self.changes(variables, number), table)
            for number, (problem, (_, table)) in enumerate(zip(self.problems, self.tables, strict=True))
        ]

    def __call__(self, variables: Floats) -> Floats:
        """Infinite where the model cannot be run, so that a search backs away."""
        try:
            return np.concatenate([*map(self._read, self.solve(variables), self.tables)]) - self.observed
        except (ModelError, SimulationError):
            return np.full(len(self.observed), np.inf)

    def jacobian(self, variables: Floats) -> Floats:
        tick("jobs", task="Fitting")
        slopes, blocks = np.where(self.logs, self.values(variables), self.units), []
        for number, (solution, table) in enumerate(zip(self.solve(variables), self.tables, strict=True)):
            directions = {}
            for each in (each for each in self.free if number in each.experiments):
                for column in range(each.variables.start, each.variables.stop):
                    move = slopes[column] * np.eye(1, len(slopes), column)[0][each.variables]
                    directions[column] = {
                        each.key: move[0] if each.single else solution.problem.inputs[each.key].shaped(move)
                    }
            block = np.zeros((sum(len(each.values) for each in table[1].values()), len(slopes)))
            for column, change in zip(
                directions,
                (solution.pushforward(each, table[1]) for each in directions.values()),
                strict=True,
            ):
                block[:, column] = self._read(change, table)
            blocks.append(block)
        if not np.isfinite(found := np.vstack(blocks)).all():
            raise SimulationError("A sensitivity is not finite. Does a law take a root or a log of zero?")
        return found

    def minimise(self, start: Floats, fixed: int | None = None) -> tuple[Floats, float, bool]:
        """The variables at a local minimum, the sum of squares there, and whether the search converged."""
        moving = np.arange(len(start)) != fixed
        # About the start, since SciPy takes the start's length for its first trust radius.
        low, high = (bound[moving] - start[moving] for bound in self.bounds)

        def full(steps: Floats) -> Floats:
            variables = start.copy()
            variables[moving] += steps
            return variables

        squares = float(np.sum(self(start) ** 2))
        if not moving.any() or not math.isfinite(squares):
            return start, squares if math.isfinite(squares) else math.inf, math.isfinite(squares)
        size = math.sqrt(squares) or 1.0  # so that the tolerances do not depend on the data's unit
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            found = scipy.optimize.least_squares(
                lambda steps: self(full(steps)) / size, np.zeros(moving.sum()),
                lambda steps: self.jacobian(full(steps))[:, moving] / size, (low, high), ftol=1e-10, xtol=1e-9, gtol=1e-14,
                max_nfev=_EVALUATIONS,
            )  # fmt: skip
        return full(found.x), 2 * found.cost * size**2, found.status > 0

    def _add(self, label: Hashable, key: Hashable, among: Sequence[int], limits: Any, log: Any) -> Floats:
        """Rows of starts, lows, highs and whether the scale is logarithmic."""
        problem = self.problems[among[0]]
        problem.require([key])
        if any(each.key == key and set(each.experiments) & set(among) for each in self.free):
            raise ModelError(f"{key!r} is free twice over.")
        starts = problem.inputs[key].numbers[: problem.inputs[key].given]
        if limits is None:
            signed = (starts < 0).any() or (not starts.all() and not self._is_never_negative(key))
            limits = -math.inf if signed else 0.0, math.inf
        low, high = _read_limits(key, limits)
        logarithmic = (
            (log if isinstance(log, bool) else key in log)
            if log is not None
            else low > 0 or (low == 0 and starts.min() > 0)
        )
        outside = (starts < low) | (starts > high)
        middle = math.sqrt(low * high) if low > 0 else (low + high) / 2
        starts = np.where(outside, middle if math.isfinite(middle) else np.clip(starts, low, high), starts)
        if logarithmic and starts.min() <= 0:
            raise ModelError(f"A log scale needs {key!r} to start above zero.")
        self.free.append(
            Free(label, key, among, slice(len(self.names), len(self.names) + len(starts)), len(starts) == 1)
        )
        name = str(key) if label == key else f"{key} in experiment {among[0]}"
        self.names += [name] if len(starts) == 1 else [f"{name}[{number}]" for number in range(len(starts))]
        return np.array(
            np.broadcast_arrays(starts, max(low, 0) if logarithmic else low, high, logarithmic), dtype=float
        )

    def _is_never_negative(self, key: Hashable) -> bool:
        declared = declaration(self.model)
        if key in declared.parameters or key in declared.settable:
            constants = [each.constant for each in declared.reactions.values() if each.constant is not None]
            return any(each.name == key for each in references(*constants))
        return (key[0] if isinstance(key, tuple) else key) not in declared.signed

    def _read(self, solution: Solution | Derivative, table: Any) -> Floats:
        return np.concatenate(
            [solution[name][each.rows, each.nodes] / each.noise for name, each in table[1].items()]
        )


def _with_limits(free: Any) -> list[tuple[Hashable, Any]]:
    if isinstance(free, Mapping):
        return list(free.items())
    if not isinstance(free, Iterable):
        raise ModelError(f"'free' must list names, or be a dict from names to (low, high), not {free!r:.60}.")
    return [(key, None) for key in ([free] if isinstance(free, str) else free)]


def _read_limits(key: Hashable, limits: Any) -> tuple[float, float]:
    try:
        low, high = (
            default if each is None else float(each)
            for each, default in zip(limits, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise ModelError(
            f"The bounds of {key!r} must be a pair (low, high) with low < high, not {limits!r:.60}."
        )
    return low, high
