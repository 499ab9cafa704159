"""A list of reactions as text, one to a line."""

import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from crnflow.errors import ModelError
from crnflow.model._equations import read_equation


@dataclass(frozen=True)
class Line:
    place: str  # for a message
    equation: str
    species: tuple[str, ...]
    options: dict[str, Any]  # for ``add_reaction``


def read_lines(text: str) -> list[Line]:
    if not isinstance(text, str):
        raise ModelError(f"Expected text with a reaction on each line, but got a {type(text).__name__}.")
    lines = []
    for number, line in enumerate(text.splitlines(), 1):
        if written := line.partition("#")[0].strip():
            with located(place := f"Line {number}, {written!r:.120}"):
                lines.append(_read_line(place, written))
    if not lines:
        raise ModelError("The text has no reaction. Write one on each line, as in 'A + B -> C, k'.")
    return lines


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{place}: {error}") from None


def _read_line(place: str, written: str) -> Line:
    name, _, rest = written.rpartition(":")
    equation, *rates = _split(rest)
    parsed, reversible = read_equation(equation)
    is_bracketed = len(rates) == 1 and rates[0].startswith("(") and rates[0].endswith(")")
    if is_bracketed and len(pair := _split(rates[0][1:-1])) == 2:
        rates = pair
    options: dict[str, Any] = {"name": name.strip() or None}
    if len(rates) == 1 and (law := re.match(r"law\s*=(?!=)(.*)", rates[0])):
        options["law"] = law[1]
    elif len(rates) == 1 + reversible and all(rates):
        options["constant"] = tuple(rates) if reversible else rates[0]
    else:
        example = "A <-> B, k1, k2" if reversible else "A -> B, k"
        wanted = "two constants" if reversible else "one constant"
        raise ModelError(f"Give {wanted} after the equation, as in '{example}', or law=.")
    return Line(place, equation, tuple(term.name for term, _ in parsed.reactants + parsed.products), options)


def _split(text: str) -> list[str]:
    """At the commas outside any brackets."""
    parts, depth = [""], 0
    for letter in text:
        depth += (letter in "([{") - (letter in ")]}")
        if letter == "," and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    return [part.strip() for part in parts]


def resembles_any(keyword: str, species: Iterable[str]) -> bool:
    """Whether it looks meant as an initial value, as ``I0``, ``i`` and ``initial_I`` do for ``I``."""
    stem = re.sub(r"^init(ial)?_?|_?(0|init|initial)$", "", keyword.lower())
    return bool(difflib.get_close_matches(stem, [name.lower() for name in species], cutoff=0.8))
