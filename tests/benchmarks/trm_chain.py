"""The generated TRM chain against a hand-written Numba loop and jitted JAX, in one run.

usage: python tests/benchmarks/trm_chain.py        (needs the bench extra)

Our times are those of the public calls, with all their checks and set-up.
"""

import os
import subprocess
import sys
import tempfile
import time

import networkx as nx
import numba
import numpy as np

import crnflow as cf

STEPS = {33: 1_000_000, 1_000: 50_000, 30_000: 2_000}


def chain(cells):
    generator = np.random.default_rng(cells)
    start, rates = generator.uniform(0.1, 0.9, cells), generator.uniform(0.3, 0.5, cells - 1)
    model = cf.Model(nx.path_graph(cells, create_using=nx.DiGraph))
    model.add_species("O")
    model.add_free_space("F", capacity=1.0, occupied_by=["O"])
    model.add_parameter("k", rates, on="edges")
    model.add_reaction("O[i] + F[j] -> F[i] + O[j]", "k")
    model.clamp(0, O=start[0])
    model.clamp(cells - 1, O=start[-1])
    return model, start, rates


@numba.njit(error_model="numpy")
def by_hand(start, rates, steps):
    u, flux = start.copy(), np.empty(len(rates))
    ahead, inner, leaving = u[1:], u[1:-1], flux[1:]
    for _ in range(steps):
        for n in range(len(flux)):
            flux[n] = rates[n] * u[n] * (1.0 - ahead[n])
        for n in range(len(inner)):
            inner[n] += flux[n] - leaving[n]
    return u


def with_jax(steps):
    import jax

    jax.config.update("jax_enable_x64", True)

    def loss(rates, start):
        def step(u, _):
            flux = rates * u[:-1] * (1.0 - u[1:])
            return u.at[1:-1].add(flux[:-1] - flux[1:]), None

        return 0.5 * (jax.lax.scan(step, start, length=steps)[0] ** 2).sum()

    return jax.jit(jax.grad(loss))


def fastest(*calls, repeats=7):
    """Each call's result and least time, taken in turn so that all meet the same machine."""
    results, best = [call() for call in calls], [np.inf] * len(calls)
    for _ in range(repeats):
        for number, call in enumerate(calls):
            began = time.perf_counter()
            call()
            best[number] = min(best[number], time.perf_counter() - began)
    return results, best


def compare(cells, steps):
    model, start, rates = chain(cells)
    jax_gradient = with_jax(steps)

    def forward():
        return cf.simulate(model, {"O": start}, [0, steps], "euler", dt=1.0, backend="numba")["O"][-1]

    def gradient():
        run, pullback = cf.adjoint(model, {"O": start}, [0, steps], dt=1.0, backend="numba")
        return pullback({"O": run["O"] * [[0], [1]]})["k"]

    states, (ours, hand) = fastest(forward, lambda: by_hand(start, rates, steps))
    gradients, (adjoint, peer) = fastest(gradient, lambda: np.asarray(jax_gradient(rates, start)), repeats=3)
    np.testing.assert_allclose(*states, rtol=1e-8)
    np.testing.assert_allclose(*gradients, rtol=1e-6, atol=1e-8 * np.abs(gradients[1]).max())
    scale = 1e9 / (cells * steps)
    print(
        f"{cells:>7,} {steps:>10,} {ours * scale:>8.2f} {hand * scale:>8.2f} {ours / hand:>10.2f}"
        f" {adjoint * scale:>9.2f} {peer * scale:>8.2f} {peer / adjoint:>9.1f}"
    )


def first_call(cells):
    model, start, _ = chain(cells)
    cf.simulate(model, {"O": start}, [0, 1], "euler", backend="numpy")
    began = time.perf_counter()
    cf.simulate(model, {"O": start}, [0, 1], "euler", backend="numba")
    print(f"{cells:>9,} cells: {time.perf_counter() - began:.2f} s")


def main():
    print("ns per cell and step")
    print("  cells      steps     ours  by hand  ours/hand  gradient      JAX  JAX/ours")
    for cells, steps in STEPS.items():
        compare(cells, steps)
    print("\nfirst compiled call, in a new process with an empty cache", flush=True)
    for cells in (33, 30_000, 1_000_000):
        with tempfile.TemporaryDirectory() as cache:
            environment = {**os.environ, "CRNFLOW_CACHE_DIR": cache}
            subprocess.run([sys.executable, __file__, str(cells)], env=environment, check=True)


if __name__ == "__main__":
    first_call(int(sys.argv[1])) if len(sys.argv) > 1 else main()
