"""XML, with the limits that keep a small file from becoming a huge tree."""

import itertools
import xml.parsers.expat
from collections.abc import Callable, Collection, Iterable
from typing import Any

from crnflow.errors import DataError
from crnflow.tables.files.text import PathLike, read_text, text_blocks

MOST_NESTING = 500

Visitor = Callable[[str, dict[str, str], int], None]


class _Enough(Exception):
    """Ends a scan early."""


def read_xml_text(path: PathLike, without: Collection[str] = ()) -> tuple[str, str]:
    """A well-formed file's text ``without`` some kinds of element but with their lines, and the name of its root."""
    data = read_text(path).lstrip().encode()
    parser, names, cuts, within = _parser(path), list[str](), [0], 0
    root: list[str] = []

    def enter(name: str, _: object) -> None:
        nonlocal within
        names.append(name)
        if len(names) > MOST_NESTING:
            raise _too_deep(path, parser)
        if not root:
            root.append(name.rpartition(":")[2])
        elif not within and name in without:
            within = len(names)
            cuts.append(parser.CurrentByteIndex)

    def leave(name: str) -> None:
        nonlocal within
        if within == len(names):
            within, at = 0, parser.CurrentByteIndex  # at its end tag, or after it if it is empty
            cuts.append(data.index(b">", at) + 1 if data.startswith(f"</{name}".encode(), at) else at)
        names.pop()

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    _parse(path, parser, [data])
    parts = (data[start:stop] for start, stop in itertools.pairwise([*cuts, len(data)]))
    return b"".join(
        b"\n" * part.count(b"\n") if number % 2 else part for number, part in enumerate(parts)
    ).decode(), root[0]


def root_of(path: PathLike) -> str:
    def stop(name: str, *_: object) -> None:
        raise _Enough(name.rpartition(":")[2])

    try:
        scan_xml(path, stop)
    except _Enough as found:
        return str(found)
    return ""


def scan_xml(path: PathLike, visit: Visitor) -> None:
    """``visit(name, attributes, line)`` for each element, without keeping the file in memory."""
    parser, depth = _parser(path), 0

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MOST_NESTING:
            raise _too_deep(path, parser)
        try:
            visit(name, attributes, parser.CurrentLineNumber)
        except DataError:
            raise
        except (KeyError, ValueError) as error:
            problem = (
                f"lacks the attribute {error}"
                if isinstance(error, KeyError)
                else "has a value that is not a number"
            )
            raise DataError(f"{path}, line {parser.CurrentLineNumber}: <{name}> {problem}.") from None

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    _parse(path, parser, (block for block, _ in text_blocks(path)))


def _parser(path: PathLike) -> Any:
    def refuse_entity(*_: object) -> None:
        raise DataError(f"{path} declares XML entities, which are not read. Save it without its DOCTYPE.")

    parser = xml.parsers.expat.ParserCreate("utf-8")
    parser.EntityDeclHandler = refuse_entity
    return parser


def _too_deep(path: PathLike, parser: Any) -> DataError:
    return DataError(f"{path}, line {parser.CurrentLineNumber}: elements nest over {MOST_NESTING} deep.")


def _parse(path: PathLike, parser: Any, blocks: Iterable[str | bytes]) -> None:
    try:
        for number, block in enumerate(blocks):
            parser.Parse(block if number else block.lstrip(), False)
        parser.Parse("", True)
    except xml.parsers.expat.ExpatError as error:
        raise DataError(f"{path} is not well-formed XML: {error}.") from None
