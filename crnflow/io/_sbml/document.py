"""Opening an SBML file, and refusing what would be simulated wrongly."""

import re
import warnings
from typing import Any

import libsbml

from crnflow.errors import DataError, DataWarning
from crnflow.io._sbml.submodels import flatten
from crnflow.tables.files.text import PathLike
from crnflow.tables.files.xml import read_xml_text

_HARMLESS_PACKAGES = {"layout", "render", "groups", "comp"}
_PACKAGE_DECLARATIONS = {99107, 99108, 20108}
_NOTES_AND_ANNOTATIONS = {
    *range(10401, 10405),
    *range(10801, 10806),
}  # which may have a prefix, and then stay


def read_document(path: PathLike) -> Any:
    text, root = read_xml_text(path, without=("notes", "annotation"))  # which libSBML is slow to read
    if root != "sbml":
        raise DataError(f"{path} is not an SBML file: its root is <{root}>, not <sbml>.")
    # The text is decoded by now, whatever its declaration says.
    text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"^<\?xml.*?\?>", "", text)
    # White space takes libSBML a quarter of its time.
    document = libsbml.readSBMLFromString(re.sub(r">\s+<", "><", text))
    if document.getNumErrors():
        document = libsbml.readSBMLFromString(text)  # for their lines
    _check_packages(document, text, path)
    faulty = set()
    for error in map(document.getError, range(document.getNumErrors())):
        harmless = (
            error.getErrorId() in _NOTES_AND_ANNOTATIONS
            or error.getPackage() not in ("core", "comp", "")
            or error.getErrorId() in _PACKAGE_DECLARATIONS
        )
        if error.getSeverity() not in (libsbml.LIBSBML_SEV_ERROR, libsbml.LIBSBML_SEV_FATAL):
            continue
        if harmless:
            faulty.add(error.getPackage())
        else:
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())
            raise DataError(
                f"{path}, line {error.getLine()}: not valid SBML. {error.getShortMessage()}: {detail:.300}"
            )
    if parts := sorted(faulty - {"core", ""}):
        message = f"{path} has faults in its {' and '.join(parts)} part, which do not change a run."
        warnings.warn(message, DataWarning, stacklevel=3)
    model = document.getModel()
    if model is None:
        raise DataError(f"{path} holds no SBML model.")
    if document.isPackageEnabled("comp"):
        flatten(document, path)
        model = document.getModel()
    unsupported = {
        "algebraic rules": [rule.getMetaId() for rule in model.getListOfRules() if rule.isAlgebraic()],
        "fast reactions": [
            reaction.getId()
            for reaction in map(model.getReaction, range(model.getNumReactions()))
            if reaction.isSetFast() and reaction.getFast()
        ],
    }
    if found := [
        f"{kind} (such as {ids[0]!r})" if ids[0] else kind for kind, ids in unsupported.items() if ids
    ]:
        raise DataError(f"{path} has {' and '.join(found)}, which are not supported.")
    if model.getNumConstraints():
        warnings.warn(
            f"{path} has constraints. They do not change a run, and are not checked.",
            DataWarning,
            stacklevel=3,
        )
    return document


def _check_packages(document: Any, text: str, path: PathLike) -> None:
    namespaces = document.getNamespaces()
    for number in range(namespaces.getLength()):
        package = re.match(
            r"https?://www\.sbml\.org/sbml/level3/version\d+/(?!core)(\w+)", namespaces.getURI(number)
        )
        if package and package[1] not in _HARMLESS_PACKAGES:
            prefix = re.escape(namespaces.getPrefix(number))
            if re.search(
                rf"<{prefix}:|\s{prefix}:(?!required|strict|charge|chemicalFormula)\w+\s*=|xmlns=.{re.escape(package[0])}",
                text,
            ):
                raise DataError(f"{path} uses the SBML package {package[1]!r}, which is not supported.")
            message = f"{path} declares the SBML package {package[1]!r}, but nothing of it changes a run."
            warnings.warn(message, DataWarning, stacklevel=4)
