"""Calling the generated kernels on one region, forward and backward."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from crnflow._progress import tick
from crnflow.codegen import METHODS, Buffers, Region, Variant, aligned_zeros
from crnflow.model import Floats, Ints
from crnflow.solvers._bounds import Limits
from crnflow.solvers._outputs import RECORDS, Records
from crnflow.solvers._stepping.clock import Clock, pieces

NOTHING = np.zeros((0, 0))
LEVEL_FLOATS = 16_000_000  # 128 MB for each level of checkpoints, and for the tape

_WORK_PER_CALL = 20_000_000  # sites times steps; Ctrl-C is noticed only between calls
_PAGE = 512  # floats
_CACHED_TAPE = 500_000  # floats; a shorter tape gains less in the cache than it loses in calls
_UNCHECKED: Limits = np.zeros(0), NOTHING


class OutOfBounds(Exception):
    def __init__(self, step: int, state: Floats) -> None:
        self.step, self.state = step, state


@dataclass(frozen=True)
class Plan:
    """The kernels that one sweep calls, and the time series that they read."""

    backend: str
    forward: Variant
    backward: Variant
    knots: Floats
    table: Floats
    by_stencil: bool  # wherever a region has one


class Sweep(ABC):
    """Steps in place from ``first`` to ``last``, and back. Records have a row for each of the clock's times."""

    #: The most steps that ``_retreat_at_once`` takes.
    reach: int

    @abstractmethod
    def advance(
        self,
        clock: Clock,
        first: int,
        last: int,
        state: Floats,
        records: Records,
        limits: Limits | None = None,
    ) -> None: ...

    @abstractmethod
    def bars(self) -> Buffers:
        """The gradient by ``values`` and by ``table``, over all steps that were retreated."""

    @abstractmethod
    def _retreat_at_once(
        self, clock: Clock, first: int, last: int, state: Floats, state_bar: Floats, weights: Records
    ) -> None: ...

    def stride(self, steps: int, size: int) -> int:
        """Steps between checkpoints: the reach, or the least multiple of it that keeps them in budget."""
        return self.reach * math.ceil(math.ceil(steps / self.reach) / max(4, LEVEL_FLOATS // size))

    def retreat(
        self, clock: Clock, first: int, last: int, state: Floats, state_bar: Floats, weights: Records
    ) -> None:
        """Take ``state_bar`` from ``last`` back to ``first``. ``state`` is that at ``first``, and is used up."""
        if last - first <= self.reach:
            self._retreat_at_once(clock, first, last, state, state_bar, weights)
            return
        spans, checkpoints = pieces(first, last, self.stride(last - first, len(state))), [state]
        for span in spans[:-1]:
            checkpoints.append(aligned_copy(checkpoints[-1]))
            self.advance(clock, *span, checkpoints[-1], {})
        for span in reversed(spans):
            self.retreat(clock, *span, checkpoints.pop(), state_bar, weights)


class RegionSweep(Sweep):
    """A sweep in single kernel calls, for at most ``steps`` at a time."""

    def __init__(self, region: Region, plan: Plan, values: Floats, feeds: Ints, steps: int) -> None:
        self._region, self._plan = region, plan
        self._stencil = region.stencil if plan.by_stencil else None
        self._series, self._held = (feeds.copy(), plan.knots, plan.table), region.held
        sizes, copies = region.sizes, 1 + (plan.forward.name == "tangent")
        if copies == 2:
            self._held = np.vstack([region.held, region.held + np.array([sizes["state"], sizes["values"]])])
        self._stages = METHODS[plan.forward.method].stages
        self._values, self._copies = aligned_copy(values), copies
        self._spare = aligned_zeros(copies * sizes["state"] * (self._stages > 1))
        self._steps_per_call = max(
            1, _WORK_PER_CALL // (self._stages * (sizes["state"] + sizes["rates"] + 30))
        )
        # The root of the steps makes tape plus checkpoints least.
        row = self._stages * sizes["state"]
        self.reach = max(1, _CACHED_TAPE // row, min(math.isqrt(steps), LEVEL_FLOATS // row))
        self._bars: Buffers = {}
        self.scratch = Scratch(len(plan.table))

    def advance(
        self, clock: Clock, first: int, last: int, state: Floats, records: Records, limits: Limits | None = None,
        tape: Floats = NOTHING,
    ) -> None:  # fmt: skip
        if self._stencil:
            self._advance_by_stencil(clock, first, last, state, records, limits, tape)
            return
        kernel = self._region.kernel(self._plan.backend, self._plan.forward)
        for start, stop in pieces(first, last, self._steps_per_call):
            failed = kernel(
                clock.window(start, stop), clock.arrays, self._graph, self._series, self._held, limits or _UNCHECKED,
                state, self._spare, self._values, self._rates, tuple([records.get(name, NOTHING) for name in RECORDS]),
                tape[self._stages * (start - first) :],
            )  # fmt: skip
            if failed >= 0:
                raise OutOfBounds(int(failed), state)
            tick("time", stop / clock.steps)

    def unwind(
        self, clock: Clock, first: int, last: int, tape: Floats, state_bar: Floats, weights: Records
    ) -> None:
        """As ``retreat``, with every state already on the tape."""
        if self._stencil and weights.keys() <= {"states"}:
            self._unwind_by_stencil(clock, first, last, tape, state_bar, weights.get("states", NOTHING))
            return
        kernel, sizes = self._region.kernel(self._plan.backend, self._plan.backward), self._region.sizes
        if not self._bars:
            self._bars = {name: aligned_zeros(sizes[name]) for name in ("values", "partials")}
            self._bars["rates"] = aligned_zeros(sizes["rates"] * self._plan.backward.seeded)
        for start, stop in reversed(pieces(first, last, self._steps_per_call)):
            kernel(
                clock.window(start, stop), clock.arrays, self._graph, self._series, self._held,
                tape[self._stages * (start - first) :], self._spare, self._values, self._bars["partials"],
                tuple([weights.get(name, NOTHING) for name in RECORDS]),
                (state_bar, self._bars["values"], self._bars["rates"], self.scratch.table_bar),
            )  # fmt: skip

    def bars(self) -> Buffers:
        return {"values": self._bars["values"], "table": self.scratch.table_bar}

    @cached_property
    def _rates(self) -> Floats:
        """Made late, since a stencil stores none."""
        return aligned_zeros(self._copies * self._region.sizes["rates"])

    @cached_property
    def _graph(self) -> tuple[Any, ...]:
        return self._region.graph(self._plan.backend)

    def _advance_by_stencil(
        self,
        clock: Clock,
        first: int,
        last: int,
        state: Floats,
        records: Records,
        limits: Limits | None,
        tape: Floats,
    ) -> None:
        assert self._stencil is not None
        region, kernel = self._region, self._region.stencil_kernel(self._plan.forward, limits is not None)
        graph = region.node_count, region.spans, region.per_volume, self._stencil.tables
        for start, stop in pieces(first, last, max(1, 4 * _WORK_PER_CALL // len(state))):
            rows = tape[start - first :] if len(tape) else self.scratch.rows("pair", 2, len(state))
            failed = kernel(
                clock.window(start, stop), clock.arrays, graph, self._series, self._held, limits or _UNCHECKED, state,
                self._values, records.get("states", NOTHING), rows,
            )  # fmt: skip
            if failed >= 0:
                raise OutOfBounds(int(failed), state)
            tick("time", stop / clock.steps)

    def _unwind_by_stencil(
        self, clock: Clock, first: int, last: int, tape: Floats, state_bar: Floats, weights: Floats
    ) -> None:
        assert self._stencil is not None
        region, kernel = self._region, self._region.stencil_kernel(self._plan.backward)
        graph = region.node_count, region.spans, region.per_volume, self._stencil.adjoint_tables
        self._bars = self._bars or {"values": aligned_zeros(region.sizes["values"])}
        kernel(
            clock.window(first, last), clock.arrays, graph, self._series, self._held, tape, self._values, weights, state_bar,
            self._bars["values"], self.scratch.table_bar, self.scratch.rows("pair", 2, len(state_bar)),
        )  # fmt: skip

    def _retreat_at_once(
        self, clock: Clock, first: int, last: int, state: Floats, state_bar: Floats, weights: Records
    ) -> None:
        tape = self.scratch.rows("tape", self._stages * (last - first), len(state))
        self.advance(clock, first, last, state, {}, tape=tape)
        self.unwind(clock, first, last, tape, state_bar, weights)


class Scratch:
    """What the sweeps on one thread share."""

    def __init__(self, table_size: int) -> None:
        self._table_size = table_size
        self._buffers: Buffers = {}

    @cached_property
    def table_bar(self) -> Floats:
        return np.zeros(self._table_size)

    def rows(self, name: str, rows: int, size: int) -> Floats:
        # Rows start on a cache line, and half a page apart: a load waits on any store at the same place in its page.
        size += -size % 8 if size < 4 * _PAGE else (_PAGE // 2 - size) % _PAGE
        if len(self._buffers.get(name, ())) < rows * size:
            self._buffers[name] = aligned_zeros(rows * size)
        return self._buffers[name][: rows * size].reshape(rows, size)


def aligned_copy(array: Floats) -> Floats:
    copy = aligned_zeros(*array.shape)
    copy[:] = array
    return copy
