"""A fitted freeway, and the changes that can be tried on it."""

import dataclasses
import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from crnflow import Average, Model, Run, TimeSeries
from crnflow._arrays import Floats, Ints, positive, whole
from crnflow._units import KM_H_PER_M_S, METRES_PER_KM, SECONDS_PER_HOUR
from crnflow.errors import ModelError
from crnflow.traffic._data.field import Field
from crnflow.traffic._models.corridor import changes, measures
from crnflow.traffic._models.corridor.building import corridor_layout, corridor_model
from crnflow.traffic._models.corridor.changes import Span
from crnflow.traffic._models.corridor.parameters import CorridorParameters
from crnflow.traffic._models.network.network import Network
from crnflow.traffic._models.network.results import EMPTY

if TYPE_CHECKING:
    import pandas as pd

_LEAST_RAMP = 60 / SECONDS_PER_HOUR  # veh/s; less that joins is the counts' own error


class Corridor(Network):
    """The network that ``fit_corridor`` makes: a chain of links with a ramp wherever two meet.

    Its time 0 is the record's start, and positions are the detectors' metres. Each change gives a new corridor, and
    takes a stretch ``between`` two positions and a time ``during`` two moments, by default the whole record.

    Attributes
    ----------
    detectors
        The readings that it was fitted to, without the faulty ones.
    times
        The bounds of their intervals, for ``simulate``.
    incidents, warnings, changes
        The incidents that were found, what the fit warned of, and each change in words.
    """

    def __init__(self, parameters: CorridorParameters, edited: Model | None = None) -> None:
        layout = corridor_layout(parameters)
        super().__init__(corridor_model(parameters, layout) if edited is None else edited, layout)
        self._parameters, self._came_edited = parameters, edited is not None
        self.detectors, self.times, self.incidents = (
            parameters.detectors,
            parameters.times,
            parameters.incidents,
        )
        self.warnings, self.changes = parameters.warnings, parameters.changes

    def totals(self, run: Run) -> "pd.DataFrame":
        """As for any network, with those who left by a ramp among the arrived."""
        table = super().totals(run)
        return table.assign(arrived=table.arrived + run.amount("exited").sum(axis=1))

    def readings(self, run: Run | None = None) -> Field:
        """What the stations would read in a run, by default the model's own. Its times are the record's."""
        stations = self.detectors.positions
        return self._field(run, self._parameters.sections.cell_at(stations), stations)

    def field(self, run: Run | None = None) -> Field:
        """The same in every cell."""
        return self._field(run, self._layout.cells.movers, self._parameters.sections.centres[:-1])

    def acceptance(self) -> dict[str, float]:
        """The speed error in km/h, the share of hourly counts with GEH under 5, and that of travel times within 15%."""
        return measures.acceptance(self.detectors, self.readings())

    def road_table(self) -> "pd.DataFrame":
        """A row for each cell. Where ``capacity_shown`` is false no queue started, so the data give only a lower bound."""
        import pandas as pd

        parameters, values = self._parameters, self._parameters.values
        columns = {
            "position_m": parameters.sections.centres,
            "lanes": parameters.lanes,
            "free_speed_km_h": KM_H_PER_M_S * values["max_speed"],
            "capacity_veh_h": SECONDS_PER_HOUR * values["capacity"],
            "capacity_shown": parameters.capacity_shown,
            "capacity_drop": values["capacity_drop"],
            "wave_speed_km_h": KM_H_PER_M_S * values["wave_speed"],
            "jam_density_veh_km": METRES_PER_KM * values["jam_density"],
        }
        return pd.DataFrame(columns).iloc[:-1]

    def measures(self, run: Run | None = None) -> dict[str, float]:
        """The delay and the waiting on ramps in vehicle hours, and the mean and the longest minutes from end to end.

        Delay is the time lost against the free speed, and includes the waiting. All are over the run's own times.
        """
        run = self.simulate(self.times) if run is None else run
        delays = measures.delays(self._layout, self._parameters.values["max_speed"], run)
        return delays | measures.travel_times(self.field(run))

    def close_lanes(self, between: Span, during: Span | None = None, lanes: int = 1) -> "Corridor":
        """With fewer lanes. Those that stay open carry no more than the road's busiest lane did."""
        return Corridor(changes.with_lanes(self._changeable(), between, during, -whole(lanes, "lanes")))

    def add_lanes(self, between: Span, during: Span | None = None, lanes: int = 1) -> "Corridor":
        """With more lanes."""
        return Corridor(changes.with_lanes(self._changeable(), between, during, whole(lanes, "lanes")))

    def without_incidents(self) -> "Corridor":
        """As on a day with the same demand and none of the incidents that were found."""
        return Corridor(changes.without_incidents(self._changeable()))

    def scale_demand(self, factor: float) -> "Corridor":
        """With all inflows multiplied."""
        return Corridor(changes.with_scaled_demand(self._changeable(), factor))

    def limit_speed(
        self, speed: float, between: Span | None = None, during: Span | None = None
    ) -> "Corridor":
        """With a speed limit in m/s."""
        return Corridor(changes.with_speed_limit(self._changeable(), speed, between, during))

    def meter(self, position: float, rate: float | TimeSeries, during: Span | None = None) -> "Corridor":
        """With at most ``rate`` veh/s joining from the on-ramp nearest to a position."""
        return Corridor(changes.with_meter(self._changeable(), self._nearest_ramp(position), rate, during))

    def optimize_metering(
        self,
        positions: list[float] | None = None,
        least: float = 240 / SECONDS_PER_HOUR,
        iterations: int = 60,
    ) -> "Corridor":
        """With a rate for each quarter of an hour at these on-ramps, by default all, for the least time spent."""
        # Late, so that running a corridor does not wait for SciPy's optimisers.
        from crnflow.traffic._models.corridor.metering import with_best_meters

        parameters = self._changeable()
        links = (
            [*dict.fromkeys(map(self._nearest_ramp, positions))] if positions else self._on_ramps().tolist()
        )
        return Corridor(
            with_best_meters(parameters, self, links, positive(least, "The least rate"), iterations)
        )

    def to_dict(self) -> dict[str, Any]:
        """All that makes it, as ``io.save`` stores it. The model is among that only if a user has declared more on it."""
        state = {
            field.name: getattr(self._parameters, field.name)
            for field in dataclasses.fields(self._parameters)
        }
        if self._is_edited:
            state["model"] = Model(self)
        return state

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Corridor":
        """The corridor of ``to_dict``."""
        fields = {name: value for name, value in state.items() if name != "model"}
        return Corridor(CorridorParameters(**fields), state.get("model"))

    def __repr__(self) -> str:
        return "\n  ".join([self._title(), *self.changes])

    def _repr_html_(self) -> str:
        rows = [("th", self._title()), *(("td", words) for words in self.changes or ["As fitted"])]
        lines = [
            f'<tr><{tag} style="text-align: left">{html.escape(text)}</{tag}></tr>' for tag, text in rows
        ]
        return f"<table>{''.join(lines)}</table>"

    def _title(self) -> str:
        first, last = map(self.detectors.chainage.text, self.detectors.positions[[0, -1]])
        return f"Corridor from {first} to {last}: {len(self.links)} links, {self.times[-1] / SECONDS_PER_HOUR:.3g} h"

    @property
    def _is_edited(self) -> bool:
        return self._came_edited or super()._is_edited

    def _changeable(self) -> CorridorParameters:
        if self._is_edited:
            raise ModelError(
                "A change would lose what you declared on this corridor. Change it first, and then declare."
            )
        return self._parameters

    def _on_ramps(self) -> Ints:
        """The links at whose start traffic joins."""
        joining = self.simulate(self.times[[0, -1]])[Average("arrive")][0]
        return 1 + np.flatnonzero(joining[1:] > _LEAST_RAMP)

    def _nearest_ramp(self, position: float) -> int:
        ramps, borders = self._on_ramps(), self._parameters.sections.borders
        if not (len(ramps) and borders[0] <= position <= borders[-1]):
            place, *known = map(self.detectors.chainage.text, [position, *borders[ramps].round(-1)])
            raise ModelError(
                f"There is no on-ramp near {place}. Traffic joins at {', '.join(known) or 'no place'}."
            )
        return int(ramps[np.abs(borders[ramps] - position).argmin()])

    def _field(self, run: Run | None, cells: Ints, positions: Floats) -> Field:
        run = self.simulate(self.times) if run is None else run
        density, flow = (np.maximum(run[Average(name)][:, cells], 0) for name in ("O", "move"))
        free_speed = self._parameters.values["max_speed"][cells]
        speed = np.where(density > EMPTY, flow / np.maximum(density, EMPTY), free_speed)
        return Field(run.times[:-1] + self.detectors.times[0], positions, density, flow, speed)
