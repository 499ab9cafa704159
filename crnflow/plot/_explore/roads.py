"""Seeing that a model is a road, and what a page needs to draw it as one."""

from typing import Any

import numpy as np

from crnflow.model import STEP, references
from crnflow.solvers import Problem

_LANE, _MOST_LANES = 1 / 7.5, 5  # veh/m at a standstill
_MOST_CELLS, _MOST_PLACES = 600, 1500


def road_of(problem: Problem) -> dict[str, Any] | None:
    """A road has one species, which trades places with free space along edges, and nothing but vehicles moves.

    Each of ``moves`` is a rate's slot, the nodes that lose and gain a vehicle (or -1), and the rate's factor.
    """
    declared, volumes = problem.declared, problem.declared.compartments.volumes
    if (
        len(declared.species) != 1
        or len(declared.free_spaces) != 1
        or declared.sizes
        or len(volumes) > _MOST_CELLS
    ):
        return None
    (space,) = declared.free_spaces.values()
    moves: list[tuple[int, int, int, float]] = []
    for name, reaction in declared.reactions.items():
        changes = {
            gain: term for term, gain in reaction.equation.changes.items() if term.name in declared.species
        }
        if not changes or not changes.keys() <= {-1, 1}:
            return None
        slots = problem.layout.rate_slots(name)
        tails, heads = (
            reaction.nodes_at(changes[gain].indices) if gain in changes else np.full(len(slots), -1)
            for gain in (-1, 1)
        )
        factors = np.ones(len(slots)) if reaction.indices else volumes[np.maximum(tails, heads)]
        moves += zip(slots.tolist(), tails.tolist(), heads.tolist(), factors.tolist(), strict=True)
    if not any(min(tail, head) >= 0 for _, tail, head, _ in moves):
        return None
    jam = problem.bounds.capacities[space.name] / space.sizes[0][1]
    places = np.floor(jam * volumes + 1e-6).astype(int)
    # A law that reads the step is a numerical scheme, and no vehicle's chance to move.
    is_scheme = any(
        each.name == STEP for each in references(*(law.rate for law in declared.reactions.values()))
    )
    return {
        "moves": moves,
        "jam": jam.tolist(),
        "places": places.tolist(),
        "lanes": np.clip(np.round(jam / _LANE), 1, np.clip(places, 1, _MOST_LANES)).tolist(),
        "hops": bool(places.min() >= 1 and places.sum() <= _MOST_PLACES and not is_scheme),
    }
