"""Tests and confidence radii, for normal groups with one covariance that were fixed beforehand."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, fdtrc

from typoclass.core.block import Floats
from typoclass.core.linear import pad
from typoclass.models.cva.groups import Groups
from typoclass.models.cva.metrics import principal_axes


def within_squares(groups: Groups, weights: Floats) -> Floats:
    """Return V′WV, exactly zero for weights in the intersection space."""
    inside = groups.spaces.within.T @ groups.within @ weights
    noise = np.sqrt(groups.rounding @ weights**2)
    inside *= np.linalg.norm(inside, axis=0) > noise
    return np.asarray(inside.T @ inside)


def f_ratios(groups: Groups, weights: Floats) -> Floats:
    """Return each axis's ratio of mean squares, between to within groups."""
    df_between, df_within = groups.degrees_of_freedom
    if df_within <= 0:
        return np.full(weights.shape[1], np.nan)
    between = groups.sizes @ (groups.means @ weights) ** 2
    with np.errstate(divide="ignore"):
        ratios = between / within_squares(groups, weights).diagonal()
    return np.asarray(ratios * df_within / df_between)


def wilks_tests(groups: Groups) -> Floats:
    """Test, for each axis, that the means differ on none from that one on.

    Returns (axes, 5): Wilks' Λ, Rao's F, its two degrees of freedom and its tail probability.
    Only Λ is given if an axis separates perfectly, for the distribution then does not hold.
    """
    rank, perfect = (space.shape[1] for space in groups.spaces[:2])
    df_between, df_within = groups.degrees_of_freedom
    n_axes = min(rank + perfect, df_between)
    ratios = principal_axes(replace(groups, weighted=True), "gcf").between
    ratios = pad(np.concatenate([np.full(perfect, np.inf), ratios]), n_axes)
    minus_log = np.cumsum(np.log1p(ratios)[::-1])[::-1]
    table = np.full((n_axes, 5), np.nan)
    table[:, 0] = np.exp(-minus_log)
    if perfect or df_within < rank:
        return table
    p, q = rank - np.arange(n_axes), df_between - np.arange(n_axes)
    power = np.sqrt(np.where(p * q > 2, (p * q) ** 2 - 4, 1) / np.maximum(p**2 + q**2 - 5, 1))
    df = (df_within + (df_between - rank - 1) / 2) * power - p * q / 2 + 1
    f = np.expm1(minus_log / power) * df / (p * q)
    table[:, 1:] = np.column_stack([f, p * q, df, fdtrc(p * q, df, f)])
    return table


def confidence_radii(groups: Groups, weights: Floats, level: float) -> Floats:
    """Return (groups, 2): the radii about each canonical mean for the true mean, and for a row.

    They take the axes and W as known. If the within-group spread is not the same on all axes, as
    under the combined metric, the largest is used.
    """
    df_within, n_axes = groups.degrees_of_freedom[1], weights.shape[1]
    if df_within <= 0 or not n_axes:
        return np.full((len(groups.sizes), 2), np.nan)
    variance = np.linalg.eigvalsh(within_squares(groups, weights))[-1] / df_within
    shares = np.column_stack([1 / groups.sizes, 1 + 1 / groups.sizes])
    return np.asarray(np.sqrt(chdtri(n_axes, 1 - level) * variance * shares))
