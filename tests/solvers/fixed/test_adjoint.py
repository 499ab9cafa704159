import numpy as np
import pytest
from models import BACKENDS, central_difference, chain, decay, epidemic

import crnflow as cf


def test_gradient_of_decay_has_its_closed_form():
    _, pullback = cf.adjoint(decay(0.3), {"A": 2.0}, [0, 5], dt=0.5)
    assert pullback({"A": [0, 1]}) == pytest.approx({"A": 0.85**10, "k": -2 * 10 * 0.5 * 0.85**9})


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["beta", "gamma", "lambda"])
def test_an_epidemic_on_a_grid_is_differentiated(backend, name):
    model, options = epidemic(), {"dt": 0.1, "backend": backend, "method": "euler"}
    start, times = {"S": 1.0, "I": {(0, 0): 0.1}}, [0, 10]
    run, pullback = cf.adjoint(model, start, times, **options)
    assert sum(run[each][-1].sum() for each in "SIR") == pytest.approx(64.1, rel=1e-13)

    def recovered(value):
        return cf.simulate(model, start, times, parameters={name: value}, **options)["R"].sum()

    gradient = pullback({"R": 1})
    assert gradient[name] == pytest.approx(central_difference(recovered, model.parameters[name], 1), rel=1e-6)
    assert list(gradient["I"]) == [(0, 0)]


def test_checkpointed_gradient_matches_the_tangent():
    random = np.random.default_rng(0)
    model, times = (
        chain(3000, cf.TimeSeries([0, 900], random.uniform(0.1, 0.5, (2, 2999)))),
        [0, 333, 334, 1000],
    )
    start, weights = (
        {"O": random.uniform(0, 1, 3000)},
        {"O": random.normal(size=(4, 3000)), cf.Average("move"): 1.0},
    )
    direction = {"k": random.normal(size=(2, 2999)), "O": random.normal(size=3000)}
    _, pullback = cf.adjoint(model, start, times, dt=1, backend="numba")
    _, derivative = cf.tangent(model, start, times, direction, dt=1, backend="numba")
    expected = sum(np.sum(weight * derivative[key]) for key, weight in weights.items())
    for gradient in (pullback(weights), pullback(weights)):
        assert sum(np.sum(gradient[key] * direction[key]) for key in direction) == pytest.approx(
            expected, rel=1e-10
        )


def test_a_hill_exponent_has_a_gradient_at_zero_concentration():
    model = cf.Model()
    model.add_species("A", "B")
    model.add_parameter("n", 2.0)
    model.add_reaction("0 -> A", 0.5)
    model.add_reaction("0 -> B", law="A^n")
    _, pullback = cf.adjoint(model, {}, [0, 2], dt=1)
    assert pullback({"B": [0, 1]})["n"] == pytest.approx(0.25 * np.log(0.5))


def test_a_single_initial_number_can_be_moved_at_one_node():
    _, derivative = cf.tangent(chain(3), {"O": 0.5}, [0, 1], {"O": [1, 0, 0]}, dt=1)
    np.testing.assert_allclose(derivative["O"], [[1, 0, 0], [0.8, 0.2, 0]])


def test_wrt_narrows_the_gradient_and_mistakes_are_named():
    _, pullback = cf.adjoint(chain(), {"O": 0.3}, [0, 1], wrt=["O"])
    assert pullback({"O": 1}) == pytest.approx({"O": 40})
    with pytest.raises(cf.ModelError, match=r"needs the shape \(2, 20\), but it has \(3, 20\)"):
        pullback({"O": np.ones((3, 20))})
    with pytest.raises(cf.ModelError, match=r"Unknown species or reaction 'mvoe'\. Did you mean 'move'"):
        pullback({"mvoe": 1})
    with pytest.raises(cf.ModelError, match="Wrong shape for 'k'"):
        cf.tangent(chain(), {}, [0, 1], {"k": np.ones(3)})
