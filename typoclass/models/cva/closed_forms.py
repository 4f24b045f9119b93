"""Distances in the intersection space, without finding that space (Gower and Albers).

Each formula gives d² for one pair of groups from Z = X̄Λ⁻¹, the means on the principal axes of T
divided by its eigenvalues. Their Q is ZZ′ throughout: the Λ⁻¹ printed after (B.5) is a misprint.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from typoclass.core.block import Floats
from typoclass.errors import InputError
from typoclass.models.cva.groups import Groups


def _by_complement(z: Floats, sizes: Floats) -> float:
    """Eq. (5)."""
    q = z @ z.T
    gap, cross = z[0] - z[1], q[2:, 0] - q[2:, 1]
    bracket = gap @ gap - cross @ np.linalg.solve(q[2:, 2:], cross)
    return float((1 / sizes[0] + 1 / sizes[1]) ** 2 / bracket)


def _of_two_groups(z: Floats, sizes: Floats) -> float:
    """Eq. (6)."""
    if len(sizes) != 2:
        raise InputError(f"Equation 6 is for two groups, not {len(sizes)}; use equation 7.")
    return float((1 / sizes[0] + 1 / sizes[1]) ** 2 / ((z[0] - z[1]) ** 2).sum())


def _by_projection(z: Floats, sizes: Floats) -> float:
    """Eq. (7): eq. (6), once the space of the other means is projected out."""
    others = np.linalg.qr(z[2:].T).Q
    return _of_two_groups(z[:2] - z[:2] @ others @ others.T, sizes[:2])


def _by_determinants(z: Floats, sizes: Floats) -> float:
    """Eq. (B.5), with λ11′ on the scale of Q so that neither is lost beside the other."""
    q = z @ z.T
    shift = q.diagonal().mean()
    log_ratio = np.linalg.slogdet(q[2:, 2:]).logabsdet - np.linalg.slogdet(q + shift).logabsdet
    return float(shift * np.exp(log_ratio) * (sizes.sum() / (sizes[0] * sizes[1])) ** 2)


EQUATIONS: dict[str, Callable[[Floats, Floats], float]] = {
    "5": _by_complement,
    "6": _of_two_groups,
    "7": _by_projection,
    "B.5": _by_determinants,
}


def closed_form_distances(groups: Groups, equation: str) -> Floats:
    """Return the distances (groups, groups), not squared, by one of EQUATIONS."""
    if equation not in EQUATIONS:
        raise InputError(
            f"equation must be one of {', '.join(map(repr, EQUATIONS))}, not {equation!r}."
        )
    g, (_, intersection, common) = len(groups.sizes), groups.spaces
    if intersection.shape[1] != g - 1:
        raise InputError(
            f"The closed forms need an intersection space of dimension {g - 1}, and here it is "
            f"{intersection.shape[1]}; use the distances of metric='intersection'."
        )
    values, vectors = np.linalg.eigh(groups.total / np.outer(groups.units, groups.units))
    kept = slice(common.shape[1], None)
    z = (groups.means / groups.units) @ vectors[:, kept] / values[kept]
    squares = np.zeros((g, g))
    for i, j in combinations(range(g), 2):
        order = np.r_[i, j, np.delete(np.arange(g), [i, j])]
        squares[i, j] = squares[j, i] = EQUATIONS[equation](z[order], groups.sizes[order])
    return np.sqrt(squares)
