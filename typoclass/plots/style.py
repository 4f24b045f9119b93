"""What all the plots share: colours, markers and text, and finding what they are to show."""

import os
from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from typoclass.core.block import Block, Floats
from typoclass.errors import InputError
from typoclass.models import LocalFit
from typoclass.results.result import Result
from typoclass.results.store import read_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK, GREY, FAINT = "#222222", "#6B6B6B", "#DDDDDD"
#: Okabe and Ito's colours without their yellow, then some from Paul Tol's schemes.
PALETTE = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#332288"),
    *("#999933", "#882255", "#44AA99", "#000000", "#DDCC77", "#AA4499", "#117733"),
    *("#EE8866", "#77AADD", "#663333", "#BBCC33", "#777777", "#225555"),
)
#: Nine is prime to twenty, so a colour meets the same marker again only after 180 groups.
MARKERS = "os^DvPX<>"
DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (8, 2)), (0, (2, 1)))
SMALL_FONT = 8
LEGEND_ROWS = 15
#: The small panels of a plot in a row, and in all by default.
PANELS_PER_ROW, MAX_PANELS = 4, 12


class Estimator(Protocol):
    _result: Result


Fitted: TypeAlias = Estimator | Result | str | os.PathLike[str]


def colours(n: int) -> list[str]:
    """Return the colours, as "#RRGGBB", of clusters or classes 0 to n − 1. They repeat after 20."""
    return [colour(i) for i in range(n)]


def colour(i: int) -> str:
    return PALETTE[i % len(PALETTE)]


def point_style(i: int) -> dict[str, Any]:
    return {"color": colour(i), "marker": MARKERS[i % len(MARKERS)]}


def line_style(i: int) -> dict[str, Any]:
    return {"color": colour(i), "linestyle": DASHES[i % len(DASHES)]}


def plain(name: object, most: int = 26) -> str:
    """Make a name safe to draw. A long one loses its middle, as names often differ at the end."""
    text = "".join(each if each.isprintable() else " " for each in str(name))
    if len(text) > most:
        tail = most // 3
        text = f"{text[: most - tail - 1]}…{text[-tail:]}"
    return text.replace("$", r"\$")


def singular(figures: str) -> str:
    """Name one of a headline's figures, such as "eigenvalues" or "shares of variance"."""
    head, of, rest = figures.partition(" of ")
    return head.removesuffix("s") + of + rest


