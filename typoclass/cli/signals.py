"""Stop cleanly on Ctrl-C and SIGTERM."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from typoclass.errors import RunError


@contextmanager
def stopping_cleanly(output: str | None = None) -> Iterator[None]:
    """Let SIGTERM unwind as Ctrl-C does, and say how to go on."""
    in_charge = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_charge else None
    try:
        yield
    except KeyboardInterrupt:
        way_on = " Run the same command with --resume to go on from the last finished pass."
        raise RunError("Stopped." + way_on * (output is not None)) from None
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)
