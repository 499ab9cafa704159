"""CVODE with compiled callbacks."""

import sys
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
from models import declared, robertson

import crnflow as cf
from crnflow.solvers._adaptive import integrators, native

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="The C interface is not reached on Windows.")
pytest.importorskip("sksundae")

COMPILED = {"backend": "numba", "rtol": 1e-9}


@pytest.fixture
def no_lsoda(monkeypatch):
    monkeypatch.delattr(integrators, "_lsoda")


def fed_line():
    model = declared("A", {"A[i] -> A[j]": 2.0}, nx.path_graph(2, create_using=nx.DiGraph))
    model.clamp(0, A=cf.TimeSeries([0, 3, 4], [0, 3, 1]))
    return model


@pytest.mark.usefixtures("no_lsoda")
def test_a_stiff_problem_has_its_published_values_on_any_thread():
    model = robertson()
    with ThreadPoolExecutor(4) as pool:
        runs = list(pool.map(lambda _: cf.simulate(model, {"A": 1}, [0, 40, 1e5], **COMPILED), range(40)))
    found = np.array([np.hstack([run[name] for name in "ABC"])[1:] for run in runs])
    expected = [[0.7158270687, 9.185534764e-6, 0.2841637457], [1.78659211e-2, 7.27475147e-8, 0.982134006]]
    np.testing.assert_allclose(found[0], expected, rtol=1e-6)
    assert (found == found[0]).all()


@pytest.mark.usefixtures("no_lsoda")
@pytest.mark.parametrize("longest_step", [None, 5e-5])  # the short one takes several calls for each time
def test_a_time_series_is_followed_and_averaged(longest_step):
    run = cf.simulate(fed_line(), {}, [0, 2, 6], dt=longest_step, **COMPILED)
    np.testing.assert_allclose(run["A"][:, 1], [0, 4, 17], rtol=1e-7)
    np.testing.assert_allclose(run[cf.Average("A")][0], [1, 4 / 3], rtol=1e-7)


def test_lsoda_stands_in_where_the_library_is_missing(monkeypatch):
    monkeypatch.setattr(native, "library", lambda: None)
    assert cf.simulate(fed_line(), {}, [0, 6], **COMPILED)["A"][1, 1] == pytest.approx(17)


def test_a_run_that_blows_up_is_named_and_prints_nothing(capfd):
    with pytest.raises(cf.SimulationError, match=r"At time (0\.99|1\b).*'A' is .* node 0"):
        cf.simulate(declared("A", {"2 A -> 3 A": 1.0}), {"A": 1}, [0, 2], **COMPILED)
    assert not capfd.readouterr().err
