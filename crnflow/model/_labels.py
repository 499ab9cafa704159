"""From the labels that a user writes in braces to checked positions along axes."""

import math
import re
import warnings
from collections.abc import Iterable

import numpy as np
import sympy

from crnflow._arrays import Ints
from crnflow.errors import ModelError
from crnflow.model._axes import Axis, Position, Total, free_indices
from crnflow.model._declaration import Declaration
from crnflow.model._references import Reference, parts_of
from crnflow.model._tokens import Tokens

_TERM = re.compile(r"([+-]?)('[^']*'|[^+-]+)")
_LETTERS = "abcdefgh"


def with_checked_labels(declared: Declaration, reference: Reference) -> Reference:
    """With a position for each axis that the name is over, and an alias as what it stands for."""
    name, indices, labels = reference
    if name in declared.aliases and not labels:
        return declared.aliases[name]._replace(indices=indices)
    axes = declared.axes_of(name)
    if len(labels) == len(axes):
        return Reference(name, indices, tuple(map(_checked, axes, labels))) if axes else reference
    if not axes:
        raise ModelError(f"{name!r} is over no axis, so it takes no label. Declare it with over=.")
    example = f"{name}{{{', '.join(_LETTERS[: len(axes)])}}}"
    raise ModelError(
        f"{name!r} is over {' and '.join(repr(axis.name) for axis in axes)}, so it needs an index or a label for "
        f"{'each' if axes[1:] else 'it'}, as in {example}, or a sum: sum({example}, {', '.join(_LETTERS[: len(axes)])})."
    )


def read_part(declared: Declaration, key: object) -> Reference | None:
    """The one variant that a key such as ``"S{young}"``, or an alias, names. None for any other key."""
    if not isinstance(key, str) or key in declared.expressions or key in declared.reactions:
        return None
    if key in declared.aliases or "{" not in key:
        return declared.aliases.get(key)
    name, _, rest = key.partition("{")
    if name not in declared.over:
        return None
    axes, texts = declared.axes_of(name), rest.removesuffix("}").split(",", len(declared.over[name]) - 1)
    if len(texts) < len(axes):
        raise ModelError(f"{key!r} needs a label for each of {' and '.join(map(repr, declared.over[name]))}.")
    pairs = zip(axes, texts, strict=True)
    found = tuple(Position((), _spelled(axis, text)).label(text.strip()) for axis, text in pairs)
    return Reference(name, (), found)


def read_target(declared: Declaration, key: object) -> Reference:
    """What an event sets: a name with labels or indices, and without either all of its variants."""
    if not isinstance(key, str) or not ("{" in key or key in declared.over or key in declared.aliases):
        return Reference(key)  # type: ignore[arg-type]
    tokens = Tokens(key)
    reference = tokens.reference()
    tokens.finish()
    if not reference.labels and key in declared.over:
        return Reference(key, (), tuple(_LETTERS[: len(declared.over[key])]))
    return with_checked_labels(declared, reference)


def indices_in(declared: Declaration, expressions: Iterable[sympy.Basic]) -> tuple[tuple[str, str], ...]:
    """The free indices with their axes, once each sum has been checked."""
    listed = list(expressions)
    for part in parts_of(*listed):
        if isinstance(part, Total) and part.index not in dict(free_indices([part.term], declared.over)):
            raise ModelError(f"A sum runs over {part.index!r}, but nothing in it has that index in braces.")
    return free_indices(listed, declared.over) if declared.over else ()


def _spelled(axis: Axis, text: str) -> int:
    """The position of the label that prints as this text."""
    text = text.strip().strip("'\"")
    if (found := axis.find(text)) is None and re.fullmatch(r"-?[0-9]+", text):
        return axis.require(int(text))
    matching = (at for at, label in enumerate(axis.labels) if str(label) == text)
    found = next(matching, None) if found is None else found
    return axis.require(text) if found is None else found


def _checked(axis: Axis, label: str) -> str:
    terms = _TERM.findall(label)
    if len(terms) == 1 and not _is_index(axis, terms[0][1]):
        return Position((), _spelled(axis, label)).label(label)
    indices = tuple(sorted(text for _, text in terms if _is_index(axis, text)))
    steps = [sign + text for sign, text in terms if text.isdigit()]
    adds = all(sign != "-" for sign, text in terms if text in indices)
    is_sum = adds and len(indices) + len(steps) == len(terms)
    if not (is_sum and indices and len(set(indices)) == len(indices)):
        raise ModelError(
            f"Cannot read the label {label!r} on {axis.name!r}. Write a label, an index, an index plus or minus a "
            "whole number, or a sum of different indices."
        )
    if indices[1:] and axis.first_size is None:
        raise ModelError(f"{label!r} adds labels, so those of {axis.name!r} must be whole numbers in a row.")
    offset = sum(map(int, steps)) + (len(indices) - 1) * (axis.first_size or 0)
    return Position(indices, offset).label(label)


def _is_index(axis: Axis, text: str) -> bool:
    """A small letter or the axis's name is one. So is any other name, unless it may be a misspelt label."""
    is_letter = len(text) == 1 and text.islower()
    if axis.find(text) is not None:
        if is_letter and axis.warns:
            cure = f"For the label, write {{'{text}'}}."
            warnings.warn(f"{{{text}}} is read as an index of {axis.name!r}. {cure}", stacklevel=2)
        return is_letter
    is_plain = is_letter or text == axis.name or re.fullmatch(r"[a-z][0-9]*_*", text) is not None
    return text.isidentifier() and (is_plain or not isinstance(axis.labels[0], str))


def clamped_places(declared: Declaration, species: str, node: int) -> tuple[str, Ints]:
    """For the clamp of a species or of one variant: the species, and the flat places in its table that it holds."""
    part = read_part(declared, species)
    name = part.name if part else species
    width = math.prod(declared.shape_of(name))
    first = width * declared.rows_at(name, np.array([node]))[0]
    return name, first + (np.array([declared.flat_label(part)]) if part else np.arange(width))
