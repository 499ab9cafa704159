"""Results that a release gave stay as they were."""

from pathlib import Path

import numpy as np
import pytest
from released.frozen_models import MODELS, results

# Steps that are chosen by an error estimate follow its rounding, and an adjoint has three digits fewer than its run.
ERROR_CONTROLLED = {"robertson", "gray_scott", "aged_epidemic", "drug", "switches", "stepped_events"}


@pytest.mark.parametrize("name", MODELS)
def test_results_of_the_last_release_are_unchanged(name):
    share = 1e-6 if name in ERROR_CONTROLLED else 1e-10
    with np.load(Path(__file__).with_name("results_3273db5.npz")) as stored:
        expected = {key: stored[key] for key in stored if key.split()[0] == name}
    found = results(name)
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, rtol=0, atol=share * np.abs(values).max(), err_msg=key)
