"""Laws for the flow from cell i to cell j.

``O`` is the density, ``F`` the free space ``jam_density - O``, and a cell's volume its length.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import sympy

from crnflow.errors import ModelError, choose, suggestion
from crnflow.model import Reference, read_expression

MOVE = "O[i] + F[j] -> F[i] + O[j]"

_ROUNDING = 1e-3  # of a corner; two equal limits give 1.6% less than either


@dataclass(frozen=True)
class Scheme:
    """A fundamental diagram, as the rate of a vehicle moving on.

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
        Whether a network's junctions round their corners too.
    parameters
        Further names that the expressions read, with their values. They become parameters of the model.
    """

    law: str
    demand: str | None = None
    triangular: bool = False
    courant: float = 1.0
    smooth: bool = False
    parameters: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def least(self, first: str, second: str) -> str:
        """The lesser of two flows that are not negative."""
        return _smooth_min(first, second) if self.smooth else f"min({first}, {second})"


def _smooth_min(a: str, b: str) -> str:
    """Never above the minimum and 0 when that is, so the bounds hold as for the sharp law."""
    root = f"sqrt((({a}) - ({b}))^2 + {_ROUNDING} * ({a}) * ({b}) + 1e-24)"
    return f"({2 - _ROUNDING / 2} * ({a}) * ({b}) / (({a}) + ({b}) + {root}))"


def _greenshields(density: str) -> str:
    return f"max_speed * {density} * (1 - {density} / jam_density)"


_DEMAND, _SUPPLY = _greenshields("min(O[i], jam_density / 2)"), _greenshields("max(O[j], jam_density / 2)")
_SMOOTH_DEMAND = _smooth_min("max_speed * O[i]", "capacity")

SCHEMES = {
    "trm": Scheme("max_speed / jam_density * O[i] * F[j]", _DEMAND, courant=0.5),
    "lax-friedrichs": Scheme(
        f"({_greenshields('O[i]')} + {_greenshields('O[j]')}) / 2 + (O[i] - O[j]) * volume[i] / (2 * dt)"
    ),
    "godunov": Scheme(f"min({_DEMAND}, {_SUPPLY})", _DEMAND),
    "ctm": Scheme(
        "min(max_speed * O[i], capacity, wave_speed * F[j])",
        "min(max_speed * O[i], capacity)",
        triangular=True,
    ),
    "ctm-smooth": Scheme(
        _smooth_min(_SMOOTH_DEMAND, "wave_speed * F[j]"), _SMOOTH_DEMAND, triangular=True, smooth=True
    ),
}


def read_scheme(scheme: str | Scheme) -> Scheme:
    return scheme if isinstance(scheme, Scheme) else choose("scheme", scheme, SCHEMES)


def read_law(
    text: str, parameters: Collection[str], meaning: Callable[[Reference], sympy.Expr]
) -> sympy.Expr:
    """One of a scheme's expressions, with each name as what it means here."""
    known = ["O", "F", "volume", "t", "dt", "pi", *parameters]

    def resolve(reference: Reference) -> sympy.Expr:
        if reference.name not in known:
            raise ModelError(
                f"The scheme reads {reference.name!r}, which is not among its parameters. "
                f"{suggestion(reference.name, known)}"
            )
        return meaning(reference)

    return read_expression(text, resolve)


def lesser(scheme: Scheme, first: sympy.Expr, second: sympy.Expr) -> sympy.Expr:
    """``Scheme.least`` of two expressions."""
    flows = {"a": first, "b": second}
    return read_law(scheme.least(*flows), flows, lambda reference: flows[reference.name])
