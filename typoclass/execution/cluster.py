"""Start or reach the cluster that the user names."""

import json
import logging
import os
import re
import ssl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from dask.system import CPU_COUNT

from typoclass.errors import InputError, RunError
from typoclass.execution.runner import Runner

if TYPE_CHECKING:
    from distributed import Client

LOOPBACK = "127.0.0.1"
_ADDRESS = re.compile(r"(\w+://)?[^\s/@]+:\d{1,5}/?")
_CERTIFICATES = (
    "set distributed.comm.tls.ca-file, .client.cert and .client.key in Dask's configuration"
)


@contextmanager
def connect(scheduler: str | None, workers: int | None) -> Iterator[Runner]:
    """Give a runner, and close afterwards whatever was started for it.

    Parameters
    ----------
    scheduler : str or None
        None or "threads" for Dask's current scheduler, which is local threads by default;
        "processes" for a cluster on this machine; or a scheduler's address or file.
    workers : int or None
        Threads or processes, by default one a core. A running cluster has its own.
    """
    if scheduler is None or scheduler == "threads":
        yield Runner(workers)
        return
    address = None if scheduler == "processes" else _address(scheduler)
    if address and workers:
        raise InputError("A running cluster has its own workers; leave out `workers`.")
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        if address is None:
            cluster = _processes(stack, workers or CPU_COUNT)
            address = cluster.scheduler_address
        client = _client(address)
        stack.callback(client.close)
        yield Runner(client=client)


def _address(scheduler: str) -> str:
    """Read a scheduler file here, because Dask would wait for ever for a missing one."""
    if os.path.isfile(scheduler):
        try:
            with open(scheduler, encoding="utf-8") as file:
                return str(json.load(file)["address"])
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{scheduler} is not a scheduler file; "
                "give the one that Dask's scheduler wrote when it started."
            ) from None
    if not _ADDRESS.fullmatch(scheduler):
        raise InputError(
            f"The scheduler {scheduler!r} is neither a file nor an address; "
            "give threads, processes, a scheduler file or tcp://HOST:PORT."
        )
    return scheduler.rstrip("/")


def _processes(stack: ExitStack, workers: int) -> Any:
    from distributed import LocalCluster

    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        # A worker holds no results that it could spill, so one that paused would never go on.
        memory_limit=0,
        host=LOOPBACK,
        # Even with no dashboard, the scheduler serves HTTP at this address.
        dashboard_address=f"{LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )
    return stack.enter_context(cluster)


def _client(address: str) -> "Client":
    from distributed import Client, Security

    from typoclass.execution.remote import connect_timeout

    secure = address.startswith(("tls://", "wss://"))
    security = Security()
    if security.require_encryption and "://" in address and not secure:
        raise RunError(f"Dask is set to require encryption but {address} has none; use tls://.")
    try:
        context = security.get_connection_args("client")["ssl_context"]
    except OSError as error:
        raise RunError(f"A TLS certificate cannot be loaded ({error}); {_CERTIFICATES}.") from None
    if context is None and (secure or security.require_encryption):
        raise RunError(f"The scheduler at {address} needs a TLS certificate; {_CERTIFICATES}.")
    try:
        return Client(address, security=security, timeout=connect_timeout(), set_as_default=False)
    except ValueError as error:
        raise InputError(f"{address} is not an address ({error}); give tcp://HOST:PORT.") from None
    except Exception as error:
        # Dask reports a failed handshake as any of several types.
        if _is_about_tls(error):
            raise RunError(
                f"The scheduler at {address} and this client do not accept each other's TLS "
                f"certificates; {_CERTIFICATES}."
            ) from None
        hint = "that it trusts this client's certificate" if secure else "whether it needs tls://"
        raise RunError(
            f"No scheduler answers at {address}; check that it runs there, and {hint}."
        ) from None


def _is_about_tls(error: BaseException | None) -> bool:
    if error is None:
        return False
    causes = (getattr(error, "real_error", None), error.__cause__ or error.__context__)
    return isinstance(error, ssl.SSLError) or any(map(_is_about_tls, causes))


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep Dask from logging tracebacks of the failures that we report in a sentence."""
    import distributed  # noqa: F401  (it sets its loggers' levels when first imported)

    names = ("distributed", "distributed.client", "tornado")
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
