"""Detectors as plain values and back."""

import dataclasses
from typing import Any

from crnflow.traffic import Detectors
from crnflow.traffic._data.chainage import Chainage


def pack_detectors(detectors: Detectors) -> dict[str, Any]:
    chainage = {"kind": "Chainage", "values": dataclasses.asdict(detectors.chainage), "parts": {}}
    return detectors.to_dict() | {"chainage": chainage}


def unpack_detectors(packed: dict[str, Any]) -> Detectors:
    chainage = Chainage(**packed["chainage"]["values"]) if "chainage" in packed else Chainage()
    return Detectors.from_dict(packed | {"chainage": chainage})
