"""Finding a detector that disagrees with its neighbours."""

import numpy as np

from crnflow._arrays import Floats
from crnflow.traffic._data.field import Field

_BLOCKS = 12  # of the record; means over a block hide the delay between neighbours
_OFFSETS = {"flow": 0.12, "speed": 0.2, "density": 0.25}
_MOSTLY = 0.8


def find_suspects(detectors: Field) -> dict[float, str]:
    """By position, what is wrong with each detector whose two nearest neighbours agree against it."""
    count = len(detectors.positions)
    suspects: dict[float, str] = {}
    for column in range(count if count > 2 else 0):
        first = min(max(column - 1, 0), count - 3)
        neighbours = [other for other in range(first, first + 3) if other != column]
        for quantity, offset in _OFFSETS.items():
            table = getattr(detectors, quantity)[:, [column, *neighbours]]
            table = table[~np.isnan(table).any(axis=1)]
            # Beyond an end detector a ramp explains more than one between two that agree.
            reason = (
                _disagreement(table, offset * (1 if 0 < column < count - 1 else 2.5))
                if len(table) >= _BLOCKS
                else None
            )
            if reason:
                suspects.setdefault(float(detectors.positions[column]), f"its {quantity} {reason}")
    return suspects


def _disagreement(table: Floats, offset: float) -> str | None:
    if np.ptp(table[:, 0]) == 0 and np.ptp(table[:, 1:], axis=0).all():
        return "never changes"
    own, *others = np.array([block.mean(axis=0) for block in np.array_split(table, _BLOCKS)]).T
    low, high = np.minimum(*others), np.maximum(*others)
    for word, excess in (("below", low - own), ("above", own - high)):
        if np.mean(excess > np.maximum(offset * (low + high) / 2, high - low)) >= _MOSTLY:
            return f"is {abs(own.sum() / max(np.mean(others, axis=0).sum(), 1e-12) - 1):.0%} {word} theirs"
    jitter = np.abs(np.diff(table, axis=0)).mean(axis=0)
    if jitter[0] > 3 * jitter[1:].max() > 0 and jitter[0] > offset * table.mean():
        return f"jumps about {jitter[0] / jitter[1:].max():.0f} times as much as theirs"
    return None
