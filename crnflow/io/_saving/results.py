"""Each kind of thing that can be saved, as plain values and back. This file fixes the stored format."""

import dataclasses
from collections.abc import Callable
from typing import Any

from crnflow import traffic
from crnflow.errors import DataError
from crnflow.io._saving.corridors import pack_corridor, unpack_corridor
from crnflow.io._saving.detectors import pack_detectors, unpack_detectors
from crnflow.io._saving.fits import FIT_KINDS
from crnflow.io._saving.models import pack_model, unpack_model
from crnflow.io._saving.runs import pack_run, unpack_run
from crnflow.model import Model, declaration
from crnflow.solvers import Run
from crnflow.traffic._data.chainage import Chainage

_RECORDS = {
    kind.__name__: kind
    for kind in (
        traffic.Estimate,
        traffic.Calibration,
        traffic.NetworkFit,
        traffic.Trajectories,
        traffic.Field,
        Chainage,
    )
}


def pack(thing: Any) -> dict[str, Any]:
    if isinstance(thing, traffic.Corridor) and thing._is_edited:  # its findings no longer say all of it
        return {"kind": "Model", **pack_model(declaration(thing))}
    for kind, (matching, packer, _) in _KINDS.items():
        if isinstance(thing, matching):
            return {"kind": kind, **packer(thing)}
    raise DataError(f"A {type(thing).__name__} cannot be saved. These can: {', '.join(_KINDS)}.")


def unpack(packed: dict[str, Any]) -> Any:
    return _KINDS[packed.pop("kind")][2](packed)


def _pack_record(record: Any) -> dict[str, Any]:
    """By its public attributes, which never change their meaning."""
    values = {each.name: getattr(record, each.name) for each in dataclasses.fields(record)}
    parts = {
        name: pack(values.pop(name))
        for name, value in list(values.items())
        if isinstance(value, traffic.Field | Run | Chainage)
    }
    return {"values": values, "parts": parts}


def _record_unpacker(kind: type) -> Callable[[dict[str, Any]], Any]:
    return lambda packed: kind(
        **packed["values"], **{name: unpack(each) for name, each in packed["parts"].items()}
    )


_KINDS: dict[str, tuple[type, Callable[[Any], dict[str, Any]], Callable[[dict[str, Any]], Any]]] = {
    "Corridor": (traffic.Corridor, pack_corridor, unpack_corridor),
    "Tracker": (traffic.Tracker, traffic.Tracker.to_dict, traffic.Tracker.from_dict),
    "Model": (Model, lambda model: pack_model(declaration(model)), unpack_model),
    "Run": (Run, pack_run, unpack_run),
    **FIT_KINDS,
    "Detectors": (traffic.Detectors, pack_detectors, unpack_detectors),
    **{name: (kind, _pack_record, _record_unpacker(kind)) for name, kind in _RECORDS.items()},
}
