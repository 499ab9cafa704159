"""A PEtab problem's files: the YAML that lists them, and each table as text."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from crnflow.errors import DataError, DataWarning, suggestion
from crnflow.io._sbml import PlacedError
from crnflow.tables.files.text import PathLike, opened
from crnflow.tables.formats import Wanted, column_key, read_table
from crnflow.tables.formats.numbers import GAPS, parse
from crnflow.tables.notes import Notes

#: Each kind of table, with the column by which its header is known.
_KEYS = {
    "parameter": "parameterId",
    "observable": "observableId",
    "measurement": "observableId",
    "condition": "conditionId",
    "experiment": "experimentId",
    "mapping": "petabEntityId",
}
_NEEDED = {
    "parameter": ["estimate"],
    "observable": ["observableFormula"],
    "measurement": ["measurement", "time"],
}
_KNOWN = """
    parameterId parameterScale lowerBound upperBound nominalValue estimate priorDistribution priorParameters
    objectivePriorType objectivePriorParameters initializationPriorType initializationPriorParameters observableId
    observableFormula noiseFormula noiseDistribution observableTransformation observablePlaceholders noisePlaceholders
    measurement time experimentId simulationConditionId preequilibrationConditionId observableParameters noiseParameters
    conditionId conditionName targetId targetValue petabEntityId modelEntityId
""".split()  # noqa: SIM905


@dataclass(frozen=True)
class Sheet:
    source: str
    lines: Sequence[int]
    columns: Mapping[str, Sequence[str]]


class Row(NamedTuple):
    sheet: Sheet
    position: int

    @property
    def place(self) -> str:
        return f"{self.sheet.source}, line {self.sheet.lines[self.position]}"

    def fault(self, problem: str) -> DataError:
        return PlacedError(f"{self.place}: {problem}")

    def text(self, column: str) -> str:
        """Empty for a gap. Only "NaN" is one, since a species may be called NA."""
        text = self.sheet.columns[column][self.position] if column in self.sheet.columns else ""
        return "" if text in ("nan", "NaN") else text

    def required(self, column: str) -> str:
        if text := self.text(column):
            return text
        if column not in self.sheet.columns:
            raise PlacedError(
                f"{self.sheet.source} needs a column {column!r}. {suggestion(column, self.sheet.columns)}"
            )
        raise self.fault(f"{column} is empty. Fill it in, or remove the row.")

    def number(self, column: str, default: float | None = None) -> float:
        if default is not None and self.text(column).lower() in GAPS:
            return default
        if (number := as_number(self.required(column))) is None:
            raise self.fault(
                f"{self.text(column)[:40]!r} under {column} is not a number. Write it like 1.5e-3."
            )
        return number

    def listed(self, column: str) -> list[str]:
        return [entry.strip() for entry in self.text(column).split(";") if entry.strip()]

    def chosen(self, column: str, options: Mapping[str, Any], default: str | None = None) -> Any:
        text = (self.text(column) or default) if default else self.required(column)
        for name, option in options.items():
            if name.lower() == str(text).lower():
                return option
        raise self.fault(f"{column} is {text!r}. Use one of: {', '.join(options)}.")


@dataclass(frozen=True)
class PetabTables:
    version: int
    sheets: Mapping[str, Sequence[Sheet]]

    def rows(self, kind: str) -> Iterator[Row]:
        return (
            Row(sheet, position)
            for sheet in self.sheets.get(kind, ())
            for position in range(len(sheet.lines))
        )


def as_number(text: str) -> float | None:
    """A decimal comma is read where it cannot be a separator of thousands."""
    try:
        return number if "_" not in text and not math.isnan(number := float(text)) else None
    except ValueError:
        return parse(text, ",") if parse(text, ".") is None else None


def read_files(path: PathLike) -> tuple[PetabTables, Path]:
    """The problem's tables, and the path of its model."""
    file = _listing(Path(path))
    listed, version = _read_yaml(file)
    parts = listed["problems"] if version == 1 else [listed]
    models = {
        name
        for part in parts
        for name in (part["sbml_files"] if version == 1 else map(_location, part["model_files"].values()))
    }
    if len(models) != 1:
        raise DataError(
            f"{file} has {len(models)} models, but a problem must have one. Give each a YAML file of its own."
        )
    sheets = {}
    for kind in _KEYS:
        names = [name for part in parts for name in part.get(f"{kind}_files") or ()]
        if kind == "parameter" and version == 1:
            names = (
                [listed["parameter_file"]]
                if isinstance(listed["parameter_file"], str)
                else listed["parameter_file"]
            )
        found = [_read_sheet(_beside(file, name), kind, version) for name in dict.fromkeys(names)]
        sheets[kind] = [sheet for sheet in found if sheet]
    return PetabTables(version, sheets), _beside(file, models.pop())


