"""The one intermediate form: a step as loops over sites and nodes, which each emitter prints."""

from dataclasses import dataclass

import sympy

Assignment = tuple[sympy.Symbol, sympy.Expr]


@dataclass(frozen=True)
class View:
    """A named part of a flat buffer: a species' row, or the segment in a row of the table of spans."""

    name: str
    buffer: str
    row: int
    per_node: bool


@dataclass(frozen=True)
class Load:
    """A variable read from an array, at the node of an index or, with None, at the site."""

    variable: str
    array: str
    index: int | None


@dataclass(frozen=True)
class Store:
    array: str
    value: sympy.Expr
    adds: bool = False
    plain: bool = False  # whether it goes to a variable, and not to an array


@dataclass(frozen=True)
class Total:
    """A value summed over all sites and added to ``values_bar[slot]``."""

    variable: str
    slot: int
    value: sympy.Expr


@dataclass(frozen=True)
class Place:
    """The sites of one block."""

    first_table: int
    indices: tuple[str, ...]  # a variable for each index


@dataclass(frozen=True)
class SiteLoop:
    """Reads at each site's nodes, and writes only at the site, so no two iterations meet."""

    place: Place
    comments: tuple[str, ...]
    scalars: tuple[tuple[str, str, int], ...]  # variable, buffer, slot
    invariants: tuple[Assignment, ...]
    loads: tuple[Load, ...]
    body: tuple[Assignment, ...]
    stores: tuple[Store, ...]
    totals: tuple[Total, ...] = ()


@dataclass(frozen=True)
class Share:
    """``weight`` times a per-site array goes to the node of one index."""

    weight: float
    array: str
    index: int


@dataclass(frozen=True)
class NodeLoop:
    """Adds per-site values to the nodes, times the step and over the volume if asked."""

    place: Place
    updates: tuple[tuple[str, tuple[Share, ...]], ...]
    times_step: bool
    per_volume: bool


@dataclass(frozen=True)
class Step:
    """One step: all site loops, which read the old state, and then all node loops."""

    views: tuple[View, ...]
    site_loops: tuple[SiteLoop, ...]
    node_loops: tuple[NodeLoop, ...]
    species: tuple[str, ...]
    occupants: tuple[tuple[tuple[float, str], ...], ...]  # for each free space: size and species
