import numpy as np
import pytest
from models import BACKENDS
from random_models import DT, TIMES, draw_model, step_by_hand

import crnflow as cf

CASES = [(backend, "euler", seed) for backend in BACKENDS for seed in range(15)]
CASES += [(backend, "ssprk3", seed) for backend in BACKENDS for seed in range(15, 20)]


def run_with(drawn, values, how, function=cf.simulate, **options):
    initial, parameters = drawn.arguments(values)
    return function(drawn.model, initial, TIMES, dt=DT, parameters=parameters, **how, **options)


@pytest.mark.parametrize(("backend", "method", "seed"), CASES)
def test_steps_tangent_and_adjoint_agree_with_independent_ones(backend, method, seed):
    how = {"backend": backend, "method": method}
    drawn, random = draw_model(seed), np.random.default_rng(seed)
    run, pullback = run_with(drawn, drawn.values, how, cf.adjoint)
    by_hand = step_by_hand(drawn)
    for name, expected in by_hand.items() if method == "euler" else ():
        np.testing.assert_allclose(run[name], expected, rtol=1e-11, atol=1e-14, err_msg=name)

    keys = [*by_hand, *map(cf.Average, by_hand)]
    direction = {key: random.normal(size=np.shape(value)) for key, value in drawn.values.items()}
    _, derivative = run_with(drawn, drawn.values, how, cf.tangent, direction=direction)
    ahead, behind = (
        run_with(drawn, {key: value + step * direction[key] for key, value in drawn.values.items()}, how)
        for step in (1e-6, -1e-6)
    )
    for key in keys:
        np.testing.assert_allclose(
            derivative[key], (ahead[key] - behind[key]) / 2e-6, atol=2e-8, err_msg=str(key)
        )

    weights = {key: random.normal(size=run[key].shape) for key in keys}
    gradient = pullback(weights)
    assert {key: np.shape(each) for key, each in gradient.items()} == {
        key: np.shape(each) for key, each in direction.items()
    }
    backward = sum(np.sum(gradient[key] * direction[key]) for key in direction)
    assert backward == pytest.approx(sum(np.sum(weights[key] * derivative[key]) for key in keys), rel=1e-10)
