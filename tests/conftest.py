"""Settings for all tests."""

import gc
import os
import signal
import socket
import tarfile
import threading
from pathlib import Path

import pytest
from hypothesis import settings

from buckets import bucket, s3  # noqa: F401

# No test, nor a process that it starts, can reach Amazon or the machine's metadata service: outside
# the `s3` fixture the endpoint is a port of ours on which nothing listens.
_DEAF = socket.socket()
_DEAF.bind(("127.0.0.1", 0))
for _name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
    del os.environ[_name]
os.environ.update(
    AWS_ENDPOINT_URL=f"http://127.0.0.1:{_DEAF.getsockname()[1]}",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    BOTO_CONFIG=os.devnull,
    no_proxy="127.0.0.1",
)

# A job started in the background inherits an ignored SIGINT, and some tests send Ctrl-C.
if threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, signal.default_int_handler)

# Set here, since the argument `filter` is unknown before Python 3.11.4.
if hasattr(tarfile, "data_filter"):
    tarfile.TarFile.extraction_filter = staticmethod(tarfile.data_filter)

# No deadline: the first example may wait for Numba to compile.
settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None)
settings.load_profile("quick")

#: Files whose tests take seconds each.
SLOW = {"cluster", "cluster_faults", "examples", "manual", "pipelines", "plots", "scikit_learn"}


def pytest_configure(config):
    if hasattr(config, "workerinput") and os.name == "posix":
        compile_each_kernel_once(Path(config.getoption("basetemp")).parent)


def compile_each_kernel_once(folder):
    """Make a worker wait for a kernel that another is compiling, and so find it in the cache."""
    import fcntl

    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.dispatcher import Dispatcher

    unlocked = Dispatcher.compile

    def locked(kernel, signature):
        name = f"{kernel.py_func.__module__}.{kernel.py_func.__name__}"
        if not name.startswith("typoclass."):
            return unlocked(kernel, signature)
        # Numba's lock comes first, or two threads of one worker could wait for each other.
        with global_compiler_lock, open(folder / f"{name}.lock", "w") as file:
            fcntl.lockf(file, fcntl.LOCK_EX)
            return unlocked(kernel, signature)

    Dispatcher.compile = locked


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Spare the garbage collector the libraries, which it would search again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in SLOW:
            item.add_marker(pytest.mark.slow)
    # Long tests go first, so that no worker is left with them at the end.
    items.sort(key=lambda item: item.get_closest_marker("slow") is None)
