"""Models made of submodels, flattened by libSBML."""

from pathlib import Path
from typing import Any
from urllib.parse import urlparse

import libsbml

from crnflow.errors import DataError
from crnflow.tables.files.text import PathLike
from crnflow.tables.files.xml import read_xml_text

MOST_SUBMODELS = 100_000


def flatten(document: Any, path: PathLike) -> None:
    """Flatten the document in place. This reads no file outside the model's folder."""
    file = Path(path).resolve()
    _count_submodels(document, document.getModel(), file, file.parent, (), {})
    document.setLocationURI(f"file:{file}")
    options = libsbml.ConversionProperties()
    for option, value in {
        "flatten comp": True,
        "performValidation": False,
        "abortIfUnflattenable": "none",
    }.items():
        options.addOption(option, value)
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        last = document.getError(document.getNumErrors() - 1)
        reason = (
            " ".join(last.getMessage().strip().splitlines()[-1].split())
            if last
            else "libSBML gives no reason"
        )
        raise DataError(f"{path}: its submodels cannot be put together. {reason:.300}")


def _count_submodels(
    document: Any, model: Any, file: Path, folder: Path, within: tuple[Any, ...], known: dict[Any, int]
) -> int:
    """Visit every file that libSBML will read, and refuse a loop or a flood before it starts on one."""
    key = file, model.getId()
    if key in within:
        raise DataError(f"{file}: the model {model.getId()!r} contains itself.")
    if key not in known:
        parts, count = model.getPlugin("comp"), 0
        for submodel in parts.getListOfSubmodels() if parts else ():
            source, inner, home = _definition(document, submodel.getModelRef(), file, folder)
            count += 1 + _count_submodels(source, inner, home, folder, (*within, key), known)
        if count > MOST_SUBMODELS:
            raise DataError(f"{file} has over {MOST_SUBMODELS:,} submodels.")
        known[key] = count
    return known[key]


def _definition(document: Any, name: str, file: Path, folder: Path, depth: int = 0) -> tuple[Any, Any, Path]:
    """The document that has a model, the model, and its file."""
    parts, main = document.getPlugin("comp"), document.getModel()
    if found := (main if main and name in ("", main.getId()) else parts and parts.getModelDefinition(name)):
        return document, found, file
    external = parts and parts.getExternalModelDefinition(name)
    if not external or depth > 50:
        raise DataError(f"{file}: a submodel is of {name!r}, which is not defined.")
    source = external.getSource()
    target = (file.parent / source.removeprefix("file:")).resolve()
    if (
        urlparse(source).scheme not in ("", "file")
        or not target.is_relative_to(folder)
        or set("?#%\\") & set(source)
    ):
        raise DataError(
            f"{file}: the submodel {name!r} lies in {source!r}, outside its folder. Copy it there, and name it alone."
        )
    text, _ = read_xml_text(target)
    return _definition(libsbml.readSBMLFromString(text), external.getModelRef(), target, folder, depth + 1)
