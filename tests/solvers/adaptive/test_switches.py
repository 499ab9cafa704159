"""No switch or pulse is stepped over."""

import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import BACKENDS

import crnflow as cf


@pytest.mark.parametrize(
    ("law", "times", "expected"),
    [
        ("where(t > 0, 1, 0)", [0, 1], 1),
        ("ceil(t / 24)", [0, 1], 1),
        ("where(abs(t - 501.7) < 0.5, 1, 0)", [0, 1000], 1),
        ("where(sin(2 * pi * t) > 0.9, 1, 0)", np.arange(366), 365 * math.acos(0.9) / math.pi),
        ("max(0, 1 - abs(t - 500))", [0, 1000], 1),
        ("exp(-(t - 500)^2 / 50)", [0, 1000], math.sqrt(50 * math.pi)),
        ("1 + exp(-(t - 500)^2 * 1e4)", [0, 1000], 1000 + math.sqrt(math.pi) / 100),
        ("tanh(20 * (t - 700)) - tanh(20 * (t - 701))", [0, 1000], 2),
        ("1000 * (t mod 24 < 0.001)", [0, 1000], 42),
        ("where(C < 50, 0, where(C < 51, 1, 0))", [0, 100], 1),
        ("max(0, 1 - abs(C - 500))", [0, 1000], 1),
        ("(C - 300)^2 < 0.25", [0, 1000], 1),
        ("abs(ramp - 0.7) < 0.001", [0, 1000], 2),
    ],
)
def test_a_source_delivers_its_exact_integral(law, times, expected):
    model = cf.Model.from_text(f"-> C, 1 \n -> A, law={law}", ramp=cf.TimeSeries([0, 1000], [0, 1]))
    assert cf.simulate(model, {}, times)["A"][-1, 0] == pytest.approx(expected, rel=1e-8)


PULSES = {
    "where(abs(# - at) < width, 1, 0)": 2,
    "max(0, 1 - abs(# - at) / width)": 1,
    "max(0, 1 - ((# - at) / width)^2)": 4 / 3,
    "floor(2 * max(0, 1 - abs(# - at) / width))": 1,
}
MODELS = {
    (law, by): cf.Model.from_text(f"-> C, 1 \n -> A, law={law.replace('#', by)}", at=0, width=0)
    for law in PULSES
    for by in "tC"
}
MODELS["bell", "t"] = cf.Model.from_text("-> A, law=exp(-((t - at) / width)^2)", at=0, width=0)


@given(kind=st.sampled_from(list(MODELS)), at=st.floats(50, 950), power=st.floats(-3, 0.5))
def test_random_pulses_in_time_and_in_the_state_have_their_exact_integrals(kind, at, power):
    run = cf.simulate(MODELS[kind], {}, [0, 1000], parameters={"at": at, "width": 10**power})
    assert run["A"][-1, 0] == pytest.approx(PULSES.get(kind[0], math.sqrt(math.pi)) * 10**power, rel=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_node_and_edge_of_a_graph_has_its_own_window(backend):
    graph = nx.path_graph(9, create_using=nx.DiGraph)
    text = "-> C, speed \n -> A, law=50 < C < 51 \n B[i] -> B[i] + D[j], law=abs(t - opens) < 0.25"
    run = cf.simulate(
        cf.Model.from_text(text, graph, speed=np.arange(1.0, 10), opens=np.arange(10.0, 90, 10)),
        {},
        [0, 100],
        rtol=1e-7,
        backend=backend,
    )
    np.testing.assert_allclose(run["A"][1], 1 / np.arange(1, 10), rtol=1e-6)
    np.testing.assert_allclose(run["D"][1, 1:], 0.5, rtol=1e-6)


def test_a_population_grows_back_from_far_below_the_absolute_tolerance():
    model = cf.Model.from_text("X -> 2 X, 1 \n X ->, where(t < 36, 2, 0)", X=1)
    assert cf.simulate(model, {}, [0, 72])["X"][1, 0] == pytest.approx(1, rel=1e-8)


def test_a_species_under_a_root_runs_out_and_stays_at_zero():
    run = cf.simulate(cf.Model.from_text("A ->, law=sqrt(A)", A=1), {}, np.arange(5))
    np.testing.assert_allclose(run["A"][:, 0], [1, 0.25, 0, 0, 0], atol=1e-10)


def test_a_state_slides_along_a_switch_and_leaves_it_again():
    model = cf.Model.from_text("-> A, where(t < 5, 0.5, 2) \n drain: A ->, law=where(A > 0, 1, 0)", A=1)
    run = cf.simulate(model, {}, [0, 1, 3, 5, 6])
    np.testing.assert_allclose(run["A"][:, 0], [1, 0.5, 0, 0, 1], atol=1e-8)
    np.testing.assert_allclose(run[cf.Average("drain")][2, 0], 0.5, rtol=1e-6)


def test_a_condition_that_cannot_be_settled_is_warned_of():
    model = cf.Model.from_text("-> A, 1 \n -> B, 1 \n -> C, law=A > B")
    with pytest.warns(RuntimeWarning, match="too close to rule out"):
        assert cf.simulate(model, {}, [0, 1])["C"][1, 0] == 0


@pytest.mark.parametrize(
    ("law", "options", "expected"),
    [
        ("1 / (1 + (K / A)^2)", {"method": "auto"}, 4 / 17 - math.atan(4)),
        ("A^0.5 / (K^0.5 + A^0.5)", {"dt": 0.01}, -0.468068),
    ],
)
def test_a_hill_law_has_its_derivative_from_zero(law, options, expected):
    model = cf.Model.from_text(f"-> A, 1 \n -> B, law={law}", K=0.5)
    assert cf.tangent(model, {}, [0, 2], {"K": 1}, **options)[1]["B"][1, 0] == pytest.approx(
        expected, rel=1e-6
    )


def test_a_slope_at_a_zero_divisor_is_its_limit_and_an_infinite_one_is_named():
    def gradient(law):
        return cf.adjoint(cf.Model.from_text(f"A -> A + B, law={law}", K=0.5), {}, [0, 1], dt=1)[1](
            {"B": [0, 1]}
        )

    assert gradient("1 / (1 + K / A)")["A"] == pytest.approx(2)
    with pytest.warns(RuntimeWarning, match="derivative by 'A' is not finite"):
        gradient("K * sqrt(A)")


@pytest.mark.parametrize(
    ("law", "area"),
    [("exp(-((C - 50) / w)^2)", np.sqrt(np.pi)), ("1 / (1 + ((50 - C) / w)^4)", np.pi / np.sqrt(2))],
)
@pytest.mark.parametrize("width", [1e-4, 1e-2])
def test_a_smooth_pulse_in_the_state_has_its_exact_area(law, area, width):
    model = cf.Model.from_text("-> C, 1", w=width)
    model.add_species("A")
    model.add_reaction("-> A", law=law)
    assert cf.simulate(model, {}, [0, 100])["A"][1, 0] == pytest.approx(area * width, rel=1e-6)
