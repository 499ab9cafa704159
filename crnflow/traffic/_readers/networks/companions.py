"""Finding the files that belong to a network, however they are named."""

import re
from pathlib import Path

_KINDS = {
    "network": {"net", "network", "link", "links"}, "nodes": {"node", "nodes", "coordinates", "coords", "xy"},
    "trips": {"trips", "trip", "od", "demand", "rou", "routes"}, "flows": {"flow", "flows"},
}  # fmt: skip
_TEXT, _TABLES = {"tntp", "txt", "dat"}, {"csv", "tsv", "xlsx", "parquet"}


def companion(network: Path, kind: str) -> Path | None:
    """The file of that kind whose name is otherwise the network's; or the only one, beside the only network."""
    folder = network if network.is_dir() else network.parent
    own, _, suffix = _parts(network.name)
    suffixes = {"xml"} if suffix == "xml" else _TEXT if suffix in _TEXT else _TABLES
    files = {
        file: _parts(file.name)
        for file in sorted(folder.iterdir())
        if file.is_file() and not file.name.startswith(".")
    }
    found = [
        file
        for file, (_, its_kind, its_suffix) in files.items()
        if its_kind == kind and its_suffix in suffixes
    ]
    alike = [file for file in found if files[file][0] == ("" if network.is_dir() else own)]
    networks = sum(
        its_kind == "network" and its_suffix in suffixes for _, its_kind, its_suffix in files.values()
    )
    return next(iter(alike), found[0] if len(found) == 1 and networks == 1 else None)


def networks_in(folder: Path) -> list[Path]:
    files = [file for file in sorted(folder.iterdir()) if not file.name.startswith(".")]
    return [
        file
        for file in files
        if _parts(file.name)[1] == "network"
        or file.suffix == ".graphml"
        or (file.is_dir() and named(file, "link"))
    ]


def named(folder: Path, name: str) -> Path | None:
    """The table of this name, in any letter case."""
    files = {file.name.lower(): file for file in folder.iterdir()}
    return files.get(f"{name}.csv") or files.get(f"{name}.csv.gz")


def _parts(name: str) -> tuple[str, str | None, str]:
    """What is left of a name without the word for its kind; that kind; and its suffix."""
    stem, _, suffix = re.sub(r"\.(gz|bz2|xz)$", "", name, flags=re.I).rpartition(".")
    words = [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\da-zA-Z_]+", stem)]
    for position in reversed(range(len(words))):
        if kind := next((kind for kind, known in _KINDS.items() if words[position] in known), None):
            return "".join(words[:position] + words[position + 1 :]), kind, suffix.lower()
    return "".join(words), None, suffix.lower()
