import networkx as nx
import numpy as np
import pytest

import crnflow as cf

STOCHASTIC = ["ssa", "tau-leap", "langevin"]


def tank():
    model = cf.Model.from_text("A ->, k", k=0.5, dose=8.0, level=3.0, wait=0.25)
    model.add_dose("A", "dose", at=[0, 4.13])
    model.add_event("A < level", {"k": "k / 2"}, delay="wait", name="slow")
    return model


def exact(k=0.5, dose=8.0, level=3.0, wait=0.25):
    """A at t = 5, after one slowing."""
    slowed = np.log(dose / level) / k + wait
    return dose * np.exp(-k * slowed - k / 2 * (5 - slowed)) + dose * np.exp(-k / 2 * (5 - 4.13))


@pytest.mark.parametrize("backend", ["numba", "numpy"])
@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("ssprk3", 3)])
def test_fixed_steps_keep_their_order_through_events(method, order, backend):
    runs = [cf.simulate(tank(), {}, [0, 5], method, dt=dt, backend=backend) for dt in (0.1, 0.025)]
    coarse, fine = (abs(run["A"][1, 0] - exact()) for run in runs)
    assert np.log(coarse / fine) / np.log(4) == pytest.approx(order, abs=0.25)
    assert runs[1].events.name.tolist() == ["dose 1", "slow", "dose 1"]
    assert runs[1]["A"][0, 0] == 8


@pytest.mark.parametrize("name", ["k", "dose", "level", "wait"])
def test_fixed_step_derivatives_pass_through_events(name):
    value = {"k": 0.5, "dose": 8.0, "level": 3.0, "wait": 0.25}[name]
    expected = (exact(**{name: value + 1e-6}) - exact(**{name: value - 1e-6})) / 2e-6
    options = {"method": "ssprk3", "dt": 0.01}
    assert cf.tangent(tank(), {}, [0, 5], {name: 1}, **options)[1]["A"][1, 0] == pytest.approx(
        expected, rel=1e-5
    )
    assert cf.adjoint(tank(), {}, [0, 5], **options)[1]({"A": [0, 1]})[name] == pytest.approx(
        expected, rel=1e-5
    )


@pytest.mark.parametrize("method", ["euler", "ssprk3", *STOCHASTIC])
def test_every_method_sees_brief_conditions_and_keeps_its_averages_in_balance(method):
    model = cf.Model.from_text("A[i] -> A[j], 0.1 \n A -> B, 0.2", nx.path_graph(3))
    model.add_event("0.3 < mod(t, 1) < 0.300001", {"A": "A + 1000"}, where=[0])
    model.add_dose("A", 500, at=[2, 10], node=2)
    run = cf.simulate(model, {}, [0, 2, 10], method, **({"seed": 1} if method in STOCHASTIC else {}))
    total = np.array([0, 2500, 11_000])
    np.testing.assert_allclose((run["A"] + run["B"]).sum(axis=1), total)
    np.testing.assert_allclose(run[cf.Average("reaction 2")] * [[2], [8]], np.diff(run["B"], axis=0))
    held = (run[cf.Average("A")] + run[cf.Average("B")]).sum(axis=1)
    np.testing.assert_allclose(held, [1200, 6700], rtol=1e-9)


def test_a_stochastic_event_fires_at_the_very_molecule_and_after_an_erlang_time():
    model = cf.Model.from_text("-> A, k", k=2.0)
    model.add_event("A >= 10", {"k": 0})
    runs = cf.simulate(model, {}, [0, 100], "ssa", seed=0, runs=400)
    assert (runs["A"][:, 1] == 10).all()
    assert runs.events.run.tolist() == list(range(400))
    assert runs.events.time.mean() == pytest.approx(5, abs=0.25)
    assert runs.events.time.var() == pytest.approx(2.5, rel=0.25)


@pytest.mark.parametrize("backend", ["numba", "numpy"])
@pytest.mark.parametrize("method", STOCHASTIC)
def test_stochastic_runs_follow_the_rate_equations_through_events(method, backend):
    large = {"dose": 8e3, "level": 3e3}
    run = cf.simulate(tank(), {}, [0, 5], method, seed=2, parameters=large, backend=backend)
    assert run["A"][1, 0] == pytest.approx(exact(**large), rel=0.03)


