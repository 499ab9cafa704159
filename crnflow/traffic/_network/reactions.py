"""A network's traffic as reactions."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import sympy

from crnflow.model import Max, Min, Model, Reference, declaration, positive
from crnflow.traffic._network.cells import Cells
from crnflow.traffic._network.controls import window_names
from crnflow.traffic._network.signals import green_share
from crnflow.traffic._road.schemes import SCHEMES, Scheme, lesser, read_law

_TINY = 1e-12  # veh/m; keeps a share of an empty cell defined
_FULL_DROP = 0.2  # above the critical density, where all of a capacity drop has set in

_Amount = Callable[[str], sympy.Expr]  # of a class, by its key


@dataclass(frozen=True)
class VehicleClass:
    """Vehicles of one kind, which share the free space with the others.

    Parameters
    ----------
    share
        Of the demand at every origin.
    max_speed
        In m/s, where that is below the link's.
    size
        The room that one takes, in cars.
    """

    share: float
    max_speed: float | None = None
    size: float = 1.0

    def __post_init__(self) -> None:
        positive(self.share, "A class's share")
        positive(self.size, "A class's size")
        if self.max_speed is not None:
            positive(self.max_speed, "A class's max_speed")


def declare_traffic(
    model: Model, cells: Cells, scheme: Scheme, classes: Mapping[str, VehicleClass], step: float, capped: bool
) -> None:
    """The reactions of each class. A class's names end with its key, which is "" for the only one.

    With ``capped``, the scheme's own diagram may rise above a link's capacity.
    """
    for name, value in scheme.parameters.items():
        model.add_parameter(name, value)
    laws, (tails, heads) = _Laws(model, scheme, classes, step), declaration(model).compartments.ends
    entering = np.isin(tails, cells.queues)
    inner = (heads == tails + 1) & ~np.isin(tails, cells.last) & ~entering
    turns = np.c_[cells.sources, cells.targets, cells.pockets].tolist()
    for key, kind in classes.items():
        vehicle, sorted_, room = f"O{key}", f"W{key}", f"{kind.size} F"
        moves = f"{vehicle}[i] + {room}[j] -> {room}[i] + {vehicle}[j]"
        arrivals = kind.share * _at("demand") * (_at("profile") if "profile" in laws.declared else 1)
        reactions = {
            "move": (moves, laws.part(_present, key) * laws.flow(kind, capped), inner),
            "choose": (
                f"{vehicle}[j] -> {vehicle}[j] + {sorted_}[i] + {sorted_}[k]",
                _choosing(key) * _at("volume", "i") / _at("dt"), turns,
            ),
            "turn": (
                f"{vehicle}[i] + {sorted_}[i] + {sorted_}[k] + {room}[j] -> {room}[i] + {vehicle}[j]",
                laws.part(_waiting, key) * laws.turn(kind), turns,
            ),
            "arrive": (f"{room} -> {vehicle}", arrivals, cells.queues.tolist()),
            "enter": (moves, laws.part(_present, key) * laws.entry(), entering),
        }  # fmt: skip
        for name, (equation, law, where) in reactions.items():
            model.add_reaction(equation, law=law, where=where, name=name + key, max_step=step)


def _at(name: str, *indices: str) -> sympy.Expr:
    return Reference(name, indices).symbol


def _present(key: str) -> sympy.Expr:
    return _at(f"O{key}", "i")


def _choosing(key: str) -> sympy.Expr:
    """In a link's last cell (i), W counts the vehicles that have chosen an exit. The rest choose within the step."""
    return _at("fraction", "k") * (_present(key) - _at(f"W{key}", "i"))


def _waiting(key: str) -> sympy.Expr:
    """At a turn (k), W counts those that chose it."""
    return _at(f"W{key}", "k") + _choosing(key)


