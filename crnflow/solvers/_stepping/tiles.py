"""A sweep over a large graph, tile by tile on the local cores."""

from collections.abc import Callable

import numpy as np

from crnflow.codegen import METHODS, Binding, Buffers, Tile, Tiling, aligned_zeros
from crnflow.model import Floats
from crnflow.solvers._bounds import Limits
from crnflow.solvers._outputs import RECORDS, Records
from crnflow.solvers._parallel import core_count, side_by_side
from crnflow.solvers._stepping.clock import Clock, pieces
from crnflow.solvers._stepping.sweep import Plan, RegionSweep, Scratch, Sweep, aligned_copy


class TiledSweep(Sweep):
    """The padding of a tile goes wrong from the outside in, so it may be what raises ``OutOfBounds``."""

    def __init__(self, tiling: Tiling, plan: Plan, binding: Binding, values: Floats) -> None:
        self.reach = tiling.depth // METHODS[plan.forward.method].stages
        self._tiles, self._value_count = tiling.tiles, len(values)
        self._species = len(tiling.tiles[0].region.structure.species)
        self._sweeps = [
            RegionSweep(tile.region, plan, values[tile.values], binding.feeds_for(tile.values), self.reach)
            for tile in tiling.tiles
        ]
        self._shares = np.array_split(np.arange(len(self._tiles)), min(core_count(), len(self._tiles)))
        self._scratches = [Scratch(len(plan.table)) for _ in self._shares]
        for share, scratch in zip(self._shares, self._scratches, strict=True):
            for number in share:
                self._sweeps[number].scratch = scratch

    def advance(
        self,
        clock: Clock,
        first: int,
        last: int,
        state: Floats,
        records: Records,
        limits: Limits | None = None,
    ) -> None:
        states: dict[int, Floats] = {}
        self._each_tile(lambda number: states.update({number: self._part(state, self._tiles[number])}))
        for start, stop in pieces(first, last, self.reach):
            for number, tile in enumerate(self._tiles if start > first else ()):
                states[number][tile.padding[0]] = state[tile.padding[1]]
            self._advance_tiles(clock, start, stop, states, state, records, limits, stop == last)

    def bars(self) -> Buffers:
        total = np.zeros(self._value_count + 1)  # the last is slot -1, between segments
        for tile, sweep in zip(self._tiles, self._sweeps, strict=True):
            total[tile.values] += sweep.bars()["values"]
        return {
            "values": total[:-1],
            "table": np.sum([scratch.table_bar for scratch in self._scratches], axis=0),
        }

    def _advance_tiles(
        self, clock: Clock, first: int, last: int, states: dict[int, Floats], state: Floats, records: Records,
        limits: Limits | None, final: bool,
    ) -> None:  # fmt: skip
        rows, part = clock.part(first, last)
        # A snapshot is taken in an interval's first step, which most short spans do not hold.
        if len(part.times) == 1 and part.first_steps[0] < first:
            records = {name: record for name, record in records.items() if name.endswith("_sums")}

        def work(number: int) -> None:
            tile = self._tiles[number]
            seen = {name: np.zeros((len(part.times), tile.region.sizes[RECORDS[name]])) for name in records}
            checks = limits and (limits[0], np.ascontiguousarray(limits[1][:, tile.nodes]))
            self._sweeps[number].advance(part, first, last, states[number], seen, checks)
            for here, there in tile.own["state"] if final else [tile.exports]:
                state[there] = states[number][here]
            for name, record in seen.items():
                for here, there in tile.own[RECORDS[name]]:
                    records[name][rows, there] += record[:, here]

        self._each_tile(work)

    def _retreat_at_once(
        self, clock: Clock, first: int, last: int, state: Floats, state_bar: Floats, weights: Records
    ) -> None:
        """The adjoint is linear, so each tile takes back the weights on its own nodes alone, and they add up."""
        rows, part = clock.part(first, last)
        spilled: dict[int, Floats] = {}

        def work(number: int) -> None:
            tile = self._tiles[number]
            mine = {name: _own(weight[rows], tile, RECORDS[name]) for name, weight in weights.items()}
            bar = _own(state_bar[None], tile, "state")[0]
            self._sweeps[number].retreat(part, first, last, self._part(state, tile), bar, mine)
            for here, there in tile.own["state"]:
                state_bar[there] = bar[here]
            spilled[number] = bar[tile.padding[0]]

        self._each_tile(work)
        for number, tile in enumerate(self._tiles):
            state_bar[tile.padding[1]] += spilled[number]

    def _part(self, state: Floats, tile: Tile) -> Floats:
        return aligned_copy(state.reshape(self._species, -1)[:, tile.nodes]).ravel()

    def _each_tile(self, work: Callable[[int], None]) -> None:
        def work_through(share: int) -> None:
            for number in self._shares[share].tolist():
                work(number)

        side_by_side(work_through, len(self._shares))


def _own(rows: Floats, tile: Tile, buffer: str) -> Floats:
    """The columns that a tile answers for, in its own layout, and zero in its padding."""
    found = aligned_zeros(len(rows), tile.region.sizes[buffer])
    for here, there in tile.own[buffer]:
        found[:, here] = rows[:, there]
    return found
