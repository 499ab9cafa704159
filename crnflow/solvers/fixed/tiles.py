"""Passes over a large graph, tile by tile on the local cores."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow._parallel import core_count, side_by_side
from crnflow._progress import tick
from crnflow.codegen import Binding, Buffers, Copies, Tile, Tiling, aligned_zeros
from crnflow.solvers._forcing import Forcing
from crnflow.solvers._outputs import RECORDS, SUMS, Records
from crnflow.solvers.fixed.grid import Piece
from crnflow.solvers.fixed.passes import Plan, RegionPasses, Scratch


class TiledPasses:
    """The halo of a tile goes wrong from the outside in, so it may be what raises ``OutOfBounds``."""

    def __init__(self, tiling: Tiling, plan: Plan, binding: Binding, buffers: Buffers, limits: Any) -> None:
        self.reach, self.levels = tiling.depth // plan.stages, 1
        self._tiles, self._value_count = tiling.tiles, len(buffers["values"])
        shares = np.array_split(np.arange(len(self._tiles)), min(core_count(), len(self._tiles)))
        self._shares = [share.tolist() for share in shares]
        self._scratches = [Scratch(len(buffers["table"])) for _ in self._shares]
        self._passes: dict[int, RegionPasses] = {}
        plan, table = replace(plan, steps=self.reach), buffers["table"]
        for share, scratch in zip(self._shares, self._scratches, strict=True):
            for number, tile in zip(share, self._tiles[share[0] :], strict=False):
                values = _gathered(buffers["values"], tile.values, tile.region.sizes["values"])
                forcing = Forcing(binding.feeds_for(tile.values), binding.knots, table, tile.region.held)
                checks = limits and (limits[0], limits[1][:, tile.nodes])
                self._passes[number] = RegionPasses(tile.region, plan, values, forcing, checks, scratch)

    def advance(self, piece: Piece, state: Floats, records: Records) -> None:
        states: dict[int, Floats] = {}
        self._each_tile(lambda number: states.update({number: _part(state, self._tiles[number])}))
        for part in piece.cut(self.reach):
            for number, tile in enumerate(self._tiles if part.first > piece.first else ()):
                for here, there in tile.halo:
                    states[number][here] = state[there]
            self._advance_tiles(
                piece.grid.piece(part.first, part.last), states, state, records, part.last == piece.last
            )
            tick("time", part.last / piece.grid.steps)

    def bars(self) -> Buffers:
        total = np.zeros(self._value_count)
        for number, tile in enumerate(self._tiles):
            for here, there in tile.values:
                total[there] += self._passes[number].bars()["values"][here]
        return {"values": total, "table": np.sum([scratch.table_bar for scratch in self._scratches], axis=0)}

    def _advance_tiles(self, piece: Piece, states: Any, state: Floats, records: Records, final: bool) -> None:
        records, count = _touched(records, piece), len(piece.grid.times)

        def work(number: int) -> None:
            tile = self._tiles[number]
            seen = {name: np.zeros((count, tile.region.sizes[RECORDS[name]])) for name in records}
            self._passes[number].advance(piece, states[number], seen)
            for here, there in tile.own["state"] if final else tile.exports:
                state[there] = states[number][here]
            for name, record in seen.items():
                for here, there in tile.own[RECORDS[name]]:
                    records[name][:, there] += record[:, here]

        self._each_tile(work)

    def retreat(self, piece: Piece, state: Floats, state_bar: Floats, weights: Records) -> None:
        """The adjoint is linear, so each tile takes back the weights on its own nodes alone, and they add up."""
        piece = piece.grid.piece(piece.first, piece.last)
        weights = _touched(weights, piece)
        spilled: dict[int, list[tuple[Any, Floats]]] = {}

        def work(number: int) -> None:
            tile = self._tiles[number]
            own = {buffer: (copies, tile.region.sizes[buffer]) for buffer, copies in tile.own.items()}
            mine = {name: _gathered(rows, *own[RECORDS[name]]) for name, rows in weights.items()}
            bar = _gathered(state_bar, *own["state"])
            self._passes[number].retreat(piece, _part(state, tile), bar, mine)
            for here, there in tile.own["state"]:
                state_bar[there] = bar[here]
            spilled[number] = [(there, bar[here].copy()) for here, there in tile.halo]

        self._each_tile(work)
        for there, amounts in (part for number in sorted(spilled) for part in spilled[number]):
            state_bar[there] += amounts

    def _each_tile(self, work: Callable[[int], None]) -> None:
        def work_through(share: int) -> None:
            for number in self._shares[share]:
                work(number)

        side_by_side(work_through, len(self._shares))


def _touched(records: Records, piece: Piece) -> Records:
    """A snapshot is taken in an interval's first step, which most short pieces do not hold."""
    opens = len(piece.grid.times) > 1 or piece.grid.first_steps[0] == piece.first
    return {name: record for name, record in piece.rows_of(records).items() if opens or name in SUMS}


def _part(state: Floats, tile: Tile) -> Floats:
    return _gathered(state, [*tile.own["state"], *tile.halo], tile.region.sizes["state"])


def _gathered(whole: Floats, copies: Copies, size: int) -> Floats:
    """Some columns in a tile's own layout, and zero elsewhere."""
    found = aligned_zeros(*whole.shape[:-1], size)
    for here, there in copies:
        found[..., here] = whole[..., there]
    return found
