"""Sends joblib's work to a Dask cluster."""

import contextlib
from collections.abc import Iterator

import joblib

from ppdc_controller.model.errors import InputError, UnavailableError


@contextlib.contextmanager
def on_cluster(address: str | None) -> Iterator[None]:
    """With no address, the work stays on this machine."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise UnavailableError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    if not address.strip():
        raise InputError("the scheduler's address is empty")
    try:
        client = Client(address)  # type: ignore[no-untyped-call]
    except ValueError as error:
        raise InputError(f"bad scheduler address {address!r}: {error}") from None
    except OSError as error:
        raise UnavailableError(f"no Dask scheduler answers at {address}: {error}") from None
    with client, joblib.parallel_config(backend="dask"):
        yield
