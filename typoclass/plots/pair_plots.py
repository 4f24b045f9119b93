"""Two columns in their own units, with each cluster's line."""

from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.core.block import Floats
from typoclass.errors import InputError, suggestion
from typoclass.models import words
from typoclass.models.pairs import Pair, placed, ranked
from typoclass.plots import clouds, style
from typoclass.plots.style import Fitted, refusal, result_of, sampled
from typoclass.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_CATEGORIES = 16


def column_pair(
    fit: Fitted, x: str | None = None, y: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot two columns in the data's units, with each cluster's line of least squares.

    By default they are the pair whose relation differs most between the clusters or, with one
    cluster, is strongest. Over a categorical x, a line joins the means of y.

    Parameters
    ----------
    x, y : str, optional
        Both or neither. If x is categorical, y may be a category, as in "sex=female".
    """
    result = result_of(fit)
    if result.reduced or result.cell_counts is not None:
        raise refusal("column_pair", "unreduced columns of ordinary rows", result)
    if x is not None or y is not None:
        return draw_pair(result, _named(result, x, y), ax)
    if not (pairs := ranked(result.study.variables, result.moments, 1)):
        return style.blank(style.canvas(ax, ""), "No two columns vary.")
    return draw_pair(result, pairs[0], ax)


def _named(result: Result, x: str | None, y: str | None) -> Pair:
    if x is None or y is None:
        raise InputError("Give both x and y, or neither.")
    columns = placed(result.study.variables)
    if not (first := next((each for each in columns if each.variable.name == x), None)):
        names = [each.variable.name for each in columns]
        raise InputError(f"{x!r} is not a fitted column{suggestion(str(x), names)}")
    pairs = {
        (pair := Pair(first, each, feature)).response: pair
        for each in columns
        if each is not first and (first.variable.categories or not each.variable.categories)
        for feature in each.features.tolist()
    }
    if y not in pairs:
        kind = "numeric column or category" if first.variable.categories else "numeric column"
        raise InputError(f"The fit has no other {kind} {y!r}{suggestion(str(y), list(pairs))}")
    return pairs[y]


def draw_pair(result: Result, pair: Pair, ax: "Axes | None") -> "Axes":
    y = ("Share of " if pair.y.variable.categories else "") + style.plain(pair.response, 40)
    ax = style.canvas(ax, "", style.plain(pair.x.variable.name, 40), y)
    (_levels if pair.x.variable.categories else _lines)(ax, result, pair)
    return ax


def _lines(ax: "Axes", result: Result, pair: Pair) -> None:
    j, k, key = int(pair.x.features[0]), len(result.moments), []
    if sample := result.plain_sample:
        points = sample.block.values[:, [j, pair.feature]].astype(np.float64)
        clouds.scatter(ax, points, sample.labels)
    for i, moments in enumerate(result.moments):
        slope, r = pair.line(moments)
        if np.isnan(slope):
            key.append((f"{i}: none", style.point_style(i)))
            continue
        reach = clouds.RADIUS_95[1] * np.sqrt(moments.scatter[j, j] / moments.weight)
        ends = moments.mean[j] + np.array([-reach, reach])
        if (block := sampled(result, i)) is not None and np.ptp(block.values[:, j]):
            ends = np.array([block.values[:, j].min(), block.values[:, j].max()], np.float64)
        clouds.line(ax, ends, moments.mean[pair.feature] + slope * (ends - moments.mean[j]), i)
        label = f"{i}: {words.estimate(slope, '')}" if k > 1 else words.estimate(slope, "")
        if np.isfinite(r):
            label += f" ({words.signed(r).lstrip('+')})"
        key.append((label, style.line_style(i)))
    style.legend(ax, key, "Cluster: slope (r)" if k > 1 else "Slope (r)")


def _levels(ax: "Axes", result: Result, pair: Pair) -> None:
    names, k = pair.x.variable.categories or (), len(result.moments)
    shares: Floats = result.study.pooled.centre[pair.x.features]
    shown = np.sort(np.argsort(-shares, kind="stable")[: min(MAX_CATEGORIES, (shares > 0).sum())])
    if len(shown) < (n := np.count_nonzero(shares)):
        ax.set_xlabel(f"{ax.get_xlabel()}: the commonest {len(shown)} of {n:,}")
    shifts, key = 0.6 * ((np.arange(k) + 0.5) / k - 0.5), []
    if (sample := result.plain_sample) and not pair.y.variable.categories:
        places = np.full(len(names), np.nan)
        places[shown] = range(len(shown))
        codes = sample.block.codes[:, result.study.variables.categorical.index(pair.x.variable)]
        along = places[codes] + shifts[sample.labels]
        along += np.random.default_rng(0).uniform(-0.22, 0.22, len(along)) / k
        points = np.column_stack([along, sample.block.values[:, pair.feature]])
        clouds.scatter(ax, points[kept := np.isfinite(along)], sample.labels[kept])
    for i, moments in enumerate(result.moments):
        look: dict[str, Any] = style.point_style(i) | style.line_style(i)
        means = pair.levels(moments)[shown]
        ax.plot(
            np.arange(len(shown)) + shifts[i], means, markeredgecolor=style.INK, zorder=4, **look
        )
        key.append((str(i), look))
    style.name_ticks(ax, "x", [names[j] for j in shown])
    ax.set_xlim(-0.6, len(shown) - 0.4)
    if k > 1:
        style.legend(ax, key, "Cluster")
