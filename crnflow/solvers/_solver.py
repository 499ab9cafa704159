"""What every solver is given, and what it must provide."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from crnflow._arrays import Floats
from crnflow.codegen import Binding, Buffers, can_compile
from crnflow.errors import ModelError
from crnflow.model import Declaration
from crnflow.solvers._bounds import Bounds
from crnflow.solvers._inputs import Inputs
from crnflow.solvers._outputs import Records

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


@dataclass(frozen=True)
class Setup:
    declared: Declaration
    inputs: Inputs
    binding: Binding
    bounds: Bounds
    times: Floats
    options: Options


@dataclass
class Trace:
    """What the adjoint needs of a forward run: each state if they are few, else the states at some steps."""

    tape: Floats | None = None
    checkpoints: dict[tuple[int, int], Floats] = field(default_factory=dict)
    course: Any = None  # the run itself, if it is error-controlled


class Solver(ABC):
    """Turns buffers into records. Those of the derivatives that a method lacks are refused."""

    #: The fields of ``Options`` that only some methods take, and this one does.
    takes: tuple[str, ...]
    #: The longest step, if the steps are fixed.
    dt: float | None = None

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.compiled = setup.options.backend != "numpy" and can_compile()
        self.backend = "numba" if self.compiled else "numpy"

    @abstractmethod
    def forward(
        self,
        buffers: Buffers,
        wanted: Collection[str],
        bounds: Bounds | None = None,
        trace: Trace | None = None,
    ) -> Records:
        """The wanted records. ``bounds`` comes with buffers that are not the setup's own."""

    def tangents(self, buffers: Buffers, directions: Buffers, wanted: Collection[str]) -> Records:
        """The derivative of the wanted records. Both they and the directions have a first axis for each of those."""
        raise ModelError(f"The method {self.setup.options.method!r} has no tangent.")

    def backward(self, buffers: Buffers, trace: Trace, weights: Records, wrt: frozenset[str]) -> Buffers:
        """The gradient by each buffer of the weighted sum of the records."""
        raise ModelError(
            f"The method {self.setup.options.method!r} has no adjoint. Use 'auto', 'euler' or 'ssprk3'."
        )
