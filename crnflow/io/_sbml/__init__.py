"""SBML, through python-libsbml, which is imported only when it is needed."""

import contextlib
import importlib.util
from collections.abc import Iterator, Mapping
from typing import Any

import networkx as nx

from crnflow._imports import without_collecting
from crnflow.errors import DataError, ModelError
from crnflow.model import Model, declaration
from crnflow.solvers import without_axes
from crnflow.tables.files.text import PathLike
from crnflow.tables.files.writing import staged_file


class PlacedError(DataError):
    """It names its own file, which is not the model's."""


@without_collecting()
def read_sbml(path: PathLike, graph: nx.Graph | None = None) -> Model:
    """Read an SBML model of level 1 to 3, with its initial values.

    In a run, ``run[id]`` is a species' concentration or the value of a parameter, a compartment or a
    reaction, and ``run.amount(id)`` an amount. Submodels are flattened. Delay equations, algebraic
    rules, fast reactions and other packages are refused.

    Parameters
    ----------
    graph
        The model runs at each of its nodes. Add transfers between them with ``add_reaction``.
    """
    require_libsbml()
    from crnflow.io._sbml.document import read_document
    from crnflow.io._sbml.importing import Importer
    from crnflow.io._sbml.meanings import Elements, Meanings

    document = read_document(path)
    model = Model(graph)
    with blaming(path):
        Importer(Meanings(Elements(document.getModel()))).declare(model)
    return model


@contextlib.contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """A fault that names no place of its own lies in this file."""
    try:
        yield
    except PlacedError:
        raise
    except (DataError, ModelError) as error:
        raise DataError(f"{path}: {error}") from None
    except RecursionError:
        raise DataError(f"{path}: its rules and functions nest too deeply.") from None


def write_sbml(
    model: Model,
    path: PathLike,
    initial: Mapping[str, Any] | None = None,
    parameters: Mapping[Any, Any] | None = None,
    *,
    level: int = 3,
) -> None:
    """Write a model as SBML, with a compartment for each node and a reaction for each site.

    On a graph, the species ``O`` at the fourth node gets the id ``O_3``.

    Parameters
    ----------
    initial, parameters
        As in ``crnflow.simulate``.
    level
        1, 2 or 3; each in its last version. A model that a lower level cannot hold is refused.
    """
    require_libsbml()
    from crnflow.io._sbml.exporting import sbml_text

    model, initial, parameters = without_axes(model, initial, parameters)
    text = sbml_text(declaration(model), initial, parameters, level)
    with staged_file(path) as draft:
        draft.write_text(text, encoding="utf-8")


def require_libsbml() -> None:
    if importlib.util.find_spec("libsbml") is None:
        raise DataError("SBML needs python-libsbml. Install it with: pip install python-libsbml")
