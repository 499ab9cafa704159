"""The largest Euler step that keeps the state within its bounds: for transport, the CFL condition.

If a species x falls no faster than L x in any admissible state, an Euler step with dt L ≤ 1 keeps it from going below
zero. So does a step of SSPRK3, which blends Euler steps (Gottlieb, Shu and Tadmor, SIAM Review 43, 2001).
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import sympy

from crnflow._arrays import Floats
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


@dataclass(frozen=True)
class StepLimit:
    largest: float  # a longer step can leave the bounds; infinite where nothing is known
    cause: str
    proven: bool  # whether no step up to `largest` can leave them


class StepLimiter:
    """Bounds each reaction's losses over all admissible states, by interval arithmetic.

    What follows from the model's own parameters alone is kept in ``memory``, for its other runs.
    """

    def __init__(
        self, declared: Declaration, inputs: Mapping[Any, Input], times: Floats, memory: dict[str, Any]
    ) -> None:
        self._declared, self._inputs, self._memory = declared, inputs, memory
        self._clock = {TIME: (times[0], times[-1]), STEP: (np.float64(0), np.float64(np.inf))}
        self._extremes: dict[str, tuple[Floats, Floats]] = {}

    def check_rate_constants(self) -> None:
        """Refuse a mass-action constant that is negative at some site."""
        self._remembered("constants", self._check_rate_constants)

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
            least = np.broadcast_to(
                enclose(constant, self._ranges(reaction, {}, constant))[0], len(reaction.sites)
            )
            if (negative := np.isfinite(least) & (least < 0)).any():
                site = int(negative.argmax())
                raise ModelError(
                    f"The rate constant {constant} of '{reaction.equation}' is negative ({least[site]:g}) at "
                    f"{self._site(reaction, site)}. For a rate that may be signed, use law=."
                )

    def limit(self, most: Mapping[str, Floats], sharp: bool = True) -> StepLimit:
        """The limit for states between zero and ``most``; if ``sharp``, without overestimated losses."""
        node_count = len(self._declared.compartments.nodes)
        drain: dict[str, Floats] = {}
        limits = [(math.inf, "")]
        proven = not self._declared.signed
        for reaction in self._declared.flows.values():
            if not len(reaction.sites) or not reaction.equation.changes:
                continue
            if reaction.max_step is not None:
                limits.append(self._declared_limit(reaction, reaction.max_step))
                proven = False
                continue
            if self._declared.reads_tables(
                *reaction.parts
            ):  # each label is taken to be the worst, which is not sharp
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
                proven &= bool(known.all())
                nodes = reaction.nodes_at(loss.of.indices)
                total = np.bincount(
                    nodes, np.broadcast_to(np.where(known, fastest, 0), len(nodes)), node_count
                )
                volumes = self._declared.compartments.volumes if reaction.indices else 1
                drain[loss.of.name] = drain.get(loss.of.name, 0) + total / volumes
        self._exempt_clamps(drain)
        for name, rates in drain.items():
            if rates.any():
                node = self._declared.compartments.nodes[int(rates.argmax())]
                limits.append(
                    (1 / float(rates.max()), f"it could drive {name!r} below zero at node {node!r}")
                )
        return StepLimit(*min(limits), proven)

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

    def _declared_limit(self, reaction: Reaction, max_step: sympy.Expr) -> tuple[float, str]:
        steps = np.broadcast_to(
            enclose(max_step, self._ranges(reaction, {}, max_step))[0], len(reaction.sites)
        )
        site = int(steps.argmin())
        if not steps[site] > 0:
            raise ModelError(
                f"The max_step of '{reaction.equation}', {max_step}, is not positive at {self._site(reaction, site)}. "
                "Is a rate negative?"
            )
        return float(
            steps[site]
        ), f"it exceeds the max_step of '{reaction.equation}' at {self._site(reaction, site)}"

    def _exempt_clamps(self, drain: dict[str, Floats]) -> None:
        declared = self._declared
        for species, node in declared.held:
            held = [species] + [
                name
                for name, space in declared.free_spaces.items()
                if all((occupant, node) in declared.held for occupant, _ in space.sizes)
            ]
            for name in drain.keys() & held:
                drain[name][node] = 0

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
                ranges[reference.symbol] = (
                    np.float64(0),
                    most[name][0 if most[name].min() == most[name].max() else places],
                )
                continue
            if name in self._declared.reductions:
                low, high = self._reduced_range(name, most)
                ranges[reference.symbol] = low[places], high[places]
                continue
            if name not in self._extremes:
                low, high = self._inputs[name].extremes()
                if width := math.prod(self._inputs[name].over) * bool(reference.labels):
                    low, high = low.reshape(-1, width).min(axis=1), high.reshape(-1, width).max(axis=1)
                self._extremes[name] = low, high
            low, high = self._extremes[name]
            at = 0 if self._inputs[name].on is None else self._declared.rows(reaction, reference)
            ranges[reference.symbol] = (low[at],) * 2 if low is high else (low[at], high[at])
        return ranges

    def _reduced_range(self, name: str, most: Mapping[str, Floats]) -> Floats:
        """A reduction's least and greatest value at each node, over all of its labels."""
        reduction = self._declared.reductions[name]
        ends = np.full((2, len(self._declared.compartments.nodes)), IDENTITIES[reduction.how])
        for term in reduction.terms:
            found = enclose(self._sums_as_multiples(term.rate), self._ranges(term, most, term.rate))
            for end, values in zip(ends, found, strict=True):
                UFUNCS[reduction.how].at(end, term.sites.nodes[-1], values)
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
