"""Corridors as plain values and back."""

from dataclasses import asdict, fields
from typing import Any

from crnflow.io._saving.detectors import pack_detectors, unpack_detectors
from crnflow.traffic import Corridor, Incident
from crnflow.traffic._models.corridor.corridor import Findings
from crnflow.traffic._models.corridor.layout import Sections


def pack_corridor(corridor: Corridor) -> dict[str, Any]:
    findings = corridor._findings
    return {each.name: getattr(findings, each.name) for each in fields(findings)} | {
        "sections": asdict(findings.sections),
        "detectors": pack_detectors(findings.detectors),
        "incidents": [asdict(each) for each in findings.incidents],
    }


def unpack_corridor(packed: dict[str, Any]) -> Corridor:
    packed["sections"], packed["detectors"] = (
        Sections(**packed["sections"]),
        unpack_detectors(packed["detectors"]),
    )
    packed["incidents"] = tuple(Incident(**each) for each in packed["incidents"])
    return Corridor(Findings(**packed))
