"""Settings for all tests."""

from hypothesis import settings

# No deadline: the first example may wait for Numba to compile.
settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None)
settings.load_profile("quick")
