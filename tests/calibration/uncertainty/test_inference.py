import math

import networkx as nx
import numpy as np
import pytest

import crnflow as cf
from crnflow import calibration as cal


def linear_objective(values, stages, nodes=3):
    """Each sensor reads its node's unknown initial value, plus 10."""
    model = cf.Model(nx.empty_graph(nodes))
    model.add_species("A")
    unknown = cal.Unknown("A", np.zeros(nodes), [*stages, cal.Affine(10)])
    return cal.Objective(
        model, {}, [0], [cal.Observation("A", 10 + np.array([values]), noise=0.5)], [unknown]
    )


def test_fit_and_posterior_of_a_linear_problem_are_the_conjugate_ones():
    objective = linear_objective([1.0, np.nan, -2.0], [cal.Gaussian(0, 1)])
    found = cal.minimize(objective)
    np.testing.assert_allclose(found.variables, [0.8, 0, -1.6], atol=1e-6)
    sd = cal.posterior(objective, found.variables, draws=300, tolerance=1e-4).sd("A")
    np.testing.assert_allclose(sd, [0.2**0.5, 1, 0.2**0.5], rtol=0.12)


def test_a_smoothness_penalty_is_a_random_walk_in_the_posterior():
    objective = linear_objective([0.0, np.nan, np.nan], [cal.Smoothness(4)])
    sd = cal.posterior(objective, np.zeros(3), draws=300, iterations=12).sd("A")
    np.testing.assert_allclose(sd, np.sqrt([0.25, 0.5, 0.75]), rtol=0.12)


def test_a_sensor_left_out_is_predicted_from_its_neighbours_alone():
    validation = cal.cross_validate(linear_objective([1.0, 7.0, 3.0], [cal.Smoothness(1)]), [[1]])
    np.testing.assert_allclose(validation.predictions[0], [[np.nan, 12, np.nan]], atol=1e-5)
    assert validation.rmse == pytest.approx([5], abs=1e-5)


def covariance_of(field):
    basis = np.eye(field.start.size).reshape(-1, *field.start.shape)
    root = np.array([field.apply(each) for each in basis])
    return np.einsum("nab,ncd->abcd", root, root)


def test_a_field_has_the_covariance_of_its_travelling_wave():
    waves = [cal.Wave(2, duration=3, length=20, speed=-2, smooth=True), cal.Wave(0.5), cal.Wave(1, math.inf)]
    covariance = covariance_of(cal.GaussianField(waves, 60, 1.0, [0, 10]))
    lag = np.abs(np.arange(60) - 30 + 5) / 3
    along = (1 + 3**0.5 / 2) * np.exp(-(3**0.5) / 2)
    np.testing.assert_allclose(covariance[30, 0, :, 1], 4 * along * (1 + lag) * np.exp(-lag), atol=0.01)
    assert covariance[30, 0, 30, 0] == pytest.approx(4 + 0.25 + 1, abs=0.01)
    assert covariance[30, 0, 0, 0] == pytest.approx(1, abs=0.01)


def test_the_guide_starts_at_the_kriging_estimate():
    field = cal.GaussianField([cal.Wave(1, 2, 10, speed=2, smooth=True)], 40, 1.0, [0, 4], mean=3)
    records = 3 + np.exp(-(((np.arange(40) - 20) / 3) ** 2))
    covariance = covariance_of(cal.GaussianField([cal.Wave(1, 2, 10, speed=2, smooth=True)], 40, 1.0, [0, 4]))
    kriged = 3 + covariance[:, 1, :, 0] @ np.linalg.solve(
        covariance[:, 0, :, 0] + 0.01 * np.eye(40), records - 3
    )
    guided = field.apply(field.guide(records[:, None], [0], noise=0.1).apply(field.start))
    np.testing.assert_allclose(guided[:, 1], kriged, atol=1e-3)


@pytest.mark.parametrize("refinement", [1, 3])
def test_marginal_likelihood_recovers_the_wave_that_made_the_records(refinement):
    def waves(settings):
        sd, duration, length, speed = np.exp(settings)
        return [cal.Wave(sd, duration, length, -speed, smooth=True), cal.Wave(0.1)]

    truth, positions = np.array([2, 12, 500, 6.0]), [0, 130, 300]
    field = cal.GaussianField(waves(np.log(truth)), 3000 * refinement, 10 / refinement, positions)
    records = (
        field.apply(np.random.default_rng(0).normal(size=field.start.shape)).reshape(3000, -1, 3).mean(axis=1)
    )
    starts = [np.log([1, 30, 200, speed]) for speed in (3, 5, 8)]
    found = cal.fit_waves(waves, starts, starts[1], np.ones(4), records, 10, positions, refinement=refinement)
    np.testing.assert_allclose(np.exp(found), truth, rtol=0.12)
