"""The leading eigenvectors of a covariance that is known only by its products with vectors."""

from collections.abc import Callable

import numpy as np

from typoclass.core.block import Floats
from typoclass.errors import InputError

EPSILON = np.finfo(float).eps
#: The products that are taken, each in one pass over the data.
N_PRODUCTS = 3


def block_width(count: int) -> int:
    """Return how many vectors to multiply at once, so that `count` of them come out well."""
    return count + max(20, count // 2)


def exact(matrix: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues, falling, and their vectors, without those that are rounding error."""
    if not np.isfinite(matrix).all():
        raise InputError("Some values are so large that their squares overflow; rescale them.")
    values, vectors = np.linalg.eigh(matrix)
    kept = np.flatnonzero(values > values[-1] * len(matrix) * EPSILON * 4)[::-1]
    if not len(kept):
        raise InputError("Every column is constant, so there is nothing to analyse.")
    return values[kept], vectors[:, kept]


def randomised(times: Callable[[Floats], Floats], start: Floats) -> tuple[Floats, Floats]:
    """Estimate as many eigenvalues and vectors as `start` has columns, of the C in `times`.

    The products span a block Krylov space K. Nyström's CK (K′CK)⁻¹ K′C then stands for C, which
    gains most of a further product without a pass.
    """
    size, width = start.shape
    space, products = (np.empty((size, N_PRODUCTS * width), order="F") for _ in range(2))
    block = start
    for first in range(0, N_PRODUCTS * width, width):
        known = space[:, :first]
        for _ in range(1 + bool(first)):  # once leaves rounding error along what is known
            block = np.linalg.qr(block - known @ (known.T @ block)).Q
        space[:, first : first + width] = block
        block = products[:, first : first + width] = times(np.ascontiguousarray(block))
    values, turn = exact(space.T @ products)
    del space, known
    root = products @ (turn / np.sqrt(values))
    values, turn = exact(root.T @ root)
    return values[:width], root @ (turn / np.sqrt(values))[:, :width]
