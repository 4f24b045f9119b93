"""Settings for all tests."""

import signal
import threading

import pytest
from hypothesis import settings

# A job started in the background inherits an ignored SIGINT, and some tests send Ctrl-C.
if threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, signal.default_int_handler)

# No deadline: the first example may wait for Numba to compile.
settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None)
settings.load_profile("quick")

#: Files whose tests take seconds each.
SLOW = {"cluster", "cluster_faults", "examples", "manual", "pipelines", "plots", "scikit_learn"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in SLOW:
            item.add_marker(pytest.mark.slow)
    # Long tests go first, so that no worker is left with them at the end.
    items.sort(key=lambda item: item.get_closest_marker("slow") is None)
