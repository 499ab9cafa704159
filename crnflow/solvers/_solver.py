"""What every solver is given, and what it must provide."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import Binding, Buffers, CompiledModel, can_compile
from crnflow.errors import ModelError
from crnflow.solvers._bounds import Bounds
from crnflow.solvers._inputs import Inputs
from crnflow.solvers._outputs import Records
from crnflow.solvers._state import EventMemory, State
from crnflow.symbolic import StepLimiter

STOCHASTIC = ("ssa", "tau-leap", "langevin")


@dataclass(frozen=True)
class Options:
    """As in ``crnflow.simulate``."""

    method: str = "euler"
    dt: float | None = None
    backend: str = "auto"
    rtol: float | None = None
    atol: float | None = None
    seed: int | None = None
    runs: int | None = None
    executor: Any = None
    most_steps: int = 2_000_000  # of "auto", between two requested times


def with_seed(options: Options) -> Options:
    """A stochastic run that was given no seed draws one, by which it can be repeated."""
    is_missing = options.method in STOCHASTIC and options.seed is None
    return replace(options, seed=secrets.randbits(63)) if is_missing else options


@dataclass(frozen=True)
class Setup:
    model: CompiledModel
    inputs: Inputs
    binding: Binding
    bounds: Bounds
    times: Floats
    options: Options
    resumed: State | None  # the end of the run that it goes on from

    def step_limiter(self) -> StepLimiter:
        return StepLimiter(self.model.declared, self.inputs, self.times, self.model.step_limits)

    def memory(self, run: int = 0) -> EventMemory | None:
        """What the events of a run know at its start."""
        memories = self.resumed.memories if self.resumed else ()
        return memories[run % len(memories)] if memories else None


@dataclass
class Result:
    """What a forward solve found."""

    records: Records
    #: A row for each firing of an event: its time, the event's number and its node; in an ensemble, then its run.
    firings: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    memories: tuple[EventMemory, ...] = ()
    #: The buffer ``state`` at the last time, if the records do not hold all of it.
    end: Floats | None = None
    #: What the adjoint needs, if the solve was traced.
    trace: Any = None


class Solver(ABC):
    """Turns buffers into records. Those of the derivatives that a method lacks are refused."""

    #: The fields of ``Options`` that only some methods take, and this one does.
    takes: tuple[str, ...]
    #: The longest step, if the steps are fixed.
    dt: float | None = None
    #: The share of a species' scale by which a result may pass its bounds.
    rounding = 0.0
    #: Whether its records end before the labels, unless those are asked for.
    narrows = False
    #: The flows whose means over time it cannot give.
    unaveraged: Collection[str] = ()

    def __init__(self, setup: Setup) -> None:
        self.setup, self.model = setup, setup.model
        setup.step_limiter().check_rate_constants()
        self.native = setup.options.backend != "numpy" and can_compile()
        self.backend = "numba" if self.native else "numpy"

    @abstractmethod
    def forward(self, buffers: Buffers, wanted: set[str], bounds: Bounds | None, traced: bool) -> Result:
        """The wanted records. ``bounds`` comes with buffers that are not the setup's own."""

    def tangents(self, buffers: Buffers, directions: Buffers, wanted: Collection[str]) -> Records:
        """The derivative of the wanted records. Both they and the directions have a first axis for each of those."""
        raise ModelError(f"The method {self.setup.options.method!r} has no tangent.")

    def backward(self, buffers: Buffers, trace: Any, weights: Records, wrt: frozenset[str]) -> Buffers:
        """The gradient by each buffer of the weighted sum of the records."""
        raise ModelError(f"The method {self.setup.options.method!r} has no adjoint. Use 'auto' or 'euler'.")
