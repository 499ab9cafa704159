"""Error-controlled and stochastic runs against libRoadRunner and rebop."""

import tempfile
from pathlib import Path

import networkx as nx
import numpy as np
import sbml_suite
from biomodels import load_runner
from optional import SHARED
from scale import gray_scott
from scipy.integrate import solve_ivp
from timing import Race, fastest

import crnflow as cf

RTOL = 1e-8


def ring(cells=1000):
    """libRoadRunner is spared the writing of the file, and may keep its compiled model, as we keep ours."""
    start, times = np.random.default_rng(0).uniform(0.1, 0.9, cells), np.linspace(0, 100, 101)

    def declared():
        model = cf.Model(nx.cycle_graph(cells, create_using=nx.DiGraph))
        model.add_species("O", initial=start)
        model.add_free_space("F", 1.0, ["O"])
        model.add_reaction("O[i] + F[j] -> F[i] + O[j]", 0.4)
        return model

    def ours(model):
        return cf.simulate(model, {}, times, rtol=RTOL, atol=1e-11)["O"]

    def theirs(runner):
        runner.reset()
        return np.array(runner.simulate(0, 100, 101, [f"[O_{n}]" for n in range(cells)]))

    with tempfile.TemporaryDirectory() as folder:
        cf.io.write_sbml(model := declared(), path := Path(folder, "ring.xml"))
        runner = load_runner(path, RTOL, 1e-11)
        states, seconds = fastest(
            lambda: ours(declared()),
            lambda: theirs(load_runner(path, RTOL, 1e-11)),
            lambda: ours(model),
            lambda: theirs(runner),
        )
    np.testing.assert_allclose(*states[:2], atol=1e-6)
    yield Race(f"ring of {cells:,}, with our declaring and its loading", "libRoadRunner", *seconds[:2], 10)
    yield Race(f"ring of {cells:,}, solving alone", "libRoadRunner", *seconds[2:], 1.5)


def _published(name, end):
    path, times = SHARED / "data" / "sbml" / f"{name}.xml", np.linspace(0, end, 101)
    model, runner = cf.io.read_sbml(path), load_runner(path, RTOL, 1e-3 * RTOL)
    ids = runner.model.getFloatingSpeciesIds()
    columns = [f"[{each}]" for each in ids]

    def theirs():
        runner.reset()
        return runner.simulate(0, end, len(times), columns)

    (run, other), seconds = fastest(lambda: cf.simulate(model, {}, times, rtol=RTOL), theirs, seconds=1.5)
    # At this tolerance, Crauste's model amplifies either solver's error to a few percent.
    assert (
        np.abs(np.hstack([run[each] for each in ids]) - other)
        <= 0.05 * np.abs(other).max(axis=0) + 1e-9 * other.max()
    ).all()
    return Race(f"{name.partition('_')[0]}, {len(ids)} species", "libRoadRunner", *seconds, 0.5)


def published():
    for name, end in sbml_suite.PUBLISHED.items():
        yield _published(name, end)


def pattern(side=200, end=2000.0):
    """Gray-Scott from a seeded square, against SciPy's RK45 on a hand-written NumPy stencil. Both use one core."""
    model, start = gray_scott(side)

    def spread(x):
        p = np.pad(x, 1, mode="edge")
        return p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:] - 4 * x

    def change(t, y):
        u, v = y.reshape(2, side, side)
        growth = u * v * v
        return np.ravel([0.2 * spread(u) - growth + 0.04 * (1 - u), 0.1 * spread(v) + growth - 0.1 * v])

    times, y = np.linspace(0, end, 11), np.ravel([*start.values()])
    for tolerances in ({}, {"rtol": 1e-6, "atol": 1e-9}):
        given = tolerances or {"rtol": 1e-8, "atol": 1e-11}  # our default
        states, seconds = fastest(
            lambda own=tolerances: cf.simulate(model, start, times, **own)["V"],
            lambda given=given: solve_ivp(change, (0, end), y, t_eval=times, **given).y[side * side :].T,
            seconds=0,
        )
        np.testing.assert_allclose(*states, atol=1e4 * given["rtol"])
        yield Race(f"Gray-Scott on {side} by {side}, rtol={given['rtol']:g}", "SciPy's RK45", *seconds, 3)


def leaping(people=100_000_000):
    model = cf.Model.from_text(
        "S + I -> 2 I, beta \n I -> R, 0.1", beta=0.3 / people, S=people - 1000, I=1000
    )
    methods, times = ("ssa", "tau-leap", "langevin"), np.linspace(0, 250, 251)
    calls = (lambda each=each: cf.simulate(model, {}, times, each, seed=0)["R"][-1, 0] for each in methods)
    recovered, (exact, *seconds) = fastest(*calls, seconds=0)
    np.testing.assert_allclose(recovered[1:], recovered[0], rtol=1e-3)
    for method, ours in zip(methods[1:], seconds, strict=True):
        yield Race(f"SIR of {people:,} by {method}", 'our "ssa"', ours, exact, 100)


def epidemic(people=1_000_000):
    import rebop

    start = {"S": people - 1000, "I": 1000, "R": 0}
    model, peer = cf.Model(), rebop.Gillespie()
    model.add_species("S", "I", "R")
    model.add_reaction("S + I -> 2 I", 0.3 / people)
    model.add_reaction("I -> R", 0.1)
    peer.add_reaction(0.3 / people, ["S", "I"], ["I", "I"])
    peer.add_reaction(0.1, ["I"], ["R"])
    recovered, seconds = fastest(
        lambda: cf.simulate(model, start, np.linspace(0, 250, 251), "ssa", seed=0)["R"][-1, 0],
        lambda: float(peer.run(start, tmax=250, nb_steps=250, rng=0)["R"][-1]),
    )
    np.testing.assert_allclose(*recovered, rtol=5e-3)
    yield Race(f"stochastic SIR of {people:,}", "rebop", *seconds, 1.5)
