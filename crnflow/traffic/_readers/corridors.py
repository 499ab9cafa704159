"""A road's detectors, ramps and probes, read together so that one message asks for all that they leave unsaid."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

from crnflow.tables.files.text import PathLike
from crnflow.tables.suggestions import asking_once
from crnflow.traffic import Detectors, Ramp, Trajectories
from crnflow.traffic._readers.columns.hints import Hints
from crnflow.traffic._readers.detectors import read_with_options
from crnflow.traffic._readers.detectors.placing import gather_files
from crnflow.traffic._readers.detectors.ramps import noted_ramps
from crnflow.traffic._readers.trajectories import read_with


class CorridorFiles(NamedTuple):
    detectors: Detectors  # with the notes on all files
    ramps: list[Ramp]
    probes: Trajectories | None


def read_corridor(
    files: Any, ramps: PathLike | None, probes: PathLike | None, options: Mapping[str, Any]
) -> CorridorFiles:
    """``options`` are those of ``read_detectors``. Its hints hold for the other files where those say nothing."""

    def read(tried: dict[str, Any]) -> CorridorFiles:
        detectors = read_with_options(files, alone=ramps is None and probes is None, **tried)
        hints = {
            keyword.name: tried[keyword.name]
            for keyword in dataclasses.fields(Hints)
            if keyword.name in tried
        }
        hints |= {"sheet": None, "between": None, "timezone": hints.get("timezone") or _named_zone(detectors)}
        counted: list[Ramp] = []
        tracks = None
        if ramps is not None:
            counted, notes = noted_ramps(
                ramps, detectors, gather_files(files, tried.get("positions"))[1], **hints
            )
            detectors.notes += tuple(f"Ramps: {note}" for note in notes)
        if probes is not None:
            hints["direction"] = "increasing" if detectors.chainage.sign > 0 else "decreasing"
            tracks = read_with(probes, Hints.from_keywords(hints).for_another_file())
            detectors.notes += tuple(f"Probes: {note}" for note in tracks.notes)
        return CorridorFiles(detectors, counted, tracks)

    return asking_once(read, options)


def _named_zone(detectors: Detectors) -> str | None:
    return detectors.timezone if "/" in (detectors.timezone or "") else None
