"""Detectors as plain values and back."""

import dataclasses
from typing import Any

from crnflow.traffic import Detectors
from crnflow.traffic._data.chainage import Chainage

_ATTRIBUTES = "start", "notes", "timezone", "names", "faults"


def pack_detectors(detectors: Detectors) -> dict[str, Any]:
    names = "times", "positions", "density", "flow", "speed", "lanes", "occupancy", *_ATTRIBUTES
    chainage = {"kind": "Chainage", "values": dataclasses.asdict(detectors.chainage), "parts": {}}
    return {name: getattr(detectors, name) for name in names} | {"chainage": chainage}


def unpack_detectors(packed: dict[str, Any]) -> Detectors:
    attributes = {name: packed.pop(name) for name in _ATTRIBUTES if name in packed}
    attributes |= {"chainage": Chainage(**packed.pop("chainage")["values"])} if "chainage" in packed else {}
    detectors = Detectors(**packed)
    for name, value in attributes.items():
        setattr(detectors, name, value)
    detectors.density[:], detectors.flow[:], detectors.speed[:] = (
        packed[name] for name in ("density", "flow", "speed")
    )
    return detectors
