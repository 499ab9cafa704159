import numpy as np
import pytest
import scipy.stats

from crnflow._arrays import Floats
from crnflow.codegen import runnable
from crnflow.solvers.stochastic.random_numbers import Stream, exponential, normal, poisson, stream_of, uniform


def draw(stream: Stream, out: Floats, *, waits: bool) -> None:
    for n in range(len(out)):
        out[n] = exponential(stream) if waits else uniform(stream)


@pytest.mark.parametrize("compiled", [False, True])
def test_the_uniform_numbers_are_numpys_from_call_to_call(compiled):
    stream, found = stream_of(7, 3), np.empty((2, 500))
    for row in found:
        runnable(draw, compiled, waits=False)(stream, row)
    generator = np.random.Generator(np.random.SFC64(np.random.SeedSequence(7, spawn_key=(3,))))
    np.testing.assert_array_equal(found.ravel(), generator.random(1000))


def test_the_waits_are_exponential_in_their_body_and_their_tail():
    found = np.empty(4_000_000)
    runnable(draw, True, waits=True)(stream_of(0, 0), found)
    edges = np.r_[np.linspace(0, 11, 200), np.inf]
    assert (
        scipy.stats.chisquare(np.histogram(found, edges)[0], -np.diff(np.exp(-edges)) * len(found)).pvalue
        > 0.001
    )


def draw_counts(stream: Stream, out: Floats, mean: float) -> None:
    for n in range(len(out)):
        out[n] = normal(stream)
        if mean:
            out[n] = poisson(stream, mean)


@pytest.mark.parametrize("mean", [0, 0.3, 11, 12, 40, 1e4, 1e10])
def test_normal_numbers_and_poisson_counts_have_their_distributions(mean):
    found, exact = np.empty(1_000_000), scipy.stats.poisson(mean) if mean else scipy.stats.norm()
    runnable(draw_counts, True)(stream_of(0, 0), found, mean)
    edges = np.r_[
        -np.inf,
        np.unique(exact.ppf(scipy.stats.norm.cdf(np.linspace(-3.7, 3.7, 60)))) + 0.5 * bool(mean),
        np.inf,
    ]
    assert (
        scipy.stats.chisquare(np.histogram(found, edges)[0], np.diff(exact.cdf(edges)) * len(found)).pvalue
        > 0.001
    )
