"""How approaches share the free space in the cell that they lead to.

Each may fill a share of it in a step, in proportion to its turning fraction times its capacity or its stated priority.
As the cell fills, all that queue are throttled alike, and the others pass. The steady flows are then those of the general
node model (Tampère and others, 2011). The cell gets enough room that nobody is throttled while it flows freely.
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


class Claims(NamedTuple):
    """Of free space that would take in the flow s, an approach may send ``share × s + extra × max(0, s − beyond)``.

    ``intake`` is the s that each cell needs in free flow.
    """

    share: Floats
    extra: Floats
    beyond: Floats
    intake: Floats


def claims_of(approaches: Approaches, capacities: Floats, only_stated: bool = False) -> Claims:
    """``capacities`` are the cells'. With ``only_stated``, nothing is inherited but beside a stated priority."""
    cell, count = approaches.cell, len(capacities)

    def greatest(values: Floats) -> Floats:
        found = np.zeros(count)
        np.maximum.at(found, cell, values)
        return found

    stated = ~np.isnan(approaches.priority)
    beside_stated = np.bincount(cell, stated, count)[cell] > 0
    weight = approaches.fraction * np.where(
        stated, approaches.priority, np.where(beside_stated, 1.0, approaches.capacity)
    )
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
    smaller = greatest(strongest * most) + greatest(
        np.divide(need, inherited, out=np.zeros(len(cell)), where=~strongest)
    )
    inherits = (intake > _ROOMY * capacities) & (np.maximum(smaller, beyond) < intake)
    inherits &= not only_stated or np.bincount(cell, stated, count) > 0
    intake = np.minimum(np.where(inherits, np.maximum(smaller, beyond), intake), _MOST_ROOM * capacities)
    return Claims(share, (inherited - share) * inherits[cell], beyond[cell] * inherits[cell], intake)
