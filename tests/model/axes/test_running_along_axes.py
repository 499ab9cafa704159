import math
import pickle

import networkx as nx
import numpy as np
import pytest
from axis_models import clusters, epidemic, epidemic_by_hand, stacked
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import crnflow as cf

TIMES = [0, 2, 5]


def test_an_epidemic_of_16_ages_on_1000_towns_equals_the_model_written_out():
    weights = np.random.default_rng(0).random((3, 1000, 16))
    run, pullback = cf.adjoint(*epidemic(16, 1000), TIMES, dt=0.25)
    other, theirs = cf.adjoint(*epidemic_by_hand(16, 1000), TIMES, dt=0.25)
    for name in "SIR":
        assert_allclose(run[name], stacked(other, name, 16), rtol=1e-12)
    ours, theirs = pullback({"I": weights}), theirs({f"I{a}": weights[..., a] for a in range(16)})
    assert_allclose(
        ours["contact"], [[theirs[f"contact{a}_{b}"] for b in range(16)] for a in range(16)], rtol=1e-10
    )
    assert_allclose(ours["S"], stacked(theirs, "S", 16), rtol=1e-9)
    assert ours["travel"] == pytest.approx(theirs["travel"], rel=1e-9)


def test_the_generated_code_is_the_same_for_any_number_of_labels():
    texts = {cf.source(epidemic(ages, 20)[0], "llvm") for ages in (2, 16, 400)}
    assert len(texts) == 1
    assert "<8 x double>" in texts.pop()


@pytest.mark.parametrize("backend", ["auto", "numpy"])
@pytest.mark.parametrize("method", ["euler", "ssprk3", "auto"])
def test_each_method_with_its_tangent_and_adjoint(method, backend):
    options = {"method": method, "backend": backend} | ({"rtol": 1e-9} if method == "auto" else {"dt": 0.25})
    (model, start), (by_hand, their_start) = epidemic(5, 4), epidemic_by_hand(5, 4)
    random = np.random.default_rng(1)
    weights, change = random.random((3, 4, 5)), random.random((5, 5))
    run, pullback = cf.adjoint(model, start, TIMES, **options)
    moves = {f"contact{a}_{b}": change[a, b] for a in range(5) for b in range(5)}
    other, their_slope = cf.tangent(by_hand, their_start, TIMES, moves, **options | {"backend": "auto"})
    slope = cf.tangent(model, start, TIMES, {"contact": change}, **options)[1]
    assert_allclose(run["I"], stacked(other, "I", 5), rtol=1e-6)
    assert_allclose(run["infected"], run["I"].sum(axis=-1))
    assert_allclose(slope["I"], stacked(their_slope, "I", 5), rtol=1e-5)
    assert_allclose(run["infect"], model.parameters["contact"] * run["S"][..., None] * run["I"][..., None, :])
    assert not run["grow"][..., -1].any()
    asked = {"I": weights, cf.Average("recover"): weights[1:], "infected": 1.0, "S{2}": 1.0}
    expected = sum(np.sum(weight * slope[key]) for key, weight in asked.items())
    assert np.sum(pullback(asked)["contact"] * change) == pytest.approx(expected, rel=1e-5)


def test_clusters_of_1000_sizes_conserve_their_mass():
    run = cf.simulate(clusters(1000), {}, [0, 1, 100, 1e5])
    assert_allclose(run["mass"], 1, rtol=1e-9)
    assert run["C"][-1, 0, 100:] @ np.arange(101, 1001) > 0.3


def test_pairs_of_sizes_give_smoluchowskis_solution():
    t, sizes = 3.0, np.arange(1, 121)
    run = cf.simulate(clusters(120, pairs=True), {}, [0, t])
    assert_allclose(
        run["C"][-1, 0, :30], ((t / 2) ** (sizes - 1) / (1 + t / 2) ** (sizes + 1))[:30], rtol=1e-5
    )


def sharing_space(capacity=1.0):
    model = cf.Model(nx.path_graph(3, create_using=nx.DiGraph))
    model.add_axis("gas", ["x1", "x2", "x3"])
    model.add_species("A", over="gas")
    model.add_free_space("F", capacity, ["A"])
    model.add_parameter("on", [1e6, 2e6, 3e3], over="gas")
    model.add_parameter("off", {"x1": 1e6, "x2": 4e6, "x3": 1e3}, over="gas")
    model.add_reaction("F <-> A{g}", ("on{g}", "off{g}"))
    return model


def test_stiff_competition_for_shared_space_ends_in_langmuirs_isotherm():
    model, expected = sharing_space(), np.array([1, 0.5, 3]) / 5.5
    run, pullback = cf.adjoint(model, {}, [0, 1e3, np.inf], method="auto")
    assert_allclose(run["A"][1:], np.broadcast_to(expected, (2, 3, 3)), rtol=1e-7)
    assert_allclose(run["F"][-1], 1 / 5.5)
    last = np.zeros((3, 3))
    last[-1, 0] = 1
    assert_allclose(pullback({"F": last})["on"], -1 / 5.5**2 / np.array([1e6, 4e6, 1e3]), rtol=1e-5)
    assert_allclose(cf.steady_state(model, {})["A"], [expected] * 3)


def test_shared_space_bounds_the_state():
    with pytest.raises(cf.ModelError, match=r"A is 1\.2 at node 0"):
        cf.simulate(sharing_space(), {"A": 0.4}, [0, 1])
    with pytest.raises(cf.ModelError, match=r"'A\{x2\}' is negative"):
        cf.simulate(sharing_space(), {"A": {"x2": -1}}, [0, 1])
    for backend in ("auto", "numpy"):
        with pytest.raises(cf.SimulationError, match="above the capacity"):
            cf.simulate(sharing_space(), {}, [0, 1e-5], "euler", dt=5e-7, backend=backend)


