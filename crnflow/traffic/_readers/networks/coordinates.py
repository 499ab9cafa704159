"""What a network's coordinates mean."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from crnflow._arrays import Floats

_EARTH_RADIUS = 6_371_000.0
_WIDEST = 5.0  # degrees, of a network that states no system


def system_of(text: str) -> Any:
    """A ``pyproj.CRS`` from an EPSG code or a definition; None if it is unknown, or not on the earth."""
    import pyproj

    code = re.fullmatch(r"(?:epsg\W*)?(\d{4,6})(?:\.0)?", text.strip(), flags=re.I)
    try:
        system = pyproj.CRS.from_user_input(f"EPSG:{code[1]}" if code else text)
    except pyproj.exceptions.CRSError:
        return None
    return system if system.is_geographic or system.is_projected else None


def may_be_degrees(points: Floats) -> bool:
    return bool(len(points) and (np.abs(points) <= [180, 90]).all())


def look_like_degrees(points: Floats) -> bool:
    return may_be_degrees(points) and bool(np.ptp(points, axis=0).max() < _WIDEST and (points % 1).any())


def in_degrees(points: Floats, about: Mapping[str, Any]) -> Floats | None:
    """Longitudes and latitudes, if a graph's attributes place the points on the earth."""
    if about.get("geographic"):
        return points
    if not about.get("crs") or not (system := system_of(str(about["crs"]))):
        return None
    import pyproj

    moved = points - np.asarray(about.get("offset", (0.0, 0.0)))
    transformer = pyproj.Transformer.from_crs(system, system.geodetic_crs, always_xy=True)
    return np.column_stack(transformer.transform(moved[:, 0].tolist(), moved[:, 1].tolist()))


def distances(first: Floats, second: Floats, about: Mapping[str, Any]) -> Floats:
    """The distances between pairs of points: in metres if they are on the earth, and else in their own unit."""
    if (both := in_degrees(np.vstack([first, second]), about)) is None:
        return np.hypot(*(second - first).T)
    (x1, y1), (x2, y2) = both[: len(first)].T, both[len(first) :].T
    with np.errstate(invalid="ignore"):
        return _EARTH_RADIUS * np.radians(
            np.hypot(((x2 - x1 + 180) % 360 - 180) * np.cos(np.radians((y1 + y2) / 2)), y2 - y1)
        )


def read_line(text: str) -> list[tuple[float, float]]:
    """The points of a WKT line; none if it is something else."""
    if not (inner := re.fullmatch(r"\s*(?:MULTI)?LINESTRING\s*[ZM]*\s*\(+([^()]*)\)+\s*", text, flags=re.I)):
        return []
    try:
        return [(float(x), float(y)) for x, y, *_ in map(str.split, inner[1].split(","))]
    except ValueError:
        return []
