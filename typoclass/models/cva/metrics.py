"""The fit form: choose a metric, then take principal axes of the means (Albers and Gower §2.2)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Floats
from typoclass.models.cva.groups import Groups

#: An axis whose part of the means is this small a share of T is the square of a rounding error.
NEGLIGIBLE = 1e-20


class Frame(NamedTuple):
    """Coordinates: x @ `weights` measures a row, and coordinates @ `profiles` rebuild it.

    Attributes
    ----------
    weights : (variables, dimensions)
    profiles : (dimensions, variables), with profiles @ weights = I
    """

    weights: Floats
    profiles: Floats

    def turned(self, rotation: Floats) -> "Frame":
        return Frame(self.weights @ rotation, rotation.T @ self.profiles)

    def __or__(self, other: "Frame") -> "Frame":
        """Set the two frames' dimensions side by side."""
        return Frame(
            np.hstack([self.weights, other.weights]), np.vstack([self.profiles, other.profiles])
        )


def range_metric(groups: Groups) -> Frame:
    """The Moore-Penrose metric, C₁₁ of §3.2.2; Van de Geer's first approach."""
    weights = groups.spaces.within
    return Frame(weights, weights.T @ groups.within)


def intersection_metric(groups: Groups) -> Frame:
    """Plain distance in the null space of W inside the range of T, C₀₀ of §3.2.1."""
    weights = groups.spaces.intersection
    return Frame(weights, groups.dual(weights))


def combined_metric(groups: Groups) -> Frame:
    """The whole of C, whose squared distances are D² + d² (§3.2.2.1)."""
    return range_metric(groups) | intersection_metric(groups)


def gcf_metric(groups: Groups) -> Frame:
    """L⁽¹⁾ of (A2); Van de Geer's second approach."""
    weights, profiles = range_metric(groups)
    return Frame(weights - groups.spaces.intersection @ regression(groups), profiles)


def regression(groups: Groups) -> Floats:
    """Return R = C₀₀⁻¹C₀₁ of (A2): the means in the range of W, regressed on the intersection."""
    within, intersection, _ = groups.spaces
    q, r = np.linalg.qr(groups.root @ intersection)
    return np.asarray(np.linalg.solve(r, q.T @ groups.root @ within), np.float64)


METRICS: dict[str, Callable[[Groups], Frame]] = {
    "range": range_metric,
    "gcf": gcf_metric,
    "intersection": intersection_metric,
    "combined": combined_metric,
}


class Axes(NamedTuple):
    """Principal axes of the means in one metric.

    Attributes
    ----------
    frame : the axes on which the means differ
    between : (axes,) v′Bv, falling
    idle : the metric's other dimensions
    rotation : (dimensions, dimensions) from the metric's coordinates to `frame`, then `idle`
    """

    frame: Frame
    between: Floats
    idle: Frame
    rotation: Floats


def principal_axes(groups: Groups, metric: str) -> Axes:
    """Solve the fit form by the singular value decomposition of YM (eq. 6)."""
    frame = METRICS[metric](groups)
    _, values, right = np.linalg.svd(groups.root @ frame.weights)
    most = len(groups.sizes) - 1
    if metric == "gcf":
        most -= groups.spaces.intersection.shape[1]
    weights, profiles = frame.turned(right[:most].T)
    between = groups.sizes @ (groups.means @ weights) ** 2
    parts = between * ((profiles / groups.spread) ** 2).sum(axis=1)  # as shares of T
    rank = int(np.flatnonzero(parts > NEGLIGIBLE).max(initial=-1)) + 1
    return Axes(
        frame.turned(right[:rank].T), values[:rank] ** 2, frame.turned(right[rank:].T), right.T
    )