def canvas(ax: "Axes | None", title: str, x: str = "", y: str = "") -> "Axes":
    """Dress the given axes, or those of a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 4.4), layout="constrained")[1]
    ax.set_title(title, loc="left", fontsize=10, color=INK)
    ax.set_xlabel(x, fontsize=9, color=INK)
    ax.set_ylabel(y, fontsize=9, color=INK)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(labelsize=SMALL_FONT, color=GREY, labelcolor=INK, length=3)
    ax.locator_params(nbins=6)
    return ax


def blank(ax: "Axes", reason: str = "This analysis has no axis.") -> "Axes":
    """Say why there is nothing to draw."""
    ax.text(0.5, 0.5, reason, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def crosshair(ax: "Axes") -> None:
    ax.axhline(0, color=FAINT, linewidth=0.8, zorder=0)
    ax.axvline(0, color=FAINT, linewidth=0.8, zorder=0)


def legend(ax: "Axes", entries: Sequence[tuple[str, dict[str, Any]]], title: str = "") -> None:
    """Put a key of labels and line styles beside the axes, in two columns at most."""
    from matplotlib.lines import Line2D

    if (hidden := len(entries) - 2 * LEGEND_ROWS) > 0:
        entries = [*entries[: 2 * LEGEND_ROWS - 1], (f"and {hidden + 1:,} more", {})]
    dot: dict[str, Any] = {"linestyle": "", "markersize": 5}
    ax.legend(
        [Line2D([], [], **(dot | style)) for _, style in entries],
        [label for label, _ in entries],
        title=title or None,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        ncols=1 + (len(entries) > LEGEND_ROWS),
        alignment="left",
        frameon=False,
        fontsize=SMALL_FONT,
        title_fontsize=SMALL_FONT,
        borderaxespad=0,
        columnspacing=0.6,
        handletextpad=0.4,
        labelspacing=0.35,
    )


def colour_bar(ax: "Axes", drawn: Any, label: str = "", **options: Any) -> None:
    bar = ax.figure.colorbar(drawn, ax.inset_axes((1.03, 0, 0.035, 1)), **options)
    bar.set_label(label, fontsize=SMALL_FONT)
    bar.ax.tick_params(labelsize=SMALL_FONT)


def name_ticks(ax: "Axes", side: str, names: Sequence[object], most: int = 24) -> None:
    """Name the positions 0, 1, … along side "x" or "y", skipping evenly if there are too many."""
    positions = range(0, len(names), -(-len(names) // most))
    labels = [plain(names[i], 20) for i in positions]
    if side == "y":
        ax.set_yticks(positions, labels)
    elif len(labels) * max(map(len, labels)) > 48:
        ax.set_xticks(positions, labels, rotation=45, ha="right", rotation_mode="anchor")
    else:
        ax.set_xticks(positions, labels)


def panels(ax: "Axes", n: int) -> "list[Axes]":
    """Give the room of some axes to n small ones, in rows."""
    ax.set_axis_off()
    across, down = min(n, PANELS_PER_ROW), -(-n // PANELS_PER_ROW)
    boxes = [
        ((place + 0.26) / across, 1 - (row + 0.86) / down, 0.68 / across, 0.62 / down)
        for row, place in (divmod(t, across) for t in range(n))
    ]
    return [canvas(ax.inset_axes(box), "") for box in boxes]


def caption(panel: "Axes", text: str) -> None:
    panel.set_title(text, loc="left", fontsize=SMALL_FONT, color=INK, pad=3)


def ranges(panel: "Axes", values: Floats) -> None:
    """Draw each cluster's figure, lower end and upper end."""
    for i, (middle, *ends) in enumerate(values):
        panel.plot([i, i], ends, color=colour(i), linewidth=1.5, marker="_", markersize=6)
        panel.plot(i, middle, linestyle="", markersize=5, **point_style(i))
    panel.margins(y=0.12)
    panel.set(xlim=(-0.6, len(values) - 0.4), ylim=panel.get_ylim())
    panel.locator_params(axis="y", nbins=4)
    panel.yaxis.set_major_formatter("{x:z.6g}")
    name_ticks(panel, "x", range(len(values)), 8)


def require_count(most: int) -> None:
    if not isinstance(most, Integral) or most < 1:
        raise InputError(f"most must be a whole number from 1 up, not {most!r}.")


def result_of(fit: Fitted) -> Result:
    if isinstance(fit, str | os.PathLike):
        return read_result(fit)
    result = getattr(fit, "_result", fit)
    if not isinstance(result, Result):
        raise InputError(
            f"A plot needs a fitted estimator or a result's path, and this {type(fit).__name__} "
            "is neither; call fit first."
        )
    return result


def analysis(result: Result, cluster: int | None) -> LocalFit:
    if cluster is None:
        return result.global_fit
    k = len(result.moments)
    if not isinstance(cluster, Integral) or not 0 <= cluster < k:
        raise InputError(
            f"There is no cluster {cluster!r}; give one from 0 to {k - 1}, or None for all rows."
        )
    return result.fits[cluster]


def heading(cluster: int | None) -> str:
    return "All rows" if cluster is None else f"Cluster {cluster}"


def sampled(result: Result, cluster: int | None) -> Block | None:
    """Return the sampled rows of one cluster or of all, if the result kept any."""
    sample = result.plain_sample
    if sample is None:
        return None
    if cluster is None:
        return sample.block
    rows = (sample.labels == cluster).nonzero()[0]
    return sample.block.take(rows) if rows.size else None


def class_name(result: Result) -> str:
    return plain(result.study.variables.sets[1][0].name)


def refusal(plot: str, needs: str, result: Result) -> InputError:
    return InputError(
        f"{plot} needs {needs}, which this {result.model.name!r} result lacks; "
        "plots.applicable(fit) lists the plots that it has."
    )
