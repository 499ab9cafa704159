"""Doses against libRoadRunner, and how the cost of events grows with a graph."""

import tempfile
from pathlib import Path

import libsbml
import networkx as nx
import numpy as np
from biomodels import load_runner
from timing import Race, fastest

import crnflow as cf

DRUG = "gut -> blood, 1.2 \n blood ->, 0.13 \n blood <-> tissue, 0.2, 0.075"


def doses(count=1000):
    """The peer gets its best form: one event that sets its own next time."""
    model, looped = cf.Model.from_text(DRUG), cf.Model.from_text(DRUG, due=6.0)
    model.add_dose("gut", 250, at=6 + 12 * np.arange(count))
    looped.add_event("t >= due", {"gut": "gut + 250", "due": "due + 12"})
    times = np.linspace(0, 12 * count, count + 1)
    with tempfile.TemporaryDirectory() as folder:
        cf.io.write_sbml(looped, path := Path(folder) / "drug.xml")
        assert libsbml.readSBMLFromFile(str(path)).getModel().getNumEvents() == 1
        runner = load_runner(path, 1e-11, 1e-12)
    results, (listed, repeated, theirs) = fastest(
        lambda: cf.simulate(model, {}, times)["blood"],
        lambda: cf.simulate(looped, {}, times)["blood"],
        lambda: (runner.resetAll(), np.array(runner.simulate(0, times[-1], len(times), ["[blood]"])))[1],
        seconds=2,
    )
    np.testing.assert_allclose(results[:2], [results[2]] * 2, rtol=1e-6)
    yield Race(f"{count:,} doses", "libRoadRunner", listed, theirs, 1 / 1.5)
    yield Race("the same by a repeating event", "libRoadRunner", repeated, theirs, 1 / 1.5)


def _towns(nodes, moments):
    """Each node fires once, at one of so many different moments."""
    model = cf.Model.from_text("I -> 2 I, growth \n I[i] -> I[j], 0", nx.path_graph(nodes), growth=1.0)
    model.add_event("I > 1", {"growth": 0})
    start = {"I": np.exp(-1 - np.arange(nodes) * moments // nodes / moments)}
    (run,), (seconds,) = fastest(lambda: cf.simulate(model, start, [0, 3]), seconds=0)
    assert len(run.events) == nodes
    return f"{nodes:,} nodes that fire at {run.events.time.nunique():,} moments: {seconds:.3g} s"


def families():
    for nodes, moments in (
        (1000, 1),
        (10_000, 1),
        (10_000, 100),
        (1000, 1000),
        (10_000, 1000),
        (10_000, 10_000),
    ):
        yield _towns(nodes, moments)
