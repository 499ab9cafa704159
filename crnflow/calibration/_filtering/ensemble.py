"""An ensemble Kalman filter, in the deterministic form of Sakov and Oke (2008)."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, finite_array, whole
from crnflow.calibration._objective.observations import Observation, reading_of, sensor_nodes
from crnflow.errors import DataError, ModelError
from crnflow.model import TIME, Model, Reference
from crnflow.solvers import Key, Options, Problem, Solution


class EnsembleFilter:
    """Follows the state of any model, and some of its parameters, through measurements as they come.

    Each *member* is one possible state. An update runs them all on, and moves them towards what was measured.

    Parameters
    ----------
    model, initial, parameters, method, dt
        As in ``crnflow.simulate``.
    spread
        How uncertain each species is at the ``start``, and each parameter that is to be estimated: a standard deviation,
        of the logarithm unless the species is signed or the parameter is not positive. It may be an array, or a matrix
        with a column for each independent pattern.
    drift
        Likewise, how far each wanders at random in one unit of time.
    taper
        Nodes × nodes: weights from 0 to 1 by which a measurement at one node may move the other. On a large graph they
        keep chance correlations from moving far nodes.

    Attributes
    ----------
    time, updates
        Those of the last update, and their number. With ``members`` they are all that changes.
    members
        For each species and estimated parameter, members × its numbers.

    Examples
    --------
    >>> model = Model.from_text("A -> 0, k", k=0.3, A=1.0)
    >>> follower = EnsembleFilter(model, spread={"k": 0.5})
    >>> for time in range(1, 6):
    ...     follower.update(time, [Observation("A", [np.exp(-0.5 * time)], noise=0.002)])
    >>> round(follower.mean("k"), 1)
    0.5
    """

    def __init__(
        self, model: Model, initial: Mapping[str, Any] | None = None, *, spread: Mapping[str, ArrayLike],
        drift: Mapping[str, ArrayLike] | None = None, start: float = 0.0, members: int = 100, taper: ArrayLike | None = None,
        parameters: Mapping[Any, Any] | None = None, method: str = "auto", dt: float | None = None, seed: int = 0,
    ) -> None:  # fmt: skip
        self._model, self._initial, self._parameters, self._options = (
            model,
            initial,
            parameters,
            Options(method, dt),
        )
        self._drift, self._seed, self._count = (
            dict(drift or {}),
            whole(seed, "The seed", 0),
            whole(members, "members", 2),
        )
        self._taper = None if taper is None else finite_array(taper, "the taper")
        if self._taper is not None and self._taper.shape != (len(model.nodes),) * 2:
            raise ModelError(
                f"The taper must have a row and a column for each of the {len(model.nodes)} nodes."
            )
        self._species = list(model._declared.aliased(model._declared.species))
        self._problems: dict[bytes, Problem] = {}
        self._first = first = self._problem(np.array([float(start)]))
        first.require([*spread, *self._drift])
        declared = first.declared
        self._is_autonomous = not (
            declared.events or len(first.binding.feeds) or Reference(TIME).symbol in declared.law_parts
        )
        names = dict.fromkeys([*self._species, *spread, *self._drift])
        own = {name: first.numbers[name][: first.inputs[name].given] for name in names}
        self._logs = {
            name
            for name, each in own.items()
            if (name not in declared.signed if name in self._species else (each > 0).all())
        }
        self.time, self.updates = float(start), 0
        self.members = self._shaken(
            {name: np.tile(each, (self._count, 1)) for name, each in own.items()}, spread, 1.0
        )

    def update(self, time: float, observations: Iterable[Observation] = ()) -> None:
        """Run on to ``time``, and take in what was measured then. Each observation has one row, and NaN is a gap.

        An ``average`` is that since the last update. Errors are taken to be normal.
        """
        if not float(time) >= self.time:
            raise DataError(f"The filter has reached time {self.time:g}, so it cannot go back to {time:g}.")
        listed, problem = list(observations), self._problem(np.unique([self.time, float(time)]))
        readings = [reading_of(each, problem, self._count) for each in listed]
        for each, reading in zip(listed, readings, strict=True):
            if each.values.size != reading.shape[1] or (each.average and time == self.time):
                raise DataError(
                    f"{each.quantity!r} needs one value for each of its {reading.shape[1]} sensors, "
                    "and an average a later time."
                )
        keys = [operator.source.key for each in readings for operator in each.operators if operator.source]
        self.updates += 1
        members = self._shaken(self.members, self._drift, time - self.time)
        solutions = self._solved(problem, members, keys)
        members |= {name: np.array([each[name][-1] for each in solutions]) for name in self._species}
        if listed:
            last = {key: np.array([each[key][-1] for each in solutions]) for key in keys}
            predicted = np.hstack([each.at(lambda source: last[source.key]).value for each in readings])  # type: ignore[union-attr]
            members = self._corrected(members, predicted, listed, problem)
        self.time, self.members = float(time), members

    def mean(self, name: str) -> Any:
        """Of a species or an estimated parameter, now."""
        return self._first.inputs[self._known(name)].shaped(self.members[name].mean(axis=0))

    def sd(self, name: str) -> Any:
        """Its standard deviation."""
        return self._first.inputs[self._known(name)].shaped(self.members[name].std(axis=0, ddof=1))

    def forecast(self, key: Key, times: ArrayLike, *, of_mean: bool = False) -> Floats:
        """Members × times × sites: anything that a run reports, at later times, with the drift on the way.

        An average is over the interval up to each time. ``of_mean`` runs only the mean state, without drift.
        """
        later = finite_array(times, "the times").ravel()
        if not len(later) or (np.diff(later, prepend=self.time) <= 0).any():
            raise DataError(f"A forecast needs times that increase, and that lie after {self.time:g}.")
        if of_mean:
            mean = {name: each.mean(axis=0, keepdims=True) for name, each in self.members.items()}
            return self._solved(self._problem(np.r_[self.time, later]), mean, [key])[0][key][
                None, -len(later) :
            ]
        members, found = self.members, []
        for number, span in enumerate(np.column_stack([np.r_[self.time, later[:-1]], later]), 1):
            members = self._shaken(members, self._drift, span[1] - span[0], number)
            solutions = self._solved(self._problem(span), members, [key])
            members |= {name: np.array([each[name][-1] for each in solutions]) for name in self._species}
            found.append([each[key][-1] for each in solutions])
        return np.swapaxes(found, 0, 1)

    def __repr__(self) -> str:
        return f"<EnsembleFilter of {', '.join(self.members)}: {self._count} members at time {self.time:g}>"

    def _known(self, name: str) -> str:
        if name not in self.members:
            raise ModelError(f"{name!r} is not followed. These are: {', '.join(self.members)}.")
        return name

    def _problem(self, times: Floats) -> Problem:
        """One serves all spans of its length, if the model does not know the time."""
        if not getattr(self, "_is_autonomous", False):
            if len(times) > 1 and self.updates:  # a dose at the last update has been given
                times = np.r_[math.nextafter(times[0], math.inf), times[1:]]
            return Problem(self._model, self._initial, times, self._parameters, self._options, self._species)
        since = (times - times[0]).round(9)
        if since.tobytes() not in self._problems:
            self._problems = dict([*self._problems.items()][-7:])
            self._problems[since.tobytes()] = Problem(
                self._model, self._initial, since, self._parameters, self._options, self._species
            )
        return self._problems[since.tobytes()]

    def _solved(self, problem: Problem, members: dict[str, Floats], keys: list[Key]) -> list[Solution]:
        rows = zip(*members.values(), strict=True)
        return [problem.solve_flat(dict(zip(members, each, strict=True)), keys) for each in rows]

    def _shaken(
        self, members: dict[str, Floats], sizes: Mapping[str, ArrayLike], span: float, stream: int = 0
    ) -> dict[str, Floats]:
        """The draws depend only on the seed and the number of the update, so a filter that is restored goes on alike."""
        random, shaken = np.random.default_rng([self._seed, self.updates, stream]), dict(members)
        for name, given in sizes.items():
            size, count = np.asarray(given, dtype=float), members[name].shape[1]
            if size.ndim and len(size) != count:
                raise ModelError(
                    f"The spread and the drift of {name!r} must be a number, or have a row for each of its {count}."
                )
            draws = random.standard_normal((self._count, size.shape[1] if size.ndim > 1 else count))
            draws -= draws.mean(axis=0)
            noise = math.sqrt(span) * (draws @ size.T if size.ndim > 1 else draws * size)
            factors = np.exp(noise) if name in self._logs else None
            shaken[name] = (
                members[name] + noise if factors is None else members[name] * factors / factors.mean(axis=0)
            )
        return self._within_bounds(shaken)

    def _corrected(
        self, members: dict[str, Floats], predicted: Floats, observations: list[Observation], problem: Problem
    ) -> dict[str, Floats]:
        measured, noise = (
            np.concatenate([np.ravel(getattr(each, name)) for each in observations])
            for name in ("values", "noise")
        )
        known = ~np.isnan(measured) & np.isfinite(predicted).all(axis=0)
        if not known.any():
            return members
        scatter = (predicted - predicted.mean(axis=0))[:, known]
        covariance, near = scatter.T @ scatter / (self._count - 1), None
        if self._taper is not None:
            nodes = np.concatenate([sensor_nodes(each, problem) for each in observations])[known]
            near = self._taper[:, nodes]
            covariance *= near[nodes]
        surprises = (measured - predicted.mean(axis=0))[known] - scatter / 2
        weights = np.linalg.solve(covariance + np.diag(noise[known] ** 2), surprises.T)
        corrected = {}
        for name, values in members.items():
            in_logs = name in self._logs and name not in self._species  # a species may be zero
            values = np.log(values) if in_logs else values
            shared = (values - values.mean(axis=0)).T @ scatter / (self._count - 1)
            if near is not None and self._first.inputs[name].on == "nodes" and len(shared) % len(near) == 0:
                shared *= near.repeat(len(shared) // len(near), axis=0)
            values = values + (shared @ weights).T
            corrected[name] = np.exp(values) if in_logs else values
        return self._within_bounds(corrected)

    def _within_bounds(self, members: dict[str, Floats]) -> dict[str, Floats]:
        declared, bounds = self._first.declared, self._first.bounds
        members |= {name: np.maximum(members[name], 0) for name in self._logs.intersection(self._species)}
        for name, space in declared.free_spaces.items():
            sizes = [
                (each, size) for each, size in space.sizes if each in members and not isinstance(size, str)
            ]
            nodes = len(bounds.capacities[name])
            taken = sum(
                size * members[each].reshape(self._count, nodes, -1).sum(axis=2) for each, size in sizes
            )
            share = np.minimum(1, bounds.capacities[name] / np.maximum(taken, 1e-300))
            members |= {
                each: members[each] * share.repeat(members[each].shape[1] // nodes, axis=1)
                for each, _ in sizes
            }
        return members
