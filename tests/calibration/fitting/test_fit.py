import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from models import decay, declared, robertson

import crnflow as cf


def test_alpha_pinene_reaches_its_known_optimum(shared):
    steps = [
        "pinene -> dipentene",
        "pinene -> alloocimene",
        "alloocimene -> pyronene",
        "alloocimene -> dimer",
    ]
    names = [f"k{n}" for n in range(1, 6)]
    reactions = dict(zip([*steps, "dimer -> alloocimene"], names, strict=True))
    model = declared("pinene dipentene alloocimene pyronene dimer", reactions, **dict.fromkeys(names, 1e-4))
    result = cf.fit(model, pd.read_csv(shared / "data/kinetics/alpha_pinene.csv"), {"pinene": 100}, names)
    assert round(result.sum_of_squares, 3) == 19.872
    assert list(result.parameters.values()) == pytest.approx(
        [5.926e-5, 2.963e-5, 2.047e-5, 2.745e-4, 3.998e-5], rel=3e-4
    )
    assert "19.872" in result.summary()


def test_a_stiff_model_is_recovered():
    times = np.r_[0, np.geomspace(1e-3, 1e5, 17)]
    data = cf.simulate(robertson(), {"A": 1}, times).to_pandas()
    guess, noise = {"k1": 0.4, "k2": 1e6, "k3": 1e5}, {"A": 1e-2, "B": 1e-7, "C": 1e-2}
    result = cf.fit(robertson(), data, {"A": 1}, list(guess), parameters=guess, noise=noise)
    assert result.parameters == pytest.approx(robertson().parameters, rel=1e-5)


def test_a_straight_line_has_the_intervals_of_linear_regression():
    random = np.random.default_rng(0)
    times = random.permutation(np.repeat(np.arange(1.0, 7), 2))
    values = 3 + 2 * times + random.normal(size=12)
    data = {"time": [*times, 3], "A": [*values, np.nan]}
    result = cf.fit(declared("A", {"0 -> A": "k"}, k=1.0), data, {"A": 1}, ["k", "A"], log=False)
    line = scipy.stats.linregress(times, values)
    centre, errors = np.array([line.slope, line.intercept]), np.array([line.stderr, line.intercept_stderr])
    width = scipy.stats.t.ppf(0.95, 10) * errors
    for profile in (False, True):
        table = result.confidence_intervals(0.9, profile=profile)
        np.testing.assert_allclose(
            table, np.column_stack([centre, errors, centre - width, centre + width]), rtol=1e-5
        )
    assert (result.residuals.residual**2).sum() == pytest.approx(result.sum_of_squares)


def test_experiments_share_a_rate_and_keep_their_own_starts():
    times = np.arange(1.0, 5)
    experiments = [
        cf.Experiment({"time": times, "A": start * np.exp(-0.3 * times)}, free=["A"]) for start in (2, 7)
    ]
    result = cf.fit(decay(), experiments, {"A": 1}, ["k"])
    assert result.parameters == pytest.approx({"k": 0.3, ("A", 0): 2, ("A", 1): 7})
    assert result.run([0, 10], experiment=1)["A"][-1, 0] == pytest.approx(7 * np.exp(-3))


@pytest.mark.parametrize("method", ["auto", "euler"])
def test_rates_on_edges_are_fitted_from_some_nodes(method):
    graph = nx.path_graph("abcd", create_using=nx.DiGraph)
    model = declared("A", {"A[i] -> A[j]": "k"}, graph, k=[0.5, 1.0, 0.2])
    options = {"method": method, "dt": 0.1}
    data = (
        cf.simulate(model, {"A": {"a": 1}}, np.arange(8.0), **options).to_pandas().query("node in ['b', 'd']")
    )
    result = cf.fit(model, data, {"A": {"a": 1}}, ["k"], parameters={"k": [0.4, 0.8, 0.4]}, **options)
    np.testing.assert_allclose(result.parameters["k"], [0.5, 1.0, 0.2], rtol=1e-5)


def test_several_starts_leave_a_local_minimum():
    model = cf.Model()
    model.add_species("x", signed=True)
    model.add_parameter("w", 0.3)
    model.add_reaction("0 -> x", law="w * cos(w * t)")
    data = {"time": np.linspace(0, 8, 30), "x": np.sin(2.5 * np.linspace(0, 8, 30))}
    result = cf.fit(model, data, free={"w": (0.1, 4)}, starts=10, log=False)
    assert result.parameters["w"] == pytest.approx(2.5)
    assert result.starts[-1] > 10


def test_a_product_of_parameters_is_reported_as_unidentifiable():
    model = declared("A B", {"A -> 0": "a * b", "B -> 0": "c"}, a=1.0, b=1.0, c=1.0, unused=1.0)
    data = {"time": [1, 2, 3, 4], "A": [0.61, 0.36, 0.22, 0.14], "B": [0.5, 0.26, 0.12, 0.06]}
    with pytest.warns(cf.FitWarning, match="cannot identify a, b, unused:"):
        result = cf.fit(model, data, {"A": 1, "B": 1}, ["a", "b", "c", "unused"])
    assert np.isinf(result.confidence_intervals().standard_error).tolist() == [True, True, False, True]
    assert result.profile("a").attrs["interval"] == (0, np.inf)


def test_a_bound_holds_and_is_reported():
    with pytest.warns(cf.FitWarning, match="k sits on a bound"):
        result = cf.fit(decay(), {"time": [1, 2], "A": [0.5, 0.25]}, {"A": 1}, {"k": (0.1, 0.6)})
    assert result.parameters["k"] == pytest.approx(0.6)


def test_the_time_of_a_switch_is_fitted():
    model = declared("A", {"0 -> A": "where(t > lag, 2, 0)"}, lag=1.0)
    result = cf.fit(model, {"time": [1, 3, 4, 5], "A": [0, 1, 3, 5]}, free=["lag"])
    assert result.parameters["lag"] == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("data", "free", "message"),
    [
        ({"t": [1], "A": [1]}, ["k"], "needs a column 'time'"),
        ({"time": [1], "a": [1]}, ["k"], "column 'a' is not a species"),
        ({"time": [-1], "A": [1]}, ["k"], "before the start_time"),
        ({"time": [1], "A": ["much"]}, ["k"], "must hold numbers"),
        ({"time": [1], "A": [np.nan]}, ["k"], "no measured values"),
        ({"time": [1], "A": [1]}, ["kk"], "Did you mean 'k'"),
        ({"time": [1], "A": [1]}, {"k": (2, 1)}, "low < high"),
        ({"time": [1], "A": [1]}, [], "Say what to fit"),
    ],
)
def test_mistakes_are_named(data, free, message):
    with pytest.raises(cf.CrnflowError, match=message):
        cf.fit(decay(), data, {"A": 1}, free)
