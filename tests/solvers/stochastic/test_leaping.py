import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import decay, ring

import crnflow as cf

LEAPS = ["tau-leap", "langevin"]


@pytest.mark.parametrize("method", LEAPS)
def test_birth_and_death_have_their_mean_and_variance(method):
    run = cf.simulate(
        cf.Model.from_text("-> A, 5000\nA ->, 1"), {"A": 1000}, [0, 1, 3], method, runs=4000, seed=0
    )
    kept = np.exp(-run.times[1:])
    mean, variance = 5000 - 4000 * kept, 5000 * (1 - kept) + 1000 * kept * (1 - kept)
    np.testing.assert_allclose(run["A"][:, 1:, 0].mean(axis=0), mean, rtol=2e-3)
    np.testing.assert_allclose(run["A"][:, 1:, 0].var(axis=0), variance, rtol=0.12)
    assert (run["A"] == np.rint(run["A"])).all() == (method == "tau-leap")
    net = (run[cf.Average("reaction 1")] - run[cf.Average("reaction 2")]) * [[1], [2]]
    np.testing.assert_allclose(net, np.diff(run["A"], axis=1), atol=1e-8)
    assert run[cf.Average("A")][:, 0].mean() == pytest.approx(5000 - 4000 * (1 - kept[0]), rel=2e-3)


@pytest.mark.parametrize("method", LEAPS)
def test_an_epidemic_of_a_hundred_million_follows_its_rate_equations(method):
    model, times = (
        cf.Model.from_text("S + I -> 2 I, 3e-9\nI -> R, 0.1", S=1e8 - 1e6, I=1e6),
        np.arange(0, 101, 20),
    )
    np.testing.assert_allclose(
        cf.simulate(model, {}, times, method, seed=0)["I"], cf.simulate(model, {}, times)["I"], rtol=0.01
    )


@pytest.mark.parametrize("method", LEAPS)
@given(count=st.integers(0, 60), seed=st.integers(0, 999), rtol=st.sampled_from([0.03, 0.9]))
def test_no_count_turns_negative_and_mass_is_conserved_however_long_the_leaps(method, count, seed, rtol):
    model = cf.Model.from_text("2 A <-> B, 1, 0.5\nA -> C, 3\nA + B -> 3 C, 1")
    run = cf.simulate(model, {"A": count}, np.linspace(0, 3, 7), method, seed=seed, rtol=rtol)
    assert min(run[name].min() for name in "ABC") >= 0
    np.testing.assert_allclose(run["A"] + 2 * run["B"] + run["C"], count, atol=1e-9)


def test_single_vehicles_leap_one_at_a_time_and_so_exactly():
    run = cf.simulate(ring(4, 0.7), {"O": [1, 1, 0, 0]}, [0, 50, 1000], "tau-leap", runs=40, seed=0)
    assert set(np.unique(run["O"])) == {0, 1}
    assert run[cf.Average("move")][:, 1].mean() == pytest.approx(0.7 / 3, rel=0.02)


@pytest.mark.parametrize("method", LEAPS)
def test_a_seed_gives_the_same_leaps_on_any_threads_and_back_end_and_after_saving(
    method, monkeypatch, tmp_path
):
    first = cf.simulate(
        decay(cf.TimeSeries([0, 1], [0.5, 2], "step")), {"A": 5000}, [0, 1, 2], method, runs=3
    )
    monkeypatch.setenv("CRNFLOW_THREADS", "1")
    cf.io.save(first, tmp_path / "run.npz")
    again = cf.simulate(
        decay(cf.TimeSeries([0, 1], [0.5, 2], "step")),
        {"A": 5000},
        [0, 1, 2],
        method,
        runs=3,
        seed=first.seed,
        backend="numpy",
    )
    np.testing.assert_allclose(again["A"], cf.io.load(tmp_path / "run.npz")["A"], rtol=1e-9)
    assert first["A"][:, 2].mean() == pytest.approx(5000 * np.exp(-2.5), rel=0.15)


@pytest.mark.parametrize(
    ("law", "message"), [("5", "fired without enough 'A'"), ("1 - A", "has the rate -1")]
)
def test_a_law_that_is_no_propensity_is_named(law, message):
    with pytest.raises(cf.SimulationError, match=message):
        cf.simulate(cf.Model.from_text(f"A -> B, law={law}"), {"A": 2}, [0, 10], "tau-leap", seed=0)
