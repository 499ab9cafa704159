"""The inputs that a fit looks for."""

from collections.abc import Hashable, Iterable, Iterator, Set
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, finite_array
from crnflow.calibration._stages import Stage


class Unknown:
    """Free variables, and the stages that turn them into a model's input.

    Parameters
    ----------
    key
        A parameter, a species (its initial value) or ``(species, node)`` (a clamp). A list of keys
        gives them all the same value.
    start
        The variables at the start of a fit, in any shape.
    stages
        Applied in order. The last result must have the shape that the input was given in, or be one number.
    at
        The part of the input that is unknown; the rest keeps its values. A list of nodes or edges: the last result
        then has a column for each, or for an input that was given as a dict, their values one after another. Or a
        boolean mask in the shape that the input was given in: the last result then lists the entries that are true.
    split
        Whether a list of keys cuts the last result into equal parts, one for each in turn.

    Examples
    --------
    A rate field on 99 edges, between 0 and 1/2, smooth, and set by ten knots:

    >>> stages = [Logistic(0, 0.5), Smoothness(0.1), Interpolate(np.linspace(0, 98, 10), range(99))]
    >>> field = Unknown("k", np.zeros(10), stages)

    A positive rate on two edges alone:

    >>> ramps = Unknown("k", np.zeros(2), [Exponential(0.1)], at=[(3, 4), (7, 8)])
    """

    def __init__(
        self,
        key: Hashable | list[Hashable],
        start: ArrayLike,
        stages: Iterable[Stage] = (),
        *,
        at: Any = None,
        split: bool = False,
    ) -> None:
        self.keys = list(key) if isinstance(key, list) else [key]
        self.start = finite_array(start, f"the start of {key!r}")
        self.stages = tuple(stages)
        self.at = list(at) if isinstance(at, Iterator | Set) else at  # which are read more than once
        self.split = split

    def to_dict(self) -> dict[str, Any]:
        """The arguments that make this unknown again."""
        return {
            "key": self.keys,
            "start": self.start,
            "stages": self.stages,
            "at": self.at,
            "split": self.split,
        }


class Transformed:
    """An unknown at one value of its variables."""

    def __init__(self, unknown: Unknown, variables: Floats) -> None:
        self.unknown = unknown
        self.value = variables.reshape(unknown.start.shape)
        self.cost = 0.0
        self._steps = []
        for stage in unknown.stages:
            cost, slope = stage.cost(self.value)
            self._steps.append((stage, self.value, slope))
            self.cost += cost
            self.value = stage.apply(self.value)

    def perturbed(self, random: np.random.Generator) -> Unknown:
        """The unknown with each prior centred on a draw from itself."""
        stages = [stage.perturbed(argument, random) for stage, argument, _ in self._steps]
        return Unknown(
            self.unknown.keys, self.unknown.start, stages, at=self.unknown.at, split=self.unknown.split
        )

    def push(self, change: Floats) -> Floats:
        """The value's change when the variables change."""
        change = change.reshape(self.unknown.start.shape)
        for stage, argument, _ in self._steps:
            change = stage.push(argument, change)
        return change

    def pull(self, gradient: Floats) -> Floats:
        """The gradient by the variables, from one by the value, with the stages' costs included."""
        for stage, argument, slope in reversed(self._steps):
            gradient = stage.pull(argument, gradient) + slope
        return gradient.ravel()
