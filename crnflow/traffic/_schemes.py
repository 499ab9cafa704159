"""Numerical schemes for the LWR equation, each as the flow from cell i to cell j.

``O`` is the density, ``F`` the free space ``jam_density - O``, and a cell's volume its length.
"""

from dataclasses import dataclass

MOVE = "O[i] + F[j] -> F[i] + O[j]"

_CROSSING_TIME = "min(volume[i], volume[j]) / max_speed"


@dataclass(frozen=True)
class Scheme:
    """The arguments of ``add_reaction`` for a vehicle that moves on."""

    constant: str | None = None
    law: str | None = None
    max_step: str | None = None


def greenshields(density: str) -> str:
    """The flow at a density, in vehicles per second."""
    return f"max_speed * {density} * (1 - {density} / jam_density)"


_DEMAND, _SUPPLY = greenshields("min(O[i], jam_density / 2)"), greenshields("max(O[j], jam_density / 2)")

SCHEMES = {
    "trm": Scheme(constant="max_speed / jam_density"),
    "lax-friedrichs": Scheme(
        law=f"({greenshields('O[i]')} + {greenshields('O[j]')}) / 2 + (O[i] - O[j]) * volume[i] / (2 * dt)",
        max_step=_CROSSING_TIME,
    ),
    "godunov": Scheme(law=f"min({_DEMAND}, {_SUPPLY})", max_step=_CROSSING_TIME),
}
