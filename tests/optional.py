"""What some tests need and a user may not have."""

import os

import pytest


def require(present, what):
    """Skip without something optional, except in CI, where nothing may be skipped."""
    if not present:
        (pytest.fail if os.environ.get("CRNFLOW_SKIP_NOTHING") else pytest.skip)(f"needs {what}")
    return present
