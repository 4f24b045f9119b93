"""Groups of rows in a plane or along a line: from the sample, or else from the moments."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.moments import Moments
from typoclass.models import LocalFit
from typoclass.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The radius, in standard deviations, that holds 95% of a normal cloud on a line and in a plane.
RADIUS_95 = {1: 1.959964, 2: 2.447747}
#: So many groups are hard to tell apart by colour and marker, yet few enough to name.
NAMED_IN_PLACE = range(7, 31)
#: The points of a column with no more values than this would hide each other.
FEW_VALUES = 25


@dataclass(frozen=True)
class Cloud:
    """One group's scores on one or two axes. `number` picks its colour and marker."""

    number: int
    name: str
    mean: Floats
    covariance: Floats
    points: Floats | None


@dataclass(frozen=True)
class Plane:
    """Chosen scores of a fit, each given as (set, axis from 0)."""

    fit: LocalFit
    forms: Sequence[tuple[int, int]]

    def scores(self, block: Block) -> Floats:
        return np.column_stack([self.fit.scores(block, s)[:, axis] for s, axis in self.forms])

    def cloud(self, number: int, name: str, moments: Moments, block: Block | None) -> Cloud:
        weights, offset = self._linear_map
        covariance = weights.T @ moments.products() @ weights / moments.weight
        points = None if block is None else self.scores(block)
        return Cloud(number, name, moments.centre @ weights + offset, covariance, points)

    def class_clouds(self, names: Sequence[object], block: Block | None) -> list[Cloud]:
        """The moments hold one covariance for all classes, so each is given that."""
        moments = self.fit.moments
        (weights, offset), present = self._linear_map, np.flatnonzero(moments.counts)
        products, counts = moments.products() @ weights, moments.counts[present, None]
        gaps = products[len(moments.mean) + present] / counts
        within = (weights.T @ products - gaps.T @ (counts * gaps)) / moments.weight
        means = moments.centre @ weights + offset + gaps
        points = None if block is None else self.scores(block)
        return [
            Cloud(
                j,
                str(names[j]),
                mean,
                within,
                None if block is None or points is None else points[block.codes[:, 0] == j],
            )
            for j, mean in zip(present.tolist(), means, strict=True)
        ]

    @cached_property
    def _linear_map(self) -> tuple[Floats, Floats]:
        """Return weights (features, forms) and an offset that give the scores.

        A model may define its scores as it likes, so they are read off a step along each feature.
        """
        variables, moments = self.fit.study.variables, self.fit.moments
        d, n = len(moments.mean), variables.n_features
        steps = np.sqrt(np.maximum(moments.scatter.diagonal(), 0) / moments.weight)
        steps = np.concatenate([np.where(moments.constant[:d], 1.0, steps), np.ones(n - d)])
        values = moments.mean + np.eye(n + 1, d) * steps[:d]
        codes = np.zeros((n + 1, len(variables.categorical)))
        starts = d + variables.offsets
        for c in range(codes.shape[1]):
            codes[starts[c] : starts[c + 1], c] = np.arange(starts[c + 1] - starts[c])
        scores = self.scores(Block.of(values, codes))
        weights = (scores[:-1] - scores[-1]) / steps[:, None]
        return weights, scores[-1] - moments.mean @ weights[:d]


def dots(total: int) -> tuple[float, float]:
    """Return the size and the opacity that suit so many points."""
    return float(np.clip(400 / np.sqrt(total + 1), 5, 20)), 0.8 if total < 1000 else 0.55


def scatter(ax: "Axes", points: Floats, labels: Array) -> None:
    """Draw rows (n, 2) by cluster, faint enough for lines to show. Repeated values are jittered."""
    (size, alpha), jitter, points = dots(len(points)), np.random.default_rng(0), points.copy()
    for axis, column in zip((ax.xaxis, ax.yaxis), points.T, strict=True):
        if 1 < len(values := np.unique(column)) <= min(FEW_VALUES, len(column) / 10):
            column += np.diff(values).min() * jitter.uniform(-0.3, 0.3, len(column))
            axis.set_label_text(f"{axis.get_label_text()} (jittered)")
    alpha *= 0.7 if len(points) < 1000 else 0.45
    for i in np.unique(labels).tolist():
        (x, y), look = points[labels == i].T, style.point_style(i)
        ax.scatter(x, y, size, alpha=alpha, linewidths=0, rasterized=True, **look)


