"""Readings in the one form that every layout is brought to."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from crnflow._arrays import Floats
from crnflow.tables.inference.vocabulary import InferredColumn, Unit
from crnflow.tables.suggestions import SuggestedOption, UnstatedError
from crnflow.tables.times import Times
from crnflow.traffic._readers.columns.headers import MEASURED, infer_column
from crnflow.traffic._readers.columns.hints import Hints

#: A reading of one lane's worth has this after its quantity's name.
PER_LANE = "/lane"
#: Matches the names of the quantities that add up over lanes.
AMOUNTS = "^(count|flow|density)"
#: A greater number is no lane's.
MOST_LANES = 12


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
    compass: int = 0  # as RoadColumns.compass
    maybe_lane: str | None = None  # an unused column that tells apart the rows of one time and place
    position_unit: str | None = None  # a guess, if the detectors' names look like positions


@dataclass(frozen=True)
class TableShape:
    """What a table's own names may not say: its one quantity, a matrix's steps, and whether it is of ramps."""

    quantity: str | None
    rows: str | None = None
    interval: float | None = None
    spacing: float | None = None
    vehicle_length: float | None = None
    ramps: bool = False

    def quantity_of(
        self, file_name: str, source: str, hints: Hints, values: Floats
    ) -> tuple[str, InferredColumn]:
        """The one quantity of a table whose columns do not name it."""
        named, with_units = infer_column(file_name), [role for role in hints.units if role in MEASURED]
        role = self.quantity or (
            named.role if named.role in MEASURED else with_units[0] if len(with_units) == 1 else None
        )
        if role not in MEASURED:
            raise UnstatedError(
                f"{source} does not say what it measures. Pass --quantity: {', '.join(MEASURED)}.",
                SuggestedOption("quantity", "flow" if np.nan_to_num(values).max() > 1000 else "density"),
            )
        return role, infer_column(file_name if named.role == role else "", role)


def key_of(role: str, unit: Unit) -> str:
    """The name of a quantity's column among the rows."""
    name = "count" if unit.per_interval else role
    return name + PER_LANE if "lane" in unit.per else name


def without_gaps(values: Floats) -> Floats:
    return np.where(values == -1, np.nan, values)


def new_rows(seconds: object, lines: object, **columns: object) -> pd.DataFrame:
    return pd.DataFrame(
        {"seconds": seconds, "line": lines, "label": "", "lane": "", "position": float("nan"), **columns}
    )
