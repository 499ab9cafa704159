"""Sparing a small run its setting up, where it differs from the model's last only in its parameters' numbers."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import CompiledModel, compiled_model
from crnflow.model import Model, declaration
from crnflow.solvers._inputs import read_times
from crnflow.solvers._problem import Problem
from crnflow.solvers._solver import Options

_MOST_KEPT = 100_000  # numbers of a result; a larger run gains nothing, and its memory should be freed


def recalled_problem(
    model: Model, initial: Any, times: Any, parameters: Any, options: Options
) -> tuple[Problem, dict[Hashable, Floats]]:
    """A problem, and the changes with which it gives the run of these arguments."""
    latest = compiled_model(declaration(model)).cached(_latest)
    is_plain = type(model).resolve_inputs is Model.resolve_inputs and options.method == "auto"
    if not (is_plain and _are_numbers(initial) and _are_numbers(parameters)):
        return Problem(model, initial, times, parameters, options), {}
    times, given = read_times(times), parameters or {}
    call = times.tobytes(), options, dict(initial or {}), tuple(given)
    earlier, problem, is_sound = latest[0]
    if call == earlier:
        if is_sound is None:
            latest[0] = earlier, problem, (is_sound := _moves_nothing_else(problem, given))
        if is_sound:
            return problem, {name: np.array([float(value)]) for name, value in given.items()}
    problem = Problem(model, initial, times, parameters, options)
    if call != earlier and len(times) * problem.layout.sizes["state"] <= _MOST_KEPT:
        latest[0] = call, problem, None
    return problem, {}


def _latest(_: CompiledModel) -> list[tuple[Any, Any, bool | None]]:
    return [(None, None, None)]


def _are_numbers(values: Any) -> bool:
    return values is None or (
        type(values) is dict
        and all(isinstance(value, float | int) and 0 <= value < 1e300 for value in values.values())
    )


def _moves_nothing_else(problem: Problem, names: Any) -> bool:
    """Whether these parameters, at any values from zero up, leave the checks, the tolerances and the steps alone."""
    declared = problem.declared
    if problem.options.method != "auto" or not all(name in declared.parameters for name in names):
        return False
    if any(name in declared.capacities for name in names) or problem.formulas.values(problem.numbers, names):
        return False
    variants = [variant for name in names for variant in problem.placement.names(name)]
    return problem.solver.setup.step_limiter().keeps_signs(variants)
