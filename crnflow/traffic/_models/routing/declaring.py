"""Short ways to declare what lives in the ledger."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import sympy

from crnflow._arrays import Ints
from crnflow.model import (
    Input,
    Model,
    Parser,
    Sites,
    TimeSeries,
    Total,
    Varying,
    declaration,
    read_expression,
    references,
    with_confined,
    with_gather,
)

DESTINATION = ("destination",)


class _Unchecked(Parser):
    """For a part of a law, whose names are checked once the whole is declared."""

    def is_declared(self, name: str) -> bool:
        return False


class Declarer:
    """In a law, ``{d}`` runs along the destinations."""

    def __init__(self, model: Model, step: float) -> None:
        self._model, self.step = model, step
        self._has_classes = "O" in declaration(model).over

    def has(self, name: str) -> bool:
        return declaration(self._model).declares(name)

    def species(
        self, name: str, nodes: Ints, initial: Any = 0.0, over: Sequence[str] = (), signed: bool = False
    ) -> None:
        self._model._extend(signed={name: None} if signed else {})
        self._model._declared = with_confined(declaration(self._model), "species", name, nodes, initial, over)

    def parameter(self, name: str, nodes: Ints, value: Any, over: Sequence[str] = ()) -> None:
        self._model._declared = with_confined(
            declaration(self._model), "parameters", name, nodes, value, over
        )

    def gather(
        self,
        name: str,
        term: Any,
        where: Sites,
        nodes: Ints | None = None,
        how: Literal["sum", "min"] = "sum",
    ) -> None:
        """At each site's last index."""
        self._model._declared = with_gather(declaration(self._model), name, how, term, where, nodes)

    def reaction(self, name: str, equation: str, law: Any, where: Sites) -> None:
        self._model.add_reaction(equation, law=law, where=where, name=name, max_step=self.step)

    def vehicles(self, species: str, index: str) -> str:
        """Their number in a compartment, over all classes."""
        density = f"sum({species}{{c}}[{index}], c)" if self._has_classes else f"{species}[{index}]"
        return f"({density} * volume[{index}])"

    def flow(self, reaction: str) -> sympy.Expr:
        """A reaction's rate over all classes, with the built-in names as a law spells them."""
        rate = declaration(self._model).reactions[reaction].rate
        rate = rate.xreplace(
            {each.symbol: each._replace(name=each.name.strip("<>")).symbol for each in references(rate)}
        )
        return Total.of(rate, "c") if self._has_classes else rate

    @staticmethod
    def read(text: str) -> sympy.Expr:
        return read_expression(text, lambda reference: reference.symbol, _Unchecked)

    def sites_of(self, reaction: str) -> Ints:
        return declaration(self._model).reactions[reaction].sites.nodes


def keyed_input(values: Mapping[Any, float | TimeSeries], places: Ints, shape: tuple[int, ...]) -> Input:
    """Values that keep their own keys, each at one flat place of a table, which is zero elsewhere."""
    numbers: list[float] = []
    firsts, shapes, by_clock = [], dict[Hashable, tuple[int, ...]](), dict[tuple[bytes, bool], list[int]]()
    for (key, value), place in zip(values.items(), places.tolist(), strict=True):
        firsts.append(len(numbers))
        if isinstance(value, TimeSeries):
            by_clock.setdefault((value.times.tobytes(), value.interpolation == "step"), []).append(place)
        shapes[key] = value.values.shape if isinstance(value, TimeSeries) else ()
        numbers += value.values.tolist() if isinstance(value, TimeSeries) else [value]
    positions = np.full(int(np.prod(shape)), len(numbers))
    positions[places] = firsts
    varying = tuple(
        Varying(np.array(at), np.frombuffer(times), stepwise, 1) for (times, stepwise), at in by_clock.items()
    )
    return Input("nodes", np.array([*numbers, 0.0]), positions, shapes, varying, shape[1:])
