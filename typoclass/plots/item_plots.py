"""The probabilities of the items' answers, by cluster."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from typoclass.plots import style
from typoclass.plots.column_plots import named
from typoclass.plots.style import Fitted, refusal, result_of
from typoclass.results.item_probabilities import Item, has_items, items_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_ITEMS, MAX_CLUSTERS = 30, 8
#: The letters that fit across all the clusters' bars, on a figure of the usual width.
LETTERS = 100


def item_profiles(
    fit: Fitted, items: Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot each answer's probability in each cluster.

    If every item has two answers, a cluster is a line, with intervals. Otherwise it is a stack of
    bars, each divided among one item's answers.

    Parameters
    ----------
    items : sequence of str, optional
        By default all, or the 30 that tell the clusters apart best.
    """
    result = result_of(fit)
    if not has_items(result):
        raise refusal("item_profiles", "items", result)
    n_items = len(result.density.components.item_columns)
    shown = items_of(result, MAX_ITEMS) if items is None else named(items_of(result), items, "item")
    title = "The answers' probabilities, by cluster"
    if len(shown) < n_items:
        title += f": {len(shown)} of {n_items:,} items"
    draw = _lines if all(len(each.answers) == 1 for each in shown) else _bars
    draw(ax := style.canvas(ax, title), shown, result.shares.tolist())
    return ax


def _lines(ax: "Axes", items: Sequence[Item], shares: list[float]) -> None:
    places, key = np.arange(len(items)), []
    figures = np.array([[each.probability[0], each.lower[0], each.upper[0]] for each in items])
    for i, (chances, lower, upper) in enumerate(figures.T):
        look = style.line_style(i) | style.point_style(i)
        ax.plot(places, chances, linewidth=1.5, markersize=4.5, **look)
        if np.isfinite(lower).all():
            ax.vlines(places, lower, upper, color=style.colour(i), linewidth=1)
        key.append((f"{style.heading(i)} ({shares[i]:.0%})", look))
    ax.set_ylim(-0.03, 1.03)
    ax.set_ylabel("Probability", fontsize=9, color=style.INK)
    ax.grid(axis="x", color=style.FAINT, linewidth=0.4)
    style.name_ticks(ax, "x", [_label(each) for each in items], len(items))
    style.legend(ax, key)


def _bars(ax: "Axes", items: Sequence[Item], shares: list[float]) -> None:
    """Later answers are darker, and each is named where there is room."""
    from matplotlib.colors import to_rgba_array

    k = min(len(shares), MAX_CLUSTERS)
    starts = 1.06 * np.arange(k)
    for row, item in enumerate(items):
        n = len(item.answers)
        depths = np.linspace(0.75, 0.12, n)[::-1]
        for i, widths in enumerate(item.probability.T[:k]):
            lefts, shades = (
                starts[i] + widths.cumsum() - widths,
                to_rgba_array(style.colour(i), depths),
            )
            ax.barh(row, widths, 0.8, lefts, color=shades, edgecolor="white", linewidth=0.5)
            for answer, left, width in zip(item.answers, lefts, widths, strict=True):
                room = int(width * LETTERS / k)
                if n > 1 and room >= min(len(str(answer)), 6):
                    text = style.plain(answer, max(room, 6))
                    ax.text(left + width / 2, row, text, ha="center", va="center", size=6.5)
    ax.vlines([*starts, *starts + 1], -0.5, len(items) - 0.5, color=style.FAINT, linewidth=0.6)
    ax.set(xlim=(-0.01, starts[-1] + 1.01), ylim=(len(items) - 0.5, -0.5))
    ax.set_xticks(starts + 0.5, [f"{style.heading(i)}\n({shares[i]:.0%})" for i in range(k)])
    style.name_ticks(ax, "y", [_label(each) for each in items], len(items))
    ax.tick_params(length=0)
    ax.spines[["left", "bottom"]].set_visible(False)


def _label(item: Item) -> str:
    return f"{item.name}: {item.answers[0]}" if len(item.answers) == 1 else item.name
