"""Passes over a large graph, tile by tile on the local cores."""

from collections.abc import Callable
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow._parallel import core_count, side_by_side
from crnflow._progress import tick
from crnflow.codegen import Binding, Buffers, Copies, Tile, Tiling, aligned_zeros
from crnflow.solvers._bounds import Limits
from crnflow.solvers._forcing import Forcing
from crnflow.solvers._outputs import RECORDS, SUMS, Records
from crnflow.solvers.fixed.grid import StepGrid, spans
from crnflow.solvers.fixed.passes import Plan, RegionPasses, Scratch


class TiledPasses:
    """The halo of a tile goes wrong from the outside in, so it may be what raises ``OutOfBounds``."""

    def __init__(
        self, tiling: Tiling, plan: Plan, binding: Binding, buffers: Buffers, limits: Limits | None = None
    ) -> None:
        self.reach, self.levels = tiling.depth // plan.stages, 1
        self._tiles, self._value_count = tiling.tiles, len(buffers["values"])
        self._shares = [
            each.tolist()
            for each in np.array_split(np.arange(len(self._tiles)), min(core_count(), len(self._tiles)))
        ]
        self._scratches = [Scratch(len(buffers["table"])) for _ in self._shares]
        self._passes: dict[int, RegionPasses] = {}
        for share, scratch in zip(self._shares, self._scratches, strict=True):
            for number, tile in zip(share, self._tiles[share[0] :], strict=False):
                values = _gathered(buffers["values"], tile.values, tile.region.sizes["values"])
                forcing = Forcing(
                    binding.feeds_for(tile.values), binding.knots, buffers["table"], tile.region.held
                )
                checks = limits and (limits[0], limits[1][:, tile.nodes])
                self._passes[number] = RegionPasses(
                    tile.region, plan, values, forcing, self.reach, checks, scratch
                )

    def advance(self, grid: StepGrid, first: int, last: int, state: Floats, records: Records) -> None:
        if first == last:
            return
        states: dict[int, Floats] = {}
        self._each_tile(lambda number: states.update({number: _part(state, self._tiles[number])}))
        for start, stop in spans(first, last, self.reach):
            for number, tile in enumerate(self._tiles if start > first else ()):
                for here, there in tile.halo:
                    states[number][here] = state[there]
            self._advance_tiles(grid, start, stop, states, state, records, stop == last)
            tick("time", stop / grid.steps)

    def bars(self) -> Buffers:
        total = np.zeros(self._value_count)
        for number, tile in enumerate(self._tiles):
            for here, there in tile.values:
                total[there] += self._passes[number].bars()["values"][here]
        return {"values": total, "table": np.sum([scratch.table_bar for scratch in self._scratches], axis=0)}

    def _advance_tiles(
        self,
        grid: StepGrid,
        first: int,
        last: int,
        states: dict[int, Floats],
        state: Floats,
        records: Records,
        final: bool,
    ) -> None:
        rows, part = grid.part(first, last)
        records = _touched(records, part, first)

        def work(number: int) -> None:
            tile = self._tiles[number]
            seen = {name: np.zeros((len(part.times), tile.region.sizes[RECORDS[name]])) for name in records}
            self._passes[number].advance(part, first, last, states[number], seen)
            for here, there in tile.own["state"] if final else tile.exports:
                state[there] = states[number][here]
            for name, record in seen.items():
                for here, there in tile.own[RECORDS[name]]:
                    records[name][rows, there] += record[:, here]

        self._each_tile(work)

    def retreat(
        self, grid: StepGrid, first: int, last: int, state: Floats, state_bar: Floats, weights: Records
    ) -> None:
        """The adjoint is linear, so each tile takes back the weights on its own nodes alone, and they add up."""
        rows, part = grid.part(first, last)
        weights = _touched(weights, part, first)
        spilled: dict[int, list[tuple[Any, Floats]]] = {}

        def work(number: int) -> None:
            tile = self._tiles[number]
            sizes = tile.region.sizes
            mine = {
                name: _gathered(each[rows], tile.own[RECORDS[name]], sizes[RECORDS[name]])
                for name, each in weights.items()
            }
            bar = _gathered(state_bar, tile.own["state"], sizes["state"])
            self._passes[number].retreat(part, first, last, _part(state, tile), bar, mine)
            for here, there in tile.own["state"]:
                state_bar[there] = bar[here]
            spilled[number] = [(there, bar[here].copy()) for here, there in tile.halo]

        self._each_tile(work)
        for there, amounts in (each for number in sorted(spilled) for each in spilled[number]):
            state_bar[there] += amounts

    def _each_tile(self, work: Callable[[int], None]) -> None:
        def work_through(share: int) -> None:
            for number in self._shares[share]:
                work(number)

        side_by_side(work_through, len(self._shares))


def _touched(records: Records, part: StepGrid, first: int) -> Records:
    """A snapshot is taken in an interval's first step, which most short spans do not hold."""
    if len(part.times) == 1 and part.first_steps[0] < first:
        return {name: record for name, record in records.items() if name in SUMS}
    return records


def _part(state: Floats, tile: Tile) -> Floats:
    return _gathered(state, [*tile.own["state"], *tile.halo], tile.region.sizes["state"])


def _gathered(whole: Floats, copies: Copies, size: int) -> Floats:
    """Some columns in a tile's own layout, and zero elsewhere."""
    found = aligned_zeros(*whole.shape[:-1], size)
    for here, there in copies:
        found[..., here] = whole[..., there]
    return found
