import numpy as np
import pytest
import scipy.optimize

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
