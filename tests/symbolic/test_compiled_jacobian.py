"""What runs is differentiated by the compiler, and what is shown by SymPy. On random models the two agree."""

import numpy as np
import pytest
import sympy
from mixed_models import declare, draw_mix

import crnflow as cf
from crnflow.solvers._forcing import values_at
from crnflow.solvers._problem import Problem
from crnflow.solvers._solver import Options
from crnflow.solvers.adaptive.resting import jacobian_at
from crnflow.solvers.adaptive.sparsity import linear_of


def smooth_model(seed):
    """Without what acts beside the rate equations."""
    mix = draw_mix(seed)
    mix.events, mix.doses = {}, {}
    mix.values = {key: value for key, value in mix.values.items() if key not in mix.clamps}
    mix.clamps = {}
    random, shapes = np.random.default_rng(seed), cf.simulate(declare(mix), {}, [0])
    for name in mix.species:
        mix.values[name] = shapes[name][0] * random.uniform(0.9, 1, shapes[name][0].shape)
    return declare(mix)


def value_of(symbol, run):
    if symbol == sympy.Symbol("t"):
        return 0.0
    name, place = (str(symbol.base), int(symbol.indices[0])) if symbol.is_Indexed else (str(symbol), 0)
    whole, _, label = name.partition("_")
    values, sites = run[f"{whole}{{{label}}}" if label else whole][0], run.sites(whole)
    is_confined = symbol.is_Indexed and len(sites) < len(run.nodes) and set(sites) <= set(run.nodes)
    return float(values[sites.index(run.nodes[place]) if is_confined else place])


def at_start(expression, run):
    symbols = expression.atoms(sympy.Indexed)
    symbols |= expression.xreplace(dict.fromkeys(symbols, sympy.S.One)).free_symbols
    return expression.xreplace({symbol: value_of(symbol, run) for symbol in symbols})


@pytest.mark.parametrize("seed", range(12))
def test_the_compiled_jacobian_is_the_symbolic_one(seed):
    model = smooth_model(seed)
    run = cf.simulate(model, {}, [0])
    expected = np.array(at_start(cf.jacobian(model), run), dtype=float)
    rates = [equation.lhs for equation in cf.rate_equations(model) if equation.lhs.is_Derivative]

    problem = Problem(model, None, [0, 1], None, Options())
    state, values = problem.buffers["state"], values_at(problem.binding, problem.buffers, 0.0)
    rows, columns, slopes = jacobian_at(linear_of(problem.solver.setup.model, True), 0.0, values, state, True)
    compiled = np.zeros((len(state), len(state)))
    compiled[rows, columns] = slopes
    # The initial values are random, so each tells its own slot.
    slots = [np.flatnonzero(state == value_of(rate.expr, run)).item() for rate in rates]
    assert np.count_nonzero(expected)
    np.testing.assert_allclose(compiled[np.ix_(slots, slots)], expected, rtol=1e-10, atol=1e-13)
