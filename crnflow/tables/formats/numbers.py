"""Numbers as people write them."""

import re
import unicodedata
from collections.abc import Iterable

GAPS = ["", "nan", "na", "n/a", "#n/a", "n.a.", "null", "none", "-", "--", "nat", "#div/0!", "#value!"]

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
#: How a spreadsheet's own numbers are passed on. They mean the same under either decimal mark.
_EXACT = re.compile(r"-?\d\.\d{16}e[+-]\d+")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{others} '’]\d{{3}})+(\{mark}\d*)?")
    for mark, others in (".,", ",.")
}


def tidy(cell: str) -> str:
    """A cell with plain digits, signs and spaces in place of their typographic kin."""
    return (cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")).strip()


def as_name(cell: str) -> str:
    """A cell with its accents composed, which looks the same and is how people type them."""
    return unicodedata.normalize("NFC", cell).strip()


def exact_text(number: float) -> str:
    return str(int(number)) if number.is_integer() and abs(number) < 1e18 else f"{number:.16e}"


def parse(text: str, mark: str) -> float | None:
    if (mark == "." and _PLAIN.fullmatch(text)) or _EXACT.fullmatch(text):
        return float(text)
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^\d+\-{mark}]", "", text)
    elif ("," if mark == "." else ".") in text:
        return None
    text = text.replace(mark, ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return parse(text, ".") is not None or parse(text, ",") is not None


def shown_mark(cells: Iterable[str]) -> str | None:
    """The mark under which some cell is a number and under the other is not."""
    for cell in cells:
        marks = [mark for mark in ".," if parse(cell, mark) is not None]
        if len(marks) == 1:
            return marks[0]
    return None
