"""XML text, with the limits that keep a small file from becoming a huge tree."""

import xml.parsers.expat

from crnflow.errors import DataError
from crnflow.io._tables import PathLike, read_text

MOST_NESTING = 500


def read_xml_text(path: PathLike) -> tuple[str, str]:
    """A well-formed file's text, and the name of its root."""
    text, roots, depth = read_text(path), [], 0
    parser = xml.parsers.expat.ParserCreate("utf-8")

    def refuse_entity(*_: object) -> None:
        raise DataError(f"{path} declares XML entities, which are not read. Save it without its DOCTYPE.")

    def enter(name: str, _: object) -> None:
        nonlocal depth
        if not depth:
            roots.append(name.rpartition(":")[2])
        if (depth := depth + 1) > MOST_NESTING:
            raise DataError(
                f"{path}, line {parser.CurrentLineNumber}: elements nest over {MOST_NESTING} deep."
            )

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    parser.EntityDeclHandler, parser.StartElementHandler, parser.EndElementHandler = (
        refuse_entity,
        enter,
        leave,
    )
    try:
        parser.Parse(text.lstrip(), True)
    except xml.parsers.expat.ExpatError as error:
        raise DataError(f"{path} is not well-formed XML: {error}.") from None
    return text.lstrip(), roots[0]
