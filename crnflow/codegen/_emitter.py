"""What the NumPy and Numba emitters share."""

import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping

from crnflow.codegen._loops import Load, NodeLoop, Share, SiteLoop, Step, View
from crnflow.codegen._printing import CALLED_NAMES, print_expression, print_multiple, print_sum


class Emitter(ABC):
    """Prints the loops of a step as lines of Python."""

    #: Imports, the decorators ``helper``, ``kernel`` and ``summing_kernel``, and the array primitives.
    preamble: str
    #: Every name that the printed loops use for themselves.
    own_names: tuple[str, ...]

    @abstractmethod
    def site_lines(self, loop: SiteLoop) -> list[str]: ...

    @abstractmethod
    def node_lines(self, loop: NodeLoop) -> list[str]: ...

    @abstractmethod
    def check_lines(self, conditions: list[str]) -> list[str]:
        """Lines that clear ``inside`` unless each condition holds at every ``node``."""


def indented(lines: Iterable[str], levels: int = 1) -> list[str]:
    return ["    " * levels + line for line in lines]


def fill(template: str, parts: Mapping[str, list[str]]) -> str:
    """The template with each line ``$name`` replaced by that part's lines, at the same depth."""

    def lines(found: re.Match[str]) -> str:
        return textwrap.indent("\n".join(parts[found[2]]), found[1]) if found[2] in parts else found[0]

    return re.sub(r"^( *)\$(\w+)$", lines, template, flags=re.M)


def names_in(*templates: str) -> frozenset[str]:
    """Every name that fixed code needs for itself, and so none that a user's name may become."""
    code = re.sub(r'""".*?"""|#.*|\$\w+', "", "\n".join(templates))
    return frozenset([*re.findall(r"\w+", code), *CALLED_NAMES])


def view_line(view: View) -> str:
    if view.per_node:
        return f"{view.name} = {view.buffer}[{view.row} * size : {view.row + 1} * size]"
    return f"{view.name} = {view.buffer}[spans[{view.row}, 0] : spans[{view.row}, 1]]"


def bounds_conditions(step: Step) -> list[str]:
    conditions = [
        f"({name}[node] >= floors[{row}]) & ({name}[node] < np.inf)" for row, name in enumerate(step.species)
    ]
    for row, occupants in enumerate(step.occupants):
        taken = print_sum(print_multiple(size, f"{name}[node]") for size, name in occupants)
        conditions.append(f"{taken} <= ceilings[{row}, node]")
    return conditions


def site_prologue(loop: SiteLoop) -> list[str]:
    return [
        *(f"# {comment}" for comment in loop.comments),
        *(f"{variable} = {buffer}[{slot}]" for variable, buffer, slot in loop.scalars),
        *(f"{symbol} = {print_expression(value)}" for symbol, value in loop.invariants),
    ]


def site_body(loop: SiteLoop, site: str, loads: Iterable[Load]) -> list[str]:
    places: dict[int | None, str] = {None: site}
    places.update(enumerate(loop.place.indices))
    return [
        *(f"{load.variable} = {load.array}[{places[load.index]}]" for load in loads),
        *(f"{symbol} = {print_expression(value)}" for symbol, value in loop.body),
        *(
            f"{each.array}{'' if each.plain else f'[{site}]'} {'+=' if each.adds else '='} {print_expression(each.value)}"
            for each in loop.stores
        ),
    ]


def gain(loop: NodeLoop, shares: Iterable[Share], node: str, site: Callable[[Share], str]) -> str:
    """What a node receives from some of its shares."""
    total = print_sum(print_multiple(share.weight, share.array + site(share)) for share in shares)
    factors = ["dt"] * loop.times_step + [f"per_volume[{node}]"] * loop.per_volume
    return " * ".join([*factors, f"({total})"]) if factors else total


def shares_at(loop: NodeLoop, index: int) -> list[tuple[str, list[Share]]]:
    """Each array that receives something at one index, with those shares."""
    selected = (
        (target, [share for share in shares if share.index == index]) for target, shares in loop.updates
    )
    return [(target, shares) for target, shares in selected if shares]
