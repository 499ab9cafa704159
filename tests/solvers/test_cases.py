"""A case of a sweep is the run that ``simulate`` gives."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import crnflow as cf
from crnflow.cases import CaseBatch

TIMES = np.linspace(0, 40, 9)
RATES = np.linspace(0.2, 0.9, 21)


def epidemic(graph=None):
    text = "infect: S + I -> 2 I, beta * (1 - masks) \n I -> R, gamma"
    text += "\n I[i] -> I[j], 0.05" if graph else ""
    return cf.Model.from_text(text, graph, beta=0.4, gamma=0.1, masks=0.0, S=0.99, I=0.01)


def with_lockdown():
    model = epidemic(nx.path_graph(3))
    model.add_dose("I", 0.02, at=[0, 7], node=0)
    model.add_event("I > 0.1", {"gamma": "2 * gamma"}, delay=1.5)
    model.add_event("t > 30 * beta + 10", {"S": "S / 2"})
    return model


def seasonal():
    model = cf.Model.from_text("-> A, law=beta * (1 + sin(t)) \n A -> , gamma", beta=1.0, gamma=0.1)
    model.add_species("B", initial="3 * beta")
    model.add_reaction("B -> ", 0.1)
    return model


def robertson():
    text = "A -> B, 0.1 * beta \n 2 B -> B + C, 3e7 \n B + C -> A + C, 1e4"
    return cf.Model.from_text(text, beta=0.4, A=1.0)


def by_age():
    model = cf.Model(nx.path_graph(2))
    model.add_axis("age", ["young", "old"])
    model.add_species("I", over="age", initial=[0.1, 0.2])
    model.add_species("H", where=[1])
    model.add_parameter("beta", 0.4)
    model.add_parameter("supply", cf.TimeSeries([0, 10, 30], [0.0, 0.1, 0.0]))
    model.add_reduction("nearby", "sum(I{a}[i], a)")
    model.add_reaction("I{a} -> I{a + 1}", "0.2 * beta")
    model.add_reaction("I{old} -> H", "0.05 + 0.01 * nearby")
    model.add_reaction("-> I{young}", "supply")
    return model


def counted():
    return cf.Model.from_text("infect: S + I -> 2 I, beta / 100 \n I -> R, 0.1", beta=0.4, S=95, I=5)


@pytest.fixture
def never_alone(monkeypatch):
    def refuse(*_):
        raise AssertionError("A case left the compiled loop.")

    monkeypatch.setattr(CaseBatch, "_solve_alone", refuse)


def assert_are_single_runs(runs, model, cases, keys, /, **options):
    for number, case in enumerate(cases):
        starts = {name: value for name, value in case.items() if name in model.species}
        others = {name: value for name, value in case.items() if name not in starts}
        run = cf.simulate(model, starts, runs.times, parameters=others, **options)
        assert runs[number].dt == run.dt
        for key in keys:
            exact = not isinstance(key, cf.Average)
            np.testing.assert_allclose(runs[key][number], run[key], rtol=1e-13 if exact else 1e-9, atol=1e-15)


@pytest.mark.parametrize("make", [epidemic, with_lockdown, seasonal, robertson, by_age])
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-5}])
def test_error_controlled_cases_equal_single_runs(make, options, never_alone):
    model = make()
    runs = cf.sweep(model, {}, TIMES, {"beta": RATES}, **options)
    keys = [*model.species, *model.reactions, cf.Average(model.species[0])]
    assert_are_single_runs(runs, model, [{"beta": beta} for beta in RATES], keys, **options)


@pytest.mark.parametrize("make", [epidemic, with_lockdown, seasonal, by_age])
@pytest.mark.parametrize("options", [{"method": "euler"}, {"method": "ssprk3", "dt": 0.2}])
def test_fixed_step_cases_equal_single_runs(make, options, never_alone):
    model = make()
    runs = cf.sweep(model, {}, TIMES, {"beta": RATES}, **options)
    keys = [*model.species, *model.reactions, cf.Average(model.species[0])]
    assert_are_single_runs(runs, model, [{"beta": beta} for beta in RATES], keys, **options)


@pytest.mark.parametrize("method", ["ssa", "tau-leap", "langevin"])
@pytest.mark.parametrize("count", [None, 3])
def test_stochastic_cases_equal_single_runs_with_their_seed(method, count, never_alone):
    cases = pd.DataFrame({"beta": RATES[:5], "I": [1, 2, 3, 4, 5]})
    runs = cf.sweep(counted(), {}, TIMES, cases, method=method, runs=count)
    keys, options = (
        ["S", "infect", cf.Average("infect")],
        {"method": method, "runs": count, "seed": runs.seed},
    )
    assert_are_single_runs(runs, counted(), cases.to_dict("records"), keys, **options)


@pytest.mark.parametrize("options", [{}, {"method": "euler"}])
def test_roads_differ_in_capacity_start_and_speed(options, never_alone):
    road, random = cf.traffic.road(500, 10), np.random.default_rng(1)
    cases = {"max_speed": random.uniform(10, 30, 6), "jam_density": random.uniform(0.1, 0.2, 6)}
    cases["O"] = random.uniform(0, 0.1, (6, 10))
    runs = cf.sweep(road, {}, TIMES, cases, **options)
    listed = [{key: column[case] for key, column in cases.items()} for case in range(6)]
    assert_are_single_runs(runs, road, listed, ["O", "F", "move", "max_speed"], **options)


def test_a_sweep_to_rest_gives_each_steady_state(never_alone):
    runs = cf.sweep(cf.Model.from_text("-> A, 1 \n A -> , k", k=1.0), {}, [0, np.inf], {"k": RATES})
    np.testing.assert_allclose(runs["A"][:, -1, 0], 1 / RATES, rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"method": "euler", "dt": 0.001}])
def test_a_case_that_fails_is_named_and_changes_no_other(options):
    model, rates = cf.Model.from_text("2 A -> 3 A, k", k=0.1, A=1.0), np.linspace(0.1, 0.4, 12)
    sound = cf.sweep(model, {}, [0, 1, 2], {"k": rates}, **options)
    rates[[2, 5, 9]] = 30, -1, np.nan
    with pytest.warns(UserWarning, match="3 of 12 cases failed, and are NaN: 2, 5, 9. In case 2: At time"):
        runs = cf.sweep(model, {}, [0, 1, 2], {"k": rates}, **options)
    assert "negative" in runs.failures[5]
    assert np.flatnonzero(np.isnan(runs.pullback({"A": runs["A"]})["k"])).tolist() == [2, 5, 9]
    assert "finite" in runs.failures[9]
    assert np.isnan(runs["A"][[2, 5, 9]]).all()
    np.testing.assert_array_equal(np.delete(runs["A"], [2, 5, 9], 0), np.delete(sound["A"], [2, 5, 9], 0))
    assert [np.isnan(run["A"]).all() for run in runs] == [case in (2, 5, 9) for case in range(12)]
    with pytest.raises(cf.SimulationError, match="In case 1"):
        cf.sweep(model, {}, [0, 2], [{"k": 0.1}, {"k": 30}], **options)


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        ({"max_speed": [90, 10]}, "unstable"),
        ({"O": [5.0, 0.01]}, "above the jam_density"),
        ({"O": [-1, 0.01]}, "negative"),
    ],
)
def test_a_case_is_refused_as_its_run_would_be_even_if_it_is_the_first(column, cause):
    with pytest.warns(UserWarning, match=cause):
        runs = cf.sweep(cf.traffic.road(500, 10), {}, [0, 10], column, method="euler", dt=1)
    assert list(runs.failures) == [0]


def test_a_constant_that_a_positive_value_makes_negative_is_refused():
    with pytest.warns(UserWarning, match="is negative"):
        assert list(cf.sweep(epidemic(), {}, TIMES, {"masks": [0.5, 1.5]}).failures) == [1]
    with pytest.raises(cf.ModelError, match="is negative"):
        cf.simulate(epidemic(), {}, TIMES, parameters={"masks": 1.5})


def test_results_do_not_depend_on_threads_chunks_or_an_executor(monkeypatch):
    betas = np.random.default_rng(0).uniform(0.1, 2, 300)
    together = cf.sweep(epidemic(), {}, TIMES, {"beta": betas})["I"]
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(
            cf.sweep(epidemic(), {}, TIMES, {"beta": betas}, executor=pool)["I"], together
        )
    monkeypatch.setenv("CRNFLOW_THREADS", "1")
    monkeypatch.setattr("crnflow.cases._batch._CHUNK_FLOATS", 1500)
    np.testing.assert_array_equal(cf.sweep(epidemic(), {}, TIMES, {"beta": betas[::-1]})["I"], together[::-1])


def test_dicts_of_any_form_give_whole_runs():
    model, ramp = with_lockdown(), [cf.TimeSeries([0, 40], [0.1, top]) for top in (0.5, 0.9)]
    cases = [{}, {"beta": ramp[0]}, {"I": {1: 0.3}}, {"beta": ramp[1]}, {"gamma": 0.3}, {"S": [1, 0.5, 0.2]}]
    for case, run in zip(cases, cf.sweep(model, {}, TIMES, cases), strict=True):
        starts = {name: value for name, value in case.items() if name in model.species}
        alone = cf.simulate(
            model, starts, TIMES, parameters={k: v for k, v in case.items() if k not in starts}
        )
        pd.testing.assert_frame_equal(run.events, alone.events)
        for one, other in [
            (run, alone),
            (cf.simulate(model, run, [40, 50]), cf.simulate(model, alone, [40, 50])),
        ]:
            np.testing.assert_array_equal(one["I"], other["I"])


def test_cases_go_on_from_a_run_with_its_waiting_events(never_alone):
    model = with_lockdown()
    fired = cf.simulate(model, {}, TIMES).events.query("name == 'event 1'").time.min()
    first = cf.simulate(model, {}, [0, fired - 0.5])
    runs = cf.sweep(model, first, [fired - 0.5, 40], {"beta": [0.3, 0.4]})
    np.testing.assert_allclose(runs["I"][1, -1], cf.simulate(model, {}, TIMES)["I"][-1], rtol=1e-8)
    assert runs.events.groupby("case").time.min().tolist() == pytest.approx([fired] * 2)


@pytest.mark.parametrize("make", [epidemic, with_lockdown, seasonal, by_age])
@pytest.mark.parametrize("options", [{}, {"method": "euler", "dt": 0.1}, {"method": "ssprk3", "dt": 0.25}])
def test_gradients_of_cases_agree_with_finite_differences(make, options):
    model, betas = make(), RATES[::7] + 0.013
    name, flow = model.species[0], cf.Average(next(iter(model.reactions)))

    def losses(change, start):
        runs = cf.sweep(model, {}, TIMES, {"beta": betas + change, name: np.full(3, 0.9 + start)}, **options)
        return runs, sum((runs[key] ** 2).reshape(3, -1).sum(axis=1) for key in (name, flow))

    runs, _ = losses(0, 0)
    pulled = runs.pullback({key: 2 * runs[key] for key in (name, flow)})
    for key, step in (("beta", (1e-6, 0)), (name, (0, 1e-6))):
        expected = (losses(*step)[1] - losses(*np.negative(step))[1]) / 2e-6
        np.testing.assert_allclose(pulled[key], expected, rtol=2e-4)


def test_a_sweep_that_cannot_fit_in_memory_is_refused_first():
    with pytest.raises(cf.ModelError, match="too large for memory"):
        cf.sweep(epidemic(), {}, np.arange(1e6), {"beta": np.full(10**6, 0.3)})


@pytest.mark.parametrize(
    ("cases", "message"),
    [
        ({"beta": [1, 2], "gamma": [1, 2, 3]}, "'beta' has 2, 'gamma' has 3"),
        ({"beta": 0.3}, "columns of values"),
        ({"beta": []}, "no cases"),
        ({"betta": [0.3]}, "Did you mean 'beta'"),
        ({"beta": ["fast"]}, "real numbers"),
        ([0.1, 0.2], "columns of values"),
        ({"beta": [-1, -2]}, "In case 0"),
    ],
)
def test_bad_cases_are_refused(cases, message):
    with pytest.raises(cf.ModelError, match=message):
        cf.sweep(epidemic(), {}, TIMES, cases)


def test_labels_name_cases_times_nodes_and_axes():
    cases = pd.DataFrame({"beta": [0.2, 0.6], "H": [0.0, 1.0]}, index=["slow", "fast"])
    runs = cf.sweep(by_age(), {}, TIMES, cases)
    data = runs.to_xarray()
    assert data["I"].dims == ("case", "time", "node", "age")
    assert data["I"].sel(case="fast", time=10, node=1, age="old") == runs["I{old}"][1, 2, 1]
    assert (data.beta.values.tolist(), data.initial_H.values.tolist()) == ([0.2, 0.6], [0, 1])
    assert data["H"].isnull().all(["case", "time"]).values.tolist() == [True, False]
    assert runs[1].to_xarray()["nearby"].equals(data["nearby"].sel(case="fast", drop=True))
    table = runs.to_pandas().query("case == 'fast' and time == 10 and node == 1 and age == 'old'")
    assert table[["I", "beta"]].values.tolist() == [[runs["I{old}"][1, 2, 1], 0.6]]
    pd.testing.assert_frame_equal(runs.cases, cases.rename_axis("case"))


@pytest.mark.parametrize("through_a_file", [False, True])
def test_sweeps_and_prepared_runs_are_kept_whole(through_a_file, tmp_path):
    def kept(thing):
        if not through_a_file:
            return pickle.loads(pickle.dumps(thing))
        cf.io.save(thing, tmp_path / "kept.npz")
        return cf.io.load(tmp_path / "kept.npz")

    with pytest.warns(UserWarning, match="1 of 3"):
        runs = cf.sweep(
            epidemic(), {}, TIMES, {"beta": [0.3, -1, 0.9]}, method="euler", record=[cf.Average("I")]
        )
    again = kept(runs)
    assert again.failures == runs.failures
    for key in ("I", "infect", cf.Average("I")):
        np.testing.assert_array_equal(again[key], runs[key])
    np.testing.assert_array_equal(kept(runs[2])["infect"], runs["infect"][2])
    solve = kept(cf.prepare(epidemic(), {}, TIMES, ["beta"], method="euler"))
    np.testing.assert_array_equal(solve(beta=0.9)["I"], runs["I"][2])


@pytest.mark.parametrize("options", [{"method": "euler", "dt": 0.1}, {"method": "ssprk3"}])
@pytest.mark.parametrize("scheme", ["trm", "ctm"])
def test_roads_in_vector_lanes_equal_single_runs(scheme, options, monkeypatch):
    monkeypatch.setattr("crnflow.cases.loops.fixed_lanes._LEAST_WORK", 0)
    monkeypatch.setenv("CRNFLOW_THREADS", "1")
    road = cf.traffic.road(600, 30, 20, scheme=scheme, upstream=cf.TimeSeries([0, 30], [0.01, 0.06]))
    cases = {"O": np.random.default_rng(2).uniform(0, 0.1, (43, 30)), "max_speed": np.linspace(20, 21, 43)}
    runs = cf.sweep(road, {}, TIMES, cases, **options)
    listed = [{key: column[case] for key, column in cases.items()} for case in range(43)]
    assert_are_single_runs(runs, road, listed, ["O", "move", cf.Average("move")], **options)


def test_a_case_that_leaves_its_bounds_in_a_lane_fails_alone(monkeypatch):
    monkeypatch.setattr("crnflow.cases.loops.fixed_lanes._LEAST_WORK", 0)
    rates = np.r_[np.linspace(0.1, 0.4, 63), 2]
    with pytest.warns(UserWarning, match="1 of 64 cases failed"):
        runs = cf.sweep(
            cf.Model.from_text("A -> , law=k", k=0.1, A=1.0),
            {},
            [0, 2],
            {"k": rates},
            method="euler",
            dt=0.01,
        )
    np.testing.assert_allclose(runs["A"][:, -1, 0], np.r_[1 - 2 * rates[:-1], np.nan])


def test_a_repeated_call_takes_its_own_numbers():
    model, rates = cf.Model.from_text("A -> , k", k=1.0), [0.5, 0.1, 0, 2]
    runs = [cf.simulate(model, {"A": 2}, [0, 1], parameters={"k": k}) for k in rates]
    for k, run in zip(rates, runs, strict=True):
        assert run["reaction 1"][-1] == pytest.approx(2 * k * np.exp(-k))
        assert cf.simulate(model, run, [1, 2])["A"][-1] == pytest.approx(2 * np.exp(-2 * k))
    with pytest.raises(cf.ModelError, match="negative"):
        cf.simulate(model, {"A": 2}, [0, 1], parameters={"k": -1})


def test_pandas_columns_go_by_their_labels(tmp_path):
    model, days = (
        cf.Model.from_text("A -> , k", nx.path_graph("xy"), k=1.0),
        pd.date_range("2025-03-01", periods=2),
    )
    starts, rates = pd.DataFrame({"y": [2, 20], "x": [1, 10]}, days), pd.Series([0.2, 0.1], days[::-1])
    cf.io.save(cf.sweep(model, {}, [0, 1], {"A": starts, "k": rates}), tmp_path / "runs.npz")
    runs = cf.io.load(tmp_path / "runs.npz")
    np.testing.assert_allclose(runs["A"][:, -1], [[1, 2], [10, 20]] * np.exp([[-0.1], [-0.2]]))
    assert runs.cases.index.tolist() == days.tolist()
    with pytest.raises(cf.ModelError, match="other labels"):
        cf.sweep(model, {}, [0, 1], {"A": starts, "k": rates.reset_index(drop=True)})
    with pytest.raises(cf.ModelError, match=r"set_index\('patient'\)"):
        cf.sweep(model, {}, [0, 1], pd.DataFrame({"patient": ["a", "b"], "k": [1, 2]}))


def test_a_sweep_is_drawn_as_the_mean_and_the_band_of_its_sound_cases():
    with pytest.warns(UserWarning, match="1 of 3"):
        runs = cf.sweep(cf.Model.from_text("-> A, k", k=1.0), {}, [0, 1, 2], {"k": [1, -1, 3]}, "euler", 0.5)
    ax = cf.plot.time_course(runs)
    assert ax.lines[0].get_ydata() == pytest.approx([0, 2, 4])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(5.8)
    np.testing.assert_allclose(runs.pullback({"A": [0, 0, 1]})["k"], [2, np.nan, 2])


def test_a_networks_tables_take_one_case():
    roads = nx.DiGraph([("a", "b", {"length": 500, "max_speed": 10})])
    city = cf.traffic.network(roads, "ctm", trips={("a", "b"): 0.1})
    runs = cf.sweep(
        city, {}, [0, 100], {"demand": [{("a", "b"): rate} for rate in (0.1, 0.2)]}, dt=city.time_step
    )
    assert [city.trip_table(run).departed["b"] for run in runs] == pytest.approx([10, 20])
    with pytest.raises(cf.ModelError, match="one case"):
        city.totals(runs)


@pytest.mark.parametrize("level", [np.nan, np.inf])
def test_a_value_that_is_not_finite_fails_even_if_only_a_condition_reads_it(level):
    model = cf.Model.from_text("-> A, law=where(A > level, 0, 1)", level=1.0)
    with pytest.warns(UserWarning, match="finite"):
        assert list(cf.sweep(model, {}, [0, 1], {"level": [2, level]}).failures) == [1]
