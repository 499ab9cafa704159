"""A page's sliders and clicks, and the slots of the generated step that each sets."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from crnflow._arrays import finite_array
from crnflow.errors import ModelError, suggestion
from crnflow.plot._explore.notation import Notation
from crnflow.solvers import Problem

Ranges = Mapping[Any, tuple[float, float] | None]
Labels = Mapping[Any, Any]
Clicks = Mapping[str, tuple[str, float, float]]


def sliders_of(problem: Problem, ranges: Ranges, labels: Labels, notation: Notation) -> list[dict[str, Any]]:
    declared, sliders = problem.declared, []
    keys: list[Hashable] = [*declared.parameters, *declared.clamps]
    for argument, given in {"ranges": ranges, "labels": labels}.items():
        for key in given.keys() - set(keys):
            raise ModelError(
                f"{argument!r} names {key!r}, which is no parameter or clamp. {suggestion(key, keys)}"
            )
    capacities = {space.capacity for space in declared.free_spaces.values()}
    for key in keys:
        numbers = problem.numbers[key]
        is_factor = bool(np.ptp(numbers) > 0)
        value = 1.0 if is_factor else float(numbers[0])
        usual = (value if key in capacities else min(0, 2 * value), max(0, 2 * value) if value else 1.0)
        ends = finite_array(usual if ranges.get(key) is None else ranges[key], f"the range of {key!r}")
        if ends.shape != (2,) or not ends[0] <= value <= ends[1] or ends[0] == ends[1]:
            raise ModelError(f"The range of {key!r} must be a pair (low, high) around {value:g}.")
        # What the slider's number multiplies, at each slot that reads this input.
        units = problem.binding.fill({key: numbers if is_factor else np.ones(len(numbers))})
        slots = {name: np.flatnonzero(units[name]) for name in ("values", "table")}
        name = f"{key[0]} at {key[1]}" if isinstance(key, tuple) else str(key)
        label = labels.get(key, name.replace("_", " "))
        words, unit, scale = (label, "", 1.0) if isinstance(label, str) else (*label, 1.0)[:3]
        sliders.append(
            {
                "name": name,
                "label": f"{words} (factor)" if is_factor else str(words),
                "unit": unit,
                "scale": scale,
            }
            | {"value": value, "low": ends[0], "high": ends[1], "shown": ranges.get(key, usual) is not None}
            | {"symbol": notation.symbol(name) if key in labels and isinstance(key, str) else ""}
            | {buffer: [at.tolist(), units[buffer][at].tolist()] for buffer, at in slots.items()}
        )
    return sliders


def clicks_of(problem: Problem, clicks: Clicks) -> list[dict[str, Any]]:
    found = []
    for label, (name, value, lasts) in clicks.items():
        given = problem.inputs.get(name) if name in problem.declared.parameters else None
        numbered = np.arange(1.0, 1 + problem.layout.node_count)
        if given is None or given.on != "nodes" or len(problem.numbers[name]) != len(numbered):
            raise ModelError(
                f"The click {label!r} needs a parameter on nodes that is constant in time, not {name!r}."
            )
        readers = problem.binding.fill({name: numbered})["values"]
        slots = np.flatnonzero(readers)
        found.append({
            "label": label, "name": name, "value": float(value), "lasts": None if math.isinf(lasts) else float(lasts),
            "slots": slots.tolist(), "nodes": (readers[slots] - 1).astype(int).tolist(),
        })  # fmt: skip
    return found
