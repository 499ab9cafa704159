"""Axes, and how a place along one, such as ``a + 1`` or ``young``, stands in a reference."""

import functools
import numbers
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import sympy
from sympy.core.symbol import Str

from crnflow._arrays import check_room
from crnflow.errors import ModelError, suggestion
from crnflow.model._references import Reference

AxesByName = Mapping[str, tuple[str, ...]]


class Axis:
    """The labels that a species or a parameter has a variant for. It ``warns`` of an index that is also a label."""

    def __init__(self, name: str, labels: Any, warns: bool = True) -> None:
        if isinstance(labels, numbers.Integral) and not isinstance(labels, bool):
            labels = range(int(labels))
        if isinstance(labels, str | set | frozenset) or not isinstance(labels, Iterable):
            raise ModelError(f"The axis {name!r} needs a list of labels or their number, not {labels!r:.60}.")
        check_room(len(labels) if isinstance(labels, range) else 0, f"The axis {name!r}")
        listed = labels.tolist() if hasattr(labels, "tolist") else labels
        self.name, self.warns = name, warns
        self.labels: Sequence[Hashable] = listed if isinstance(listed, range) else tuple(listed)
        if not self.labels:
            raise ModelError(f"The axis {name!r} needs at least one label.")
        try:
            repeats = not isinstance(listed, range) and len(self._positions) < len(self)
        except TypeError:
            raise ModelError(f"The labels of the axis {name!r} must be text, numbers or tuples.") from None
        if repeats:
            twice = next(label for at, label in enumerate(self.labels) if self._positions[label] != at)
            raise ModelError(f"The axis {name!r} has the label {twice!r} twice.")

    def __len__(self) -> int:
        return len(self.labels)

    def find(self, label: Any) -> int | None:
        if isinstance(self.labels, range):
            is_whole = isinstance(label, numbers.Real) and float(label).is_integer()
            number = int(float(label)) if is_whole else None
            return self.labels.index(number) if number is not None and number in self.labels else None
        return self._positions.get(label) if isinstance(label, Hashable) else None

    def positions(self, label: Any) -> list[int]:
        """The position of a label in a list, which is empty if there is no such label."""
        return [] if (position := self.find(label)) is None else [position]

    def require(self, label: Any) -> int:
        if (position := self.find(label)) is None:
            hint = suggestion(label, self.labels[:200])
            raise ModelError(f"{label!r} is not a label of the axis {self.name!r}. {hint}")
        return position

    @functools.cached_property
    def first_size(self) -> int | None:
        """The first label, if the labels are whole numbers in a row, which can be added as sizes are."""
        first = self.labels[0]
        if isinstance(first, int) and tuple(self.labels) == tuple(range(first, first + len(self))):
            return first
        return None

    @functools.cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {label: position for position, label in enumerate(self.labels)}


class Position(NamedTuple):
    """A place along an axis, from 0: the sum of some indices and an offset."""

    indices: tuple[str, ...]
    offset: int = 0

    @staticmethod
    @functools.lru_cache(maxsize=4096)
    def of(label: str) -> "Position":
        """From one of a reference's labels. What the user wrote, if that differs, stands before a bar."""
        terms = re.findall(r"[+-]?[^+-]+", label.rpartition("|")[2])
        indices = tuple(term.lstrip("+") for term in terms if not term.lstrip("+-").isdigit())
        return Position(indices, sum(int(term) for term in terms if term.lstrip("+-").isdigit()))

    def label(self, written: str | None = None) -> str:
        text = "+".join(self.indices)
        if self.offset or not text:
            text += f"{self.offset:+d}" if text else str(self.offset)
        return text if written in (None, text) else re.sub(r"[][{}|,]", "_", str(written)) + "|" + text


class Total(sympy.Function):
    """The sum of a term over an index, wherever the labels that it reads exist."""

    nargs = 2
    is_real = True

    @staticmethod
    def of(term: sympy.Expr, *indices: str) -> sympy.Expr:
        for index in indices:
            term = Total(term, Str(index))
        return term

    @property
    def term(self) -> sympy.Expr:
        return self.args[0]

    @property
    def index(self) -> str:
        return self.args[1].name


def outer_parts(*expressions: sympy.Basic) -> list[sympy.Basic]:
    """The symbols and the sums that lie in no other sum, in the same order in every process."""
    found, seen, waiting = dict[sympy.Basic, None](), set(), list(expressions)
    while waiting:
        if id(part := waiting.pop()) not in seen:
            seen.add(id(part))
            if part.is_Symbol or isinstance(part, Total):
                found[part] = None
            else:
                waiting += part.args
    return list(found)


def places_along(expressions: Iterable[sympy.Basic], over: AxesByName) -> set[tuple[Position, str]]:
    """Each position that is read or changed, with its axis; but not those that a sum runs through."""
    found: set[tuple[Position, str]] = set()
    for part in outer_parts(*expressions):
        if isinstance(part, Total):
            for position, axis in places_along([part.term], over):
                rest = [Position((other,)) for other in position.indices if other != part.index]
                found |= {(place, axis) for place in (rest if part.index in position.indices else [position])}
        elif (reference := Reference.of(part)).labels:
            found |= set(zip(map(Position.of, reference.labels), over[reference.name], strict=True))
    return found


def free_indices(expressions: Iterable[sympy.Basic], over: AxesByName) -> tuple[tuple[str, str], ...]:
    """Those that no sum runs over, in alphabetical order, each with its axis."""
    found: dict[str, str] = {}
    for position, axis in sorted(places_along(expressions, over)):
        for index in position.indices:
            if found.setdefault(index, axis) != axis:
                both = f"{found[index]!r} and {axis!r}"
                raise ModelError(f"The index {index!r} runs along both {both}. Give each its own letter.")
    return tuple(sorted(found.items()))


def relabelled(expression: sympy.Expr, labels: Mapping[str, str]) -> sympy.Expr:
    """With labels in place of some free indices. A sum whose own index they use gets another."""
    used = {index for label in labels.values() for index in Position.of(label).indices}
    changes = {}
    for part in outer_parts(expression):
        if isinstance(part, Total):
            index = part.index
            while index in used or (index != part.index and index in str(part.term)):
                index += "_"
            changes[part] = Total.of(relabelled(part.term, {**labels, part.index: index}), index)
        elif (reference := Reference.of(part)).labels:
            moved = tuple(_substituted(label, labels) for label in reference.labels)
            changes[part] = reference._replace(labels=moved).symbol
    return expression.xreplace(changes)


def _substituted(label: str, labels: Mapping[str, str]) -> str:
    position = Position.of(label)
    if label in labels or labels.keys().isdisjoint(position.indices):
        return labels.get(label, label)
    parts = [Position.of(labels.get(index, index)) for index in position.indices]
    indices = tuple(sorted(index for part in parts for index in part.indices))
    if len(set(indices)) < len(indices):
        raise ModelError(f"A label may add each index once, but here it would be {' + '.join(indices)}.")
    return Position(indices, position.offset + sum(part.offset for part in parts)).label()
