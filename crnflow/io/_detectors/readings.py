"""Readings in the one form that every layout is brought to."""

from dataclasses import dataclass

import pandas as pd

from crnflow.io._times import Times

#: A reading of one lane's worth has this after its quantity's name.
PER_LANE = "/lane"


@dataclass(frozen=True)
class Readings:
    """One file's readings.

    ``rows`` has ``seconds``, ``line``, ``label`` and ``lane`` (text, which may be empty), and ``position``
    (NaN until it is known); and any of ``lanes``, ``density``, ``flow``, ``count``, ``speed`` and ``occupancy``,
    in SI units.
    """

    source: str
    rows: pd.DataFrame
    times: Times
    posts: bool = False  # whether the positions are mileposts or the like
    compass: int = 0  # as Columns.compass


def new_rows(seconds: object, lines: object, **columns: object) -> pd.DataFrame:
    return pd.DataFrame(
        {"seconds": seconds, "line": lines, "label": "", "lane": "", "position": float("nan"), **columns}
    )
