"""How approaches share the free space in the cell that they lead to.

If the free space would take in the flow s within a step, an approach may send

    share × s + extra × max(0, s − beyond)

with a share in proportion to its turning fraction times its capacity or its stated priority. As the cell fills, all that
queue are throttled alike, and the others pass. The steady flows are then those of the general node model (Tampère,
Corthout, Cattrysse and Immers, "A generic class of first order node models for dynamic macroscopic simulation of traffic
flows", 2011). The cell gets enough room that nobody is throttled while it flows freely.
"""

from typing import NamedTuple

import numpy as np

from crnflow._arrays import Floats, Ints

_MARGIN = 1.1
_TURN_MARGIN = 1.5  # a turn's traffic may pass its fraction for a while, and a fit may raise that
_ROOMY, _MOST_ROOM = 6.0, 30.0  # steps of the cell's own capacity


class Approaches(NamedTuple):
    """The turns and queues that lead to cells. ``peak`` is the greatest fraction, and a priority is NaN unless stated."""

    cell: Ints
    fraction: Floats
    peak: Floats
    capacity: Floats
    priority: Floats


class MergePriorities(NamedTuple):
    """The terms of the formula, by approach. ``intake`` is the s that each cell needs in free flow."""

    share: Floats
    extra: Floats
    beyond: Floats
    intake: Floats


def merge_priorities(approaches: Approaches, capacities: Floats, only_stated: bool) -> MergePriorities:
    """``capacities`` are the cells'. With ``only_stated``, there is no extra term but beside a stated priority."""
    cell, count = approaches.cell, len(capacities)

    def greatest(values: Floats) -> Floats:
        found = np.zeros(count)
        np.maximum.at(found, cell, values)
        return found

    is_stated = ~np.isnan(approaches.priority)
    has_stated = np.bincount(cell, is_stated, count) > 0
    unstated = np.where(has_stated[cell], 1.0, approaches.capacity)
    weight = approaches.fraction * np.where(is_stated, approaches.priority, unstated)
    share = weight / np.bincount(cell, weight, count)[cell]
    most = _MARGIN * np.minimum(approaches.capacity, capacities[cell])
    need = np.minimum(most, _TURN_MARGIN * approaches.peak * approaches.capacity)
    intake = greatest(need / share)

    # Beside a far stronger approach, the others would need a huge cell. So they inherit what that one cannot use.
    by_share = np.lexsort((-share, cell))
    strongest = np.zeros(len(cell), dtype=bool)
    strongest[by_share[np.diff(cell[by_share], prepend=-1) != 0]] = True
    others = np.bincount(cell, weight * ~strongest, count)[cell]
    inherited = np.divide(weight, others, out=np.zeros(len(cell)), where=~strongest)
    beyond = greatest(strongest * most / share)
    others_need = greatest(np.divide(need, inherited, out=np.zeros(len(cell)), where=~strongest))
    smaller_intake = np.maximum(greatest(strongest * most) + others_need, beyond)
    inherits = (intake > _ROOMY * capacities) & (smaller_intake < intake)
    if only_stated:
        inherits &= has_stated
    intake = np.minimum(np.where(inherits, smaller_intake, intake), _MOST_ROOM * capacities)
    return MergePriorities(share, (inherited - share) * inherits[cell], beyond[cell] * inherits[cell], intake)
