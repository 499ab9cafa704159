"""A model to play with, as one HTML page."""

import contextlib
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np

from crnflow._arrays import positive
from crnflow.codegen import page_source
from crnflow.drawing.axes import PALETTE
from crnflow.drawing.pages import Templates
from crnflow.drawing.places import node_places
from crnflow.errors import CrnflowError, ModelError
from crnflow.model import Model, declaration
from crnflow.plot._explore.controls import Clicks, Labels, Ranges, clicks_of, sliders_of
from crnflow.plot._explore.notation import Notation
from crnflow.plot._explore.roads import road_of
from crnflow.solvers import Options, Problem, Solution, without_axes
from crnflow.symbolic import unrolled
from crnflow.tables.files.text import PathLike

MOST_NODES, MOST_WORK = 10_000, 3_000_000  # the second is sites times steps, in one frame

_FRAMES, _FEWEST_STEPS = 300, 4  # across the diagram, and in a frame


def explore(
    model: Model,
    initial: Mapping[str, Any] | None,
    path: PathLike,
    *,
    duration: float = 100.0,
    dt: float | None = None,
    ranges: Ranges | None = None,
    labels: Labels | None = None,
    symbols: Mapping[str, str] | None = None,
    clicks: Clicks | None = None,
    title: str = "A reaction network",
    text: str = "",
) -> Path:
    """Write a page that runs the model in a browser, with a slider for each parameter and clamp.

    It needs no Python, server or network. It takes Euler steps, generated from the same lowering as ours.
    A model whose one species trades places with free space is drawn as a road. Doses without a duration,
    and events, are refused.

    Parameters
    ----------
    duration
        The time that the space-time diagram spans before it scrolls.
    dt
        The longest step. The default is stable for the sliders' ranges, where that can be derived.
    ranges
        A slider's ends, by default 0 and twice the value. For a parameter that varies in space or time, the
        slider is a factor. None leaves a slider out.
    labels
        A slider's name in plain words; or those, its unit and a factor into that, as in ``("Top speed", "km/h", 3.6)``.
    symbols
        How names are spelt in the equations, as in ``{"jam_density": "rho_max"}``.
    clicks
        What a click on a node can do: a parameter on nodes, its value there, and for how long, as in
        ``{"Brake a car": ("pace", 0, 5)}``. With ``math.inf`` it holds until the next click.
    title, text
        The page's heading, and a paragraph below it.
    """
    parts = page_parts(model, initial, duration, dt, ranges or {}, labels or {}, symbols or {}, clicks or {})
    Templates("crnflow.plot").write_page(path, "explore.html", title=title, text=text, **parts)
    return Path(path)


def page_parts(
    model: Model, initial: Mapping[str, Any] | None, duration: float, dt: float | None, ranges: Ranges, labels: Labels,
    symbols: Mapping[str, str], clicks: Clicks, adjoint_by: Collection[str] = (),
) -> dict[str, Any]:  # fmt: skip
    """What the template needs of the model."""
    if events := list(declaration(model).events):
        raise ModelError(
            f"A page cannot run doses and events, such as {events[0]!r}. "
            "Give a dose a duration, or write an event as a TimeSeries or with where(...) in a law."
        )
    supports = unrolled(declaration(model), everywhere=False).supports
    model, initial, _ = without_axes(model, initial, None)
    declared = declaration(model)
    if len(model.nodes) > MOST_NODES or not model.species:
        raise ModelError(f"A page needs a model with species on at most {MOST_NODES:,} nodes.")
    times = np.linspace(0, positive(duration, "The duration"), _FRAMES + 1)
    problem = Problem(model, initial, times, None, Options("euler", dt))
    notation, clicked = Notation(declared, symbols), clicks_of(problem, clicks)
    sliders = sliders_of(
        problem, {**ranges, **dict.fromkeys(click["name"] for click in clicked)}, labels, notation
    )
    steps = math.ceil(
        times[1] / (_default_step(model, initial, problem, sliders) if dt is None else dt) - 1e-9
    )
    sites = sum(len(family.sites) for family in (*declared.flows.values(), *declared.reduction_terms))
    if steps * (sites + len(model.nodes)) > MOST_WORK:
        raise ModelError(
            f"Each frame would take {steps:,} Euler steps, too many for a page. Pass a shorter duration."
        )
    problem = Problem(model, initial, times, None, Options("euler", times[1] / steps))
    data: dict[str, Any] = (
        _numbers(problem)
        | _looks(problem.solve())
        | {"sliders": sliders, "interval": times[1], "steps": steps, "frames": _FRAMES}
    )
    nodes = np.arange(len(model.nodes))
    absent = [np.setdiff1d(nodes, supports.get(name, nodes)).tolist() for name in declared.species]
    data |= {"clicks": clicked, "absent": absent, "road": None if any(absent) else road_of(problem)}
    formulas = {name: declared.formulas[name] for name in problem.formulas.species}
    stepper, data["tables"] = page_source(problem.placement.solved, formulas, adjoint_by)
    return {
        "data": data,
        "stepper": stepper,
        "reactions": notation.reactions(),
        "equations": notation.equations(),
    }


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
        if name not in capacities and slider["shown"]
    }
    # The page itself stops, and says so, if a slider takes it out of bounds.
    with contextlib.suppress(CrnflowError):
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
        "rate_count": layout.sizes["rates"],
        "expressions": {name: layout.rate_slots(name).tolist() for name in declared.expressions},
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
