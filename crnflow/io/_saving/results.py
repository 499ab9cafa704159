"""Each kind of thing that can be saved, as plain values and back. This file fixes the stored format."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from crnflow import traffic
from crnflow.errors import DataError
from crnflow.io._saving.corridors import pack_corridor, unpack_corridor
from crnflow.io._saving.data import DATA, is_plain, pack_data, unpack_data
from crnflow.io._saving.detectors import pack_detectors, unpack_detectors
from crnflow.io._saving.fits import FIT_KINDS
from crnflow.io._saving.models import pack_model, unpack_model
from crnflow.io._saving.networks import LAYOUT_RECORDS, pack_network, unpack_network
from crnflow.io._saving.runs import pack_run, unpack_run
from crnflow.model import Model, declaration
from crnflow.solvers import Run
from crnflow.traffic._data.chainage import Chainage

#: Dataclasses that are stored by their fields, which never change their meaning.
_RECORDS = (
    traffic.Estimate,
    traffic.Calibration,
    traffic.NetworkFit,
    traffic.Trajectories,
    traffic.Field,
    traffic.Scheme,
    Chainage,
    *LAYOUT_RECORDS,
)


class _Kind(NamedTuple):
    matches: Any  # as for isinstance
    pack: Callable[[Any], dict[str, Any]]
    unpack: Callable[[dict[str, Any]], Any]


def pack(thing: Any) -> dict[str, Any]:
    for name, kind in _KINDS.items():
        if isinstance(thing, kind.matches):
            return {"kind": name, **kind.pack(thing)}
    raise DataError(
        f"A {type(thing).__name__} cannot be saved. Models, runs, fits and what crnflow.traffic returns can."
    )


def unpack(packed: dict[str, Any]) -> Any:
    return _KINDS[packed.pop("kind")].unpack(packed)


def _pack_record(record: Any) -> dict[str, Any]:
    """``values`` are plain, and ``parts`` are packed in their turn."""
    fields = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    parts = {name: pack(value) for name, value in fields.items() if not is_plain(value)}
    return {"values": {name: value for name, value in fields.items() if name not in parts}, "parts": parts}


def _unpack_record(kind: type, packed: dict[str, Any]) -> Any:
    return kind(**packed["values"], **{name: unpack(part) for name, part in packed["parts"].items()})


#: The first that matches is taken, so a subclass comes before its base.
_KINDS = {
    "Corridor": _Kind(traffic.Corridor, pack_corridor, unpack_corridor),
    "Network": _Kind(
        traffic.Network, partial(pack_network, pack=pack), partial(unpack_network, unpack=unpack)
    ),
    "Tracker": _Kind(traffic.Tracker, traffic.Tracker.to_dict, traffic.Tracker.from_dict),
    "Model": _Kind(Model, lambda model: pack_model(declaration(model)), unpack_model),
    "Run": _Kind(Run, pack_run, unpack_run),
    **{name: _Kind(*kind) for name, kind in FIT_KINDS.items()},
    "Detectors": _Kind(traffic.Detectors, pack_detectors, unpack_detectors),
    **{kind.__name__: _Kind(kind, _pack_record, partial(_unpack_record, kind)) for kind in _RECORDS},
    "Data": _Kind(
        (*DATA, float),
        lambda data: {"data": pack_data(data, pack)},
        lambda packed: unpack_data(packed["data"], unpack),
    ),
}
