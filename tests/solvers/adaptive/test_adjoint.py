import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from models import BACKENDS, brusselator, central_difference, declared, robertson

import crnflow as cf
from crnflow.solvers import _checkpoints
from crnflow.solvers.adaptive import integration


def both_ways(model, times, key, name, **options):
    """The derivative of the last value of ``key`` by ``name``, by the tangent and by the adjoint."""
    run, pullback = cf.adjoint(model, {}, times, method="auto", **options)
    weights = np.zeros(run[key].shape)
    weights[-1] = 1
    change = cf.tangent(model, {}, times, {name: 1}, method="auto", **options)[1]
    return [change[key][-1].sum(), np.sum(pullback({key: weights})[name])]


@pytest.mark.parametrize("backend", BACKENDS)
def test_robertson_has_its_known_gradient(backend):
    _, pullback = cf.adjoint(robertson(), {"A": 1}, [0, 40], method="auto", backend=backend, rtol=1e-9)
    assert pullback({"A": [0, 1]})["k1"] == pytest.approx(-4.24756, rel=2e-6)


def test_billions_of_fixed_steps_are_refused_with_the_cure():
    with pytest.raises(cf.SimulationError, match="use method='auto'"):
        cf.adjoint(robertson(), {"A": 1}, [0, 40], method="euler")


def test_a_stiff_diffusion_has_the_gradient_of_its_matrix_exponential():
    graph, random = nx.path_graph(30), np.random.default_rng(0)
    rates, start, weights = 10 ** random.uniform(-1, 5, 29), random.random(30), random.normal(size=30)
    model = declared("A", {"A[i] -> A[j]": "k"}, graph, k=rates)

    def exact(k):
        incidence = nx.incidence_matrix(graph, oriented=True).toarray()
        return weights @ scipy.linalg.expm(-2 * incidence * k @ incidence.T) @ start

    gradient = cf.adjoint(model, {"A": start}, [0, 2], method="auto")[1]({"A": [0 * weights, weights]})["k"]
    expected = [central_difference(exact, rates, each, 1e-4) for each in np.diag(rates)]
    np.testing.assert_allclose(gradient * rates, expected, atol=1e-6)


def test_a_run_at_rest_still_has_its_gradient():
    """Its own steps are as long as the run, and say nothing of how a change would spread."""
    model = cf.Model.from_text("A -> B, 3 \n B ->, 1 \n -> A, feed", feed=0.0)
    assert both_ways(model, [0, 2], "B", "feed") == pytest.approx(
        [1 - 1.5 * np.exp(-2) + 0.5 * np.exp(-6)] * 2
    )


def test_a_forcing_of_zero_strength_has_its_gradient():
    model = cf.Model.from_text("<-> A, law=1 + a * sin(40 * t)", a=0.0)
    assert both_ways(model, [0, 10], "A", "a") == pytest.approx([(1 - np.cos(400)) / 40] * 2)


@pytest.mark.parametrize("method", ["auto", "ssprk3"])
def test_checkpoints_of_several_levels_give_the_same_gradient(monkeypatch, method):
    model = brusselator()
    model.add_parameter("kick", 0.1)
    model.add_dose("X", "kick", at=np.arange(0.5, 20))
    model.add_event("Y > 4", {"Y": "Y - kick"}, delay=1.3)

    def gradient():
        options = {"dt": 0.01} if method == "ssprk3" else {}
        return cf.adjoint(model, {"X": 1, "Y": 1}, np.arange(21.0), method=method, **options)[1](
            {"X": 1, cf.Average("Y"): 1}
        )

    whole = gradient()
    for module in (_checkpoints, integration):
        monkeypatch.setattr(module, "LEVEL_FLOATS", 1)
    assert gradient() == pytest.approx(whole, rel=1e-6)


