import networkx as nx
import numpy as np
import pytest

import crnflow as cf
from crnflow.calibration import EnsembleFilter, Observation


def test_a_linear_model_is_followed_as_by_kalmans_filter():
    model = cf.Model()
    model.add_species("x", signed=True)
    model.add_reaction("x -> 0", 0.2)
    follower = EnsembleFilter(model, {"x": 1}, spread={"x": 0.4}, drift={"x": 0.2}, members=600)
    mean, variance, kept = 1.0, 0.16, np.exp(-0.2)
    for time, value in enumerate([1.5, 0.9, np.nan, 1.4, 0.2, 0.6], 1):
        follower.update(time, [Observation("x", [value], noise=0.5)])
        mean, variance = kept * mean, kept**2 * (variance + 0.04)
        if not np.isnan(value):
            gain = variance / (variance + 0.25)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        assert [follower.mean("x"), follower.sd("x")] == pytest.approx([mean, variance**0.5], rel=0.08)
    assert follower.forecast("x", [8]).mean() == pytest.approx(kept**2 * mean, rel=0.08)


def test_a_dose_is_given_once_and_time_does_not_run_back():
    model = cf.Model.from_text("A -> 0, k", k=0.5)
    model.add_dose("A", 2, at=[1])
    follower = EnsembleFilter(model, spread={}, members=2)
    for time in (1, 2, 3):
        follower.update(time)
    assert follower.mean("A") == pytest.approx(2 / np.e, rel=1e-4)
    with pytest.raises(cf.DataError, match="cannot go back"):
        follower.update(2)


@pytest.mark.parametrize("options", [{"delay": 1.2}, {"at_start": True}])
@pytest.mark.parametrize("method", [{}, {"method": "euler", "dt": 0.1, "backend": "llvm"}])
def test_an_event_fires_once_and_what_it_sets_lasts(options, method):
    model = cf.Model.from_text("-> A, k \n B -> , 0", k=1.0, A=0.0 if "delay" in options else 0.6)
    model.add_event("A > 0.5", {"B": "B + 1", "k": "2 * k"}, **options)
    follower = EnsembleFilter(model, spread={}, members=2, **method)
    follower.update(1)
    final = 1.7 + 2 * 1.3 if "delay" in options else 0.6 + 2 * 3
    assert follower.forecast("A", [2, 3])[:, 1] == pytest.approx(final)
    assert follower.forecast("A", [2, 3], of_mean=True)[:, 1] == pytest.approx(final)
    for time in (1, 2, 3):
        follower.update(time)
    assert [follower.mean(name).item() for name in "ABk"] == pytest.approx([final, 1, 2])


def test_each_member_has_its_own_events():
    model = cf.Model.from_text("-> A, k \n B -> , 0", k=1.0)
    model.add_event("A > 1", {"B": "B + t"}, delay=0.7)
    follower = EnsembleFilter(model, spread={"k": 0.3}, members=8)
    for time in np.arange(0.5, 4.1, 0.5):
        follower.update(time)
    np.testing.assert_allclose(follower.members["B"], 1 / follower.members["k"] + 0.7)


def test_a_filter_goes_on_from_a_run():
    model = cf.Model.from_text("A -> 0, k", k=0.5)
    model.add_dose("A", 2, at=[1])
    follower = EnsembleFilter(
        model, cf.simulate(model, {}, [0, 1], parameters={"k": 1.0}), spread={}, members=2
    )
    follower.update(3)
    assert follower.mean("A") == pytest.approx(2 * np.exp(-2))


def test_a_rate_that_an_event_sets_is_spread_by_factors():
    model = cf.Model.from_text("A -> 0, k", k=0.1, A=1.0)
    model.add_event("t > 5", {"k": "k / 2"})
    rates = EnsembleFilter(model, spread={"k": 0.5}, members=400).members["k"]
    assert np.log(rates).std() == pytest.approx(0.5, rel=0.1)


def test_an_initial_value_follows_the_parameter_of_its_formula():
    model = cf.Model.from_text("A -> 0, 1", dose=1.0, A="2 * dose")
    follower = EnsembleFilter(model, spread={"dose": 0.3})
    follower.update(1, [Observation("A", [2.4 / np.e], noise=0.005)])
    assert follower.mean("dose") == pytest.approx(1.2, rel=0.06)


def test_short_times_are_not_rounded():
    follower = EnsembleFilter(cf.Model.from_text("A -> 0, 1e9", A=1.0), spread={}, members=2)
    follower.update(1.4e-9)
    assert follower.mean("A") == pytest.approx(np.exp(-1.4))


def test_a_reading_of_a_reduction_moves_a_confined_species_only_within_the_taper():
    model = cf.Model(nx.path_graph(4, create_using=nx.DiGraph))
    model.add_axis("kind", ["x", "y"])
    model.add_species("Q", where=[2, 0], over="kind", initial=1.0)
    model.add_reduction("waiting", "sum(Q{a}[i], a)", nodes=[3, 1])
    taper = np.kron(np.eye(2), np.ones((2, 2)))  # joins node 0 to 1, and 2 to 3
    follower = EnsembleFilter(model, spread={"Q": np.full((4, 1), 0.2)}, taper=taper)  # all vary together
    follower.update(1, [Observation("waiting", [2.4], at=[1], noise=0.001)])
    np.testing.assert_allclose(follower.mean("Q"), [[1, 1], [1.2, 1.2]], rtol=1e-3)


def test_members_stay_within_a_capacity_that_labels_share():
    model = cf.Model()
    model.add_axis("kind", ["car", "truck"])
    model.add_species("O", over="kind", initial=[0.3, 0.3])
    model.add_parameter("length", [1, 2], over="kind")
    model.add_parameter("room", 1.0)
    model.add_free_space("F", "room", {"O": "length"})
    members = EnsembleFilter(model, spread={"O": 0.5, "room": 0.2}).members
    assert (members["O"] @ [1, 2] / members["room"][:, 0]).max() == pytest.approx(1)


def test_too_many_members_are_refused_before_any_is_made():
    with pytest.raises(cf.ModelError, match="Use fewer members"):
        EnsembleFilter(cf.Model.from_text("A -> , 1", A=10.0), spread={"A": 1}, members=10**12)
