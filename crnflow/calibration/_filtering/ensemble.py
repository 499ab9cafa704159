"""An ensemble Kalman filter: each member runs on from its own whole state, and an analysis then moves them all."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, check_room, finite_array, whole
from crnflow.calibration._filtering.analysis import Analysis, taper_of_numbers
from crnflow.calibration._filtering.capacities import Members, within_capacities
from crnflow.calibration._objective.observations import Observation, reading_of, sensor_nodes
from crnflow.calibration._problem.formulas import Source
from crnflow.cases import CaseBatch
from crnflow.errors import DataError, ModelError, choose
from crnflow.model import TIME, Model, Reference, model_of
from crnflow.solvers import Key, Options, Problem, Run, State

_METHODS = dict.fromkeys(["auto", "euler", "ssprk3"])
_OVERHEAD = 100  # what a member's run holds beside its state, counted in numbers
_KEPT_PROBLEMS = 8


class EnsembleFilter:
    """Follows the state of any model, and some of its parameters, through measurements as they come.

    Each *member* is one possible state. An update runs them all on, and moves them towards what was measured.
    Each member has its own events, so one that waits fires in a later update, and a dose is given once.

    Parameters
    ----------
    model, initial, parameters, method, dt, backend
        As in ``crnflow.simulate``, but for the stochastic methods. ``initial`` may be a run to go on from.
    start
        The time of the initial state: by default 0, or the end of that run.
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
        The time of the last update, and their number. Only they, ``members`` and the members' events change.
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
        self,
        model: Model,
        initial: Mapping[str, Any] | Run | None = None,
        *,
        spread: Mapping[str, ArrayLike],
        drift: Mapping[str, ArrayLike] | None = None,
        start: float | None = None,
        members: int = 100,
        taper: ArrayLike | None = None,
        parameters: Mapping[Any, Any] | None = None,
        method: str = "auto",
        dt: float | None = None,
        backend: str = "auto",
        seed: int = 0,
    ) -> None:
        choose("method for a filter", method, _METHODS)
        if start is None:
            start = initial.times[-1] if isinstance(initial, Run) else 0.0
        options = Options(method, dt, backend)
        given = Problem(model, initial, [start], parameters, options)
        self._prepare(given, options, drift or {}, taper, seed)
        first, count = self._first, whole(members, "members", 2)
        first.require([*spread, *self._drift])
        centre = {
            name: first.numbers[name][: first.inputs[name].given]
            for name in [*self._species, *spread, *self._drift]
        }
        size = _OVERHEAD + sum(map(len, centre.values()))
        check_room(
            count * size,
            f"A filter of {count:,} members",
            cure="Use fewer members; a few hundred usually do.",
        )
        self._positive = {name for name, numbers in centre.items() if self._stays_positive(name, numbers)}
        self.time, self.updates = float(start), 0
        #: For a model with events, the state in which each member's last run ended.
        self._ends: list[State] = []
        alike = {name: np.tile(numbers, (count, 1)) for name, numbers in centre.items()}
        self.members = self._perturbed(alike, spread, 1.0)
        # The same draws serve again, about initial values that follow each member's parameters.
        if given.formulas.species:
            self.members = self._perturbed(alike | _initial_values(given, self.members), spread, 1.0)

    def update(self, time: float, observations: Iterable[Observation] = ()) -> None:
        """Run on to ``time``, and take in what was measured then. Each observation has one row, and NaN is a gap.

        An ``average`` is that since the last update. Errors are taken to be normal.
        """
        if not float(time) >= self.time:
            raise DataError(f"The filter has reached time {self.time:g}, so it cannot go back to {time:g}.")
        observations = list(observations)
        problem = self._problem(np.unique([self.time, float(time)]))
        readings = [reading_of(observation, problem, self._count) for observation in observations]
        for observation, reading in zip(observations, readings, strict=True):
            if observation.values.size != reading.shape[1] or (observation.average and time == self.time):
                raise DataError(
                    f"{observation.quantity!r} needs one value for each of its {reading.shape[1]} sensors, "
                    "and an average a later time."
                )
        keys = [
            operator.source.key for reading in readings for operator in reading.operators if operator.source
        ]
        self.updates += 1
        members = self._perturbed(self.members, self._drift, time - self.time)
        outputs, ends = self._advanced(problem, members, self._ends, keys)
        members |= {name: outputs[name][:, -1] for name in self._species}

        def last_rows(source: Source) -> Floats:
            assert source is not None
            return outputs[source.key][:, -1]

        if observations:
            predicted = np.hstack([reading.at(last_rows).value for reading in readings])
            members = self._analysed(members, predicted, observations, problem)
        self.time, self.members, self._ends = float(time), members, ends

    def mean(self, name: str) -> Any:
        """The members' mean of a species or an estimated parameter, now."""
        return self._first.inputs[self._followed(name)].shaped(self.members[name].mean(axis=0))

    def sd(self, name: str) -> Any:
        """The members' standard deviation of a species or an estimated parameter, now."""
        return self._first.inputs[self._followed(name)].shaped(self.members[name].std(axis=0, ddof=1))

    def forecast(self, key: Key, times: ArrayLike, *, of_mean: bool = False) -> Floats:
        """Members × times × sites: anything that a run reports, at later times, with the drift on the way.

        An average is over the interval up to each time. ``of_mean`` runs only the mean state, without drift, and with
        the waiting events of the member that lies nearest to it.
        """
        later = finite_array(times, "the times").ravel()
        if not len(later) or (np.diff(later, prepend=self.time) <= 0).any():
            raise DataError(f"A forecast needs times that increase, and that lie after {self.time:g}.")
        if of_mean:
            mean = {name: values.mean(axis=0, keepdims=True) for name, values in self.members.items()}
            ends = [self._ends[self._nearest_to_mean()]] if self._ends else []
            outputs, _ = self._advanced(self._problem(np.r_[self.time, later]), mean, ends, [key])
            return outputs[key][:, -len(later) :]
        members, ends, found = self.members, self._ends, []
        for number, span in enumerate(np.column_stack([np.r_[self.time, later[:-1]], later]), 1):
            members = self._perturbed(members, self._drift, span[1] - span[0], number)
            outputs, ends = self._advanced(self._problem(span), members, ends, [key])
            members |= {name: outputs[name][:, -1] for name in self._species}
            found.append(outputs[key][:, -1])
        return np.swapaxes(found, 0, 1)

    def to_dict(self) -> dict[str, Any]:
        """All that the filter knows, which ``from_dict`` takes. ``io.save`` stores this."""
        return {
            "problem": self._first,
            "options": self._options,
            "drift": self._drift,
            "taper": self._taper,
            "seed": self._seed,
            "positive": self._positive,
            "time": self.time,
            "updates": self.updates,
            "members": self.members,
            "ends": self._ends,
        }

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "EnsembleFilter":
        """The filter of ``to_dict``, which goes on as that one would."""
        follower = cls.__new__(cls)
        follower._prepare(state["problem"], state["options"], state["drift"], state["taper"], state["seed"])
        follower.time, follower.updates, follower.members = state["time"], state["updates"], state["members"]
        follower._positive, follower._ends = state["positive"], state["ends"]
        return follower

    def __repr__(self) -> str:
        return f"<EnsembleFilter of {', '.join(self.members)}: {self._count} members at time {self.time:g}>"

    @property
    def _count(self) -> int:
        return len(next(iter(self.members.values())))

    def _prepare(
        self,
        given: Problem,
        options: Options,
        drift: Mapping[str, ArrayLike],
        taper: ArrayLike | None,
        seed: int,
    ) -> None:
        declared = given.declared
        self._options, self._seed = options, whole(seed, "The seed", 0)
        self._drift = {name: finite_array(size, f"the drift of {name!r}") for name, size in drift.items()}
        self._taper = None if taper is None else finite_array(taper, "the taper")
        node_count = len(declared.compartments.nodes)
        if self._taper is not None and self._taper.shape != (node_count, node_count):
            raise ModelError(f"The taper must have a row and a column for each of the {node_count} nodes.")
        self._species = declared.aliased(declared.species)
        self._first = self._at_times(given, given.times)
        self._problems: dict[tuple[float, ...], Problem] = {}
        self._batches: dict[Problem, CaseBatch] = {}
        has_series = any(values.varying for values in given.inputs.values())
        self._is_autonomous = not (
            declared.events or has_series or Reference(TIME).symbol in declared.law_parts
        )

    def _stays_positive(self, name: str, numbers: Floats) -> bool:
        declared = self._first.declared
        if name in self._species and name not in declared.settable:
            return (declared.aliases[name].name if name in declared.aliases else name) not in declared.signed
        return bool((numbers > 0).all())

    def _followed(self, name: str) -> str:
        if name not in self.members:
            raise ModelError(f"{name!r} is not followed. These are: {', '.join(self.members)}.")
        return name

    def _at_times(self, problem: Problem, times: ArrayLike) -> Problem:
        """The problem at other times, with a number of its own for each species at each site."""
        declared = problem.declared
        parameters = {key: given for key, given in problem.inputs.items() if key not in declared.fixed}
        initial = {name: parameters.pop(name) for name in self._species}
        return Problem(
            model_of(declared), initial, times, parameters, self._options, self._species, problem.resumed
        )

    def _problem(self, times: Floats) -> Problem:
        """The problem of a run over some times. If the model does not know the time, one serves all equal spans."""
        if not self._is_autonomous:
            return self._at_times(self._first, times)
        since = tuple(float(f"{time - times[0]:.11g}") for time in times)
        if since not in self._problems:
            kept = list(self._problems.items())[1 - _KEPT_PROBLEMS :]
            self._problems = {**dict(kept), since: self._at_times(self._first, since)}
        return self._problems[since]

    def _advanced(
        self, problem: Problem, members: Members, ends: list[State], keys: list[Key]
    ) -> tuple[dict[Key, Floats], list[State]]:
        """The forecast step. It gives the species and ``keys`` as members × times × sites, and the members' new ends."""
        wanted = tuple(dict.fromkeys([*self._species, *keys]))
        if not problem.declared.events:
            if (batch := self._batches.get(problem)) is None:
                kept = {own: batch for own, batch in self._batches.items() if own in self._problems.values()}
                self._batches = kept | {problem: (batch := CaseBatch(problem, members, independent=False))}
            solved = batch.solve(dict(members.items()), len(next(iter(members.values()))), wanted)
            for error in solved.failures.values():
                raise error
            return solved.arrays, []
        # Each member's events have a memory of their own, which a batch does not carry.
        outputs: dict[Key, list[Floats]] = {key: [] for key in wanted}
        new_ends = []
        for number, values in enumerate(zip(*members.values(), strict=True)):
            own = problem.with_memories(ends[number]) if ends else problem
            solution = own.solve_flat(dict(zip(members, values, strict=True)), keys)
            for key, rows in outputs.items():
                rows.append(solution[key])
            new_ends.append(solution.end())
        return {key: np.array(rows) for key, rows in outputs.items()}, new_ends

    def _nearest_to_mean(self) -> int:
        values = np.hstack(list(self.members.values()))
        spreads = values.std(axis=0)
        anomalies = (values - values.mean(axis=0)) / np.where(spreads > 0, spreads, 1)
        return int(np.sum(anomalies**2, axis=1).argmin())

    def _perturbed(
        self, members: Members, sizes: Mapping[str, ArrayLike], span: float, stream: int = 0
    ) -> Members:
        """The members after a random walk of ``span`` units of time, which leaves their mean as it is.

        The draws depend only on the seed and the number of the update, so a filter that is restored goes on alike.
        """
        random, perturbed = np.random.default_rng([self._seed, self.updates, stream]), dict(members)
        for name, given in sizes.items():
            size, (count, width) = finite_array(given, f"the spread of {name!r}"), members[name].shape
            if size.ndim and len(size) != width:
                raise ModelError(
                    f"The spread and the drift of {name!r} must be a number, or have a row for each of its {width}."
                )
            draws = random.standard_normal((count, size.shape[1] if size.ndim > 1 else width))
            draws -= draws.mean(axis=0)
            noise = math.sqrt(span) * (draws @ size.T if size.ndim > 1 else draws * size)
            if name in self._positive:
                factors = np.exp(noise)
                perturbed[name] = members[name] * factors / factors.mean(axis=0)
            else:
                perturbed[name] = members[name] + noise
        return self._within_bounds(perturbed, members)

    def _analysed(
        self, members: Members, predicted: Floats, observations: list[Observation], problem: Problem
    ) -> Members:
        measured = np.concatenate([np.ravel(observation.values) for observation in observations])
        noise = np.concatenate([np.ravel(observation.noise) for observation in observations])
        known = ~np.isnan(measured) & np.isfinite(predicted).all(axis=0)
        if not known.any():
            return members
        by_node = between_sensors = None
        if self._taper is not None:
            nodes = np.concatenate([sensor_nodes(observation, problem) for observation in observations])[
                known
            ]
            by_node = self._taper[:, nodes]
            between_sensors = by_node[nodes]
        analysis = Analysis(predicted[:, known], measured[known], noise[known], between_sensors)
        corrected = {}
        for name, values in members.items():
            given, taper = self._first.inputs[name], None
            if by_node is not None and given.on == "nodes":
                taper = taper_of_numbers(given, problem.declared.nodes_of(name), by_node)
            if name in self._positive and name not in self._species:  # a species may be zero
                corrected[name] = np.exp(analysis.corrected(np.log(values), taper))
            else:
                corrected[name] = analysis.corrected(values, taper)
        return self._within_bounds(corrected, members)

    def _within_bounds(self, members: Members, before: Members) -> Members:
        bounded = dict(members)
        for name in self._positive.intersection(self._species):
            # An event may have made a parameter negative.
            least = np.where(before[name] < 0, -np.inf, 0) if name in self._first.declared.settable else 0
            bounded[name] = np.maximum(members[name], least)
        return within_capacities(bounded, self._first)


def _initial_values(problem: Problem, members: Members) -> Members:
    """Each member's initial values of those species whose formulas read an estimated parameter."""
    estimated = [name for name in members if name in problem.declared.parameters]
    found: Members = {}
    for number in range(len(next(iter(members.values())))):
        own = problem.numbers | {name: members[name][number] for name in estimated}
        for species, value in problem.formulas.values(own, estimated).items():
            found.setdefault(str(species), np.empty_like(members[str(species)]))[number] = value
    return found