@pytest.mark.parametrize("method", ["ssa", "tau-leap", "langevin"])
def test_random_ageing_is_a_poisson_process(method):
    model = cf.Model()
    model.add_axis("age", 12)
    model.add_species("S", over="age", initial=1000 * np.eye(12)[0])
    model.add_reaction("S{a} -> S{a + 1}", 1.0, name="grow")
    run = cf.simulate(model, {}, [0, 2], method, runs=40, seed=1)
    assert run["S"].shape == run["grow"].shape == (40, 2, 1, 12)
    assert_allclose(
        run["S"][:, -1, 0, :4].mean(axis=0),
        [1000 * math.exp(-2) * 2**n / math.factorial(n) for n in range(4)],
        rtol=0.07,
    )
    assert_allclose(pickle.loads(pickle.dumps(run))["S{1}"], run["S"][..., 1])


def decaying():
    model = cf.Model()
    model.add_axis("age", ["young", "old"])
    model.add_species("A", over="age", initial=1.0)
    model.add_parameter("k", {"young": 1.0, "old": 2.0}, over="age")
    model.add_reaction("A{a} -> 0", "k{a}")
    return model


def test_each_label_has_its_own_event_and_gradient():
    model = decaying()
    model.add_event("A{a} < 0.5", {"k{a}": "k{a} / 2"}, name="slow")
    run, pullback = cf.adjoint(model, {}, [0, 2], method="auto")
    rates = np.array([1.0, 2.0])
    assert run.events.name.tolist() == ["slow{old}", "slow{young}"]
    assert_allclose(run["A"][-1, 0], expected := np.exp(-rates) / math.sqrt(2))
    assert_allclose([*pullback({"A": [[0, 0], [1, 1]]})["k"].values()], -expected, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"method": "ssprk3", "dt": 0.005}])
def test_doses_sums_in_conditions_and_clamps(options):
    model = decaying()
    model.add_dose("A{old}", 3, at=[1])
    model.add_event("t > 1.5 and sum(A{a}, a) > 0", {"A": "2 * A"})
    model.add_dose("A", 1, at=[5], duration=1)
    assert_allclose(
        cf.simulate(model, {}, [0, 2], **options)["A"][-1, 0],
        2 * np.exp([-2, -4]) + [0, 6 * math.exp(-2)],
        rtol=1e-6,
    )
    model = decaying()
    model.add_reaction("A{young} -> A{old}", 1)
    model.clamp(0, **{"A{young}": 2})
    assert_allclose(cf.simulate(model, {}, [0, 1], **options)["A"][-1, 0], [2, 1], rtol=1e-6)


def test_an_event_that_reads_no_label_leaves_the_axes_as_they_are():
    model, start = epidemic(200, 3)  # too many to write out
    model.add_event("t > 2", {"travel": 0})
    run = cf.simulate(model, start, TIMES, "euler", dt=0.5)
    assert run["commute"][0].all()
    assert not run["commute"][-1].any()


def test_a_label_may_follow_a_time_series():
    model = decaying()
    ramp = cf.TimeSeries([0, 2], [0, 2])
    run, pullback = cf.adjoint(
        model, {}, [0, 2], parameters={"k": {"young": ramp, "old": 0.5}}, method="auto"
    )
    assert_allclose(run["A"][-1, 0], np.exp([-2, -1]))
    assert_allclose(run["k"][:, 0], [[0, 0.5], [2, 0.5]])
    assert_allclose(pullback({"A{young}": [0, 1]})["k"]["young"], [-math.exp(-2)] * 2, rtol=1e-6)


@settings(max_examples=12)
@given(st.integers(1, 19), st.integers(1, 11), st.integers(-2, 2), st.sampled_from(["auto", "numpy"]))
def test_sums_and_shifts_over_two_axes_equal_numpy(rows, columns, shift, backend):
    random, graph = np.random.default_rng(rows), nx.path_graph(3, create_using=nx.DiGraph)
    x, w, m = random.random((3, rows, columns)), random.random((2, columns)), random.random((rows, rows))
    model = cf.Model(graph)
    model.add_axis("row", rows)
    model.add_axis("column", columns)
    model.add_species("X", over=("row", "column"), initial=x, signed=True)
    model.add_parameter("w", w, over="column")
    model.add_parameter("m", m, over=("row", "row"))
    model.add_expression("mixed", "sum(m{b, a} * X{b, c}, b)")
    law = f"w{{c}} * mixed{{b {shift:+d}, c}}[i] * m{{b, b}} / (1 + sum(X{{a, c}}[j], a, c))"
    model.add_reaction("X{b, c}[i] -> X{b, c}[j]", law=law)

    def step(x):
        mixed = np.pad(np.einsum("ba,nbc->nac", m, x), ((0, 0), (2, 2), (0, 0)))[:2, 2 + shift :][:, :rows]
        rate = w[:, None] * mixed * np.diag(m)[:, None] / (1 + x[1:].sum(axis=(1, 2), keepdims=True))
        return x - 0.1 * np.diff(np.pad(rate, ((1, 1), (0, 0), (0, 0))), axis=0)

    run, pullback = cf.adjoint(model, {}, [0, 0.1], dt=0.1, backend=backend)
    assert_allclose(run["X"][-1], step(x))
    weights, change = random.random((2, *x.shape))
    expected = np.sum(weights * step(x + 1e-20j * change).imag) * 1e20
    assert np.sum(pullback({"X": [0 * x, weights]})["X"] * change) == pytest.approx(expected)
