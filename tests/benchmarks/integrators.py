"""SciPy's and SUNDIALS' integrators on the same generated right-hand side and Jacobian."""

import itertools
from pathlib import Path

import networkx as nx
import numpy as np
import scipy.integrate
import scipy.sparse
from sksundae.cvode import CVODE
from timing import fastest

import crnflow as cf
from crnflow.solvers import Options, Problem
from crnflow.solvers._adaptive import integrators, native
from crnflow.solvers._adaptive.system import Evaluation, System, Tolerances

SHARED = Path(__file__).resolve().parents[3] / "shared"
RTOL, ATOL = 1e-8, 1e-11


def _turing(side=96):
    model = cf.Model(nx.grid_2d_graph(side, side))
    model.add_species("U", initial=np.random.default_rng(0).normal(4.5, 0.1, side * side))
    model.add_species("V", initial=7.5 / 4.5)
    constants = {
        "0 -> U": 4.5,
        "U -> 0": 1,
        "U -> V": 7.5,
        "2 U + V -> 3 U": 1,
        "U[i] -> U[j]": 8,
        "V[i] -> V[j]": 64,
    }
    for equation, constant in constants.items():
        model.add_reaction(equation, constant)
    return model


def _compare(name, model, end):
    problem = Problem(model, {}, [0, end], None, Options("auto"))
    system = problem.declared.derived(System)
    evaluation = Evaluation(system, problem.binding, [problem.buffers], "numba")
    evaluation.enter(0, end)
    start, times = problem.buffers["state"][system.order], problem.times
    tolerances = Tolerances(RTOL, np.full(len(start), ATOL), None, 1_000_000)

    def jacobian(t, y):
        return scipy.sparse.csc_array((evaluation.jacobian_entries(y, t), (system.rows, system.columns)))

    def by_scipy(method, **options):
        return scipy.integrate.solve_ivp(
            lambda t, y: evaluation.derivative(y, t).copy(),
            times,
            start,
            method,
            times,
            rtol=RTOL,
            atol=ATOL,
            **options,
        ).y.T

    def dense_cvode():
        def derivative(t, y, out):
            out[:] = evaluation.derivative(y, t)

        solver = CVODE(derivative, rtol=RTOL, atol=ATOL, max_num_steps=1_000_000)
        solver.init_step(0.0, start)
        return [solver.step(end).y]

    ways = {
        "LSODA": lambda: integrators._lsoda(evaluation, start, times, tolerances),
        "CVODE": dense_cvode
        if len(start) < 100
        else lambda: integrators._cvode(evaluation, start, times, tolerances),
        "BDF": lambda: by_scipy("BDF", jac=jacobian),
    }
    if len(start) < 100:
        ways["CVODE with compiled callbacks"] = lambda: native.native_cvode(
            evaluation, start, times, tolerances
        )
    else:  # on the small, stiff model it takes thousands of times longer
        ways["RK45"] = lambda: by_scipy("RK45")
    states, seconds = fastest(*ways.values())
    for one, other in itertools.pairwise(states):
        np.testing.assert_allclose(one[-1], other[-1], rtol=1e-3, atol=1e-6)
    return f"{name}, over the fastest: " + ", ".join(
        f"{way} {each / min(seconds):.1f}" for way, each in zip(ways, seconds, strict=True)
    )


def solver_choice():
    yield _compare("Elowitz", cf.io.read_sbml(SHARED / "data" / "sbml" / "Elowitz_Nature2000.xml"), 600.0)
    yield _compare("Brusselator on 96 by 96", _turing(), 5.0)
