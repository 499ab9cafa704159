"""A model to play with, as one HTML page."""

import contextlib
import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np

from crnflow.codegen import page_source
from crnflow.errors import CrnflowError, ModelError, suggestion
from crnflow.io._files.text import PathLike
from crnflow.model import Declaration, Model, declaration, finite_array, positive, readable
from crnflow.plot._axes import PALETTE
from crnflow.plot._pages import write_page
from crnflow.plot._places import node_places
from crnflow.solvers import Options, Problem, Solution, without_axes

MOST_NODES, MOST_WORK = 10_000, 3_000_000  # the second is sites times steps, in one frame

_FRAMES, _FEWEST_STEPS = 300, 4  # across the diagram, and in a frame


def explore(
    model: Model,
    initial: Mapping[str, Any] | None,
    path: PathLike,
    *,
    duration: float = 100.0,
    dt: float | None = None,
    ranges: Mapping[Any, tuple[float, float]] | None = None,
    title: str = "A reaction network",
    text: str = "",
) -> Path:
    """Write a page that runs the model in a browser, with a slider for each parameter and clamp.

    It needs no Python, server or network. It takes Euler steps, generated from the same lowering as ours.

    Parameters
    ----------
    duration
        The time that the space-time diagram spans before it scrolls.
    dt
        The longest step. The default is stable for the sliders' ranges, where that can be derived.
    ranges
        A slider's ends, by default 0 and twice the value. For a parameter that varies in space or time, the
        slider is a factor.
    title, text
        The page's heading, and a paragraph below it.
    """
    model, initial, _ = without_axes(model, initial, None)
    declared = declaration(model)
    if len(model.nodes) > MOST_NODES or not model.species:
        raise ModelError(f"A page needs a model with species on at most {MOST_NODES:,} nodes.")
    times = np.linspace(0, positive(duration, "The duration"), _FRAMES + 1)
    problem = Problem(model, initial, times, None, Options("euler", dt))
    sliders = _sliders(problem, ranges or {})
    steps = math.ceil(
        times[1] / (_default_step(model, initial, problem, sliders) if dt is None else dt) - 1e-9
    )
    if steps * (sum(len(each.sites) for each in declared.flows.values()) + len(model.nodes)) > MOST_WORK:
        raise ModelError(
            f"Each frame would take {steps:,} Euler steps, too many for a page. Pass a shorter duration."
        )
    problem = Problem(model, initial, times, None, Options("euler", times[1] / steps))
    data: dict[str, Any] = (
        _numbers(problem)
        | _looks(problem.solve())
        | {"sliders": sliders, "interval": times[1], "steps": steps, "frames": _FRAMES}
    )
    stepper, data["graph"]["table"] = page_source(
        problem.layout, {name: declared.formulas[name] for name in problem.formulas.species}
    )
    write_page(
        path, "explore.html", title=title, text=text, data=data, stepper=stepper, equations=_equations(declared),
        reactions=[(name, each.equation, readable(each.rate)) for name, each in declared.reactions.items()],
    )  # fmt: skip
    return Path(path)


def _sliders(problem: Problem, ranges: Mapping[Any, tuple[float, float]]) -> list[dict[str, Any]]:
    declared, sliders = problem.declared, []
    keys: list[Hashable] = [*declared.parameters, *declared.clamps]
    for key in ranges.keys() - set(keys):
        raise ModelError(f"'ranges' names {key!r}, which is no parameter or clamp. {suggestion(key, keys)}")
    capacities = {space.capacity for space in declared.free_spaces.values()}
    for key in keys:
        numbers = problem.numbers[key]
        is_factor = bool(np.ptp(numbers) > 0)
        value = 1.0 if is_factor else float(numbers[0])
        usual = (value if key in capacities else min(0, 2 * value), max(0, 2 * value) if value else 1.0)
        ends = finite_array(ranges.get(key, usual), f"the range of {key!r}")
        if ends.shape != (2,) or not ends[0] <= value <= ends[1] or ends[0] == ends[1]:
            raise ModelError(f"The range of {key!r} must be a pair (low, high) around {value:g}.")
        # What the slider's number multiplies, at each slot that reads this input.
        units = problem.binding.fill({key: numbers if is_factor else np.ones(len(numbers))})
        slots = {name: np.flatnonzero(units[name]) for name in ("values", "table")}
        label = f"{key[0]} at {key[1]}" if isinstance(key, tuple) else str(key)
        sliders.append(
            {"label": label + " (factor)" * is_factor, "value": value, "low": ends[0], "high": ends[1]}
            | {name: [at.tolist(), units[name][at].tolist()] for name, at in slots.items()}
        )
    return sliders


