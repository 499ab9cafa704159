"""An estimate of a road's traffic, with the evidence for it."""

import html
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from crnflow._arrays import Floats, positive, rms
from crnflow.model import html_table
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._data.field import COLUMNS, Field
from crnflow.traffic._data.lanes import Lanes
from crnflow.traffic._estimation.baselines import adaptive_smoothing, linear_interpolation
from crnflow.traffic._estimation.congestion import Bottleneck, delays, find_bottlenecks, free_speed

if TYPE_CHECKING:
    import pandas as pd

BASELINES = {"linear interpolation": linear_interpolation, "adaptive smoothing": adaptive_smoothing}

Errors = dict[str, dict[str, float]]

_ROWS_AT_ONCE = 1000
_CLEARLY = 1.01  # a smaller difference is not worth a warning


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Field):
    """Traffic at each of the detectors' times and each cell centre, from the first detector to the last.

    Attributes
    ----------
    density_sd, flow_sd, speed_sd
        The standard deviation of what a detector at that place would read; None for the published method.
    max_speed
        The fitted rate, as the speed (m/s) that traffic would have with no one ahead.
    detectors, fitted
        The measurements that were fitted, and the estimate at the same places.
    readings
        Every detector's record with its gaps and faults filled in. Its ``faults`` say which were, and why.
    validation
        For ``"estimate"`` and each baseline, the root mean square error of each quantity (SI units)
        at detectors that were left out. Empty with only two detectors.
    suspects
        By position, each detector that disagrees with its neighbours, and how.
    settings, fitted_values
        What was used and what was found, with units in the names.
    warnings
        The text of each ``crnflow.FitWarning`` that was issued.
    """

    density_sd: Floats | None = field(repr=False)
    max_speed: Floats = field(repr=False)
    detectors: Detectors
    fitted: Field = field(repr=False)
    validation: Errors
    suspects: dict[float, str]
    settings: dict[str, Any]
    fitted_values: dict[str, Any] = field(repr=False)
    warnings: tuple[str, ...]
    flow_sd: Floats | None = field(default=None, repr=False)
    speed_sd: Floats | None = field(default=None, repr=False)
    readings: Detectors | None = field(default=None, repr=False)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each time and position, with the unit in each column's name."""
        table = super().to_pandas()
        for name in ("density", "speed", "flow"):
            column, _, scale = COLUMNS[name]
            if (spread := getattr(self, f"{name}_sd")) is not None:
                table[column.replace(name, f"{name}_sd")] = spread.ravel() * scale
        return table

    @property
    def free_speed(self) -> float:
        """The median speed (m/s) of light traffic, or 100 km/h if the record has next to none."""
        lanes = Lanes(tuple(np.atleast_1d(self.settings["lanes"])), tuple(self.settings["lane_changes_m"]))
        return free_speed(self, lanes.at(self.positions))

    def delay(self, free_speed: float | None = None) -> Floats:
        """For each interval, the vehicle seconds beyond those at the free speed, where traffic is a tenth slower."""
        free = self.free_speed if free_speed is None else positive(free_speed, "The free speed")
        parts = (slice(row, row + _ROWS_AT_ONCE) for row in range(0, len(self.times), _ROWS_AT_ONCE))
        return np.concatenate([delays(self, free, rows).sum(axis=1) for rows in parts])

    def bottlenecks(self, free_speed: float | None = None) -> list[Bottleneck]:
        """The heads of lasting queues, which are below 60% of the free speed. The greatest delay comes first."""
        return find_bottlenecks(
            self, self.free_speed if free_speed is None else positive(free_speed, "The free speed")
        )

    def __repr__(self) -> str:
        header, *rows = error_table(self.validation)
        lines = [
            f"  {name:<21}" + "".join(f"{cell:>18}" for cell in cells) for name, *cells in [header, *rows]
        ]
        return "\n".join([self._headline(), *(lines if rows else []), *self.warnings])

    def _repr_html_(self) -> str:
        header, *rows = error_table(self.validation)
        first, *notes = (f"<p>{html.escape(text)}</p>" for text in [self._headline(), *self.warnings])
        return first + html_table(header, rows) + "".join(notes)

    def _headline(self) -> str:
        size = f"{len(self.times):,} intervals by {len(self.positions):,} cells"
        if not self.validation:
            return f"Estimate of {size}."
        return f"Estimate of {size}. Errors at detectors that were left out:"


def error_table(errors: Errors) -> list[list[str]]:
    """A header, and a row for each method."""
    header = ["method", *(f"{name} ({unit})" for name, (_, unit, _) in COLUMNS.items())]
    table = [header]
    for method, found in errors.items():
        cells = [
            f"{found[name] * scale:.1f}" if name in found else "-" for name, (_, _, scale) in COLUMNS.items()
        ]
        table.append([method, *cells])
    return table


def leave_out_folds(count: int, most: int) -> list[list[int]]:
    """The interior detectors in up to ``most`` interleaved groups, so that neighbours stay in."""
    interior = list(range(1, count - 1))
    return [interior[first::most] for first in range(min(most, len(interior)))]


def baseline_errors(detectors: Detectors, folds: Sequence[Sequence[int]], scored: Any = True) -> Errors:
    """Each baseline's errors at the detectors of each fold, from the others, where ``scored`` is true."""
    errors: Errors = {}
    for name, baseline in BASELINES.items():
        predicted = np.full((len(COLUMNS), *detectors.density.shape), np.nan)
        for fold in folds:
            others = detectors.select(np.setdiff1d(np.arange(len(detectors.positions)), fold))
            found = baseline(others, detectors.positions[list(fold)])
            predicted[:, :, list(fold)] = [getattr(found, quantity) for quantity in COLUMNS]
        errors[name] = errors_at(detectors, np.where(scored, predicted, np.nan))
    return errors


def errors_at(detectors: Field, predicted: Floats) -> dict[str, float]:
    """The error of each measured quantity, given density, flow and speed at the detectors."""
    errors = {
        name: rms(values - getattr(detectors, name)) for name, values in zip(COLUMNS, predicted, strict=True)
    }
    return {name: error for name, error in errors.items() if not np.isnan(error)}


def validation_warnings(validation: Errors) -> list[str]:
    """A plain sentence for each quantity that a baseline predicts better."""
    if not validation:
        return [
            "No detector lies between two others, so the estimate could not be checked by leaving one out."
        ]
    sentences = []
    for quantity, ours in validation["estimate"].items():
        best, name = min((validation[name].get(quantity, np.inf), name) for name in BASELINES)
        _, unit, scale = COLUMNS[quantity]
        if ours > _CLEARLY * best:
            sentences.append(
                f"At detectors that were left out, the estimate's {quantity} is worse than {name}: "
                f"an error of {ours * scale:.4g} against {best * scale:.4g} {unit}."
            )
    return sentences
