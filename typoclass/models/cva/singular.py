"""The papers' other routes when W is singular: the general canonical form (Albers and Gower,
Appendix A), Van de Geer's null solutions, and Gower and Albers' closed forms for distances.

A closed form gives d² in the intersection space for one pair of groups from Z = X̄Λ⁻¹, the means on
the principal axes of T divided by its eigenvalues. Their Q is ZZ′ throughout: the Λ⁻¹ printed after
(B.5) is a misprint.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.linalg import pad
from typoclass.errors import InputError
from typoclass.models.cva.groups import Frame, Groups, principal_axes, range_metric, regression


class GeneralForm(NamedTuple):
    """A nonsingular L that makes both L′WL and L′BL diagonal.

    Its columns come in four blocks, any of which may be empty: Γ⁽¹⁾, where groups differ and rows
    vary within them; where only rows vary; Γ⁽⁰⁾, where only groups differ; and where nothing does.

    Attributes
    ----------
    transform : (variables, variables) L, eq. (A2)
    inverse : (variables, variables) L⁻¹, eq. (A3)
    within : (variables,) the diagonal of L′WL: ones, then zeros
    between : (variables,) the diagonal of L′BL
    blocks : the widths of the four blocks
    """

    transform: Floats
    inverse: Floats
    within: Floats
    between: Floats
    blocks: tuple[int, int, int, int]


def general_form(groups: Groups) -> GeneralForm:
    first, null = principal_axes(groups, "gcf"), principal_axes(groups, "intersection")
    weights, profiles = null.frame | null.idle
    profiles = profiles + null.rotation.T @ regression(groups) @ range_metric(groups).profiles
    common = groups.spaces.common
    whole = first.frame | first.idle | Frame(weights, profiles) | Frame(common, groups.dual(common))
    p, rank, shared = len(common), len(first.rotation), len(first.between)
    return GeneralForm(
        *whole,
        pad(np.ones(rank), p),
        np.concatenate([pad(first.between, rank), pad(null.between, p - rank)]),
        (shared, rank - shared, len(profiles), common.shape[1]),
    )


def idle_solutions(groups: Groups) -> tuple[Floats, Floats]:
    """Return Van de Geer's V̄₂ and V̄₃ (§3.3): Bv = 0 and v′Wv = 1, V̄₂ being in the range of W."""
    idle = principal_axes(groups, "gcf").idle.weights
    outside = idle.shape[1] - principal_axes(groups, "range").idle.weights.shape[1]
    right = np.linalg.svd(groups.dual(groups.spaces.intersection) @ idle).Vh
    return idle @ right[outside:].T, idle @ right[:outside].T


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
            f"{intersection.shape[1]}; use the distances of `metric='intersection'`."
        )
    values, vectors = np.linalg.eigh(groups.total / np.outer(groups.units, groups.units))
    kept = slice(common.shape[1], None)
    z = (groups.means / groups.units) @ vectors[:, kept] / values[kept]
    squares = np.zeros((g, g))
    for i, j in combinations(range(g), 2):
        order = np.r_[i, j, np.delete(np.arange(g), [i, j])]
        squares[i, j] = squares[j, i] = EQUATIONS[equation](z[order], groups.sizes[order])
    return np.sqrt(squares)
