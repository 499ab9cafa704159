"""XML, with the limits that keep a small file from becoming a huge tree."""

import xml.parsers.expat
from collections.abc import Callable, Iterable

from crnflow.errors import DataError
from crnflow.io._text import PathLike, read_text, text_blocks

MOST_NESTING = 500

Visitor = Callable[[str, dict[str, str], int], None]


class _Enough(Exception):
    """Ends a scan early."""


def read_xml_text(path: PathLike) -> tuple[str, str]:
    """A well-formed file's text, and the name of its root."""
    text = read_text(path).lstrip()
    _scan(path, [text], lambda *_: None)
    return text, root_of(path)


def scan_xml(path: PathLike, visit: Visitor) -> None:
    """``visit(name, attributes, line)`` for each element, without keeping the file in memory."""
    _scan(path, (block for block, _ in text_blocks(path)), visit)


def root_of(path: PathLike) -> str:
    def stop(name: str, *_: object) -> None:
        raise _Enough(name.rpartition(":")[2])

    try:
        scan_xml(path, stop)
    except _Enough as found:
        return str(found)
    return ""


def _scan(path: PathLike, blocks: Iterable[str], visit: Visitor) -> None:
    parser, depth = xml.parsers.expat.ParserCreate("utf-8"), 0

    def refuse_entity(*_: object) -> None:
        raise DataError(f"{path} declares XML entities, which are not read. Save it without its DOCTYPE.")

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MOST_NESTING:
            raise DataError(
                f"{path}, line {parser.CurrentLineNumber}: elements nest over {MOST_NESTING} deep."
            )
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

    parser.EntityDeclHandler, parser.StartElementHandler, parser.EndElementHandler = (
        refuse_entity,
        enter,
        leave,
    )
    try:
        for number, block in enumerate(blocks):
            parser.Parse(block if number else block.lstrip(), False)
        parser.Parse("", True)
    except xml.parsers.expat.ExpatError as error:
        raise DataError(f"{path} is not well-formed XML: {error}.") from None
