"""SBML, through python-libsbml, which is imported only when it is needed."""

import contextlib
import importlib.util
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import networkx as nx
import numpy as np

from crnflow._arrays import positive
from crnflow._imports import without_collecting
from crnflow.errors import DataError, DataWarning, ModelError
from crnflow.model import STEP, Model, Reference, declaration, references
from crnflow.solvers import initial_inputs
from crnflow.symbolic import Unrolling
from crnflow.tables.files.text import PathLike
from crnflow.tables.files.writing import staged_file


class PlacedError(DataError):
    """An error that names its own file, which is not the model's."""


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
    from crnflow.io._sbml.scopes import InitialScope, SbmlParts

    document = read_document(path)
    model = Model(graph)
    with blaming(path):
        Importer(InitialScope(SbmlParts(document.getModel()))).declare(model)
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
    dt: float | None = None,
) -> None:
    """Write a model as SBML, with a compartment for each node and a reaction for each site.

    On a graph, the species ``O`` at the fourth node gets the id ``O_3``.

    Parameters
    ----------
    initial, parameters
        As in ``crnflow.simulate``.
    level
        1, 2 or 3; each in its last version. A model that a lower level cannot hold is refused.
    dt
        For laws that read ``dt``, as those of a road network may: its value in the file. Euler steps of that
        length then repeat our run. The default is a network's own ``time_step``.

    Warns
    -----
    DataWarning
        If a network's ``time_step`` is written, and if level 2 leaves open an order of events that may matter.
    """
    require_libsbml()
    from crnflow.io._sbml.writing.model import sbml_text

    declared = declaration(model)
    initial, parameters = model.resolve_inputs(initial, np.zeros(1), parameters)
    inputs, given = initial_inputs(declared, initial, parameters), list[Any](initial or ())
    step = _step_of(model, dt)
    if declared.over:
        unrolling = Unrolling(declared, everywhere=False)
        declared, inputs = unrolling.declared, unrolling.inputs(inputs)
        given = [variant for key in given for variant in unrolling.keys(key)]
    text = sbml_text(declared, inputs, given, level, step)
    with staged_file(path) as draft:
        draft.write_text(text, encoding="utf-8")


def _step_of(model: Model, dt: float | None) -> float | None:
    """The value of ``dt`` in the file. None if no law reads it."""
    if Reference(STEP) not in references(*declaration(model).terms):
        return None
    if dt is not None:
        return positive(dt, "dt")
    if (own := getattr(model, "time_step", None)) is None:
        raise ModelError(
            "A law reads dt, so it describes a step, and SBML holds only differential equations. "
            "Pass dt= to write that as a constant, and run the file by Euler steps of that length."
        )
    warnings.warn(
        f"The laws read dt, which is written as the constant {own:g}. Euler steps of that length repeat our run; "
        "another integrator comes only close. Pass dt= to silence this.",
        DataWarning,
        stacklevel=3,
    )
    return float(own)


def require_libsbml() -> None:
    if importlib.util.find_spec("libsbml") is None:
        raise DataError("SBML needs python-libsbml. Install it with: pip install python-libsbml")
