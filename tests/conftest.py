"""Settings for all tests."""

import pytest
from hypothesis import settings

# No deadline: the first example may wait for Numba to compile.
settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None)
settings.load_profile("quick")

#: Files whose tests take seconds each, and depend little on the version of Python or of Zarr.
SLOW = {"cluster", "cluster_faults", "examples", "manual", "pipelines", "plots", "scikit_learn"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in SLOW:
            item.add_marker(pytest.mark.slow)
    # Long tests go first, so that no worker is left with them at the end.
    items.sort(key=lambda item: item.get_closest_marker("slow") is None)
