import numpy as np
import pytest
import scipy.optimize

import crnflow as cf
from crnflow import calibration as cal


@pytest.mark.parametrize("optimizer", ["l-bfgs", "polak-ribiere"])
def test_rosenbrock_valley_is_followed_to_its_end(optimizer):
    found = cal.minimize(
        lambda x: (scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)), [-1.2, 1], optimizer
    )
    np.testing.assert_allclose(found.variables, 1, atol=1e-5)
    assert found.converged


def test_conjugate_gradients_outrun_steepest_descent_on_a_narrow_bowl():
    scales = np.geomspace(1, 1000, 8)

    def after_fifty(optimizer):
        return cal.minimize(lambda x: (scales @ x**2 / 2, scales * x), np.ones(8), optimizer, iterations=50)

    slow = after_fifty("steepest-descent")
    assert not slow.converged
    assert after_fifty("polak-ribiere").value < 1e-2 * slow.value


@pytest.mark.parametrize("optimizer", ["l-bfgs", "polak-ribiere", "steepest-descent"])
def test_a_failed_line_search_is_no_convergence_but_at_a_minimum(optimizer):
    def behind_a_wall(x):
        if x[0] < 1:
            raise cf.SimulationError("unstable")
        return x @ x, 2 * x

    for function in (lambda x: (x @ x, -2 * x), behind_a_wall):
        found = cal.minimize(function, [1.0], optimizer)
        assert not found.converged
        assert "line search failed" in found.reason
    assert cal.minimize(lambda x: (1 + abs(x[0]), np.where(x < 0, -1.0, 1.0)), [0.0], optimizer).converged
