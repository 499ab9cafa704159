"""The explicit and the implicit method, and the choice between them."""

from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from models import BACKENDS, brusselator, declared, robertson

import crnflow as cf
from crnflow.codegen import compiled_model
from crnflow.model import declaration
from crnflow.solvers.adaptive import integration, sparsity


@pytest.fixture
def methods(monkeypatch):
    """Whether each call of the time loop was implicit, and whether it iterated."""
    calls, runnable = [], integration.runnable

    def noted(routine, compiled, **constants):
        calls.append(tuple(constants.values())[:2])
        return runnable(routine, compiled, **constants)

    monkeypatch.setattr(integration, "runnable", noted)
    return calls


def test_an_oscillator_is_solved_explicitly_in_one_call_and_agrees_with_scipy(methods):
    def change(_, y):
        return [1 + y[0] ** 2 * y[1] - 4 * y[0], 3 * y[0] - y[0] ** 2 * y[1]]

    times = np.linspace(0, 20, 201)
    run = cf.simulate(brusselator(), {"X": 1.5, "Y": 3}, times)
    expected = scipy.integrate.solve_ivp(change, (0, 20), [1.5, 3], "DOP853", times, rtol=1e-13, atol=1e-13).y
    np.testing.assert_allclose([run["X"][:, 0], run["Y"][:, 0]], expected, rtol=1e-8)
    assert methods == [(False, False)]


def test_a_pattern_that_grows_on_a_grid_never_needs_a_jacobian(methods):
    reactions = {
        "U + 2 V -> 3 V": 1.0,
        "0 -> U": 0.04,
        "U -> 0": 0.04,
        "V -> 0": 0.1,
        "U[i] -> U[j]": 0.2,
        "V[i] -> V[j]": 0.1,
    }
    seeded = np.pad(np.ones((6, 6)), 27).ravel()
    run = cf.simulate(
        declared("U V", reactions, nx.grid_2d_graph(60, 60)),
        {"U": 1 - seeded / 2, "V": seeded / 4},
        [0, 1000],
    )
    assert run["V"][1].sum() > 2 * run["V"][0].sum()
    assert set(methods) == {(False, False)}


def test_a_stiff_model_turns_implicit_once_and_is_the_same_on_any_thread(methods):
    model = robertson()
    first = cf.simulate(model, {"A": 1}, [0, 40, 1e5], rtol=1e-9)
    assert methods == [(False, False), (True, False)]
    with ThreadPoolExecutor(4) as pool:
        runs = list(pool.map(lambda _: cf.simulate(model, {"A": 1}, [0, 40, 1e5], rtol=1e-9)["B"], range(40)))
    np.testing.assert_allclose(first["B"][1:, 0], [9.185534764e-6, 7.27475147e-8], rtol=1e-6)
    assert (np.array(runs) == first["B"]).all()


def test_crauste_gives_the_same_bits_at_every_call(shared):
    model = cf.io.read_sbml(shared / "data" / "sbml" / "Crauste_CellSystems2017.xml")
    runs = [cf.simulate(model, {}, np.arange(29.0), rtol=1e-8)[model.species[-1]] for _ in range(40)]
    assert (np.array(runs) == runs[0]).all()


@pytest.mark.parametrize(("few", "cheap", "iterates"), [(1500, 0, False), (0, 1e12, False), (0, 0, True)])
def test_stiff_diffusion_matches_the_matrix_exponential_with_each_kind_of_factors(
    few, cheap, iterates, methods, monkeypatch
):
    for name, value in {"FEW_UNKNOWNS": few, "CHEAP_FACTORS": cheap, "_NARROW": 0}.items():
        monkeypatch.setattr(sparsity, name, value)
    graph, start = nx.grid_2d_graph(9, 9), np.random.default_rng(0).random(81)
    model = declared("A B", {"A[i] -> A[j]": 1.0, "B[i] -> B[j]": 1e3, "A <-> B": (1e3, 1e6)}, graph)
    matrix = np.kron([[-1e3, 1e6], [1e3, -1e6]], np.eye(81)) - np.kron(
        np.diag([1, 1e3]), nx.laplacian_matrix(graph).toarray()
    )
    run = cf.simulate(model, {"A": start}, [0, 0.5, 2, 50])
    for row, time in enumerate(run.times):
        np.testing.assert_allclose(
            run["A"][row], scipy.linalg.expm(time * matrix)[:81, :81] @ start, rtol=1e-6
        )
    assert methods[-1] == (True, iterates)


def test_the_factors_of_a_hub_do_not_fill_in():
    model = declared("A", {"A[i] -> A[j]": 1.0}, nx.star_graph(200))
    assert len(compiled_model(declaration(model)).cached(sparsity.pattern_of).columns) == 201 + 2 * 200


@pytest.mark.parametrize("backend", BACKENDS)
def test_stiff_sensitivities_and_averages_have_their_closed_forms(backend, methods):
    model = declared("A B", {"A -> B": "k", "B -> 0": 1e6}, k=2.0)
    run, derivative = cf.tangent(
        model, {"A": 1}, [0, 1, 2], {"k": 1}, method="auto", rtol=1e-9, backend=backend
    )
    np.testing.assert_allclose(derivative["A"][:, 0], [0, -np.exp(-2), -2 * np.exp(-4)], rtol=1e-6)
    np.testing.assert_allclose(run[cf.Average("reaction 2")][1], np.exp(-2) - np.exp(-4), rtol=1e-5)
    assert methods[-1][0]


@pytest.mark.parametrize("longest_step", [None, 5e-5])  # the short one takes several calls
def test_a_time_series_is_followed_and_averaged(longest_step):
    model = declared("A", {"A[i] -> A[j]": 2.0}, nx.path_graph(2, create_using=nx.DiGraph))
    model.clamp(0, A=cf.TimeSeries([0, 3, 4], [0, 3, 1]))
    run = cf.simulate(model, {}, [0, 2, 6], dt=longest_step)
    np.testing.assert_allclose(run["A"], [[0, 0], [2, 4], [1, 17]], rtol=1e-9)
    np.testing.assert_allclose(run[cf.Average("A")][0], [1, 4 / 3], rtol=1e-9)


def test_a_fast_start_is_resolved_at_a_late_time():
    run = cf.simulate(declared("A B", {"A -> B": 1e9, "B -> 0": 1.0}), {"A": 1}, 1.7e9 + np.arange(3.0))
    np.testing.assert_allclose(run["B"][1:, 0], np.exp([-1, -2]), rtol=1e-6)


def test_a_law_may_switch_on_just_after_the_start():
    model = declared("A", {})
    model.add_reaction("0 -> A", law="where(t > 0, 1, 0)")
    assert cf.simulate(model, {}, [0, 1])["A"][1, 0] == pytest.approx(1)
