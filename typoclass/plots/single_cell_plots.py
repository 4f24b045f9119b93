"""The plots of single cells, and of other wide tables: the markers, and an embedding."""

from typing import TYPE_CHECKING

import numpy as np

from typoclass.models.column_summaries import NumericSummary
from typoclass.plots import clouds, style
from typoclass.plots.style import Fitted, refusal, result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: About so many markers are drawn in all, and their means to so many deviations.
MAX_MARKERS, MAX_DEVIATIONS = 40, 3.0


def markers(fit: Fitted, *, ax: "Axes | None" = None) -> "Axes":
    """Map the clusters' means of their first markers, in deviations from the mean of all rows."""
    result = result_of(fit)
    if (table := result.markers) is None:
        raise refusal("markers", "several clusters, and many numeric columns", result)
    k = len(result.moments)
    first = table.groupby("cluster").head(max(MAX_MARKERS // k, 1))
    names = [*dict.fromkeys(first.index.get_level_values("column"))]
    known = {
        each.name: each for each in result.column_summaries() if isinstance(each, NumericSummary)
    }
    shifts = [
        (column.means - column.mean) / (column.deviation or 1)
        for column in map(known.__getitem__, names)
    ]
    ax = style.canvas(ax, "Each cluster's markers", y="Cluster")
    most = min(float(np.abs(shifts).max()), MAX_DEVIATIONS) or 1.0
    drawn = ax.imshow(np.transpose(shifts), "RdBu_r", aspect="auto", vmin=-most, vmax=most)
    ax.set_xticks(range(len(names)), [style.plain(each, 14) for each in names], rotation=90)
    style.name_ticks(ax, "y", range(k), 30)
    style.colour_bar(ax, drawn, "Mean, in standard deviations")
    return ax


def embedding(fit: Fitted, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the sampled rows on the embedding that their AnnData has, such as its UMAP."""
    result = result_of(fit)
    if result.embedding is None:
        raise refusal("embedding", "AnnData with an embedding in its obsm", result)
    name, points, labels = result.embedding
    ax = style.canvas(ax, f"The clusters on {style.plain(name)}")
    size, alpha = clouds.dots(len(points))
    for i in np.unique(labels).tolist():
        members = points[labels == i]
        ax.scatter(
            members[:, 0],
            members[:, 1],
            size,
            alpha=alpha,
            linewidths=0,
            rasterized=True,
            **style.point_style(i),
        )
        x, y = np.nanmedian(members, axis=0)
        box = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "edgecolor": style.colour(i)}
        ax.text(x, y, str(i), ha="center", va="center", size=style.SMALL_FONT, bbox=box)
    ax.set(xticks=[], yticks=[])
    return ax
