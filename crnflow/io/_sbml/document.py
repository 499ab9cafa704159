"""Opening an SBML file, and refusing what would be simulated wrongly."""

import re
import warnings
from typing import Any

import libsbml

from crnflow.errors import DataError, DataWarning
from crnflow.io._files.text import PathLike
from crnflow.io._files.xml import read_xml_text

_DRAWING_PACKAGES = {"layout", "render"}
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
    document = libsbml.readSBMLFromString(
        re.sub(r">\s+<", "><", text)
    )  # white space takes it a quarter of its time
    if document.getNumErrors():
        document = libsbml.readSBMLFromString(text)  # for their lines
    namespaces = document.getNamespaces()
    for number in range(namespaces.getLength()):
        package = re.match(
            r"https?://www\.sbml\.org/sbml/level3/version\d+/(?!core)(\w+)", namespaces.getURI(number)
        )
        if package and package[1] not in _DRAWING_PACKAGES:
            raise DataError(f"{path} uses the SBML package {package[1]!r}, which is not supported.")
    for error in map(document.getError, range(document.getNumErrors())):
        harmless = error.getErrorId() in _NOTES_AND_ANNOTATIONS or error.getPackage() in _DRAWING_PACKAGES
        if error.getSeverity() in (libsbml.LIBSBML_SEV_ERROR, libsbml.LIBSBML_SEV_FATAL) and not harmless:
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())
            raise DataError(
                f"{path}, line {error.getLine()}: not valid SBML. {error.getShortMessage()}: {detail:.300}"
            )
    model = document.getModel()
    if model is None:
        raise DataError(f"{path} holds no SBML model.")
    unsupported = {
        "events": [event.getId() for event in model.getListOfEvents()],
        "algebraic rules": [rule.getMetaId() for rule in model.getListOfRules() if rule.isAlgebraic()],
        "fast reactions": [
            each.getId()
            for each in map(model.getReaction, range(model.getNumReactions()))
            if each.isSetFast() and each.getFast()
        ],
    }
    if found := [kind + f" (such as {ids[0]!r})" * bool(ids[0]) for kind, ids in unsupported.items() if ids]:
        raise DataError(f"{path} has {' and '.join(found)}, which are not supported.")
    if model.getNumConstraints():
        warnings.warn(
            f"{path} has constraints. They do not change a run, and are not checked.",
            DataWarning,
            stacklevel=3,
        )
    return document
