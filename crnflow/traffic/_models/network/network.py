"""A road graph's model, which users address by link."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow import Average, Model, Run, simulate
from crnflow._arrays import Floats
from crnflow.errors import ModelError
from crnflow.traffic._models.layout.links import Link
from crnflow.traffic._models.network import results
from crnflow.traffic._models.network.layout import NetworkLayout
from crnflow.traffic._models.network.restarts import warn_of_restart, with_current_names
from crnflow.traffic._models.routing.demand import demand_by_pair
from crnflow.traffic._models.routing.routes import Routes
from crnflow.traffic._models.routing.travel_times import travel_time

if TYPE_CHECKING:
    import pandas as pd


class Network(Model):
    """The model that ``network`` makes, with methods that speak of links.

    Attributes
    ----------
    roads
        The road graph. ``graph`` is that of the cells, queues and destinations.
    links
        The open links.
    time_step
        The longest stable Euler step, in seconds.
    short_links
        The links that were lengthened to one cell.
    unserved_trips
        Those that were left out, since no path leads there.
    """

    def __init__(
        self, model: Model, layout: NetworkLayout, by_turns: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(model)
        links = layout.links
        self.roads, self.links, self.time_step = links.graph, tuple(links.labels), layout.time_step
        self.short_links = tuple(links.labels[link] for link in layout.cells.stretched)
        self.unserved_trips = dict(layout.unserved_trips)
        self._layout, self._as_built, self._by_turns = layout, Model(model), by_turns

    def cells(self, link: Link) -> range:
        """The model's nodes that make up a link, from upstream."""
        return self._layout.cells.on_link(self._layout.links.number(link))

    def by_link(self, values: Mapping[Link, float]) -> Floats:
        """An array over the model's nodes, for an initial density or a parameter; 0 where not given."""
        array = np.zeros(self._layout.cells.count)
        for link, value in values.items():
            array[self.cells(link)] = value
        return array

    def simulate(
        self,
        times: ArrayLike,
        initial: Mapping[str, Any] | Run | None = None,
        *,
        dt: float | None = None,
        parameters: Mapping[Any, Any] | None = None,
        backend: str = "auto",
    ) -> Run:
        """Euler steps of ``time_step``, with what ``link_table`` needs recorded on the way.

        The arguments are as in ``crnflow.simulate``. If ``initial`` is a run that ends at ``times[0]``, this one goes on
        from it: vehicles keep their destinations, drivers their routes, and the tables count on.
        """
        record = [Average(self._layout.variants(name)[0]) for name in ("O", "move")]
        step = self.time_step if dt is None else dt
        return simulate(self, initial, times, "euler", step, parameters, backend, record=record)

    def link_table(self, run: Run, vehicle_class: str | None = None) -> "pd.DataFrame":
        """A row for each interval and link: density, flow, speed, queue length and travel time."""
        return results.link_table(self._layout, _single(run), vehicle_class)

    def totals(self, run: Run) -> "pd.DataFrame":
        """At each time: the vehicles waiting at origins, on the links and arrived, and the hours spent so far."""
        return results.totals(self._layout, _single(run))

    def trip_table(self, run: Run) -> "pd.DataFrame":
        """By destination: the vehicles that have ``departed`` and ``arrived`` by the end, and their ``vehicle_hours``."""
        return results.trip_table(self._layout, self._routes(), _single(run))

    def travel_time(self, run: Run, origin: Hashable, destination: Hashable, departure: ArrayLike) -> Any:
        """The seconds that a trip takes, waiting at the origin included, as a mean over the routes that its drivers take.

        ``departure`` is a time or an array of them. A trip that the run does not see to its end gives NaN.
        """
        routes, layout = self._routes(), self._layout
        pair = origin, destination
        return travel_time(
            routes, layout.commodities, layout.links.speed, layout.variants, _single(run), pair, departure
        )

    def resolve_inputs(self, initial: Any, times: Floats, parameters: Any) -> tuple[Any, Any]:
        """With trips, ``demand`` may go by cell too. A run that goes on from another takes over its hours."""
        layout = self._layout
        if not isinstance(parameters, Mapping | None):
            return initial, parameters  # which the run refuses
        if parameters and layout.routes and "demand" in parameters:
            demand = demand_by_pair(layout.routes, layout.commodities, parameters["demand"])
            parameters = {**parameters, "demand": demand}
        if isinstance(initial, Mapping):
            warn_of_restart(layout, initial, times[0])
        elif initial is not None:
            earlier = initial if isinstance(initial, Run) and self._is_own(initial) else None
            parameters = results.hours_so_far(layout, earlier) | dict(parameters or {})
            if earlier:
                initial = with_current_names(earlier)
        return initial, parameters

    def to_dict(self) -> dict[str, Any]:
        """All that makes it, as ``io.save`` stores it."""
        state: dict[str, Any] = {"model": Model(self), "layout": self._layout}
        if self._turning_options is not None:
            state["by_turns"] = self._turning_options
        return state

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Network":
        """The network of ``to_dict``."""
        return Network(state["model"], state["layout"], state.get("by_turns"))

    @property
    def _is_edited(self) -> bool:
        return not self.matches(self._as_built)

    @property
    def _turning_options(self) -> Mapping[str, Any] | None:
        """If trips came without ``routing``, the options of ``network`` for the same one with fixed turns."""
        return None if self._is_edited else self._by_turns

    def _is_own(self, run: Run) -> bool:
        """Whether it is a single run on these compartments."""
        return run.runs is None and len(run.nodes) == self._layout.cells.count

    def _routes(self) -> Routes:
        if self._layout.routes is None:
            raise ModelError(
                "These vehicles have no destinations. Make the network with trips=, and routing='shortest' or 'adaptive'."
            )
        return self._layout.routes


def _single(run: Run) -> Run:
    if not isinstance(run, Run):
        raise ModelError(
            f"This needs a Run, not a {type(run).__name__}. Of a sweep, pass one case, such as runs[0]."
        )
    return run