def _default_step(model: Model, initial: Any, problem: Problem, sliders: list[dict[str, Any]]) -> float:
    steps = [problem.times[1] / _FEWEST_STEPS, problem.solver.dt or math.inf]
    capacities = {space.capacity for space in problem.declared.free_spaces.values()}
    highest = {
        name: replace(
            given,
            numbers=given.numbers * slider["high"] / slider["value"]
            if slider["value"]
            else given.numbers + slider["high"],
        )
        for (name, given), slider in zip(problem.declared.parameters.items(), sliders, strict=False)
        if name not in capacities
    }
    with contextlib.suppress(
        CrnflowError
    ):  # the page itself stops, and says so, if a slider takes it out of bounds
        steps.append(Problem(model, initial, problem.times, highest, Options("euler")).solver.dt or math.inf)
    return min(steps)


def _numbers(problem: Problem) -> dict[str, Any]:
    """What the steps need."""
    layout, declared = problem.layout, problem.declared
    spaces = [
        {
            "name": name,
            "capacity": problem.bounds.capacities[name].tolist(),
            "slider": list(declared.parameters).index(space.capacity)
            if isinstance(space.capacity, str)
            else None,
            "sizes": [[list(declared.species).index(species), size] for species, size in space.sizes],
        }
        for name, space in declared.free_spaces.items()
    ]
    return {
        "graph": {
            "size": layout.node_count,
            "per_volume": layout.per_volume.tolist(),
        },
        **{name: buffer.tolist() for name, buffer in problem.buffers.items()},
        "slots": layout.state_slots.ravel().tolist(),
        "feeds": problem.binding.feeds.tolist(),
        "knots": problem.binding.knots.tolist(),
        "held": layout.held.tolist(),
        "species": list(declared.species),
        "floors": problem.bounds.limits[0].tolist(),
        "spaces": spaces,
    }


def _looks(solution: Solution) -> dict[str, Any]:
    """What the pictures need."""
    problem, scales = solution.problem, []
    compartments = problem.declared.compartments
    for name in problem.declared.species:
        most, values = problem.bounds.most[name].max(), solution[name]
        low, high = min(0.0, float(values.min())), float(most if most < 100 * values.max() else values.max())
        scales.append([low, high if high > low else low + 1])
    units = compartments.graph.graph.get("units")
    return {
        "places": node_places(compartments.graph, compartments.nodes).tolist(),
        "edges": compartments.ends.T.tolist(),
        "scales": scales,
        "units": {str(name): str(unit) for name, unit in units.items()} if isinstance(units, dict) else {},
        "colours": matplotlib.colormaps["viridis"](np.arange(256), bytes=True)[:, :3].tolist(),
        "palette": PALETTE,
    }


def _equations(declared: Declaration) -> list[str]:
    """Each species' rate equation at a node n, in terms of the reactions' rates."""
    here, lines = "" if declared.compartments.well_mixed else "[n]", []
    for species in declared.species:
        terms = []
        for name, reaction in declared.reactions.items():
            for term, gain in reaction.equation.changes.items():
                rate = f"Σ({name}, where {term.indices[0]} = n) / volume[n]" if term.indices else name + here
                terms += [f"{'+' if gain > 0 else '−'} {f'{abs(gain):g} ' * (abs(gain) != 1)}{rate}"] * (
                    term.name == species
                )
        total = " ".join(terms).removeprefix("+ ") or "0"
        lines.append(
            f"d{species}{here}/dt = "
            + (f"({total}) / {declared.sizes[species]}" if species in declared.sizes else total)
        )
    return lines + [
        f"{name} = {readable(space.definition(()))}" for name, space in declared.free_spaces.items()
    ]
