import networkx as nx
import numpy as np
import pytest
from models import central_difference

import crnflow as cf
from crnflow import calibration as cal

TIMES = np.arange(5.0)
SERIES = cf.TimeSeries([0, 2, 4], [0.1, 0.2, 0.3], "step")


def sources(value, **options):
    """Each of the nodes a to d gains its own source, so A is the integral of that."""
    model = cf.Model(nx.path_graph("abcd"))
    model.add_axis("kind", ["x", "y"])
    over = options.get("over", ())
    model.add_species("A", over=over)
    model.add_parameter("s", value, on="nodes", **options)
    model.add_reaction(*(("-> A{k}", "s{k}") if over else ("-> A", "s")))
    return model


def objective_of(model, *unknowns, **options):
    seen = cal.Observation("A", np.ones(cf.simulate(model, {}, TIMES)["A"].shape))
    return cal.Objective(model, {}, TIMES, [seen], unknowns, dt=1, **options)


def numbers_of(value):
    if isinstance(value, dict):
        return {key: numbers_of(entry) for key, entry in value.items()}
    if isinstance(value, cf.TimeSeries):
        return value.interpolation, value.times.tolist(), value.values.tolist()
    return np.asarray(value).tolist()


@pytest.mark.parametrize(
    ("given", "options", "at", "value", "expected"),
    [
        ([1, 2, 3, 4], {}, ["d", "b"], [8, 9], [1, 9, 3, 8]),
        ([1, 2, 3, 4], {}, ["d", "b"], 8, [1, 8, 3, 8]),
        ([1, 2, 3, 4], {}, np.array([True, False, True, False]), [8, 9], [8, 2, 9, 4]),
        ({"a": 1}, {"default": 2}, ["c"], [8], [1, 2, 8, 2]),
        (
            {"a": 1, "b": SERIES, "c": 3, "d": 4}, {}, ["c", "b"], [6, 7, 8, 9],
            {"a": 1, "b": cf.TimeSeries([0, 2, 4], [7, 8, 9], "step"), "c": 6, "d": 4},
        ),
        (
            {"a": 1, "b": SERIES, "c": 3, "d": 4}, {}, {"b": [False, True, False]}, [7],
            {"a": 1, "b": cf.TimeSeries([0, 2, 4], [0.1, 7, 0.3], "step"), "c": 3, "d": 4},
        ),
        (
            cf.TimeSeries([0, 4], np.ones((2, 4))), {}, ["c", "a"], [[5, 6], [7, 8]],
            cf.TimeSeries([0, 4], [[6, 1, 5, 1], [8, 1, 7, 1]]),
        ),
        (
            {"a": SERIES, "b": SERIES, "c": 3, "d": 4}, {}, ["b"], [7, 8, 9],
            {"a": SERIES, "b": cf.TimeSeries([0, 2, 4], [7, 8, 9], "step"), "c": 3, "d": 4},
        ),
        ([1, 2], {"over": "kind"}, ["b"], [[8, 9]], [[1, 2], [8, 9], [1, 2], [1, 2]]),
    ],
)  # fmt: skip
@pytest.mark.parametrize("gradient", ["adjoint", "tangent"])
def test_only_the_entries_in_at_are_unknown(given, options, at, value, expected, gradient):
    model = sources(given, **options)
    objective = objective_of(model, cal.Unknown("s", value, at=at), gradient=gradient)
    x = objective.start
    fitted = objective.fitted(x)
    assert numbers_of(fitted["s"]) == numbers_of(expected)
    by_hand = cf.simulate(model, {}, TIMES, "euler", dt=1, parameters={"s": expected})
    np.testing.assert_allclose(objective.run(x)["A"], by_hand["A"])
    slopes = [central_difference(objective.value, x, direction) for direction in np.eye(len(x))]
    np.testing.assert_allclose(objective(x)[1], slopes, rtol=1e-6, atol=1e-6)


def test_two_unknowns_may_share_an_input_but_no_entry():
    first, second = cal.Unknown("s", [8], at=["a"]), cal.Unknown("s", [9], at=["c"])
    objective = objective_of(sources([1, 2, 3, 4]), first, second)
    assert objective.inputs(objective.start)["s"].tolist() == [8, 2, 9, 4]
    with pytest.raises(cf.ModelError, match="two unknowns"):
        objective.replace(unknowns=[first, cal.Unknown("s", np.ones(4))])


@pytest.mark.parametrize(
    ("given", "at", "message"),
    [
        (1.0, ["e"], "not among the graph's nodes"),
        (1.0, ["a", "a"], "twice"),
        (1.0, ["a", "b", "c"], r"expected \(3,\)"),
        (1.0, [True, False], "Wrong shape for the mask"),
        (SERIES, ["a", "b"], "one value for several nodes"),
    ],
)
def test_a_wrong_at_is_named(given, at, message):
    with pytest.raises(cf.ModelError, match=message):
        objective_of(sources(given), cal.Unknown("s", [1, 1], at=at))


def test_without_method_or_dt_an_objective_fits_the_differential_equation():
    model = cf.Model.from_text("A -> 0, k", k=0.3, A=1.0)
    seen = cal.Observation("A", np.exp(-0.8 * TIMES))
    objective = cal.Objective(model, {}, TIMES, [seen], [cal.Unknown("k", 0.0, [cal.Exponential(0.3)])])
    assert objective.fitted(cal.minimize(objective).variables)["k"] == pytest.approx(0.8, rel=1e-6)
