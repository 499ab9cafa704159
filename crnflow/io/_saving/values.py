"""Plain values as JSON and a list of arrays. Nothing here can name code to run."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from crnflow.errors import DataError
from crnflow.model import TimeSeries

_COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset}


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Anything but None, a truth value, a finite number, text or a list becomes ``{kind: content}``."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, list | range | np.ndarray):
        return [encode(each, arrays) for each in value]
    if isinstance(value, TimeSeries):
        return {"series": encode([value.times, value.values, value.interpolation], arrays)}
    if isinstance(value, pd.DataFrame):
        return {"table": encode([[name, value[name].to_numpy()] for name in value], arrays)}
    if isinstance(value, Mapping | pd.Series):
        return {"dict": encode([list(pair) for pair in value.items()], arrays)}
    for kind, collection in _COLLECTIONS.items():
        if isinstance(value, collection):
            return {kind: encode(list(value), arrays)}
    raise DataError(
        f"A {type(value).__name__} cannot be saved: {value!r:.60}. Nodes must be numbers, text or tuples of them."
    )


def decode(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return [decode(each, arrays) for each in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        return arrays[f"arr_{content}"]
    makers: dict[str, Any] = {
        "float": float,
        "series": lambda parts: TimeSeries(*parts),
        "table": lambda pairs: pd.DataFrame(dict(pairs)),
        "dict": dict,
        **_COLLECTIONS,
    }
    return makers[kind](decode(content, arrays))
