"""A network's traffic as reactions."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from crnflow.model import Model, declaration, positive
from crnflow.traffic._network.cells import Cells
from crnflow.traffic._road.schemes import Scheme

_TINY = 1e-12  # veh/m; keeps a share of an empty cell defined
# In a link's last cell (i), W counts the vehicles that have chosen an exit; at a turn (k), those that
# chose it. The rest choose within the step.
_CHOOSING = "fraction[k] * (O#[i] - W#[i])"
_WAITING = f"(W#[k] + {_CHOOSING})"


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
    for name, value in scheme.parameters.items():
        model.add_parameter(name, value)
    declared = declaration(model).parameters
    tails, heads = declaration(model).compartments.ends
    inner = (heads == tails + 1) & ~np.isin(tails, np.r_[cells.last, cells.queues])
    entering = np.isin(tails, cells.queues)
    turns = np.c_[cells.last[cells.before], cells.targets, cells.pockets].tolist()

    def total(amount: str) -> str:
        """The room that all classes take; ``#`` in ``amount`` stands for a class's key."""
        return (
            "("
            + " + ".join(f"{kind.size} * {amount.replace('#', key)}" for key, kind in classes.items())
            + ")"
        )

    def part(amount: str, key: str) -> str:
        """A class's vehicles in each car's worth of flow: classes share a flow by their numbers.

        Its slope is huge in an empty cell, so it must multiply a flow that is zero there, never enter a min.
        """
        if len(classes) == 1:
            return f"1 / {classes[key].size}"
        return f"{amount.replace('#', key)} / ({total(amount)} + {_TINY})"

    for key, kind in classes.items():
        vehicle, sorted_, room = f"O{key}", f"W{key}", f"{kind.size} F"
        speeds = [
            "max_speed[i]",
            *["speed_limit[i]"] * ("speed_limit" in declared),
            *filter(None, [kind.max_speed]),
        ]
        names = {
            "O[i]": total("O#[i]"),
            "O[j]": total("O#[j]"),
            "max_speed": f"min({', '.join(map(str, speeds))})",
        }
        law, demand = (_localised(text or "", names) for text in (scheme.law, scheme.demand))
        if "flow_limit" in declared:
            law, demand = (scheme.least(each, "flow_limit[i]") for each in (law, demand))
        if "metering" in declared:
            demand = scheme.least(demand, "metering[i]")
        moves = f"{vehicle}[i] + {room}[j] -> {room}[i] + {vehicle}[j]"
        model.add_reaction(
            moves, law=f"{part('O#[i]', key)} * ({law})", where=inner, name=f"move{key}", max_step=step
        )

        choosing = _CHOOSING.replace("#", key)
        model.add_reaction(
            f"{vehicle}[j] -> {vehicle}[j] + {sorted_}[i] + {sorted_}[k]",
            law=f"{choosing} * volume[i] / dt", where=turns, name=f"choose{key}", max_step=step,
        )  # fmt: skip
        sending = f"{total(_WAITING)} / ({total('O#[i]')} + {_TINY}) * ({demand})" + " * green[k]" * (
            "green" in declared
        )
        space = f"F[j] * volume[j] / {step}"
        model.add_reaction(
            f"{vehicle}[i] + {sorted_}[i] + {sorted_}[k] + {room}[j] -> {room}[i] + {vehicle}[j]",
            law=f"{part(_WAITING, key)} * {scheme.least(sending, f'priority[k] * {space}')}",
            where=turns, name=f"turn{key}", max_step=step,
        )  # fmt: skip

        model.add_reaction(
            f"{room} -> {vehicle}",
            law=f"{kind.share} * demand" + " * profile" * ("profile" in declared),
            where=cells.queues.tolist(),
            name=f"arrive{key}",
            max_step=step,
        )
        entry = scheme.least(f"{total('O#[i]')} / {step}", f"priority[i] * {space}")
        model.add_reaction(
            moves, law=f"{part('O#[i]', key)} * {entry}", where=entering, name=f"enter{key}", max_step=step
        )


def _localised(text: str, names: Mapping[str, str]) -> str:
    """A road's law in a network, where a parameter has a value in each cell."""
    pattern = r"\bO\[[ij]\]|\b(?:max_speed|jam_density|capacity|wave_speed)\b(?!\[)"
    return re.sub(pattern, lambda found: names.get(found[0], f"{found[0]}[i]"), text)
