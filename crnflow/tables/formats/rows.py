"""Rows of cells, from any kind of file: finding the header among them, and checking them against it."""

import statistics
from collections.abc import Iterable
from dataclasses import dataclass

from crnflow.errors import DataError
from crnflow.tables.formats.numbers import tidy
from crnflow.tables.formats.table import Wanted, check_size
from crnflow.tables.notes import Notes, are_few

Row = tuple[int, list[str]]  # a line's number and its cells

HEADER_WITHIN = 100  # rows that are not empty


@dataclass(frozen=True)
class Heading:
    names: list[str]
    line: int  # the rows lie below this one
    stated: bool  # false for a format without a header


def find_heading(rows: list[Row], wanted: Wanted) -> Heading | None:
    """The first row that is wanted and as wide as the rows below it, which a title seldom is."""
    narrow = None
    for number, (line, cells) in enumerate(rows[:HEADER_WITHIN]):
        plain = [tidy(cell) for cell in cells]
        if names := wanted.names_for(plain):
            return Heading(names, line - 1, stated=False)
        if not wanted.is_header(plain):
            continue
        names = cells[: _width(cells)]
        below = [_width(later) for _, later in rows[number + 1 : number + 21]]
        if len(names) >= statistics.median_low(below or [0]):
            if names[0].startswith("#"):
                names[0] = names[0].lstrip("#% ")
            return Heading(names, line, stated=True)
        narrow = narrow or Heading(names, line, stated=True)
    return narrow


def checked_rows(
    source: str, heading: Heading, rows: Iterable[Row], padded: bool = False
) -> tuple[list[int], list[list[str]], list[Row]]:
    """The lines and cells of the rows that hold data, and the rows of another width.

    If ``padded``, a short row ends in gaps.
    """
    width, lines, kept, odd = len(heading.names), [], [], []
    check_size(source, 0, width)
    for line, cells in rows:
        is_comment = cells[0].startswith(("#", "```")) and not cells[0].lower().startswith("#n/a")
        if line <= heading.line or cells[:width] == heading.names or (is_comment and not any(cells[1:])):
            continue
        if any(cells[width:]) or (len(cells) < width and not padded):
            odd.append((line, cells))
        else:
            lines.append(line)
            kept.append(cells + [""] * (width - len(cells)))
    return lines, kept, odd


def pass_over(source: str, heading: Heading, odd: list[Row], good: int, notes: Notes | None) -> None:
    """A note on a few rows of another width, or an error."""
    if not odd:
        return
    problem = f"{source}, line {odd[0][0]}: {len(odd[0][1])} cells in a table of {len(heading.names)} columns"
    if notes is None or not are_few(len(odd), good + len(odd)):
        raise DataError(f"{problem}. Mend or remove that line.")
    notes.add(f"{problem}. Such rows were dropped: {len(odd):,} in all.")


def no_header(source: str, wanted: Wanted, first: str) -> DataError:
    return DataError(
        f"{source} has no header with {wanted.description}. "
        + (f"It begins with {first[:100]!r}." if first else "It is empty.")
    )


def _width(cells: list[str]) -> int:
    return max(column for column, cell in enumerate(cells) if cell) + 1
