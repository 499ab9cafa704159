import concurrent.futures
import pickle

import networkx as nx
import numpy as np
import pytest
from models import decay

import crnflow as cf
from crnflow.calibration._search import multistart

DATA = {"time": [1, 2, 3], "A": [0.52, 0.24, 0.13]}


def test_a_start_that_blows_up_does_not_end_the_others():
    model = cf.Model.from_text("2 A -> 3 A, k", k=5.0, A=1.0)
    times = np.array([1.0, 2, 3])
    result = cf.fit(model, {"time": times, "A": 1 / (1 - 0.2 * times)}, free={"k": (0.01, 10)}, starts=6)
    assert result.parameters["k"] == pytest.approx(0.2)
    assert np.isinf(result.starts[-1])
    assert "failed" in result.summary()
    with pytest.raises(cf.SimulationError, match="grow without bound"):
        cf.fit(model, {"time": times, "A": times}, free=["k"])


@pytest.mark.parametrize("threads", ["1", "2"])
def test_an_interrupt_keeps_the_finished_starts(monkeypatch, threads):
    search, calls = multistart._search, iter(range(100))

    def interrupted(*arguments):
        if next(calls) >= 3:
            raise KeyboardInterrupt
        return search(*arguments)

    monkeypatch.setenv("CRNFLOW_THREADS", threads)
    monkeypatch.setattr(multistart, "_search", interrupted)
    with pytest.warns(cf.FitWarning, match="interrupted after [23] of 10 starts"):
        result = cf.fit(decay(), DATA, {"A": 1}, ["k"], starts=10)
    assert result.parameters["k"] == pytest.approx(0.68, abs=0.02)


def test_starts_give_the_same_wherever_they_run(monkeypatch):
    class Pickling(concurrent.futures.ThreadPoolExecutor):
        def submit(self, *job):
            return super().submit(*pickle.loads(pickle.dumps(job)))

    def starts(**options):
        return cf.fit(
            decay(), DATA, {"A": 1}, ["k", "A"], likelihood="log-normal", starts=5, **options
        ).starts

    with Pickling(2) as pool:
        elsewhere, threaded = starts(executor=pool), starts()
    monkeypatch.setenv("CRNFLOW_THREADS", "1")
    assert starts() == threaded == elsewhere


@pytest.mark.parametrize("likelihood", ["normal", "poisson"])
def test_hundreds_of_rates_are_fitted_by_the_adjoint(likelihood, monkeypatch):
    rates = np.random.default_rng(0).uniform(0.3, 1.5, 600)
    model = cf.Model.from_text("A -> , k", nx.empty_graph(600), k=np.full(600, 0.7), A=1000.0)
    data = {
        "time": np.repeat([1, 2], 600),
        "node": [*range(600)] * 2,
        "A": 1000 * np.exp(-np.outer([1, 2], rates)).ravel(),
    }
    with monkeypatch.context() as patched:
        patched.setattr(cf.solvers.Solution, "jacobian", None)
        result = cf.fit(model, data, free=["k"], likelihood=likelihood)
        assert "k[599]" in result.summary()
    np.testing.assert_allclose(result.parameters["k"], rates, rtol=1e-4)
    assert np.isfinite(result.confidence_intervals().standard_error).all()
