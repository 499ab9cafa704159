"""Fixed steps and their gradients against JAX, CasADi and hand-written Numba. JAX has the same cores as we have."""

import os
from unittest import mock

import jax
import jax.numpy as jnp
import numba
import numpy as np
from scale import chain, gray_scott, our_gradient, our_state
from timing import Race, fastest

import crnflow as cf

jax.config.update("jax_enable_x64", True)

#: Cells, and the steps of a forward run and of a gradient, for which JAX stores every step.
SIZES = [(33, 1_000_000, 300_000), (1_000, 100_000, 20_000), (30_000, 5_000, 2_000), (1_000_000, 1_000, 250)]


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


def jax_state(rates, start, steps, padded):
    """Of four ways to write the step, one of these two was the fastest at every size; ``u.at[]`` never was."""

    def step(u, _):
        flux = rates * u[:-1] * (1.0 - u[1:])
        gain = flux[:-1] - flux[1:]
        return u + jnp.pad(gain, 1) if padded else jnp.concatenate([u[:1], u[1:-1] + gain, u[-1:]]), None

    return jax.lax.scan(step, start, length=steps)[0]


def _with_jax(function, *arguments):
    jitted = [jax.jit(lambda *given, padded=padded: function(*given, padded)) for padded in (False, True)]
    return [lambda each=each: np.asarray(each(*arguments)) for each in jitted]


def _agree(ours, *others):
    for other in others:
        np.testing.assert_allclose(ours, other, rtol=1e-6, atol=1e-8 * np.abs(ours).max())


def _chain_races(cells, steps, gradient_steps):
    model, start, rates = chain(cells)
    peers = _with_jax(lambda k, u, padded: jax_state(k, u, steps, padded), rates, start)
    states, (ours, *theirs) = fastest(lambda: our_state(model, start, steps), *peers)
    _agree(*states, by_hand(start, rates, steps))
    work = f"chain of {cells:,} by {steps:,} steps"
    yield Race(work, "JAX", ours, min(theirs), 2)
    with mock.patch.dict(os.environ, CRNFLOW_THREADS="1"):
        _, alone = fastest(
            lambda: our_state(model, start, steps), lambda: by_hand(start, rates, steps), seconds=2
        )
    yield Race(f"{work}, both on one core", "hand-written Numba", *alone, 1 / 1.1)
    loss = jax.grad(lambda k, u, padded: (jax_state(k, u, gradient_steps, padded) ** 2).sum() / 2)
    gradients, (ours, *theirs) = fastest(
        lambda: our_gradient(model, start, gradient_steps), *_with_jax(loss, rates, start)
    )
    _agree(*gradients)
    yield Race(f"its gradient, {gradient_steps:,} steps", "JAX", ours, min(theirs), 8)


def chains():
    for size in SIZES:
        yield from _chain_races(*size)


def short_chain():
    yield from _chain_races(30_000, 500, 500)


def small_gradient(cells=33, steps=900):
    """Both sides are prepared once, as in a calibration. CasADi gets the whole loss as one scalar graph."""
    import casadi

    model, start, rates = chain(cells)
    k, u = casadi.SX.sym("k", cells - 1), casadi.SX(start)
    for _ in range(steps):
        flux = k * u[:-1] * (1 - u[1:])
        u = casadi.vertcat(u[0], u[1:-1] + flux[:-1] - flux[1:], u[-1])
    loss = casadi.sumsqr(u) / 2
    peer = casadi.Function("gradient", [k], [loss, casadi.gradient(loss, k)])
    nothing_at_the_end = cf.calibration.Observation("O", [np.full(cells, np.nan), np.zeros(cells)])
    unknowns = [cf.calibration.Unknown("k", rates)]
    ours = cf.calibration.Objective(model, {"O": start}, [0, steps], [nothing_at_the_end], unknowns, dt=1.0)
    gradients, times = fastest(lambda: ours(rates)[1], lambda: peer(rates)[1].full().ravel(), seconds=2)
    _agree(*gradients)
    yield Race(f"gradient of {cells} by {steps} steps", "CasADi", *times, 2)


def reaction_diffusion(side=512, steps=1000, dt=0.5):
    model, _ = gray_scott(side)
    u, v = np.random.default_rng(0).uniform([[[0.4]], [[0.2]]], [[[0.6]], [[0.3]]], (2, side, side))

    def spread(x, padded):
        if padded:
            p = jnp.pad(x, 1, mode="edge")
            return p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:] - 4 * x
        rows = jnp.concatenate([x[:1], x[:-1]]) + jnp.concatenate([x[1:], x[-1:]])
        return (
            rows
            + jnp.concatenate([x[:, :1], x[:, :-1]], 1)
            + jnp.concatenate([x[:, 1:], x[:, -1:]], 1)
            - 4 * x
        )

    def theirs(u, v, padded):
        def step(state, _):
            u, v = state
            growth = u * v * v
            return (
                u + dt * (0.2 * spread(u, padded) - growth + 0.04 * (1 - u)),
                v + dt * (0.1 * spread(v, padded) + growth - 0.1 * v),
            ), None

        return jax.lax.scan(step, (u, v), length=steps)[0][1].ravel()

    def ours():
        return cf.simulate(model, {"U": u.ravel(), "V": v.ravel()}, [0, dt * steps], "euler", dt=dt)["V"][-1]

    states, (time, *others) = fastest(ours, *_with_jax(theirs, u, v))
    _agree(*states)
    yield Race(f"Gray-Scott on {side} by {side}, {steps:,} steps", "JAX", time, min(others), 2)
