"""Many runs of one model, against Diffrax, JAX and libRoadRunner. All data are synthetic."""

import os
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from timing import Race, fastest, on_one_core

import crnflow as cf

TIMES, RTOL, ATOL = np.linspace(0, 160, 101), 1e-6, 1e-9


def seir():
    text = "S + I -> E + I, beta \n E -> I, sigma \n I -> R, gamma"
    return cf.Model.from_text(text, beta=0.4, sigma=0.2, gamma=0.1, S=0.99, I=0.01)


def epidemics(count):
    random = np.random.default_rng(0)
    return {"beta": random.uniform(0.2, 0.8, count), "gamma": random.uniform(0.05, 0.2, count)}


def _jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def _by_diffrax(change, solver, start, times, cases, atol):
    import diffrax

    jax, control = _jax(), diffrax.PIDController(rtol=RTOL, atol=atol)

    def one(arguments):
        term, kept = (
            diffrax.ODETerm(lambda t, y, p: jax.numpy.stack(change(*y, *p))),
            diffrax.SaveAt(ts=times),
        )
        return diffrax.diffeqsolve(
            term,
            solver,
            times[0],
            times[-1],
            None,
            start,
            arguments,
            saveat=kept,
            stepsize_controller=control,
        ).ys

    solve, columns = jax.jit(jax.vmap(one)), np.column_stack([*cases.values()])
    return lambda: np.asarray(solve(columns))


def _sweep_race(work, model, names, times, cases, atol, peers):
    (runs, *others), (ours, *theirs) = fastest(
        lambda: cf.sweep(model, {}, times, cases, rtol=RTOL, atol=atol), *peers, seconds=3
    )
    found = np.concatenate([runs[name] for name in names], axis=-1)
    for other in others:
        assert (np.abs(found - other) <= 1e-3 * found.max(axis=(0, 1))).all()
    return Race(work, "Diffrax", ours, min(theirs), 5)


@on_one_core
def sweeps():
    import diffrax

    def infection(s, e, i, r, beta, gamma):
        return -beta * s * i, beta * s * i - 0.2 * e, 0.2 * e - gamma * i, gamma * i

    cases, start = epidemics(2000), np.array([0.99, 0, 0.01, 0])
    peers = [
        _by_diffrax(infection, solver, start, TIMES, cases, ATOL)
        for solver in (diffrax.Tsit5(), diffrax.Dopri5())
    ]
    yield _sweep_race("2,000 SEIR models", seir(), "SEIR", TIMES, cases, ATOL, peers)

    def kinetics(a, b, c, k):
        return -k * a + 1e4 * b * c, k * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b

    model = cf.Model.from_text("A -> B, k \n 2 B -> B + C, 3e7 \n B + C -> A + C, 1e4", k=0.04, A=1.0)
    cases, times = {"k": np.geomspace(0.01, 0.1, 500)}, np.r_[0, np.geomspace(1e-4, 1e5, 50)]
    peer = _by_diffrax(kinetics, diffrax.Kvaerno5(), np.array([1.0, 0, 0]), times, cases, 1e-10)
    yield _sweep_race("500 of Robertson's kinetics", model, "ABC", times, cases, 1e-10, [peer])


@on_one_core
def road_sweeps(count=200, cells=50, steps=2000):
    """Each road has a rate of its own on each edge. JAX has the faster of two forms of the step."""
    from scale import chain
    from stepping import jax_state

    jax, (model, start, rates) = _jax(), chain(cells)
    rates = rates * np.random.default_rng(0).uniform(0.8, 1, (count, cells - 1))

    def with_jax(function):
        jitted = [jax.jit(jax.vmap(lambda k, padded=padded: function(k, padded))) for padded in (False, True)]
        return [lambda each=each: np.asarray(each(rates)) for each in jitted]

    def sweep():
        return cf.sweep(model, {"O": start}, [0, steps], {"k": rates}, method="euler", dt=1.0)

    def gradient():
        runs = sweep()
        return runs.pullback({"O": runs["O"] * [[0], [1]]})["k"]

    peers = with_jax(lambda k, padded: jax_state(k, start, steps, padded))
    states, (ours, *theirs) = fastest(lambda: sweep()["O"][:, -1], *peers, seconds=2)
    np.testing.assert_allclose(states[0], states[1], rtol=1e-6)
    yield Race(f"{count} roads of {cells} cells by {steps:,} steps", "JAX", ours, min(theirs), 2)
    peers = with_jax(jax.grad(lambda k, padded: (jax_state(k, start, steps, padded) ** 2).sum() / 2))
    gradients, (ours, *theirs) = fastest(gradient, *peers, seconds=2)
    np.testing.assert_allclose(gradients[0], gradients[1], rtol=1e-6, atol=1e-8)
    yield Race("their gradients", "JAX", ours, min(theirs), 5)


@on_one_core
def small_call():
    from biomodels import load_runner

    model, tolerances = seir(), {"rtol": RTOL, "atol": ATOL}
    solve = cf.prepare(model, {}, TIMES, inputs=["beta"], **tolerances)
    with tempfile.TemporaryDirectory() as folder:
        cf.io.write_sbml(model, path := Path(folder, "seir.xml"))
        runner = load_runner(path, RTOL, ATOL)
    runner.timeCourseSelections = ["[I]"]

    def theirs():
        runner.reset()
        runner["beta"] = 0.5
        return runner.simulate(0, TIMES[-1], len(TIMES))

    found, (plain, prepared, peer) = fastest(
        lambda: cf.simulate(model, {}, TIMES, parameters={"beta": 0.5}, **tolerances)["I"],
        lambda: solve(beta=0.5)["I"],
        theirs,
        seconds=2,
    )
    np.testing.assert_allclose(found[:2], [found[2]] * 2, atol=1e-4)
    yield Race("one SEIR run with a changed parameter", "libRoadRunner", plain, peer, 1)
    yield Race("the same, prepared", "libRoadRunner", prepared, peer, 4)


def sweep_growth():
    model, times = seir(), TIMES[::10]
    calls = [
        lambda cases=cases: len(cf.sweep(model, {}, times, cases, rtol=RTOL))
        for cases in (epidemics(10**5), epidemics(10**6))
    ]
    _, (fewer, more) = fastest(*calls, seconds=1)
    yield f"A million cases take {more:.2f} s, which is {more / fewer:.1f} times as long as 100,000 (at most 12)."


def two_cores():
    model, cases = seir(), epidemics(20_000)
    noise = np.random.default_rng(0).normal(0, 0.002, 21)
    data = {"time": TIMES[::5], "I": cf.simulate(model, {}, TIMES[::5])["I"][:, 0] + noise}

    def multistart():
        with warnings.catch_warnings(action="ignore", category=cf.FitWarning):
            return cf.fit(model, data, free=["beta", "sigma", "gamma"], starts=48).starts

    def on(threads, work):
        with mock.patch.dict(os.environ, CRNFLOW_THREADS=str(threads)):
            return work()

    works = {
        "20,000 SEIR models": lambda: cf.sweep(model, {}, TIMES, cases)["I"],
        "48 starts of an SEIR fit": multistart,
    }
    for name, work in works.items():
        found, seconds = fastest(lambda work=work: on(2, work), lambda work=work: on(1, work), seconds=3)
        np.testing.assert_array_equal(*found)
        yield Race(f"{name} on two cores", "one core", *seconds, 1.7)
