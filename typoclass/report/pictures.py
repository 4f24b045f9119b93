"""A plot as an image in a page, and what it says to a reader who cannot see it."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from matplotlib import font_manager, style
from matplotlib.figure import Figure

from typoclass import plots
from typoclass.errors import InputError, RunError
from typoclass.models.words import quoted
from typoclass.plots.style import MAX_PANELS, PANELS_PER_ROW
from typoclass.results.result import Result

INCHES, WIDE, DPI = (4.8, 3.9), (8.4, 3.3), 140
#: For the Chinese, Japanese and Korean that Matplotlib's own font lacks.
FALLBACK_FONTS = (
    *("Noto Sans CJK JP", "Noto Sans CJK SC", "WenQuanYi Micro Hei", "Droid Sans Fallback"),
    *("Arial Unicode MS", "Hiragino Sans", "Microsoft YaHei", "Yu Gothic", "Malgun Gothic"),
)

#: What each plot shows, as its alternative text.
ALT_TEXTS = {
    "embedding": "The sampled rows on the input's embedding, by cluster",
    "markers": "A heat map of each cluster's means of the markers",
    "convergence": "The objective after each pass",
    "eigenvalues": "The eigenvalue of each axis, by cluster",
    "factor_plane": "The rows in the factor plane",
    "loadings": "The variables' correlations with the axes",
    "canonical_means": "The classes' canonical means, with confidence circles",
    "profiles": "Each axis's profile over the variables",
    "andrews_curves": "An Andrews curve for each class's canonical mean",
    "metric_view": "The classes' means",
    "correspondence_map": "The row and column categories on the principal axes",
    "cell_clusters": "The table, with each cell in the colour of its cluster",
    "regression_lines": "The rows with each cluster's line",
    "coefficients": "Each cluster's coefficients, with their intervals",
    "cluster_profiles": "Each cluster's means across the numeric columns",
    "item_profiles": "The probability of each item's answers in each cluster",
    "labels_along": "Each cluster's share of the rows along time",
}


@dataclass(frozen=True)
class Picture:
    """WebP in base 64, with its alternative text; or no picture, and the reason."""

    text: str
    data: str = ""
    wide: bool = False


def size_for_panels(n_panels: int) -> tuple[float, float]:
    n = min(n_panels, MAX_PANELS)
    return max(2.1 * min(n, PANELS_PER_ROW), INCHES[0]), 0.3 + 1.8 * -(-n // PANELS_PER_ROW)


def picture(
    result: Result, plot: str, inches: tuple[float, float] = INCHES, **options: Any
) -> Picture:
    """Draw a function of `plots`, by its name."""
    name, _, view = plot.partition(":")
    text = "The X score against the Y score" if "axes" in options else ALT_TEXTS[name]
    if view:
        options["view"] = view
        text += f" in the {view} view"
    if "response" in options:
        text += f", for {quoted(options['response'])}"
    if "column" in options:
        text += f" over {quoted(options['column'])}"
    if "cluster" in options:
        cluster = options["cluster"]
        text += ", for all rows" if cluster is None else f", for cluster {cluster}"
    return drawn(text, partial(getattr(plots, name), result, **options), inches)


def drawn(text: str, draw: Callable[..., object], inches: tuple[float, float] = INCHES) -> Picture:
    """Call `draw(ax=...)` apart from pyplot and the user's style, which could call for TeX."""
    with style.context(["default", {"font.family": _fonts()}]), warnings.catch_warnings():
        # One a letter and a figure; the words and tables give such names in the browser's fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure, image = Figure(inches, DPI, layout="constrained"), io.BytesIO()
        try:
            draw(ax=figure.add_subplot())
        except (InputError, RunError) as refusal:  # the labels' store may be gone
            return Picture(f"{text}: not drawn. {refusal}")
        figure.savefig(image, format="webp", pil_kwargs={"quality": 80, "method": 2})
    return Picture(text, base64.b64encode(image.getvalue()).decode(), inches[0] > INCHES[0])


@cache
def _fonts() -> list[str]:
    installed = font_manager.get_font_names()
    return ["sans-serif", *(name for name in FALLBACK_FONTS if name in installed)]
