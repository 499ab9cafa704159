"""A network's traffic as reactions."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import sympy

from crnflow._arrays import positive
from crnflow.model import Axis, Max, Min, Model, Reference, Sites, Total, declaration
from crnflow.traffic._models.layout.cells import Cells
from crnflow.traffic._models.layout.signals import green_share
from crnflow.traffic._models.network.controls import NO_LIMIT, window_names
from crnflow.traffic._models.schemes import SCHEMES, Scheme, lesser, read_law

_TINY = 1e-12  # veh/m; keeps a share of an empty cell defined
_FULL_DROP = 0.2  # above the critical density, where all of a capacity drop has set in

_Labels = tuple[str, ...]  # a class's index, or none
_Amount = Callable[[_Labels], sympy.Expr]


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


def declare_vehicles(model: Model, classes: Mapping[str, VehicleClass]) -> None:
    """Classes, by their keys, are the labels of an axis. Without any, the only key is ""."""
    if "" in classes:
        model.add_species("O", "W")
        model.add_free_space("F", "jam_density", ["O"])
        return
    model._extend(axes={"vehicle_class": Axis("vehicle_class", [key[1:] for key in classes], warns=False)})
    model.add_species("O", "W", over="vehicle_class")
    for name, field in (("class_share", "share"), ("class_speed", "max_speed"), ("class_size", "size")):
        model.add_parameter(
            name, [getattr(each, field) or NO_LIMIT for each in classes.values()], over="vehicle_class"
        )
    model.add_free_space("F", "jam_density", {"O": "class_size"})
    for name in "OW":
        model._name_variants(name)


def declare_traffic(model: Model, cells: Cells, scheme: Scheme, step: float, capped: bool) -> None:
    """With ``capped``, the scheme's own diagram may rise above a link's capacity."""
    for name, value in scheme.parameters.items():
        model.add_parameter(name, value)
    laws, (tails, heads) = _Laws(model, scheme, step), declaration(model).compartments.ends
    entering = np.isin(tails, cells.queues)
    inner = (heads == tails + 1) & ~np.isin(tails, cells.last) & ~entering
    turns, own = Sites(np.array([cells.sources, cells.targets, cells.pockets])), laws.own
    vehicle, sorted_ = (str(Reference(name, (), own)) for name in "OW")
    moves = f"{vehicle}[i] + F[j] -> F[i] + {vehicle}[j]"
    arrivals = _at("inflow" if "inflow" in declaration(model).reductions else "demand")
    arrivals *= (_at("profile") if "profile" in laws.declared else 1) * (
        _of("class_share", own) if own else 1
    )
    reactions = {
        "move": (moves, laws.part(_present) * laws.flow(capped), inner),
        "choose": (
            f"{vehicle}[j] -> {vehicle}[j] + {sorted_}[i] + {sorted_}[k]",
            _choosing(own) * _at("volume", "i") / _at("dt"), turns,
        ),
        "turn": (
            f"{vehicle}[i] + {sorted_}[i] + {sorted_}[k] + F[j] -> F[i] + {vehicle}[j]",
            laws.part(_waiting) * laws.turn(), turns,
        ),
        "arrive": (f"F -> {vehicle}", arrivals, Sites(cells.queues[None])),
        "enter": (moves, laws.part(_present) * laws.entry(), entering),
    }  # fmt: skip
    for name, (equation, law, where) in reactions.items():
        model.add_reaction(equation, law=law, where=where, name=name, max_step=step)
        if own:
            model._name_variants(name)


def _at(name: str, *indices: str) -> sympy.Expr:
    return Reference(name, indices).symbol


def _of(name: str, labels: _Labels, *indices: str) -> sympy.Expr:
    return Reference(name, indices, labels).symbol


def _present(labels: _Labels) -> sympy.Expr:
    return _of("O", labels, "i")


def _choosing(labels: _Labels) -> sympy.Expr:
    """In a link's last cell (i), W counts the vehicles that have chosen an exit. The rest choose within the step."""
    return _at("fraction", "k") * (_present(labels) - _of("W", labels, "i"))


def _waiting(labels: _Labels) -> sympy.Expr:
    """At a turn (k), W counts those that chose it."""
    return _of("W", labels, "k") + _choosing(labels)


class _Laws:
    """Flows in cars' worth, from cell i to cell j."""

    def __init__(self, model: Model, scheme: Scheme, step: float) -> None:
        self.declared, self._scheme, self._step = declaration(model).parameters, scheme, step
        #: The labels of the class that a reaction moves.
        self.own: _Labels = ("c",) if "O" in declaration(model).over else ()

    def total(self, amount: _Amount) -> sympy.Expr:
        """The room that all classes take."""
        return Total.of(_of("class_size", ("b",)) * amount(("b",)), "b") if self.own else amount(())

    def part(self, amount: _Amount) -> sympy.Expr:
        """A class's vehicles in each car's worth of flow: classes share a flow by their numbers.

        Its slope is huge in an empty cell, so it must multiply a flow that is zero there, never enter a min.
        """
        return amount(self.own) / (self.total(amount) + _TINY) if self.own else sympy.S.One

    def flow(self, capped: bool) -> sympy.Expr:
        """A link's first cell may have more room than its diagram knows of, so the diagram is that of the next."""
        jam, present = _at("jam_density", "j"), self.total(_present)
        if self._scheme not in (SCHEMES["ctm"], SCHEMES["ctm-smooth"]):  # which any density suits
            present = Min(present, jam)
        return self._limited(self._localised(self._scheme.law, present, jam), capped)

    def turn(self) -> sympy.Expr:
        present, scheme = self.total(_present), self._scheme
        demand = self._limited(
            self._localised(scheme.demand or "", present, _at("jam_density", "i")),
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

    def _localised(self, text: str, present: sympy.Expr, jam: sympy.Expr) -> sympy.Expr:
        """A road's law in a network, where a parameter has a value in each cell."""

        def meaning(reference: Reference) -> sympy.Expr:
            name, place = reference.name, reference.indices[0] if reference.indices else "i"
            if name == "max_speed":
                limits = [_at("speed_limit", place)] * ("speed_limit" in self.declared) + [
                    _of("class_speed", self.own)
                ] * bool(self.own)
                return Min(_at(name, place), *limits) if limits else _at(name, place)
            if name in ("O", "F") and place == "i":
                return present if name == "O" else jam - present
            if name == "O":
                return self.total(lambda labels: _of("O", labels, place))
            return (
                jam
                if name == "jam_density"
                else _at(name, place)
                if name in ("capacity", "wave_speed")
                else reference.symbol
            )

        return read_law(text, self.declared, meaning)
