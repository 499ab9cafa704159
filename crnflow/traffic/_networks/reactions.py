"""A network's traffic as reactions."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from crnflow.model import Model, positive
from crnflow.traffic._networks.cells import Cells
from crnflow.traffic._schemes import Scheme

_TINY = 1e-12  # veh/m; keeps a share of an empty cell defined


@dataclass(frozen=True)
class VehicleClass:
    """Vehicles of one kind, which share the free space with the others.

    Parameters
    ----------
    share
        Of the demand at every origin.
    max_speed
        In m/s, where that is below the link's.
    size
        The room that one takes, in cars.
    """

    share: float
    max_speed: float | None = None
    size: float = 1.0

    def __post_init__(self) -> None:
        positive(self.share, "A class's share")
        positive(self.size, "A class's size")
        if self.max_speed is not None:
            positive(self.max_speed, "A class's max_speed")


def declare_traffic(
    model: Model, cells: Cells, scheme: Scheme, classes: Mapping[str, VehicleClass], step: float
) -> None:
    """The reactions of each class. A class's names end with its key, which is "" for the only one."""
    declared = model.parameters.keys()
    tails, heads = np.array(model.edges, dtype=np.int64).reshape(-1, 2).T
    inner = (heads == tails + 1) & ~np.isin(tails, np.r_[cells.last, cells.queues])
    entering = np.isin(tails, cells.queues)
    turns = np.c_[cells.last[cells.before], cells.targets, cells.pockets].tolist()

    def total(index: str) -> str:
        return "(" + " + ".join(f"{kind.size} * O{key}[{index}]" for key, kind in classes.items()) + ")"

    for key, kind in classes.items():
        vehicle, sorted_, room = f"O{key}", f"W{key}", f"{kind.size} F"
        speeds = [
            "max_speed[i]",
            *["speed_limit[i]"] * ("speed_limit" in declared),
            *filter(None, [kind.max_speed]),
        ]
        names = {"O[i]": total("i"), "O[j]": total("j"), "max_speed": f"min({', '.join(map(str, speeds))})"}
        law, demand = (_localised(text or "", names) for text in (scheme.law, scheme.demand))
        if "flow_limit" in declared:
            law, demand = (scheme.least(each, "flow_limit[i]") for each in (law, demand))
        if "metering" in declared:
            demand = scheme.least(demand, "metering[i]")
        # With several classes a law gives cars' worth of flow, which they share by their numbers.
        own = f"{vehicle}[i] / ({total('i')} + {_TINY}) * " if len(classes) > 1 else f"1 / {kind.size} * "
        moves = f"{vehicle}[i] + {room}[j] -> {room}[i] + {vehicle}[j]"
        model.add_reaction(moves, law=f"{own}({law})", where=inner, name=f"move{key}", max_step=step)

        # In a link's last cell, W counts the vehicles that have chosen an exit; at a turn, those that chose it.
        choosing = f"fraction[k] * ({vehicle}[i] - {sorted_}[i])"
        waiting = f"({sorted_}[k] + {choosing})"
        model.add_reaction(
            f"{vehicle}[j] -> {vehicle}[j] + {sorted_}[i] + {sorted_}[k]",
            law=f"{choosing} * volume[i] / dt", where=turns, name=f"choose{key}", max_step=step,
        )  # fmt: skip
        sending = f"{waiting} / ({total('i')} + {_TINY}) * ({demand})" + " * green[k]" * ("green" in declared)
        space = f"F[j] * volume[j] / {step * kind.size * len(classes)}"
        model.add_reaction(
            f"{vehicle}[i] + {sorted_}[i] + {sorted_}[k] + {room}[j] -> {room}[i] + {vehicle}[j]",
            law=scheme.least(sending, f"priority[k] * {space}"), where=turns, name=f"turn{key}", max_step=step,
        )  # fmt: skip

        model.add_reaction(
            f"{room} -> {vehicle}",
            law=f"{kind.share} * demand",
            where=cells.queues.tolist(),
            name=f"arrive{key}",
            max_step=step,
        )
        entry = scheme.least(f"{vehicle}[i] / {step}", f"priority[i] * {space}")
        model.add_reaction(moves, law=entry, where=entering, name=f"enter{key}", max_step=step)


def _localised(text: str, names: Mapping[str, str]) -> str:
    """A road's law in a network, where a parameter has a value in each cell."""
    pattern = r"\bO\[[ij]\]|\b(?:max_speed|jam_density|capacity|wave_speed)\b(?!\[)"
    return re.sub(pattern, lambda found: names.get(found[0], f"{found[0]}[i]"), text)
