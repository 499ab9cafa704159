"""Corridors as plain values and back."""

from dataclasses import asdict
from typing import Any

from crnflow.io._saving.detectors import pack_detectors, unpack_detectors
from crnflow.io._saving.models import pack_model, unpack_model
from crnflow.model import declaration
from crnflow.traffic import Corridor, Incident
from crnflow.traffic._models.corridor.sections import Sections


def pack_corridor(corridor: Corridor) -> dict[str, Any]:
    state = corridor.to_dict()
    state["sections"] = asdict(state["sections"])
    state["detectors"] = pack_detectors(state["detectors"])
    state["incidents"] = [asdict(incident) for incident in state["incidents"]]
    if "model" in state:
        state["model"] = pack_model(declaration(state["model"]))
    return state


def unpack_corridor(packed: dict[str, Any]) -> Corridor:
    packed["sections"] = Sections(**packed["sections"])
    packed["detectors"] = unpack_detectors(packed["detectors"])
    packed["incidents"] = tuple(Incident(**incident) for incident in packed["incidents"])
    if "model" in packed:
        packed["model"] = unpack_model(packed["model"])
    return Corridor.from_dict(packed)