@pytest.mark.parametrize(
    ("law", "times", "expected"),
    [
        ("where(t > p, 3, 1)", [0, 2], -2),
        ("where(t > p, 1, 0) + where(t > q, 5, 0)", [0, 2], -1),
        ("where(mod(t, 1) < p, 1, 0)", [0, 4.25], 4),
        ("floor(t / p)", [0, 1.7], -(1 + 2 + 3)),
        ("where(A < p, 1, 0.25)", [0, 2], 0.75),
        ("where(A < p, 1, 0)", [0, 2], 1),
        ("where(A < p, 1, -2)", [0, 2], 1),
    ],
)
def test_a_jump_that_moves_is_differentiated(law, times, expected):
    model = cf.Model.from_text(f"<-> A, law={law}", p=0.5, q=0.5)
    assert both_ways(model, times, "A", "p") == pytest.approx([expected] * 2, rel=1e-5)


@pytest.mark.parametrize(
    ("law", "expected"), [("1 / (1 + (K / A)^2)", -1.0905), ("A^0.5 / (K^0.5 + A^0.5)", -0.46944)]
)
def test_a_hill_law_has_its_gradient_from_zero(law, expected):
    model = cf.Model.from_text(f"-> A, 1 \n -> B, law={law}", K=0.5)
    assert both_ways(model, [0, 2], "B", "K") == pytest.approx([expected] * 2, rel=1e-4)


def test_an_infinite_slope_is_named_and_spares_the_others():
    model = cf.Model.from_text("A -> A + B, law=sqrt(A) + k", k=1.0)
    with pytest.warns(RuntimeWarning, match="derivative by 'A' is not finite"):
        gradient = cf.adjoint(model, {}, [0, 2], method="auto")[1]({"B": [0, 1]})
    assert gradient["k"] == pytest.approx(2)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("start", [{"A": 4.0, "B": 0.0}, {"A": 1.0, "B": 3.0}])
@pytest.mark.parametrize("slow", [1.0, 1e-4])
def test_a_steady_state_is_differentiated_within_its_conservation_law(start, slow, backend):
    """Also where the run starts in it."""
    model = cf.Model.from_text("A <-> B, on, off \n C <-> D, 1e3, 1e3", on=3 * slow, off=slow, **start)
    assert cf.simulate(model, {}, [0, 1, np.inf], backend=backend)["B"][-1, 0] == pytest.approx(3)
    for name, expected in {"on": 0.25 / slow, "off": -0.75 / slow, "A": 0.75}.items():
        assert both_ways(model, [0, np.inf], "B", name, backend=backend) == pytest.approx(
            [expected] * 2, rel=1e-5
        )


def test_a_steady_state_waits_for_the_last_event_and_an_oscillation_has_none():
    model = cf.Model.from_text("-> A, k \n A ->, 1", k=1.0, late=5.0)
    model.add_event("t > 1e7", {"k": "late"})
    assert cf.simulate(model, {}, [0, np.inf])["A"][1, 0] == pytest.approx(5)
    assert both_ways(model, [0, np.inf], "A", "late") == pytest.approx([1, 1])
    for endless in (brusselator(), cf.Model.from_text("-> X, 1")):
        with pytest.raises(cf.SimulationError, match="has not settled"):
            cf.simulate(endless, {"X": 1}, [0, np.inf])
    with pytest.raises(cf.ModelError, match="Only the method 'auto'"):
        cf.simulate(model, {}, [0, np.inf], "euler")


@pytest.mark.parametrize("method", ["auto", "euler"])
def test_a_law_that_stops_at_an_events_threshold_forgets_the_start(method):
    model = cf.Model.from_text("-> A, law=where(A <= 500, 1, 0)")
    model.add_event("A >= 500", {"A": "A + 1000"})
    run, pullback = cf.adjoint(model, {"A": 10}, [0, 600], method=method)
    assert run["A"][1, 0] == pytest.approx(1500)
    assert pullback({"A": [0, 1]})["A"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("method", ["auto", "euler"])
def test_an_infusion_has_the_gradient_of_its_closed_form(method):
    model = cf.Model.from_text("A -> , k", k=0.5, dose=3.0)
    model.add_dose("A", "dose", at=0.31, duration=1.13)
    _, pullback = cf.adjoint(model, {}, [0, 2], method=method, dt=1e-3)
    assert pullback({"A": [0, 1]})["dose"] == pytest.approx(
        (np.exp(-0.28) - np.exp(-0.845)) / 0.565, rel=1e-3
    )
