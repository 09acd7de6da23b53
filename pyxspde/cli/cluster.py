"""Connect to the Dask cluster that ``--scheduler`` names."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from pyxspde.cli.messages import tell
from pyxspde.errors import InputError

# Ample for a scheduler that is up, and short enough to wait for after a mistyped address.
_SECONDS_TO_CONNECT = 10


@contextlib.contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """Yield a client of the scheduler at ``address``, or None if there is no address."""
    if address is None:
        yield None
        return
    if not address.strip():
        # Given no address, Dask would start a cluster of its own.
        raise InputError("--scheduler needs an address, such as tcp://HOST:8786.")
    try:
        from dask.utils import parse_timedelta
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'pyxspde[dask]'") from None
    timeout = os.environ.get("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", _SECONDS_TO_CONNECT)
    try:
        _require_answer(address, parse_timedelta(timeout))
        client = Client(address, timeout=timeout, set_as_default=False)
    except Exception as error:  # Dask raises many kinds for an address that it cannot use
        raise InputError(
            f"Cannot connect to a Dask scheduler at {address!r}: {str(error) or 'no answer'}. "
            "Give the address that 'dask scheduler' prints, such as tcp://HOST:8786."
        ) from error
    with client:
        if not client.nthreads():
            tell(
                f"Waiting for a worker to join {address}. Unless the cluster starts its own, "
                f"run 'dask worker {address}'."
            )
            # An adaptive cluster starts a worker only for a task. The wait is no part of a budget.
            client.submit(int, pure=False).result()
        yield client


def _require_answer(address: str, seconds: float) -> None:
    """Ask the scheduler who it is. A client would wait for ever on a dashboard's port."""
    import asyncio

    from distributed import Security, rpc

    async def ask() -> None:
        arguments = Security().get_connection_args("client")
        async with rpc(address, connection_args=arguments) as scheduler:
            identity = await asyncio.wait_for(scheduler.identity(), seconds)
        if identity["type"] != "Scheduler":
            raise ValueError(f"a {identity['type']} answered")

    asyncio.run(ask())