def test_a_stochastic_dose_takes_free_space_and_cannot_overfill():
    model = cf.Model()
    model.add_species("O")
    model.add_free_space("F", 10, "O")
    model.add_reaction("F -> O", 1.0)
    model.add_parameter("size", 7)
    model.add_dose("O", "size", at=0)
    assert cf.simulate(model, {}, [0, 99], "ssa", seed=0)["O"][:, 0].tolist() == [7, 10]
    with pytest.raises(cf.SimulationError, match="'dose 1' takes more than there is"):
        cf.simulate(model, {}, [0, 1], "ssa", seed=0, parameters={"size": 11})


@pytest.mark.parametrize("method", ["euler", "ssa"])
def test_an_endless_cascade_is_stopped_by_name(method):
    model = cf.Model.from_text("-> B, 1", A=0.0)
    model.add_event("B > 0.5 and A < 1", {"A": 2}, name="up")
    model.add_event("A > 1", {"A": 0}, name="down")
    with pytest.raises(cf.SimulationError, match=r"'(up|down)' fires again and again"):
        cf.simulate(model, {}, [0, 50], method, **({"seed": 0} if method == "ssa" else {}))


@pytest.mark.parametrize("method", ["auto", "euler"])
def test_an_event_that_leaves_the_bounds_is_named_though_the_run_would_recover(method):
    road = cf.traffic.road(1000, 50, max_speed=25, jam_density=0.15)
    road.add_dose("O", 100, at=10, node=10, name="ferry")
    with pytest.raises(cf.SimulationError, match="At time 10, the event 'ferry' takes more"):
        cf.simulate(road, {"O": 0.03}, [0, 200], method)
    model = cf.Model.from_text("-> A, 1", taken=2.0)
    model.add_event("A >= 2", {"A": "A - taken"}, name="harvest")
    assert cf.simulate(model, {}, [0, 7], method)["A"][1, 0] == pytest.approx(1)
    with pytest.raises(cf.SimulationError, match="'harvest' takes more"):
        cf.simulate(model, {}, [0, 7], method, parameters={"taken": 2.5})


@pytest.mark.parametrize(("method", "options"), [("auto", {}), ("euler", {"dt": 1}), ("ssa", {"seed": 0})])
def test_a_brief_step_of_a_time_series_sets_an_event_off(method, options):
    model = cf.Model.from_text("-> A, k", k=1.0)
    model.add_parameter("alarm", cf.TimeSeries([0, 2.5, 2.6], [0, 1, 0], "step"))
    model.add_event("alarm > 0.5", {"k": 0})
    assert cf.simulate(model, {}, [0, 5], method, **options).events.time.tolist() == [2.5]


@pytest.mark.parametrize("method", ["auto", "ssprk3"])
def test_a_dose_of_nothing_has_a_derivative(method):
    model = cf.Model.from_text("A -> B, 0.5", size=0.0)
    model.add_dose("A", "size", at=1)
    change = cf.tangent(model, {}, np.linspace(0, 3, 31), {"size": 1}, method=method)[1]
    assert change["A"][-1, 0] == pytest.approx(np.exp(-1), rel=1e-4)


@pytest.mark.parametrize("method", ["ssa", "tau-leap", "langevin"])
def test_a_stochastic_run_refuses_a_linear_series_that_only_an_event_reads(method):
    model = cf.Model.from_text("A -> , 0", A=0)
    model.add_parameter("level", cf.TimeSeries([0, 2], [0, 1]))
    model.add_event("level > 0.5", {"A": 5})
    with pytest.raises(cf.ModelError, match="interpolation='step'"):
        cf.simulate(model, {}, [0, 3], method)
    stepped = {"level": cf.TimeSeries([0, 1], [0, 1], "step")}
    assert cf.simulate(model, {}, [0, 3], method, parameters=stepped).events.time.tolist() == [1]
