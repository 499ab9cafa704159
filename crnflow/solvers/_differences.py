"""Tangents by central differences, for runs in which a jump may move."""

from collections.abc import Callable

import numpy as np

from crnflow.codegen import Buffers
from crnflow.solvers._bounds import Bounds
from crnflow.solvers._outputs import Records


def relative_size(direction: Buffers, buffers: Buffers, bounds: Bounds) -> float:
    floors = {"state": bounds.scales.max(initial=1e-300), "values": 1.0, "table": 1.0}
    shares = [
        np.abs(direction[name]) / np.where(buffers[name] == 0, floor, np.abs(buffers[name]))
        for name, floor in floors.items()
    ]
    return float(np.concatenate(shares).max(initial=0)) or 1.0


def by_differences(
    solve: Callable[[Buffers], Records], buffers: Buffers, direction: Buffers, nudge: float
) -> Records:
    ahead, behind = (
        solve({name: part + step * direction[name] for name, part in buffers.items()})
        for step in (nudge, -nudge)
    )
    return {name: (ahead[name] - behind[name]) / (2 * nudge) for name in ahead if name != "firings"}