class _Laws:
    """Flows in cars' worth, from cell i to cell j."""

    def __init__(
        self, model: Model, scheme: Scheme, classes: Mapping[str, VehicleClass], step: float
    ) -> None:
        self.declared, self._scheme, self._classes, self._step = (
            declaration(model).parameters,
            scheme,
            classes,
            step,
        )

    def total(self, amount: _Amount) -> sympy.Expr:
        """The room that all classes take."""
        return sympy.Add(
            *(amount(key) * (1 if kind.size == 1 else kind.size) for key, kind in self._classes.items())
        )

    def part(self, amount: _Amount, key: str) -> sympy.Expr:
        """A class's vehicles in each car's worth of flow: classes share a flow by their numbers.

        Its slope is huge in an empty cell, so it must multiply a flow that is zero there, never enter a min.
        """
        if len(self._classes) == 1:
            return sympy.S.One if self._classes[key].size == 1 else sympy.Float(1 / self._classes[key].size)
        return amount(key) / (self.total(amount) + _TINY)

    def flow(self, kind: VehicleClass, capped: bool) -> sympy.Expr:
        """A link's first cell may have more room than its diagram knows of, so the diagram is that of the next."""
        jam, present = _at("jam_density", "j"), self.total(_present)
        if self._scheme not in (SCHEMES["ctm"], SCHEMES["ctm-smooth"]):  # which any density suits
            present = Min(present, jam)
        return self._limited(self._localised(self._scheme.law, kind, present, jam), capped)

    def turn(self, kind: VehicleClass) -> sympy.Expr:
        present, scheme = self.total(_present), self._scheme
        demand = self._limited(
            self._localised(scheme.demand or "", kind, present, _at("jam_density", "i")),
            not scheme.triangular,
        )
        if "metering" in self.declared:
            demand = lesser(scheme, demand, _at("metering", "i"))
        return self._green() * lesser(
            scheme, self.total(_waiting) / (present + _TINY) * demand, self._claim("k")
        )

    def entry(self) -> sympy.Expr:
        return lesser(self._scheme, self.total(_present) / self._step, self._claim("i"))

    def _claim(self, place: str) -> sympy.Expr:
        intake = _at("F", "j") * _at("volume", "j") / self._step
        if "extra_priority" not in self.declared:
            return _at("priority", place) * intake
        return _at("priority", place) * intake + _at("extra_priority", place) * Max(
            0, intake - _at("extra_beyond", place)
        )

    def _green(self) -> sympy.Expr:
        share = _at("green", "k") if "green" in self.declared else sympy.S.One
        names = itertools.takewhile(
            lambda pair: pair[0] in self.declared, map(window_names, itertools.count())
        )
        if windows := [(_at(start, "k"), _at(length, "k")) for start, length in names]:
            return share * green_share(_at("t"), _at("dt"), _at("cycle", "k"), windows)
        return share

    def _limited(self, flow: sympy.Expr, capped: bool) -> sympy.Expr:
        drops = "capacity_drop" in self.declared
        limits = [_at("capacity", "i")] * (capped or drops) + [_at("flow_limit", "i")] * (
            "flow_limit" in self.declared
        )
        if not limits:
            return flow
        limit = Min(*limits) if len(limits) > 1 else limits[0]
        if drops:
            excess = (self.total(_present) / _at("critical_density", "i") - 1) / _FULL_DROP
            limit *= 1 - _at("capacity_drop", "i") * Min(1, Max(0, excess))
        return lesser(self._scheme, flow, limit) if "flow_limit" in self.declared else Min(flow, limit)

    def _localised(self, text: str, kind: VehicleClass, present: sympy.Expr, jam: sympy.Expr) -> sympy.Expr:
        """A road's law in a network, where a parameter has a value in each cell."""

        def meaning(reference: Reference) -> sympy.Expr:
            name, place = reference.name, reference.indices[0] if reference.indices else "i"
            if name == "max_speed":
                limits = [_at("speed_limit", place)] * ("speed_limit" in self.declared) + [
                    *filter(None, [kind.max_speed])
                ]
                return Min(_at(name, place), *limits) if limits else _at(name, place)
            if name in ("O", "F") and place == "i":
                return present if name == "O" else jam - present
            if name == "O":
                return self.total(lambda key: _at(f"O{key}", place))
            return (
                jam
                if name == "jam_density"
                else _at(name, place)
                if name in ("capacity", "wave_speed")
                else reference.symbol
            )

        return read_law(text, self.declared, meaning)