def line(ax: "Axes", x: Floats, y: Floats, cluster: int) -> None:
    """Draw a cluster's line, edged in white to stand out from its rows."""
    ax.plot(x, y, color="white", linewidth=3.6, zorder=3)
    ax.plot(x, y, linewidth=2, zorder=4, **style.line_style(cluster))


def draw(ax: "Axes", clouds: Sequence[Cloud], title: str = "", faint: bool = False) -> None:
    """Draw clouds in a plane or, if they have one axis, as strips one under another."""
    flat = len(clouds[0].mean) == 1
    total = sum(len(cloud.points) for cloud in clouds if cloud.points is not None)
    size, alpha = dots(total)
    alpha *= 0.45 if faint else 1
    jitter = np.random.default_rng(0)
    for row, cloud in enumerate(clouds):
        look = style.point_style(cloud.number)
        if cloud.points is not None:
            x = cloud.points[:, 0]
            y = row + jitter.uniform(-0.3, 0.3, len(x)) if flat else cloud.points[:, 1]
            ax.scatter(x, y, size, alpha=alpha, linewidths=0, rasterized=total > 500, **look)
        elif not faint:
            _outline(ax, cloud, row)
    if flat:
        style.name_ticks(ax, "y", [cloud.name for cloud in clouds], 30)
        ax.set_ylim(len(clouds) - 0.4, -0.6)
        ax.set_ylabel(title)
        ax.axvline(0, color=style.FAINT, linewidth=0.8, zorder=0)
        return
    style.crosshair(ax)
    if len(clouds) in NAMED_IN_PLACE and not faint:
        _name_in_place(ax, clouds)
    if len(clouds) > 1:
        key = [(style.plain(each.name, 18), style.point_style(each.number)) for each in clouds]
        style.legend(ax, key, title)


def _name_in_place(ax: "Axes", clouds: Sequence[Cloud]) -> None:
    """Write short names on their means, unless the clouds lie on top of each other."""
    means = np.array([cloud.mean for cloud in clouds])
    within = np.mean([cloud.covariance.trace() for cloud in clouds])
    if means.var(axis=0).sum() > within and all(len(cloud.name) <= 3 for cloud in clouds):
        halo = {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.7, "linewidth": 0}
        for cloud, (x, y) in zip(clouds, means, strict=True):
            name = style.plain(cloud.name)
            ax.text(x, y, name, ha="center", va="center", fontsize=7, bbox=halo, zorder=3.5)


def mark_means(ax: "Axes", clouds: Sequence[Cloud], size: float = 8) -> None:
    for row, cloud in enumerate(clouds):
        x, y = (*cloud.mean, row)[:2]
        look = style.point_style(cloud.number)
        ax.plot(x, y, markersize=size, markeredgecolor=style.INK, linestyle="", zorder=4, **look)


def _outline(ax: "Axes", cloud: Cloud, row: int) -> None:
    values, vectors = np.linalg.eigh(cloud.covariance)
    radii = RADIUS_95[len(values)] * np.sqrt(np.maximum(values, 0))
    region(ax, cloud, row, vectors * radii)
    ax.plot(*(*cloud.mean, row)[:2], linestyle="", **style.point_style(cloud.number))


def region(ax: "Axes", cloud: Cloud, row: int, half_axes: Floats) -> None:
    """Shade the ellipse, or on a strip the interval, that has these half-axes as columns."""
    colour = style.colour(cloud.number)
    if len(half_axes) == 1:
        ends = cloud.mean[0] + half_axes[0, 0] * np.array([-1, 1])
        ax.plot(ends, [row, row], color=colour, linewidth=2, marker="|", markersize=9, zorder=3)
        return
    angles = np.linspace(0, 2 * np.pi, 73)
    x, y = cloud.mean[:, None] + half_axes @ [np.cos(angles), np.sin(angles)]
    ax.fill(x, y, facecolor=f"{colour}26", edgecolor=colour, linewidth=1.2, zorder=3)
