"""Trackers as plain values and back."""

from dataclasses import asdict
from typing import Any

from crnflow.traffic import Tracker
from crnflow.traffic._forecasting.blend import Blend
from crnflow.traffic._forecasting.moment import Issued, Moment


def pack_tracker(tracker: Tracker) -> dict[str, Any]:
    """Only its oldest moment is kept. The readings give the others again."""
    return {
        "stations": tracker.stations, "interval": tracker.interval, "ahead": tracker.ahead, "lanes": tracker._lanes,
        "stated_lanes": tracker._stated_lanes, "time": tracker.time, "readings": tracker._readings,
        "moment": asdict(tracker._moments[0]), "later": len(tracker._moments) - 1, "faulty": tracker._faulty[0],
        "too_late": tracker._too_late, "bookmark": tracker.bookmark,
    }  # fmt: skip


def unpack_tracker(packed: dict[str, Any]) -> Tracker:
    tracker = Tracker(packed["stations"], packed["interval"], ahead=packed["ahead"], lanes=packed["lanes"])
    moment = packed["moment"]
    for name, kind in (("blends", Blend), ("issued", Issued)):
        moment[name] = {ahead: tuple(kind(**each) for each in own) for ahead, own in moment[name].items()}
    tracker.time, tracker.bookmark, tracker._readings = packed["time"], packed["bookmark"], packed["readings"]
    tracker._stated_lanes, tracker._too_late = packed["stated_lanes"], packed["too_late"]
    tracker._moments, tracker._faulty = [Moment(**moment)], [packed["faulty"]]
    tracker._catch_up(packed["later"])
    return tracker
