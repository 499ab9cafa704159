"""The Dask cluster of ``--scheduler``."""

import contextlib
from typing import Any

from crnflow.errors import DataError

_CONNECTING = 10  # s


def cluster(address: str | None) -> contextlib.AbstractContextManager[Any]:
    if address is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise DataError("--scheduler needs Dask. Install it with: pip install distributed") from None
    try:
        return Client(address, timeout=_CONNECTING, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(f"No Dask scheduler answers at {address}: {error}") from None
