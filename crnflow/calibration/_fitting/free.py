"""Reading the variables of a fit from ``free``, ``log`` and ``priors``."""

import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.calibration._priors.distributions import Prior
from crnflow.calibration._problem.variables import Variable
from crnflow.errors import ModelError, suggestion
from crnflow.model import VOLUME, Declaration, Input, references


@dataclass(frozen=True)
class FreeInput:
    """An input that is fitted, and where its numbers lie among the variables. Of volumes, only those at ``nodes`` are."""

    label: Hashable
    key: Hashable
    experiments: Sequence[int]
    place: slice
    given: Input
    nodes: Ints | None = None

    def shaped(self, values: Floats) -> Any:
        own = values[self.place]
        return float(own[0]) if len(own) == 1 else self.given.shaped(own.copy())


def read_free(
    declared: Declaration,
    inputs: Sequence[Mapping[Hashable, Input]],
    shared: Any,
    own: Sequence[Any],
    log: Any,
    priors: Any,
    noises: Collection[str],
) -> tuple[list[FreeInput], list[Variable]]:
    """``inputs`` and ``own`` are those of each experiment. ``noises`` are the parameters that only the noise reads."""
    wanted: list[tuple[Hashable, Hashable, Sequence[int], Any]] = [
        (key, key, range(len(own)), limits) for key, limits in _with_limits(shared)
    ]
    for number, free in enumerate(own):
        wanted += [((key, number), key, [number], limits) for key, limits in _with_limits(free)]
    if not wanted:
        raise ModelError("Say what to fit, as in free=['k1', 'k2'] or free={'k1': (low, high)}.")
    if not isinstance(log, bool | None) and (strangers := set(log) - {key for _, key, *_ in wanted}):
        raise ModelError(f"'log' names {strangers.pop()!r}, which is not free.")
    by_key = _read_priors(priors, [*{name: None for label, key, *_ in wanted for name in (label, key)}])
    found: list[FreeInput] = []
    variables: list[Variable] = []
    for label, key, among, limits in wanted:
        given, nodes = _input_of(declared, inputs[among[0]], key)
        rivals = [other for other in found if set(other.experiments) & set(among)]
        if any(
            rival.key == key or np.intersect1d(_listed(rival.nodes), _listed(nodes)).size for rival in rivals
        ):
            raise ModelError(f"{key!r} is free twice over.")
        starts, prior = given.numbers[: given.given], by_key.get(label, by_key.get(key))
        if limits is None:
            signed = (starts < 0).any() or (not starts.all() and not _is_never_negative(declared, key))
            limits = -math.inf if signed else 0.0, math.inf
        name = str(key) if label == key else f"{key} in experiment {among[0]}"
        scale = log if isinstance(log, bool | None) else key in log
        added = _variables(name, key, starts, _read_limits(key, limits, prior), scale, prior)
        found.append(
            FreeInput(label, key, among, slice(len(variables), len(variables) + len(added)), given, nodes)
        )
        variables += [replace(variable, is_noise=True) for variable in added] if key in noises else added
    return found, variables


def _listed(nodes: Ints | None) -> Any:
    return [] if nodes is None else nodes


def _input_of(
    declared: Declaration, inputs: Mapping[Hashable, Input], key: Hashable
) -> tuple[Input, Ints | None]:
    if key in inputs and key != VOLUME:
        return inputs[key], None
    if key == "volume":
        return inputs[VOLUME], inputs[VOLUME].positions
    if isinstance(key, tuple) and len(key) == 2 and key[0] == "volume":
        nodes = np.array(declared.compartments.require("nodes", key[1]))
        return Input(None, declared.compartments.volumes[nodes], np.zeros(1, dtype=np.int64), ()), nodes
    if key in declared.expressions:
        raise ModelError(
            f"{key!r} is the expression {declared.expressions[str(key)].rate}. Fit what it reads instead."
        )
    known = [known_key for known_key in inputs if known_key != VOLUME]
    raise ModelError(f"Unknown parameter, species or clamp {key!r}. {suggestion(key, known)}")


def _variables(
    name: str,
    key: Hashable,
    starts: Floats,
    limits: tuple[float, float],
    log: bool | None,
    prior: Prior | None,
) -> list[Variable]:
    low, high = limits
    is_log = bool(low > 0 or (low == 0 and starts.min() > 0)) if log is None else log
    middle = math.sqrt(low * high) if low > 0 else (low + high) / 2
    outside = (starts < low) | (starts > high)
    if prior:
        middle = prior.quantiles(np.array(0.5), low, high).item()
        outside |= ~np.isfinite(prior.cost(starts))
    starts = np.where(outside, middle if math.isfinite(middle) else np.clip(starts, low, high), starts)
    if is_log and starts.min() <= 0:
        raise ModelError(f"A log scale needs {key!r} to start above zero.")
    names = [name] if len(starts) == 1 else [f"{name}[{number}]" for number in range(len(starts))]
    return [
        Variable(entry, start, max(low, 0) if is_log else low, high, is_log, prior=prior, origin=prior)
        for entry, start in zip(names, starts.tolist(), strict=True)
    ]


def _is_never_negative(declared: Declaration, key: Hashable) -> bool:
    if key in declared.parameters or key in declared.settable:
        constants = [
            reaction.constant for reaction in declared.reactions.values() if reaction.constant is not None
        ]
        return any(reference.name == key for reference in references(*constants))
    return (key[0] if isinstance(key, tuple) else key) not in declared.signed


def _with_limits(free: Any) -> list[tuple[Hashable, Any]]:
    if isinstance(free, Mapping):
        return list(free.items())
    if not isinstance(free, Iterable):
        raise ModelError(f"'free' must list names, or be a dict from names to (low, high), not {free!r:.60}.")
    return [(key, None) for key in ([free] if isinstance(free, str) else free)]


def _read_limits(key: Hashable, limits: Any, prior: Prior | None) -> tuple[float, float]:
    try:
        low, high = (
            default if limit is None else float(limit)
            for limit, default in zip(limits, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise ModelError(
            f"The bounds of {key!r} must be a pair (low, high) with low < high, not {limits!r:.60}."
        )
    least, most = prior.support() if prior else (low, high)
    if not max(low, least) < min(high, most):
        raise ModelError(
            f"The prior of {key!r} has no weight between {low:g} and {high:g}. Give other bounds in 'free'."
        )
    return max(low, least), min(high, most)


def _read_priors(priors: Any, free: list[Hashable]) -> dict[Hashable, Prior]:
    example = "as in priors={'k': scipy.stats.lognorm(0.5, scale=2)}"
    if not isinstance(priors, Mapping | None):
        raise ModelError(f"'priors' must be a dict from what is free to distributions, {example}.")
    for key, prior in (priors or {}).items():
        if key not in free:
            raise ModelError(f"'priors' names {key!r}, which is not free. {suggestion(key, free)}")
        if not (hasattr(prior, "dist") and hasattr(prior.dist, "logpdf") and np.shape(prior.median()) == ()):
            raise ModelError(
                f"The prior of {key!r} must be one continuous distribution of scipy.stats, {example}."
            )
        if not math.isfinite(prior.median()):
            raise ModelError(f"The prior of {key!r} has arguments that {prior.dist.name} does not allow.")
    return {key: Prior(prior) for key, prior in (priors or {}).items()}
