"""Driving the generated Euler kernels: forward, with a tangent, and backward from checkpoints."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from crnflow.codegen import Binding, Buffers, Layout, Variant, aligned_zeros
from crnflow.model import Floats
from crnflow.solvers._clock import Clock
from crnflow.solvers._outputs import RECORDS, Records

Limits = tuple[Floats, Floats]

_WORK_PER_CALL = 20_000_000  # sites times steps; Ctrl-C is noticed only between calls
_WHOLE_TAPE = 2_000_000  # floats; beyond the cache, recomputing states is faster than reading them back
_SEGMENT_TAPE = 60_000
_NOTHING = np.zeros((0, 0))
_UNCHECKED: Limits = np.zeros(0), _NOTHING


class OutOfBounds(Exception):
    def __init__(self, step: int, state: Floats) -> None:
        self.step, self.state = step, state


@dataclass
class Trace:
    """What the adjoint needs of a forward run: each state if they are few, else some checkpoints."""

    stride: int
    tape: Floats = field(default_factory=lambda: _NOTHING)
    checkpoints: list[Floats] = field(default_factory=list)


class Euler:
    """Explicit Euler steps of one model on one clock."""

    def __init__(self, layout: Layout, binding: Binding, clock: Clock, backend: str) -> None:
        self.layout, self.binding, self.clock, self.backend = layout, binding, clock, backend
        self._graph = layout.graph(backend)
        self._steps_per_call = max(1, _WORK_PER_CALL // (layout.sizes["state"] + layout.sizes["rates"] + 30))

    def new_trace(self) -> Trace:
        steps, size = self.clock.steps, self.layout.sizes["state"]
        if steps * size <= _WHOLE_TAPE:
            return Trace(steps, np.empty((steps, size)))
        return Trace(
            max(math.isqrt(steps), _SEGMENT_TAPE // size)
        )  # the root minimises tape plus checkpoints

    def forward(
        self,
        buffers: Buffers,
        wanted: Iterable[str],
        limits: Limits | None = None,
        trace: Trace | None = None,
    ) -> Records:
        """The wanted records. With ``limits``, every step is checked against them."""
        records = self._new_records(wanted, 1)
        work = self._work(buffers)
        stride = trace.stride if trace else self.clock.steps
        for first, last in _pieces(0, self.clock.steps, stride):
            if trace and not len(trace.tape):
                trace.checkpoints.append(work["state"].copy())
            self._advance("advance", first, last, work, records, limits, trace.tape if trace else _NOTHING)
        return records

    def tangent(self, buffers: Buffers, direction: Buffers, wanted: Iterable[str]) -> Records:
        """The derivative of the wanted records."""
        records = self._new_records(wanted, 2)
        work = self._work(
            {name: np.concatenate([buffer, direction[name]]) for name, buffer in buffers.items()}, 2
        )
        self._advance("tangent", 0, self.clock.steps, work, records, None, _NOTHING)
        return {name: record[:, record.shape[1] // 2 :] for name, record in records.items()}

    def backward(self, buffers: Buffers, trace: Trace, weights: Records, wrt: frozenset[str]) -> Buffers:
        """The gradient by each buffer of the weighted sum of the records."""
        sizes = self.layout.sizes
        seeded = "fluxes" in weights or "flux_sums" in weights
        kernel = self.layout.kernel(self.backend, Variant("adjoint", wrt, seeded))
        work, bars = self._work(buffers), self.binding.fill({})
        rates_bar, partials = aligned_zeros(sizes["rates"] * seeded), aligned_zeros(sizes["partials"])
        series = self.binding.feeds.copy(), self.binding.knots, buffers["table"]
        tape = trace.tape if len(trace.tape) else aligned_zeros(trace.stride, sizes["state"])
        for number, (first, last) in reversed(list(enumerate(_pieces(0, self.clock.steps, trace.stride)))):
            if trace.checkpoints:
                work["state"][:] = trace.checkpoints[number]
                self._advance("advance", first, last, work, {}, None, tape)
            for start, stop in reversed(_pieces(first, last, self._steps_per_call)):
                kernel(
                    self.clock.window(start, stop), self.clock.arrays, self._graph, series, self.layout.held,
                    tape[start - first :], work["values"], partials,
                    tuple(weights.get(name, _NOTHING) for name in RECORDS),
                    (bars["state"], bars["values"], rates_bar, bars["table"]),
                )  # fmt: skip
        return bars

    def _advance(
        self,
        name: str,
        first: int,
        last: int,
        work: Buffers,
        records: Records,
        limits: Limits | None,
        tape: Floats,
    ) -> None:
        layout, binding = self.layout, self.binding
        feeds, held = binding.feeds.copy(), layout.held
        if name == "tangent":
            feeds = binding.doubled_feeds()
            held = np.vstack([held, held + np.array([layout.sizes["state"], layout.sizes["values"]])])
        kernel = layout.kernel(self.backend, Variant(name))
        for start, stop in _pieces(first, last, self._steps_per_call):
            failed = kernel(
                self.clock.window(start, stop), self.clock.arrays, self._graph, (feeds, binding.knots, work["table"]),
                held, limits or _UNCHECKED, work["state"], work["values"], work["rates"],
                tuple(records.get(record, _NOTHING) for record in RECORDS), tape[start - first :],
            )  # fmt: skip
            if failed >= 0:
                raise OutOfBounds(int(failed), work["state"])

    def _work(self, buffers: Buffers, copies: int = 1) -> Buffers:
        work = {"table": buffers["table"]}
        for name in ("state", "values", "rates"):
            work[name] = aligned_zeros(copies * self.layout.sizes[name])
            if name in buffers:
                work[name][:] = buffers[name]
        return work

    def _new_records(self, wanted: Iterable[str], copies: int) -> Records:
        return {
            name: np.zeros((len(self.clock.times), copies * self.layout.sizes[RECORDS[name]]))
            for name in wanted
        }


def _pieces(first: int, last: int, length: int) -> list[tuple[int, int]]:
    return [(start, min(start + length, last)) for start in range(first, last, length)]
