"""Numerical schemes for the Lighthill-Whitham-Richards equation, as laws for the flow from cell i to cell j.

``O`` is the density, ``F`` the free space ``jam_density - O``, and a cell's volume its length. Most schemes are

    flow = min(demand(O[i]), supply(O[j]))

(Daganzo, "The cell transmission model", 1994; Lebacque, "The Godunov scheme and what it means for first order traffic
flow models", 1996). The traffic reaction model (TRM) is mass action instead: a vehicle trades places with free space.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from crnflow.errors import ModelError, choose
from crnflow.traffic._models.formulas import as_text

MOVE = "O[i] + F[j] -> F[i] + O[j]"

_ROUNDING = 1e-3  # of a corner; two equal flows give 1.6% less than either


def smooth_min(
    a: str, b: str, rounding: float | str = _ROUNDING, scale: float = 2 - _ROUNDING / 2, floor: float = 1e-24
) -> str:
    """``min(a, b) = 2ab / (a + b + |a - b|)``, with the corner of ``|a - b|`` rounded.

    It is never above the minimum and is 0 when that is, so the bounds hold as for the sharp law.
    """
    a, b = f"({a})", f"({b})"
    return f"({scale} * {a} * {b} / ({a} + {b} + sqrt(({a} - {b})^2 + {rounding} * {a} * {b} + {floor})))"


@dataclass(frozen=True)
class Scheme:
    """A fundamental diagram, as the rate of a vehicle moving on.

    Give a ``demand`` and a ``supply``, of which the lesser flows; or the flow itself, as a ``constant`` or a ``law``.
    The expressions may read ``O[i]``, ``O[j]``, ``F[j]``, ``max_speed`` and ``jam_density``, and in a
    triangular scheme also ``capacity`` and ``wave_speed``.

    Parameters
    ----------
    law
        The flow between two cells of a road, in veh/s.
    demand
        The flow out of cell i if nothing is in the way. A network needs it for its junctions.
    triangular
        Whether capacity is a parameter of its own, and not ``max_speed * jam_density / 4``.
    courant
        The share of a network's cell that a vehicle at top speed covers in a step.
    smooth
        Whether the lesser of two flows has a rounded corner, at a network's junctions too.
    parameters
        Further names that the expressions read, with their values. They become parameters of the model.
    supply
        The flow that cell j can take in.
    constant
        The mass-action constant of ``O[i] + F[j] -> F[i] + O[j]``.

    Examples
    --------
    >>> Scheme(demand="min(max_speed * O[i], capacity)", supply="wave_speed * F[j]", triangular=True).flow
    'min(min(max_speed * O[i], capacity), wave_speed * F[j])'
    """

    law: str | None = None
    demand: str | None = None
    triangular: bool = False
    courant: float = 1.0
    smooth: bool = False
    parameters: Mapping[str, Any] = field(default_factory=dict, hash=False)
    _: KW_ONLY
    supply: str | None = None
    constant: str | None = None

    def __post_init__(self) -> None:
        flows = [part for part in (self.law, self.constant, self.supply) if part is not None]
        if len(flows) != 1 or (self.supply is not None and self.demand is None):
            raise ModelError(
                "A scheme needs a law, or a constant, or a demand and a supply: one of the three."
            )
        for name in ("law", "demand", "supply", "constant"):
            if (formula := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_text(formula))

    @property
    def flow(self) -> str:
        """The flow from cell i to cell j."""
        if self.law is not None:
            return self.law
        if self.constant is not None:
            return f"({self.constant}) * O[i] * F[j]"
        return self.least(str(self.demand), str(self.supply))

    def least(self, first: str, second: str) -> str:
        """The lesser of two flows that are not negative."""
        return smooth_min(first, second) if self.smooth else f"min({first}, {second})"


def _greenshields(density: str) -> str:
    return f"max_speed * {density} * (1 - {density} / jam_density)"


_PARABOLA_DEMAND = _greenshields("min(O[i], jam_density / 2)")
_PARABOLA_SUPPLY = _greenshields("max(O[j], jam_density / 2)")
_FREE_BRANCH, _CONGESTED_BRANCH = "max_speed * O[i]", "wave_speed * F[j]"

SCHEMES = {
    "trm": Scheme(constant="max_speed / jam_density", demand=_PARABOLA_DEMAND, courant=0.5),
    "lax-friedrichs": Scheme(
        f"({_greenshields('O[i]')} + {_greenshields('O[j]')}) / 2 + (O[i] - O[j]) * volume[i] / (2 * dt)"
    ),
    "godunov": Scheme(demand=_PARABOLA_DEMAND, supply=_PARABOLA_SUPPLY),
    "ctm": Scheme(demand=f"min({_FREE_BRANCH}, capacity)", supply=_CONGESTED_BRANCH, triangular=True),
    "ctm-smooth": Scheme(
        demand=smooth_min(_FREE_BRANCH, "capacity"), supply=_CONGESTED_BRANCH, triangular=True, smooth=True
    ),
}


def read_scheme(scheme: str | Scheme) -> Scheme:
    return scheme if isinstance(scheme, Scheme) else choose("scheme", scheme, SCHEMES)
