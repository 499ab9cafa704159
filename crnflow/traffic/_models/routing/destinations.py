"""Vehicles by destination, as reactions between the ledger's accounts.

They give the cells their turning fractions and the queues their inflow, and move on as the cells' flows do.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from crnflow._arrays import positive
from crnflow.errors import ModelError, choose
from crnflow.model import Axis, Model
from crnflow.traffic._models.layout.cells import Cells
from crnflow.traffic._models.layout.flows import EXIT
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.layout.turns import TO_BAY
from crnflow.traffic._models.routing import choice, delays
from crnflow.traffic._models.routing.declaring import DESTINATION, Declarer, keyed_input
from crnflow.traffic._models.routing.ledger import Ledger, sites
from crnflow.traffic._models.routing.trips import Trips

ROUTINGS = ("shortest", "adaptive", "turns")
SHARPNESS = 50.0

_NOBODY = 1e-9  # vehicles; keeps the shares of an empty part defined
_LEAST_CLAIM = (
    0.02  # as a turning fraction, so that those who wait for a turn which nobody else takes get through
)


@dataclass(frozen=True)
class Drivers:
    """How they choose, as in ``network``."""

    routing: str
    tolls: Any = field(default_factory=dict)
    sharpness: float = SHARPNESS
    fixed_share: float = 0.0

    def __post_init__(self) -> None:
        choose("routing", self.routing, dict.fromkeys(ROUTINGS))
        positive(self.sharpness, "The sharpness")
        if not (isinstance(self.fixed_share, int | float) and 0 <= self.fixed_share <= 1):
            raise ModelError(f"fixed_share must be from 0 to 1, not {self.fixed_share!r:.60}.")
        if self.tolls and not self.adapt:
            raise ModelError("Tolls steer only drivers who adapt. Pass trips= and routing='adaptive'.")

    @property
    def adapt(self) -> bool:
        return self.routing == "adaptive"

    @property
    def kinds(self) -> dict[str, tuple[float, str]]:
        """By their species: their share of the trips, and the share of them at a fork (i) that takes a branch (j)."""
        fixed = self.fixed_share if self.adapt else 1.0
        found = {"fixed": (fixed, "quickest{d}[j]"), "adapting": (1 - fixed, choice.SHARE)}
        return {name: kind for name, kind in found.items() if kind[0]}


class Destinations:
    """Made before the cells, whose turns it decides, and then declared around the traffic's own reactions."""

    def __init__(self, links: Links, trips: Trips, drivers: Drivers) -> None:
        self.links, self.trips, self.drivers, self.forks = links, trips, drivers, trips.forks
        self.times_to = self.forks.times_to(np.array([*self.forks.ends.values()]))
        leads_on = np.isfinite(self.times_to.min(axis=1))[self.forks.heads]
        quickest = self.forks.quickest(self.times_to)
        kept = leads_on if drivers.adapt else trips.used
        trips.open_all(kept)
        self.quickest = quickest[kept]

    def place(self, cells: Cells) -> None:
        self.ledger = Ledger(cells, self.forks)
        self._origins_choose = bool((self.ledger.is_chosen & self.forks.from_origin).any())

    def declare_choices(self, model: Model, step: float) -> None:
        """What the traffic's reactions read: ``fraction``, ``priority`` and ``inflow``."""
        declare, ledger, (starts, ends) = Declarer(model, step), self.ledger, self.trips.places()
        model._extend(axes={DESTINATION[0]: Axis(DESTINATION[0], list(self.forks.ends), warns=False)})
        forks, width = self.forks, len(self.forks.ends)
        # Where an origin has a choice, all forks share one loop, and so all have a demand.
        rows = np.unique(np.r_[starts, forks.tails[forks.from_origin | self._origins_choose]])
        demand = keyed_input(self.trips.rates, rows.searchsorted(starts) * width + ends, (len(rows), width))
        declare.parameter("demand", ledger.forks[rows], demand, DESTINATION)
        for name in self.drivers.kinds:
            declare.species(name, ledger.accounts, over=DESTINATION)
        declare.species("departed", ledger.gate, over=DESTINATION)
        if "fixed" in self.drivers.kinds:
            declare.parameter("quickest", ledger.branches, self.quickest, DESTINATION)
        if self.drivers.adapt:
            model.add_parameter("sharpness", self.drivers.sharpness)
            delays.declare_costs(declare, ledger, self.links, self.drivers.tolls)
            choice.declare_choice(declare, ledger, self.times_to, self.quickest)
        self._count_accounts(declare)
        self._declare_fractions(declare)
        self._declare_priorities(declare)
        self._declare_inflow(declare)

    def declare_moves(self, model: Model, step: float) -> None:
        declare, ledger, cells = Declarer(model, step), self.ledger, self.ledger.cells
        demand = "demand{d}[i] * profile" if declare.has("profile") else "demand{d}[i]"
        moves, entries = declare.sites_of("move"), declare.sites_of("enter")
        moves = moves[:, ledger.of_cells[moves[0]] != ledger.of_cells[moves[1]]]
        queues = ledger.of_queues[entries[0] - cells.road_count]
        declare.gather(
            "moved", declare.flow("move"), sites(*moves, ledger.of_cells[moves[0]]), ledger.accounts
        )
        declare.gather("entered", declare.flow("enter"), sites(*entries, queues), ledger.accounts)
        declare.gather(
            "chosen", f"{_undecided(declare)} / dt", sites(cells.last, ledger.lasts), ledger.accounts
        )
        # Only rounding in an empty part passes these limits, which lie a little outside so as to be no corner.
        leaving = "min(max((moved + entered + chosen) / present, -1e-9), 1.000001 / dt)"
        declare.gather("leaving", leaving, sites(ledger.accounts))
        onward = sites(np.r_[ledger.of_cells[moves[0]], queues], ledger.of_cells[np.r_[moves[1], entries[1]]])
        forks, chosen = self.forks, ledger.is_chosen
        ending, taking = (
            sites(ledger.lasts, ledger.forks[forks.after]),
            ledger.choices(chosen, ledger.targets[chosen]),
        )
        passed, lone = (
            np.unique(np.r_[ending.nodes[1], taking.nodes[0]]),
            sites(ledger.forks[forks.tails[~chosen]], ledger.targets[~chosen]),
        )
        for name, (part, share) in self.drivers.kinds.items():
            declare.gather(f"{name}_at_fork", f"leaving[i] * {name}{{d}}[i]", ending, passed)
            declare.reaction(
                f"{name}_leave", f"{name}{{d}} -> 0", f"leaving * {name}{{d}}", sites(ledger.accounts)
            )
            declare.reaction(f"{name}_go_on", f"0 -> {name}{{d}}[j]", f"leaving[i] * {name}{{d}}[i]", onward)
            declare.reaction(f"{name}_start", f"0 -> {name}{{d}}[j]", f"{part} * {demand}", lone)
            deciding = f"{name}_at_fork{{d}}[i]" + f" + {part} * {demand}" * self._origins_choose
            declare.reaction(f"{name}_take", f"0 -> {name}{{d}}[l]", f"({deciding}) * {share}", taking)
        origins = ledger.forks[np.unique(forks.tails[forks.from_origin])]
        declare.reaction("depart", "0 -> departed{d}[j]", demand, sites(origins, ledger.gate))
        if self.drivers.adapt:
            declare.reaction("adapt", "0 -> habit{d}[j]", choice.habit_law(), taking)
            delays.declare_timers(declare, ledger)
        if len(cells.bays):
            self._declare_bay_moves(declare)

    def _declare_inflow(self, declare: Declarer) -> None:
        ledger, forks, every = self.ledger, self.forks, self.ledger.cells.queues
        queues, lone = every[ledger.queue_of[forks.links]], ~ledger.is_chosen
        declare.gather(
            "lone_inflow", "sum(demand{d}[i], d)", sites(ledger.forks[forks.tails[lone]], queues[lone]), every
        )
        shares = " + ".join(f"{part} * {share}" for part, share in self.drivers.kinds.values())
        choosing = forks.from_origin & ~lone
        declare.gather(
            "chosen_inflow",
            f"sum(demand{{d}}[i] * ({shares}), d)",
            ledger.choices(choosing, queues[choosing]),
            every,
        )
        declare.gather("inflow", "lone_inflow + chosen_inflow", sites(every))

    def _count_accounts(self, declare: Declarer) -> None:
        """``present`` is how many vehicles belong to each account."""
        ledger, cells = self.ledger, self.ledger.cells
        turns, road = cells.turns, np.arange(len(ledger.of_cells))
        held = sites(np.r_[road, cells.queues], np.r_[ledger.of_cells, ledger.of_queues])
        declare.gather("in_cells", declare.vehicles("O", "i"), held, ledger.accounts)
        declare.gather(
            "gone_on", declare.vehicles("W", "i"), sites(cells.last, ledger.lasts), ledger.accounts
        )
        inside = turns.after >= 0
        coming = declare.vehicles("W", "i")
        if len(cells.bays):
            declare.species("in_bay", cells.pockets)
            coming += " + in_bay[i] * volume[i]"
        declare.gather(
            "coming",
            coming,
            sites(cells.pockets[inside], ledger.firsts[turns.after[inside]]),
            ledger.accounts,
        )
        declare.gather("present", f"max(in_cells - gone_on + coming, {_NOBODY})", sites(ledger.accounts))

    def _declare_fractions(self, declare: Declarer) -> None:
        """Vehicles that were on the road at the start have no destination, and turn as the usual traffic does."""
        ledger, cells, (own, branch) = self.ledger, self.ledger.cells, self.ledger.turn_branches()
        turns, pockets = cells.turns, cells.pockets
        bound = " + ".join(f"{name}{{d}}[k] * {share}" for name, (_, share) in self.drivers.kinds.items())
        where = sites(
            ledger.forks[self.forks.tails[branch]],
            ledger.branches[branch],
            ledger.lasts[turns.before[own]],
            pockets[own],
        )
        declare.gather("bound", f"sum({bound}, d)", where, pockets)
        declare.gather("booked", "bound[i]", sites(pockets, ledger.lasts[turns.before]), ledger.lasts)
        declare.parameter("usual_share", pockets, turns.of_links(turns.fractions))
        everyone = "max(present[i], booked[i])"
        of_link = f"(bound[j] + usual_share[j] * ({everyone} - booked[i])) / {everyone}"
        if not len(cells.bays):
            declare.gather("fraction", of_link, sites(ledger.lasts[turns.before], pockets))
            return
        final = np.flatnonzero(turns.after != TO_BAY)
        first = np.where(
            turns.from_bay, np.flatnonzero(turns.after == TO_BAY)[turns.bay], np.arange(len(turns))
        )
        declare.gather("link_share", of_link, sites(ledger.lasts[turns.before[final]], pockets[final]))
        declare.gather("first_share", "link_share[i]", sites(pockets[final], pockets[first[final]]), pockets)
        leaving = sites(cells.sources[turns.from_bay], pockets[turns.from_bay])
        declare.gather("bay_booked", "in_bay[i] * volume[i]", sites(*leaving.nodes[::-1]))
        declare.gather(
            "bay_present",
            f"max(bay_booked[i], {_undecided(declare)}, {_NOBODY})",
            sites(cells.bays, cells.bays),
        )
        of_bay = (
            "(in_bay[j] * volume[j] + usual_fraction[j] * (bay_present[i] - bay_booked[i])) / bay_present[i]"
        )
        declare.gather("second_share", of_bay, leaving, pockets)
        declare.gather("fraction", "first_share + second_share", sites(pockets))

    def _declare_bay_moves(self, declare: Declarer) -> None:
        """``in_bay`` counts by turn those who have chosen a bay, so that they leave it as they had meant to."""
        cells = self.ledger.cells
        own = cells.turns.from_bay
        joining = sites(cells.last[cells.turns.before[own]], cells.pockets[own])
        declare.reaction("join_bay", "0 -> in_bay[j]", f"link_share[j] * {_undecided(declare)} / dt", joining)
        leaving = f"in_bay[j] * volume[j] * {_undecided(declare)} / bay_present[i] / dt"
        declare.reaction(
            "leave_bay", "in_bay[j] -> 0", leaving, sites(cells.sources[own], cells.pockets[own])
        )

    def _declare_priorities(self, declare: Declarer) -> None:
        """Each approach's share of the next cell follows its turning fraction."""
        cells = self.ledger.cells
        claimants = np.r_[cells.queues, cells.pockets]
        # A turn out of the network has no rival, so it claims from itself.
        claimed = np.r_[
            cells.first[cells.entries], np.where(cells.turns.after == EXIT, cells.pockets, cells.targets)
        ]
        declare.gather(
            "steadiness", f"1 - follows_fraction * (1 - max(fraction, {_LEAST_CLAIM}))", sites(cells.pockets)
        )
        declare.gather("turning_claim", "usual_priority * (steadiness - 1)", sites(cells.pockets), claimants)
        declare.gather("all_claims", "usual_priority[i] + turning_claim[i]", sites(claimants, claimed))
        declare.gather(
            "priority", "(usual_priority[j] + turning_claim[j]) / all_claims[i]", sites(claimed, claimants)
        )


def _undecided(declare: Declarer) -> str:
    """The vehicles in a last cell or a bay (i) that choose their turn in this step."""
    return f"({declare.vehicles('O', 'i')} - {declare.vehicles('W', 'i')})"
