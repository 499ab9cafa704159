import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from models import central_difference, chain, decay

import crnflow as cf
from crnflow import calibration as cal

TIMES = np.arange(6.0)


def rich_objective(gradient):
    random = np.random.default_rng(0)
    model = chain(6, cf.TimeSeries(TIMES, np.full((6, 5), 0.3)))
    model.add_parameter("source", {2: 0.01}, on="nodes", default=0.02)
    model.add_reaction("F -> O", "source")
    model.clamp(0, O=cf.TimeSeries([0, 5], [0.3, 0.4]))
    model.clamp(5, O=cf.TimeSeries([0, 5], [0.3, 0.4]))
    with_gaps = np.where(random.random((6, 2)) < 0.3, np.nan, 0.4)
    observations = [
        cal.Observation("O", with_gaps, [1, 3], noise=[0.1, 0.2]),
        cal.Observation("F", np.full(5, 0.5), scipy.sparse.csr_array([[0, 0.5, 0.5, 0, 0, 0]]), average=True),
        cal.Observation(
            "move / O", np.full(5, 0.9), {"move": [(2, 3)], "O": [2]}, average=True, noise=0.1, robust=1
        ),
    ]
    field = cal.GaussianField([cal.Wave(0.5, 2, 3, speed=-1), cal.Wave(0.1)], 6, 1.0, [0, 2, 4])
    guide = field.guide(np.ones((6, 1)), [1], noise=0.5)
    unknowns = [
        cal.Unknown(
            "k",
            field.start,
            [
                guide,
                field,
                cal.Logistic(0, 0.5, 0.5),
                cal.Smoothness(3),
                cal.Interpolate([0, 2, 4], range(5)),
            ],
        ),
        cal.Unknown("O", np.zeros(6), [cal.Gaussian(-1, 0.5), cal.Logistic(0, 1)]),
        cal.Unknown([("O", 0), ("O", 5)], np.zeros(2), [cal.Affine(0.4, 0.1)]),
        cal.Unknown("source", [0.0], [cal.Exponential(0.01)]),
    ]
    return cal.Objective(model, {}, TIMES, observations, unknowns, dt=0.5, gradient=gradient)


def test_both_gradients_match_finite_differences_through_every_stage():
    random = np.random.default_rng(1)
    objective = rich_objective("adjoint")
    x, direction = 0.3 * random.normal(size=(2, len(objective.start)))
    value, gradient = objective(x)
    assert value == objective.value(x)
    assert gradient @ direction == pytest.approx(central_difference(objective.value, x, direction), rel=1e-7)
    np.testing.assert_allclose(rich_objective("tangent")(x)[1], gradient, rtol=1e-10, atol=1e-12)


def decay_objective(values, **options):
    observation = cal.Observation("A", values, noise=0.01, **options)
    return cal.Objective(
        decay(), {"A": 1}, TIMES, [observation], [cal.Unknown("k", 0.0, [cal.Exponential(0.1)])], dt=1
    )


@pytest.mark.parametrize("optimizer", ["l-bfgs", "polak-ribiere", "steepest-descent"])
def test_a_rate_is_recovered_from_data_with_gaps(optimizer):
    objective = decay_objective(np.where(TIMES == 2, np.nan, 0.2**TIMES))  # long trial steps are unstable
    found = cal.minimize(objective, optimizer=optimizer)
    assert objective.inputs(found.variables)["k"] == pytest.approx(0.8, rel=1e-6)
    assert (np.diff(found.history) < 0).all()


def test_a_robust_loss_shrugs_off_an_outlier():
    values = np.where(TIMES == 3, 5, 0.7**TIMES)
    plain, robust = (decay_objective(values, robust=each) for each in (None, 1))
    assert abs(plain.inputs(cal.minimize(plain).variables)["k"] - 0.3) > 0.2
    assert robust.inputs(cal.minimize(robust).variables)["k"] == pytest.approx(0.3, abs=0.01)


def test_smoothness_is_half_the_weighted_squared_differences():
    assert cal.Smoothness(3).cost(np.array([[0.0, 1], [2, 5]]))[0] == 1.5 * (1 + 9 + 4 + 16)


def test_an_undefined_speed_at_a_gap_does_no_harm():
    speed = cal.Observation("move / O", [[np.nan, 0.3]], {"move": [(0, 1), (1, 2)], "O": [0, 1]})
    objective = cal.Objective(chain(3), {"O": {1: 0.5}}, [0], [speed], [cal.Unknown("k", [0.4, 0.4])])
    np.testing.assert_allclose(objective(objective.start)[1], [0, 0.1])


def test_scan_finds_the_deepest_of_many_valleys():
    model = cf.Model(nx.empty_graph(1))
    model.add_species("A")
    model.add_parameter("w", 1)
    model.add_reaction("0 -> A", law="1 + sin(w * t)", name="r")
    times = np.linspace(0, 10, 40)
    objective = cal.Objective(
        model,
        {},
        times,
        [cal.Observation("r", 1 + np.sin(4.03 * times))],
        [cal.Unknown("w", 1)],
        dt=1,
    )
    assert cal.minimize(objective).value > 1
    assert cal.scan(objective, np.linspace(0, 6, 40)).variables == pytest.approx([4.03])


@pytest.mark.parametrize(
    ("observation", "unknown", "message"),
    [
        (cal.Observation("B", TIMES), cal.Unknown("k", 1), "Unknown species or reaction 'B'"),
        (cal.Observation("A", TIMES, average=True), cal.Unknown("k", 1), "5 intervals"),
        (cal.Observation("A", TIMES, [7]), cal.Unknown("k", 1), "no site 7"),
        (cal.Observation("A", TIMES), cal.Unknown("q", 1), "Unknown parameter"),
        (cal.Observation("A", TIMES), cal.Unknown("k", [1, 2]), "Wrong shape"),
    ],
)
def test_a_mismatch_is_named(observation, unknown, message):
    with pytest.raises(cf.CrnflowError, match=message):
        cal.Objective(decay(), {}, TIMES, [observation], [unknown])
