"""Fits beside closed forms and SciPy's distributions. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import assume, given
from hypothesis import strategies as st
from models import decay, declared, fitted_to_daily_counts

import crnflow as cf
from crnflow.calibration._problem.likelihoods import LIKELIHOODS

LAWS = {
    "normal": lambda mean, noise: scipy.stats.norm(mean, noise),
    "log-normal": lambda mean, noise: scipy.stats.lognorm(noise, scale=mean),
    "laplace": lambda mean, noise: scipy.stats.laplace(mean, noise),
    "log-laplace": lambda mean, noise: scipy.stats.loglaplace(1 / noise, scale=mean),
    "poisson": lambda mean, _: scipy.stats.poisson(mean),
    "negative-binomial": lambda mean, noise: scipy.stats.nbinom(noise**-2, 1 / (1 + noise**2 * mean)),
}
TIMES = np.linspace(0.25, 6, 24)


def log_density(name, values, mean, noise):
    law = LAWS[name](mean, noise)
    return (
        law.logpmf(values) if hasattr(law, "logpmf") and not hasattr(law.dist, "pdf") else law.logpdf(values)
    )


@given(st.sampled_from(list(LAWS)), st.integers(1, 500), st.floats(0.3, 500), st.floats(0.05, 3))
def test_a_likelihood_and_its_slopes_are_scipys(name, measured, mean, noise):
    mean += 0.123 * (abs(mean - measured) < 0.01)  # off Laplace's corner

    def cost(mean, noise):
        return -log_density(name, measured, mean, noise)

    assume(cost(mean, noise) < 500)  # beyond, SciPy's own underflows
    value, by_mean, by_noise = LIKELIHOODS[name].misfit(*np.array([[measured], [mean], [noise]], dtype=float))
    assert value[0] == pytest.approx(cost(mean, noise), rel=1e-8)
    differences = [
        (cost(mean + a, noise + b) - cost(mean - a, noise - b)) / 2e-5 for a, b in 1e-5 * np.eye(2)
    ]
    assert [*by_mean, np.sum(by_noise)] == pytest.approx(differences, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("name", LAWS)
def test_a_fit_is_at_the_maximum_of_the_closed_form(name):
    noise = 8.0 if name in ("normal", "laplace") else 0.2
    values = LAWS[name](200 * np.exp(-0.4 * TIMES), noise).rvs(random_state=1)
    result = cf.fit(
        decay(), {"time": TIMES, "A": values}, {"A": 50}, ["k", "A"], likelihood=name, noise="estimated"
    )

    def cost(point):
        k, start, noise = np.exp([*point, 0][:3])
        return -log_density(name, values, start * np.exp(-k * TIMES), noise).sum()

    found = np.log(list(result.parameters.values()))
    best = scipy.optimize.minimize(
        cost, found + 0.05, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10}
    )
    assert result.log_likelihood == pytest.approx(-cost(found), abs=1e-6)
    assert result.log_likelihood > -best.fun - 1e-3
    assert result.aic == pytest.approx(2 * len(found) + 2 * cost(found))
    bands = result.bands(times=TIMES)
    assert ((bands.measured_low <= values) & (values <= bands.measured_high)).mean() > 0.85
    assert ((bands.low < bands.fitted) & (bands.fitted < bands.high)).all()


@pytest.mark.parametrize("noise", [None, "estimated"])
def test_a_straight_line_has_the_intervals_and_bands_of_linear_regression(noise):
    values = 3 + 2 * TIMES + np.random.default_rng(0).normal(size=24)
    result = cf.fit(
        declared("A", {"0 -> A": "k"}, k=1.0),
        {"time": TIMES, "A": values},
        {"A": 1},
        ["k", "A"],
        log=False,
        noise=noise,
    )
    line, quantile = scipy.stats.linregress(TIMES, values), scipy.stats.t.ppf(0.975, 22)
    for profile in (False, True):
        table = result.confidence_intervals(profile=profile)
        assert table.high["k"] == pytest.approx(line.slope + quantile * line.stderr, rel=1e-4)
    errors = values - line.intercept - line.slope * TIMES
    variance, leverage = errors @ errors / 22, 1 / 24 + (10 - TIMES.mean()) ** 2 / (24 * TIMES.var())
    (band,) = result.bands(times=[10]).itertuples()
    widths = [band.high - band.fitted, band.measured_high - band.fitted]
    assert widths == pytest.approx(
        quantile * np.sqrt(variance * np.array([leverage, 1 + leverage])), rel=1e-4
    )
    assert result.log_likelihood == pytest.approx(scipy.stats.norm(0, errors.std()).logpdf(errors).sum())
    assert result.aic == pytest.approx(6 - 2 * result.log_likelihood)


@pytest.mark.parametrize("noise", [{"A": "sd"}, {"A": TIMES / 3}, "sd"])
def test_noise_known_for_each_point_gives_weighted_least_squares(noise):
    data = pd.DataFrame(
        {"time": TIMES, "A": np.random.default_rng(0).normal(2 * TIMES + 1, TIMES / 3), "sd": TIMES / 3}
    )
    named = isinstance(noise, str) or isinstance(noise["A"], str)
    result = cf.fit(
        declared("A", {"0 -> A": "k"}, k=1.0),
        data if named else data[["time", "A"]],
        {"A": 1},
        ["k", "A"],
        noise=noise,
    )
    line, covariance = np.polyfit(TIMES, data.A, 1, w=1 / data.sd, cov="unscaled")
    table = result.confidence_intervals()
    np.testing.assert_allclose(
        [table.estimate, table.standard_error], [line, np.diag(covariance) ** 0.5], rtol=1e-5
    )


def test_a_point_without_its_noise_is_left_out_with_a_note():
    data = {"time": [1, 2, 3], "A": [0.5, 9, 0.125], "sd": [0.1, 0, 0.1]}
    with pytest.warns(cf.DataWarning, match="the first at time 2"):
        result = cf.fit(decay(), data, {"A": 1}, ["k"], noise={"A": "sd"})
    assert result.parameters["k"] == pytest.approx(np.log(2))


def test_columns_have_their_own_likelihoods_and_a_noise_may_be_a_formula():
    times, random = np.linspace(0.1, 8, 80), np.random.default_rng(2)
    a = 100 * np.exp(-0.5 * times)
    data = {"time": times, "A": random.normal(a, 1 + 0.1 * a), "B": random.poisson(100 - a)}
    model = declared("A B", {"A -> B": "k"}, k=1.0, floor=3.0, share=0.3)
    result = cf.fit(
        model,
        data,
        {"A": 100},
        ["k", "floor", "share"],
        likelihood={"B": "poisson"},
        noise={"A": "floor + share * A"},
    )

    def cost(point):
        a = 100 * np.exp(-point[0] * times)
        normal = scipy.stats.norm(a, point[1] + point[2] * a).logpdf(data["A"]).sum()
        return -normal - scipy.stats.poisson(100 - a).logpmf(data["B"]).sum()

    best = scipy.optimize.minimize(
        cost, [0.5, 1, 0.1], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10}
    )
    assert list(result.parameters.values()) == pytest.approx(best.x, rel=1e-4)
    assert result.starts == pytest.approx([best.fun])


def test_a_normal_prior_on_a_slope_gives_the_conjugate_posterior():
    values = np.random.default_rng(0).normal(2 * TIMES, 5)
    model, priors = declared("A", {"0 -> A": "k"}, k=1.0), {"k": scipy.stats.norm(3, 0.2)}
    result = cf.fit(
        model, {"time": TIMES, "A": values}, {}, ["k"], noise=5, priors=priors, log=False, starts=3
    )
    precision = TIMES @ TIMES / 25 + 25
    mean = (TIMES @ values / 25 + 75) / precision
    for profile in (False, True):
        (row,) = result.confidence_intervals(profile=profile).itertuples()
        assert [row.estimate, row.high] == pytest.approx([mean, mean + 1.95996 / precision**0.5], rel=1e-4)
    assert result.criterion == "negative_log_posterior"


def test_a_prior_bounds_an_unknown_and_moves_a_start_that_it_rules_out():
    with pytest.warns(cf.FitWarning, match="k sits on a bound"):
        result = cf.fit(
            decay(),
            {"time": [1, 2], "A": [0.5, 0.25]},
            {"A": 1},
            ["k"],
            noise=0.1,
            priors={"k": scipy.stats.uniform(2, 3)},
        )
    assert result.parameters["k"] == pytest.approx(2)


@pytest.mark.parametrize("likelihood", ["poisson", "negative-binomial"])
def test_intervals_from_daily_counts_mostly_hold_the_truth(likelihood):
    """``tests/benchmarks`` has 100 seeds."""
    assert sum(fitted_to_daily_counts(likelihood, seed) for seed in range(20)).min() >= 17


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "gauss"}, "likelihood"),
        ({"likelihood": {"a": "poisson"}}, "'a', which is no column"),
        ({"likelihood": "log-normal"}, "'A' is 0 at time 2.* must be positive"),
        ({"likelihood": "poisson", "noise": {"A": 1}}, "use 'negative-binomial'"),
        ({"noise": {"A": "sigma"}}, "add it with add_parameter"),
        ({"noise": {"A": [1, 2, 3]}}, "the data has 2 rows"),
        ({"noise": {"A": "-k"}}, "noise of 'A' is -.* must be positive"),
        ({"noise": {}}, "or 'estimated'"),
        ({"priors": {"kk": scipy.stats.norm()}}, "not free. Did you mean 'k'"),
        ({"priors": {"k": (1, 2)}}, "scipy.stats.lognorm"),
        ({"priors": {"k": scipy.stats.uniform(-2, 1)}}, "has no weight"),
        ({"counts": {"A": "dying"}}, "'dying', which 'A' counts"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(cf.CrnflowError, match=message):
        cf.fit(decay(), {"time": [1, 2], "A": [1, 0]}, {"A": 1}, ["k"], **options)
