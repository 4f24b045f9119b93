"""The general canonical form (Albers and Gower, Appendix A), and Van de Geer's null solutions."""

from typing import NamedTuple

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.linear import pad
from typoclass.models.cva.groups import Groups
from typoclass.models.cva.metrics import Frame, principal_axes, range_metric, regression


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