def _listing(path: Path) -> Path:
    if not path.is_dir():
        return path
    found = sorted(file for file in path.glob("*.y*ml") if not file.name.startswith("."))
    if len(found) != 1:
        raise DataError(f"{path} holds {len(found)} YAML files. Name the one that lists the problem's files.")
    return found[0]


def _read_yaml(file: Path) -> tuple[dict[str, Any], int]:
    import jsonschema
    import yaml
    from petab.v1.yaml import validate_yaml_syntax
    from petab.versions import get_major_version

    try:
        with opened(file) as stream:
            listed = yaml.safe_load(stream)
    except (yaml.YAMLError, RecursionError) as error:
        raise DataError(f"{file} is not YAML: {' '.join(str(error).split()):.300}") from None
    if not isinstance(listed, dict) or "format_version" not in listed:
        raise DataError(
            f"{file} is not a PEtab problem, since it has no format_version. Name the YAML file that lists the tables."
        )
    extensions = listed.pop("extensions", None) or {}
    if needed := [
        name
        for name in extensions
        if not isinstance(extensions, dict) or extensions[name].get("required", True)
    ]:
        raise DataError(f"{file} needs the PEtab extension {needed[0]!r}, which is not supported.")
    try:
        version = get_major_version(listed)
        validate_yaml_syntax(listed | {"format_version": f"{version}.0.0"})
    except jsonschema.ValidationError as error:
        where = f" under {'/'.join(map(str, error.path))}" if error.path else ""
        raise DataError(f"{file} does not follow PEtab's format{where}: {error.message:.300}.") from None
    except ValueError:
        raise DataError(
            f"{file} has the format_version {listed['format_version']!r}. Those read are 1 and 2."
        ) from None
    return listed, version


def _location(model: dict[str, str]) -> str:
    if model["language"].lower() != "sbml":
        raise DataError(f"The model {model['location']} is in {model['language']}. Export it as SBML.")
    return model["location"]


def _beside(listing: Path, name: str) -> Path:
    if "://" in name:
        raise DataError(f"{listing} lists {name}, which is not fetched. Download it, and list its path.")
    if not (file := listing.parent / name.replace("\\", "/")).exists():
        raise DataError(
            f"{listing} lists {name}, but {file} is not there. "
            f"{suggestion(name, [neighbour.name for neighbour in listing.parent.iterdir()])}"
        )
    return file


def _read_sheet(file: Path, kind: str, version: int) -> Sheet | None:
    key, notes = _KEYS[kind], Notes()
    wanted = Wanted(f"the column {key}", lambda cells: column_key(key) in map(column_key, cells), notes=notes)
    table = read_table(file, wanted, may_be_empty=True)
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    # In version 1 the other columns of the conditions are ids of the model, in which the letter case counts.
    known = ["conditionId", "conditionName"] if (kind, version) == ("condition", 1) else _KNOWN
    spellings = {column_key(name): name for name in known}
    columns: dict[str, list[str]] = {}
    for column, spelled in enumerate(table.header):
        if (name := spellings.get(column_key(spelled), spelled)) in columns:
            raise DataError(f"{file} has the column {name!r} twice. Remove one.")
        if name and len(table):
            codes, texts = table.labels(column)
            columns[name] = [texts[code] for code in codes.tolist()]
    if columns and (missing := [name for name in _NEEDED.get(kind, ()) if name not in columns]):
        raise DataError(f"{file} needs a column {missing[0]!r}. {suggestion(missing[0], columns)}")
    return Sheet(str(file), table.lines.tolist(), columns) if columns else None
