"""One run at a time on an output, by a file beside it that a killed run does not keep."""

import errno
import json
import os
import socket
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from uuid import uuid4

import psutil

from typoclass.errors import InputError, RunError, TypoclassWarning
from typoclass.storage import files
from typoclass.storage.locations import filesystem, is_url, reporting

LOCK = ".lock"
#: Seconds between renewals of a lease, and without one before it lapses.
HEARTBEAT, LAPSE = 2.0, 20.0
#: Seconds in which a rival that took over the same lapsed lease shows itself.
SETTLE = 0.2
#: The targets that this process has leases on. It may also have failed to delete an old one.
_leased: set[str] = set()


@contextmanager
def hold(target: str) -> Iterator[Callable[[], bool]]:
    """Keep other runs off `target`, and give a function that says whether it is still ours."""
    with ExitStack() as stack:
        if not is_url(target) and stack.enter_context(_system_lock(target)):
            yield lambda: True
        else:
            yield stack.enter_context(_Lease(target)).held


def _lease_record() -> bytes:
    """Say who we are, in words that differ each time."""
    who = {"host": socket.gethostname(), "pid": os.getpid()}
    return json.dumps(who | {"born": psutil.Process().create_time(), "beat": uuid4().hex}).encode()


def _holder(record: bytes, target: str) -> dict[str, Any]:
    with suppress(ValueError, TypeError, KeyError):
        fields = json.loads(record)
        return {key: fields[key] for key in ("host", "pid", "born")}
    raise InputError(f"{target}{LOCK} exists and is not typoclass's lock; choose another output.")


def _busy(record: bytes, target: str) -> InputError:
    who = " (host {host}, pid {pid})".format(**_holder(record, target)) if record else ""
    return InputError(f"Another run{who} is writing {target}; wait for it to end, or stop it.")


@contextmanager
def _system_lock(target: str) -> Iterator[bool]:
    """Hold a lock that ends with the process, or give False if the file system has none."""
    path = target + LOCK
    with reporting("Writing", path):
        descriptor = _locked_file(target)
    if descriptor is None:
        yield False
        return
    with open(descriptor, "r+b", buffering=0) as file:
        if record := file.read(4096):
            _holder(record, target)
        try:
            with reporting("Writing", path):
                file.seek(0)
                file.truncate()
                file.write(_lease_record())
            yield True
        finally:
            with suppress(OSError):
                os.unlink(path)  # while it is locked, so that nobody holds a file with no name


def _locked_file(target: str) -> int | None:
    if sys.platform == "win32":
        return None
    import fcntl

    while True:
        descriptor = os.open(target + LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        with ExitStack() as closing:
            closing.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise _busy(os.read(descriptor, 4096), target) from None
            except OSError as error:
                if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                    return None
                raise
            if os.fstat(descriptor).st_nlink:  # or else its last holder has just removed it
                closing.pop_all()
                return descriptor


class _Lease:
    """A file that its holder keeps rewriting. No clocks are compared: a rival watches it change."""

    def __init__(self, target: str) -> None:
        self.target = target
        self.folder, self.key = os.path.split(target + LOCK)
        self.record = _lease_record()
        self.stopped = threading.Event()
        self.renewer = threading.Thread(target=self._renew, name="typoclass-lease", daemon=True)

    def __enter__(self) -> "_Lease":
        record = self._read()
        if record:
            self._wait_until_free(record)
        if record is not None or not is_url(self.target):
            files.put_bytes(self.folder, self.key, self.record)
            time.sleep(SETTLE)
        elif not self._create():
            time.sleep(SETTLE)
        if (record := self._read()) != self.record:
            raise _busy(record or b"", self.target)
        _leased.add(self.target)
        self.renewer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stopped.set()
        self.renewer.join()
        _leased.discard(self.target)
        with suppress(RunError, InputError):  # it will lapse
            if self.held():
                files.tidy(self.folder, self.key)

    def held(self) -> bool:
        record = self._read()
        return record is not None and _holder(record, self.target) == _holder(
            self.record, self.target
        )

    def _read(self) -> bytes | None:
        return files.get_bytes(self.folder, self.key)

    def _create(self) -> bool:
        """Write the record unless a rival has, and say whether the service could promise that."""
        system, path = filesystem(self.target + LOCK)
        try:
            # Some services reject the condition. Others ignore it, and so let this pass twice.
            for _ in range(2):
                system.pipe_file(path, self.record, mode="create")
        except Exception:
            if self._read() is not None:
                return True
            files.put_bytes(self.folder, self.key, self.record)  # or raise the real cause
        message = (
            f"The service of {self.target} lacks conditional writes, so the lock is weaker: do not "
            "start two runs on this output at the same moment."
        )
        warnings.warn(message, TypoclassWarning, stacklevel=1)
        return False

    def _wait_until_free(self, record: bytes) -> None:
        """Return if the lease is free, and raise if its holder lives."""
        holder = _holder(record, self.target)
        if holder["host"] == socket.gethostname():
            with suppress(psutil.AccessDenied):  # another user's process is watched, as if remote
                given_up = holder["pid"] == os.getpid() and self.target not in _leased
                if not given_up and _is_running(holder["pid"], holder["born"]):
                    raise _busy(record, self.target)
                return
        deadline = time.monotonic() + LAPSE
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT / 2)
            if (now := self._read()) is None:
                return
            if now != record:
                raise _busy(now, self.target)

    def _renew(self) -> None:
        while not self.stopped.wait(HEARTBEAT):
            with suppress(RunError, InputError):  # the next beat may get through
                if not self.held():
                    return
                files.put_bytes(self.folder, self.key, _lease_record())


def _is_running(pid: int, born: float) -> bool:
    """Say whether that very process runs, and not a later one with its number."""
    try:
        process = psutil.Process(pid)
        return bool(abs(process.create_time() - born) < 2 and process.status() != "zombie")
    except psutil.NoSuchProcess:
        return False
