"""What some tests need and a user may not have."""

import os
from pathlib import Path

import pytest

#: The public data sets; docs/contributing.md says where each comes from.
SHARED = Path(os.environ.get("CRNFLOW_SHARED") or Path(__file__).resolve().parents[2] / "shared").resolve()


def require(present, what):
    """Skip without something optional, except in CI, where nothing may be skipped."""
    if not present:
        (pytest.fail if os.environ.get("CRNFLOW_SKIP_NOTHING") else pytest.skip)(f"needs {what}")
    return present
