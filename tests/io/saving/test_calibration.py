"""What calibration's calls return is loaded as the same kind of thing, and does the same."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from petab_problems import write_problem

import crnflow as cf
from crnflow import calibration as cal

STORED = Path(__file__).with_name("stored")
TIMES = np.arange(4.0)


@pytest.fixture
def reloaded(tmp_path):
    def save_and_load(thing):
        cf.io.save(thing, tmp_path / "thing.npz")
        again = cf.io.load(tmp_path / "thing.npz")
        assert type(again) is type(thing)
        return again

    return save_and_load


def every_stage():
    model = cf.Model(nx.path_graph(4, create_using=nx.DiGraph))
    model.add_species("A", initial=1.0)
    model.add_parameter("k", cf.TimeSeries(TIMES, np.full((4, 3), 0.3)), on="edges")
    model.add_reaction("A[i] -> A[j]", "k", name="move")
    model.clamp(0, A=1.0)
    field = cal.GaussianField([cal.Wave(0.5, 2, 3, speed=-1)], 4, 1.0, [0, 2])
    guide = field.guide(np.ones((4, 1)), [1], noise=0.5)
    stages = [guide, field, cal.Logistic(0, 0.5), cal.Smoothness(3), cal.Interpolate([0, 2], range(3))]
    unknowns = [
        cal.Unknown("k", field.start, stages),
        cal.Unknown(
            "A", np.zeros(2), [cal.Gaussian(), cal.Shares([0, 0]), cal.Linear(2 * np.eye(2))], at=[3, 1]
        ),
        cal.Unknown(("A", 0), 0.0, [cal.Affine(0.1, 2), cal.Exponential()]),
    ]
    observations = [
        cal.Observation("A", [[1, 1], [np.nan, 2], [1, 2], [1, 3]], [1, 3], noise=0.1, robust=2),
        cal.Cost("move", np.ones((3, 2)), scipy.sparse.eye_array(2, 3), average=True),
    ]
    return cal.Objective(model, {}, TIMES, observations, unknowns, dt=0.5)


def waiting_filter():
    model = cf.Model.from_text("-> A, k \n B -> , 0", k=1.0)
    model.add_event("A > 0.5", {"B": "B + t"}, delay=1.5)
    follower = cal.EnsembleFilter(model, spread={"k": 0.1}, drift={"A": 0.01}, members=4)
    follower.update(1, [cal.Observation("A", [1.1], noise=0.1)])
    return follower


def test_an_objective_and_what_is_found_with_it(reloaded):
    objective = every_stage().perturbed(np.random.default_rng(0))
    found = cal.minimize(objective, iterations=3)
    for ours, theirs in zip(reloaded(objective)(found.variables), objective(found.variables), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert reloaded(found).history == found.history
    draws = cal.posterior(objective, found.variables, 2, iterations=2)
    np.testing.assert_array_equal(reloaded(draws).sd("k"), draws.sd("k"))
    check = cal.cross_validate(objective, among=[0], iterations=2)
    again = reloaded(check)
    assert again.rmse[0] == check.rmse[0]
    assert again.objectives[1].value(again.variables[1]) == check.objectives[1].value(check.variables[1])


def test_a_stage_of_ones_own_is_refused_by_name(tmp_path):
    class Affine(cal.Affine):
        pass

    with pytest.raises(cf.DataError, match="the class is your own"):
        cf.io.save(cal.Unknown("k", 0.0, [Affine()]), tmp_path / "unknown.npz")


def test_a_filter_goes_on_with_the_events_that_wait(reloaded):
    follower = waiting_filter()
    again = reloaded(follower)
    for copy in (follower, again):
        copy.update(3, [cal.Observation("A", [3.2], noise=0.1)])
    np.testing.assert_equal(again.members, follower.members)
    assert again.mean("B") == pytest.approx(2, rel=0.1)


def test_a_petab_problem_needs_no_files(reloaded, tmp_path):
    problem = cf.io.read_petab(write_problem(tmp_path / "problem"), rtol=1e-5)
    (tmp_path / "problem").rename(tmp_path / "gone")
    assert reloaded(problem).gradient({"k": 0.7}) == problem.gradient({"k": 0.7})


def test_the_tables_of_a_fit(reloaded):
    result = cf.fit(
        cf.Model.from_text("A -> , k", k=1.0, A=8.0), {"time": [1, 2, 3], "A": [4.1, 1.9, 1]}, free=["k"]
    )
    for table in (result.profile("k"), result.confidence_intervals(), result.bands(), result.residuals):
        again = reloaded(table)
        pd.testing.assert_frame_equal(again, table)
        assert again.attrs == table.attrs


def test_what_version_5_stored_goes_on():
    objective, follower, problem = (
        cf.io.load(STORED / f"{kind}_5.npz") for kind in ("objective", "filter", "petab")
    )
    variables = np.linspace(-0.3, 0.3, len(objective.start))
    np.testing.assert_allclose(objective(variables)[1], every_stage()(variables)[1], rtol=1e-8, atol=1e-10)
    follower.update(3)
    assert follower.mean("B") == pytest.approx(2, rel=0.1)  # from the event that was waiting
    assert problem.nominal == {"k": 0.5, "scale": 2, "sigma": 0.25}
