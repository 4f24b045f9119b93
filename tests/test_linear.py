"""Whitening finds the rank, on either side of where Cholesky's factor gives way to eigenvectors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from typoclass.core.linalg import whiten
from typoclass.models.base import MIN_VARIANCE, floored_whitening

TURN = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4))).Q


def with_least_variance(least):
    return TURN * [3, 1, 0.5, least] @ TURN.T


@pytest.mark.parametrize(("least", "rank"), [(0.1, 4), (1e-9, 4), (1e-11, 4), (1e-14, 3), (0, 3)])
def test_directions_within_rounding_are_left_out(least, rank):
    units = np.array([1e-6, 1, 1e3, 1e8])
    covariance = with_least_variance(least) * np.outer(units, units)
    basis, log_det = whiten(covariance, 1e-13 * covariance.diagonal())
    assert basis.shape == (4, rank)
    tolerance = 1e-14 / least if rank == 4 else 1e-13
    assert_allclose(basis.T @ covariance @ basis, np.eye(rank), atol=tolerance)
    if rank == 4:
        assert log_det == pytest.approx(np.log(1.5 * least * units.prod() ** 2), abs=tolerance)


@pytest.mark.parametrize("least", [0.1, 1e-6, 1e-8, 1e-10, 0])
def test_variances_are_raised_to_the_floor(least):
    basis, log_det = floored_whitening(with_least_variance(least))
    raised = max(least, MIN_VARIANCE)
    assert_allclose(basis.T @ with_least_variance(raised) @ basis, np.eye(4), atol=1e-6)
    assert log_det == pytest.approx(np.log(1.5 * raised), abs=1e-6)
