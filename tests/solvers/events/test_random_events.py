"""Tangents and adjoints of random models, through doses and events, against central differences."""

import numpy as np
import pytest
from random_models import DT, TIMES, draw_model

import crnflow as cf

CASES = [("auto", "numba", seed, False) for seed in range(3)]
CASES += [(method, "numba", seed, True) for method in ("auto", "euler", "ssprk3") for seed in range(1, 6)]


def with_events(seed):
    drawn, random = draw_model(seed), np.random.default_rng(seed)
    model, nodes = drawn.model, drawn.model.nodes
    added = {
        "size": 0.3,
        "start": random.uniform(0.02, 0.09),
        "wait": 0.037,
        "level": random.uniform(0.6, 0.8, len(nodes)),
    }
    for name, value in added.items():
        model.add_parameter(name, value, "nodes" if np.ndim(value) else None)
    drawn.values |= added
    model.add_reaction("-> C", 1.0, name="feed")
    model.add_dose("B", "size", at=[0, 0.17], node=[nodes[2], nodes[5]])
    model.add_event("t > start", {"A": "A * (1 + size * s)"}, where=nodes[3:6])
    model.add_event("C > level", {"C": "C / 2", "B": "B + t * F / 9"}, where=nodes[:8], name="harvest")
    model.add_event(
        "C + A > 1.6 * level",
        {"A": "0.9 * A"},
        delay="wait * B",
        values_at_trigger=bool(seed % 2),
        where=nodes[4:9],
    )
    model.add_event("C < level / 1.9 and t > 0.01", {"O": "O / 2"}, where=nodes[:8], name="cascade")
    return drawn


@pytest.mark.parametrize(("method", "backend", "seed", "eventful"), CASES)
def test_tangent_adjoint_and_differences_agree(method, backend, seed, eventful):
    drawn, random = with_events(seed) if eventful else draw_model(seed), np.random.default_rng(seed)
    how = {"backend": backend, "method": method} | ({"rtol": 1e-11} if method == "auto" else {"dt": DT})

    def run_with(values, function=cf.simulate, **options):
        initial, parameters = drawn.arguments(values)
        return function(drawn.model, initial, TIMES, parameters=parameters, **how, **options)

    run, pullback = run_with(drawn.values, cf.adjoint)
    assert not eventful or {"harvest", "cascade"} <= set(run.events.name)
    names = [*"ABCOF", *drawn.reactions]
    keys = [*names, *map(cf.Average, names)]
    direction = {key: random.normal(size=np.shape(value)) for key, value in drawn.values.items()}
    _, derivative = run_with(drawn.values, cf.tangent, direction=direction)
    # A long difference may pass a corner, and a short one shows the solver's error. One of them must agree.
    differences = [
        [
            run_with({key: value + each * direction[key] for key, value in drawn.values.items()})
            for each in (step, -step)
        ]
        + [step]
        for step in ((1e-5, 1e-6) if method == "auto" else (1e-7,))
    ]
    for key in keys:
        errors = [
            np.abs((ahead[key] - behind[key]) / (2 * step) - derivative[key])
            for ahead, behind, step in differences
        ]
        assert np.max(np.min(errors, axis=0) / (1 + np.abs(derivative[key]))) < (
            1e-4 if method == "auto" else 1e-6
        ), key
    for chosen in (keys, names[:4]):
        weights = {key: random.normal(size=run[key].shape) for key in chosen}
        gradient = pullback(weights)
        backward = sum(np.sum(gradient[key] * direction[key]) for key in direction)
        forward = sum(np.sum(weights[key] * derivative[key]) for key in chosen)
        assert backward == pytest.approx(
            forward, rel=1e-6 if method == "auto" else 1e-9, abs=1e-6 * (method == "auto")
        )
