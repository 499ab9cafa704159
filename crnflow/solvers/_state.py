"""The whole state in which a run ends, and going on from it."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from crnflow._arrays import Floats
from crnflow.errors import ModelError
from crnflow.model import Declaration, Input
from crnflow.solvers._inputs import gather_inputs


class Waiting(NamedTuple):
    """An event that was triggered at a node, with the values that were worked out then."""

    time: float
    event: str
    node: int
    values: Floats


class EventMemory(NamedTuple):
    """What a run's events know besides the concentrations. A dose that it names was given up to the run's end."""

    #: For each event, at every node: 1 where its condition holds, 0 where it does not, NaN where it is not tested.
    holds: Mapping[str, Floats]
    waiting: tuple[Waiting, ...]


@dataclass(frozen=True, eq=False)
class State:
    """All that a run needs to go on as if it had not stopped.

    Attributes
    ----------
    values
        Each species, and each parameter that events set. An ensemble has a first axis for its ``runs``.
    memories
        Those of the events, one for each run; none if there are no events.
    parameters
        The inputs in which the run differed from its model.
    settable
        The first value of each parameter that events set, if the first call gave one.
    scales, rounding
        Each species' size in the run, and the share of that by which the state may lie outside its bounds.
    pieces
        How many runs led here. Each draws other random numbers from one seed.
    """

    time: float
    values: Mapping[str, Floats]
    memories: tuple[EventMemory, ...]
    parameters: Mapping[Hashable, Input]
    settable: Mapping[str, Input]
    scales: Mapping[str, float]
    rounding: float
    runs: int | None
    pieces: int

    def resumed(self, declared: Declaration, time: float, parameters: Any) -> tuple["State", dict[Any, Any]]:
        """The state as a model takes it up at a time, and those of the ``parameters`` that then count.

        One that events set goes on from the state if the first call's value is given again, as a loop does.
        """
        if np.isfinite(self.time) and not np.isclose(time, self.time, rtol=1e-12, atol=0):
            raise ModelError(
                f"The run ended at time {self.time:.15g}, so the times must begin there, not at {time:.15g}. "
                "Put run.times[-1] first."
            )
        if lost := [name for name in self.values if name not in declared.initial_values]:
            raise ModelError(
                f"The run holds {lost[0]!r}, which is not part of this model's state. "
                "To go on without it, give the other species' last values as a dict."
            )
        given = gather_inputs(declared, None, parameters)
        repeated = {key for key, first in self.settable.items() if given[key].equals(first)}
        for name in sorted(repeated.intersection(parameters or ())):
            self._warn_if_changed(name)
        kept = {key: value for key, value in (parameters or {}).items() if key not in repeated}
        return replace(
            self, values={name: values for name, values in self.values.items() if name not in kept}
        ), kept

    def _warn_if_changed(self, name: str) -> None:
        first = self.settable[name]
        if (self.values[name].reshape(self.runs or 1, -1) != first.numbers[first.positions]).any():
            warnings.warn(
                f"{name!r} goes on from the value that events gave it, and not from the first run's, which is given "
                "again. If that is meant, leave it out of 'parameters'. To set it back, add an event such as "
                f"add_event('t >= {self.time:g}', {{{name!r}: ...}}, at_start=True).",
                stacklevel=5,
            )


def state_of(initial: Any, declared: Declaration) -> State | None:
    """The state to go on from, if ``initial`` is one or is a run."""
    if isinstance(initial, State):
        return initial
    if not hasattr(initial, "_whole_state"):
        return None
    nodes = declared.compartments.nodes
    if initial._declared.compartments.nodes is not nodes and list(initial.nodes) != nodes:
        raise ModelError("The run is on other nodes than the model, so the model cannot go on from it.")
    return initial._whole_state()


def warn_of_losses(declared: Declaration, initial: Any, parameters: Any, start: float) -> None:
    """Warns where bare values seem to come from the end of a run, which held more than they do."""
    if not (declared.events and start and isinstance(initial, Mapping)):
        return
    losses = []
    for name, event in declared.events.items():
        if start in event.times and event.assignments[0][0].partition("{")[0] in initial:
            losses.append(f"{name!r} is given at time {start:g}, perhaps again")
    if any(isinstance(value, np.ndarray) and value.base is not None for value in initial.values()):
        given = {*initial, *(parameters or ())}
        losses += [f"{name!r} is back at its first value" for name in declared.settable if name not in given]
        for name, event in declared.events.items():
            if event.delay != 0:
                losses.append(f"a firing of {name!r} that waits is dropped")
            if event.at_start:
                losses.append(f"{name!r} may fire again")
    if losses:
        warnings.warn(
            f"If these initial values are the end of a run, they are not all of it: {'; '.join(losses[:4])}. "
            "To go on from a run, pass the run itself in their place.",
            stacklevel=3,
        )
