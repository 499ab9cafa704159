"""Objectives, their parts, what is found with them, filters and sweeps, as plain values and back.

Every value is stored as a pair of a tag and its content, so that no dict of the user's is mistaken for anything else.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from crnflow import calibration
from crnflow.calibration._fitting.experiments import Experiment
from crnflow.calibration._priors.gaussian import PeriodicFilter
from crnflow.cases import CaseBatch, CaseGroup, Prepared, Sweep
from crnflow.errors import DataError
from crnflow.io._saving.models import pack_input, pack_model, unpack_input, unpack_model, unpack_options
from crnflow.model import Input, Model, declaration
from crnflow.solvers import Average, EventMemory, Options, Problem, State, Waiting

_PUBLIC = [getattr(calibration, name) for name in calibration.__all__]
#: The classes that are stored by their fields, or else by their own ``to_dict``. A tag is a class's name.
_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *_PUBLIC,
        PeriodicFilter,
        Experiment,
        State,
        EventMemory,
        Waiting,
        Average,
        CaseBatch,
        CaseGroup,
        Prepared,
        Sweep,
    )
    if isinstance(kind, type)
}
_PROBLEM_ARGUMENTS = "model", "initial", "times", "parameters", "options", "by_site", "resumed"
_SEQUENCES = {"list": list, "tuple": tuple}

#: The types that ``pack_calibration`` takes.
CALIBRATION = (*(kind for kind in _PUBLIC if isinstance(kind, type)), Experiment, Prepared, Sweep)


def pack_calibration(thing: Any) -> dict[str, Any]:
    return {"value": _tagged(thing)}


def unpack_calibration(packed: dict[str, Any]) -> Any:
    return _restored(packed["value"])


def _tagged(value: Any) -> list[Any]:
    kind = type(value)
    if _CLASSES.get(kind.__name__) is kind:
        return [kind.__name__, _tagged(_fields(value))]
    if isinstance(value, CALIBRATION):
        raise DataError(
            f"A {kind.__name__} cannot be saved, since the class is your own and a file holds no code. "
            "Save the variables or the fitted inputs instead."
        )
    if isinstance(value, Problem):
        return ["Problem", _tagged(dict(zip(_PROBLEM_ARGUMENTS, value.__reduce__()[1], strict=True)))]
    if isinstance(value, Model):
        return ["Model", pack_model(declaration(value))]
    if isinstance(value, Input):
        return ["Input", pack_input(value)]
    if isinstance(value, Options):
        return ["Options", dataclasses.asdict(value)]
    if scipy.sparse.issparse(value):
        rows = scipy.sparse.csr_array(value)
        return ["sparse", [rows.data, rows.indices, rows.indptr, rows.shape]]
    if isinstance(value, np.ndarray) and np.iscomplexobj(value):
        return ["complex", [value.real, value.imag]]
    if isinstance(value, Mapping):
        return ["dict", [[key, _tagged(entry)] for key, entry in value.items()]]
    if kind in _SEQUENCES.values():
        return [kind.__name__, [_tagged(entry) for entry in value]]
    return ["plain", value]


def _fields(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value._asdict() if isinstance(value, tuple) else value.to_dict()  # type: ignore[attr-defined]


def _restored(packed: list[Any]) -> Any:
    tag, content = packed
    if kind := _CLASSES.get(tag):
        fields = _restored(content)
        return kind.from_dict(fields) if hasattr(kind, "from_dict") else kind(**fields)
    match tag:
        case "plain":
            return content
        case "Problem":
            return Problem(**_restored(content))
        case "Model":
            return unpack_model(content)
        case "Input":
            return unpack_input(content)
        case "Options":
            return unpack_options(content)
        case "sparse":
            matrix = scipy.sparse.csr_array(tuple(content[:3]), shape=content[3])
            matrix.check_format()  # SciPy would read past the end of an array at a damaged index
            return matrix
        case "complex":
            return content[0] + 1j * content[1]
        case "dict":
            return {key: _restored(entry) for key, entry in content}
    return _SEQUENCES[tag](map(_restored, content))
