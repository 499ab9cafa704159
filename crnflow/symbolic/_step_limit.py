"""The largest Euler step that keeps the state within its bounds: for transport, the CFL condition.

If a species x falls no faster than L x in any admissible state, an Euler step with dt L ≤ 1 keeps it from going below
zero. So does a step of SSPRK3, which blends Euler steps (Gottlieb, Shu and Tadmor, SIAM Review 43, 2001).
"""

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import sympy

from crnflow._arrays import Floats, summed_at
from crnflow.errors import ModelError
from crnflow.model import (
    IDENTITIES,
    STEP,
    TIME,
    UFUNCS,
    Declaration,
    Input,
    Reaction,
    Reference,
    Total,
    free_indices,
    references,
)
from crnflow.symbolic._intervals import Interval, enclose
from crnflow.symbolic._losses import Loss, losses

_Found = TypeVar("_Found")
_FIRST = slice(1)  # of values that are the same at all sites


@dataclass(frozen=True)
class StepLimit:
    """For many cases, ``largest`` and ``proven`` may have an entry for each."""

    largest: Any  # a longer step can leave the bounds; infinite where nothing is known
    cause: str  # of the least
    proven: Any  # whether no step up to `largest` can leave them


class StepLimiter:
    """Bounds each reaction's losses over all admissible states, by interval arithmetic.

    What follows from the model's own parameters alone is kept in ``memory``, for its other runs. For many cases,
    the inputs that differ have a row for each.
    """

    def __init__(
        self, declared: Declaration, inputs: Mapping[Any, Input], times: Floats, memory: dict[str, Any]
    ) -> None:
        self._declared, self._inputs, self._memory = declared, inputs, memory
        self._times = times
        self._clock = {TIME: (times[0], times[-1]), STEP: (np.float64(0), np.float64(np.inf))}
        self._extremes: dict[str, tuple[Floats, Floats]] = {}

    def check_rate_constants(self) -> None:
        """Refuse a mass-action constant that is negative at some site."""
        parameters = self._declared.parameters
        changed = tuple(name for name, own in parameters.items() if self._inputs[name] is not own)
        if (key := f"signs with {changed}") not in self._memory:
            own = StepLimiter(self._declared, {**self._inputs, **parameters}, self._times, {})
            self._memory[key] = own.keeps_signs(changed)
        if self._memory[key] and all(self._inputs[name].numbers.min(initial=0) >= 0 for name in changed):
            return
        self._remembered("constants", self._check_rate_constants)

    def keeps_signs(self, names: Iterable[Any]) -> bool:
        """Whether no rate constant can be negative, whatever values of at least zero some inputs take."""
        limiter = StepLimiter(self._declared, self._inputs, self._times, {})
        for name in names:
            given = self._inputs[name]
            sites = len(given.positions) // math.prod(given.over)
            limiter._extremes[name] = np.zeros(sites), np.full(sites, np.inf)
        return all((least >= 0).all() for _, least in limiter._least_constants())

    def enveloping(self, names: Iterable[Any]) -> "StepLimiter":
        """One whose limit holds for all cases at once, since each of these inputs ranges over its rows."""
        limiter = StepLimiter(self._declared, self._inputs, self._times, {})
        for name in names:
            low, high = self._inputs[name].extremes()
            limiter._extremes[name] = low.min(axis=0), high.max(axis=0)
        return limiter

    def has_negative_constant(self) -> Any:
        """Whether ``check_rate_constants`` would refuse each case."""
        negative = (_is_negative(least).any(axis=-1) for _, least in self._least_constants())
        return functools.reduce(np.logical_or, negative, np.False_)

    def proven_limit(self, most: Mapping[str, Floats]) -> StepLimit:
        """The sharp ``limit`` for the capacities ``most``."""
        return self._remembered("limit", lambda: self.limit(most))

    def _remembered(self, what: str, find: Callable[[], _Found]) -> _Found:
        is_timed = Reference(TIME).symbol in self._declared.law_symbols
        if is_timed or any(self._inputs[name] is not own for name, own in self._declared.parameters.items()):
            return find()
        if what not in self._memory:
            self._memory[what] = find()
        return self._memory[what]

    def _check_rate_constants(self) -> None:
        for reaction, least in self._least_constants():
            for site in np.flatnonzero(_is_negative(least))[:1]:
                raise ModelError(
                    f"The rate constant {reaction.constant} of '{reaction.equation}' is negative ({least[site]:g}) at "
                    f"{self._site(reaction, site)}. For a rate that may be signed, use law=."
                )

    def _least_constants(self) -> Iterator[tuple[Reaction, Floats]]:
        """At each site, for the mass-action reactions whose constants' ranges are known exactly."""
        for reaction in self._declared.reactions.values():
            constant = reaction.constant
            if constant is None or not len(reaction.sites) or not self._is_sharp(constant):
                continue
            if constant.has(Total) or sum(bool(reference.labels) for reference in references(constant)) > 1:
                continue
            if any(
                reference.name not in self._inputs.keys() - self._declared.species
                for reference in references(constant)
            ):
                continue
            yield reaction, _by_site(enclose(constant, self._ranges(reaction, {}, constant))[0], reaction)

    def limit(self, most: Mapping[str, Floats], sharp: bool = True) -> StepLimit:
        """The limit for states between zero and ``most``; if ``sharp``, without overestimated losses."""
        node_count = len(self._declared.compartments.nodes)
        drain: dict[str, Floats] = {}
        limits: list[tuple[Any, str]] = [(np.float64(np.inf), "")]
        proven: Any = not self._declared.signed
        for reaction in self._declared.flows.values():
            if not len(reaction.sites) or not reaction.equation.changes:
                continue
            if reaction.max_step is not None:
                limits.append(self._declared_limit(reaction, reaction.max_step))
                proven = False
                continue
            # Each label is taken to be the worst, which is not sharp.
            if self._declared.reads_tables(*reaction.parts):
                proven = False
                if sharp:
                    continue
            ranges = self._ranges(reaction, most, reaction.rate)
            for loss in losses(reaction):
                if sharp and loss.of.name in self._declared.signed:
                    continue
                fastest = np.maximum(0, enclose(self._over_labels(reaction, loss), ranges)[1])
                if not fastest.any():
                    continue
                known = (
                    np.isfinite(fastest) & loss.proportional & (not sharp or self._is_sharp(loss.coefficient))
                )
                proven &= _by_site(known, reaction).all(axis=-1)
                by_site = _by_site(np.where(known, fastest, 0), reaction)
                total = summed_at(reaction.nodes_at(loss.of.indices), by_site, node_count)
                volumes = self._declared.compartments.volumes if reaction.indices else 1
                drain[loss.of.name] = drain.get(loss.of.name, 0) + total / volumes
        self._exempt_clamps(drain)
        for name, rates in drain.items():
            if rates.any():
                node = self._declared.compartments.nodes[int(rates.argmax()) % node_count]
                with np.errstate(divide="ignore"):
                    limits.append(
                        (1 / rates.max(axis=-1), f"it could drive {name!r} below zero at node {node!r}")
                    )
        _, cause = min((steps.min(), cause) for steps, cause in limits)
        return StepLimit(functools.reduce(np.minimum, (steps for steps, _ in limits)), cause, proven)

    def _over_labels(self, reaction: Reaction, loss: Loss) -> sympy.Expr:
        """With each sum as a multiple of its term, for all labels that drain one variant."""
        axes, over = self._declared.axes, self._declared.over
        if not over:
            return loss.coefficient
        own = free_indices([loss.of.symbol], over)
        count = math.prod(len(axes[axis]) for index, axis in reaction.labels if (index, axis) not in own)
        return count * self._sums_as_multiples(loss.coefficient)

    def _sums_as_multiples(self, law: sympy.Expr) -> sympy.Expr:
        axes, over = self._declared.axes, self._declared.over
        return law.replace(
            Total, lambda term, index: len(axes[dict(free_indices([term], over))[index.name]]) * term
        )

    def _declared_limit(self, reaction: Reaction, max_step: sympy.Expr) -> tuple[Any, str]:
        steps = _by_site(enclose(max_step, self._ranges(reaction, {}, max_step))[0], reaction)
        place = self._site(reaction, int(steps.argmin()) % len(reaction.sites))
        if steps.ndim == 1 and not steps.min() > 0:  # cases fail one by one
            raise ModelError(
                f"The max_step of '{reaction.equation}', {max_step}, is not positive at {place}. Is a rate negative?"
            )
        return steps.min(axis=-1), f"it exceeds the max_step of '{reaction.equation}' at {place}"

    def _exempt_clamps(self, drain: dict[str, Floats]) -> None:
        declared = self._declared
        for species, node in declared.held:
            held = [species] + [
                name
                for name, space in declared.free_spaces.items()
                if all((occupant, node) in declared.held for occupant, _ in space.sizes)
            ]
            for name in drain.keys() & held:
                drain[name][..., node] = 0

    def _ranges(
        self, reaction: Reaction, most: Mapping[str, Floats], expression: sympy.Expr
    ) -> dict[sympy.Symbol, Interval]:
        ranges: dict[sympy.Symbol, Interval] = {}
        for reference in {*references(expression), *(reaction.equation.changes if most else ())}:
            name = reference.name
            if name in self._clock:
                ranges[reference.symbol] = self._clock[name]
                continue
            places = self._declared.places(reaction, reference)
            if name in most:
                is_even = (most[name] == most[name][..., :1]).all()
                ranges[reference.symbol] = np.float64(0), most[name][..., _FIRST if is_even else places]
                continue
            if name in self._declared.reductions:
                low, high = self._reduced_range(name, most)
                ranges[reference.symbol] = low[..., places], high[..., places]
                continue
            if name not in self._extremes:
                low, high = self._inputs[name].extremes()
                if width := math.prod(self._inputs[name].over) * bool(reference.labels):
                    shape = *low.shape[:-1], -1, width
                    low, high = low.reshape(shape).min(axis=-1), high.reshape(shape).max(axis=-1)
                self._extremes[name] = low, high
            low, high = self._extremes[name]
            at = _FIRST if self._inputs[name].on is None else self._declared.rows(reaction, reference)
            ranges[reference.symbol] = (low[..., at],) * 2 if low is high else (low[..., at], high[..., at])
        return ranges

    def _reduced_range(self, name: str, most: Mapping[str, Floats]) -> Floats:
        """A reduction's least and greatest value at each node, over all of its labels."""
        reduction = self._declared.reductions[name]
        found = [
            (term, enclose(self._sums_as_multiples(term.rate), self._ranges(term, most, term.rate)))
            for term in reduction.terms
        ]
        cases = np.broadcast_shapes(*(np.shape(end)[:-1] for _, pair in found for end in pair))
        ends = np.full((2, *cases, len(self._declared.compartments.nodes)), IDENTITIES[reduction.how])
        for term, pair in found:
            for end, values in zip(ends, pair, strict=True):
                at: Any = (..., term.sites.nodes[-1]) if cases else term.sites.nodes[-1]
                UFUNCS[reduction.how].at(end, at, values)
        return ends

    def _is_sharp(self, expression: sympy.Expr) -> bool:
        """Whether everything that varies occurs once, so that the interval's ends are reached."""
        declared = self._declared
        seen: Counter[Reference] = Counter()
        for node in sympy.preorder_traversal(expression):
            if node.is_Symbol:
                name, indices, _ = Reference.of(node)
                if name in declared.free_spaces:
                    seen.update(
                        Reference(species, indices) for species, _ in declared.free_spaces[name].sizes
                    )
                elif name in declared.reductions:
                    return False
                elif name in declared.species or name in self._clock:
                    seen[Reference(name, indices)] += 1
                elif self._inputs[name].varying:
                    seen[Reference(TIME)] += 1
        return all(count == 1 for count in seen.values())

    def _site(self, reaction: Reaction, site: int) -> str:
        nodes = tuple(self._declared.compartments.nodes[node] for node in reaction.sites.nodes[:, site])
        return (
            f"node {nodes[0]!r}" if len(nodes) == 1 else f"{'edge' if len(nodes) == 2 else 'nodes'} {nodes!r}"
        )


def _by_site(values: Any, reaction: Reaction) -> Any:
    return np.broadcast_to(values, (*np.shape(values)[:-1], len(reaction.sites)))


def _is_negative(least: Floats) -> Any:
    return np.isfinite(least) & (least < 0)
