"""Which plots a page shows, in what order, and what each says to a reader who cannot see it."""

import base64
import io
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

from matplotlib import font_manager, style
from matplotlib.figure import Figure

from typoclass import plots
from typoclass.errors import InputError
from typoclass.models.words import quoted
from typoclass.plots.lines import ABREAST, MOST_PANELS, telling_columns
from typoclass.report.text import FIXED_PARTITION, MOST_CLUSTERS
from typoclass.results.result import Result

INCHES, DOTS = (4.8, 3.9), 140
#: Beyond its plane and loadings, only this many clusters get plots, to keep the page small.
MOST_IN_DETAIL = 5
#: So many of a regression's responses are drawn, each over so many columns.
MOST_RESPONSES, MOST_LINES = 3, 2
#: For the Chinese, Japanese and Korean that Matplotlib's own font lacks.
FALLBACK_FONTS = (
    *("Noto Sans CJK JP", "Noto Sans CJK SC", "WenQuanYi Micro Hei", "Droid Sans Fallback"),
    *("Arial Unicode MS", "Hiragino Sans", "Microsoft YaHei", "Yu Gothic", "Malgun Gothic"),
)

#: What each plot shows, as its alternative text.
SHOWS = {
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
}


@dataclass(frozen=True)
class Picture:
    """WebP in base 64, with its alternative text; or no picture, and the reason."""

    text: str
    data: str = ""
    wide: bool = False


@dataclass(frozen=True)
class Panel:
    pictures: list[Picture]
    colour: str = ""


@dataclass(frozen=True)
class Section:
    """`beside` stays in view while the panels scroll past."""

    title: str
    text: str
    panels: list[Panel]
    beside: Panel | None = None


def sections(result: Result) -> Iterator[Section]:
    k, available = len(result.fits), plots.applicable(result)
    if result.study.n_components == 1 and "andrews_curves" in available:
        available.remove("andrews_curves")  # they would be flat lines
    colours = plots.colours(k)

    def among(*names: str) -> list[str]:
        return [each for name in names for each in available if each.partition(":")[0] == name]

    def single(names: list[str]) -> list[Panel]:
        return [Panel([_picture(result, name) for name in names])]

    def panel(names: list[str], cluster: int | None = None) -> Panel:
        pictures = [_picture(result, name, cluster=cluster) for name in names]
        return Panel(pictures, "#BBBBBB" if cluster is None else colours[cluster])

    def local(names: list[str], most: int) -> list[Panel]:
        return [panel(names, i) for i in range(min(k, most))]

    def compared(title: str, text: str, names: list[str]) -> Section:
        if k == 1:
            return Section(title, text, single(names))
        text += _cut(k, MOST_CLUSTERS)
        return Section(title, text, local(names, MOST_CLUSTERS), panel(names))

    if result.model.regresses:
        yield from _regression(result, available)
    text = "The objective, where lower is better"
    text += ", and the strength of each axis." if among("eigenvalues") else "."
    if k > 1:
        text += " A flat line is usual: the first pass settles the rows, and the others check."
    yield Section("Convergence", text, single(among("convergence", "eigenvalues")))
    text = "A loading is a variable's correlation with an axis."
    text += " Each cluster has axes of its own." * (k > 1)
    if among("factor_plane"):
        text += " The result keeps no rows, so ellipses stand for them." * (result.sample is None)
        text += " Outliers are not drawn." * bool(result.n_outliers)
        yield compared("Factor planes", text, among("factor_plane", "loadings"))
    elif among("loadings") and not among("correspondence_map"):
        yield compared("Loadings", text, among("loadings"))
    if "relation" in result.global_fit.plots():
        shown = [None, *range(min(k, MOST_IN_DETAIL))] if k > 1 else [None]
        pictures = [_picture(result, "factor_plane", cluster=i, axes=1) for i in shown]
        text = "Each row's X score against its Y score." + _cut(k, MOST_IN_DETAIL)
        yield Section("The relation on axis 1", text, [Panel(pictures)])
    if names := among("canonical_means", "profiles", "andrews_curves", "metric_view"):
        text = "Where the classes lie on the canonical axes, and what the axes are made of."
        if k == 1:
            yield Section("Classes", text, single(names))
        else:
            text += f" {FIXED_PARTITION}{_cut(k, MOST_IN_DETAIL)}"
            yield Section("Classes", text, [panel(names), *local(names, MOST_IN_DETAIL)])
    if names := among("cell_clusters"):
        yield Section("Cells", "How the table is split.", single(names))
    if among("correspondence_map"):
        text = "Rows, or columns, that lie close have like profiles."
        yield compared("Maps", text, among("correspondence_map", "loadings"))


def _regression(result: Result, available: list[str]) -> Iterator[Section]:
    variables = result.study.variables
    responses = variables.feature_names(1)
    cut = f" The first {MOST_RESPONSES} responses are shown." * (len(responses) > MOST_RESPONSES)
    responses = responses[:MOST_RESPONSES]
    if "regression_lines" in available:
        text = "The regression over one column at a time, in the data's units."
        if len(variables.sets[0]) > 1:
            which = "differ most" if len(result.fits) > 1 else "are largest"
            text += (
                f" These are the numeric columns whose slopes {which}, for their spread. The other "
                "columns are held at their means, and each row keeps its residual."
            )
        text += " The result keeps no rows to draw." * (result.sample is None)
        text += " Outliers are not drawn." * bool(result.n_outliers)
        pictures = [
            _picture(result, "regression_lines", column=column, response=response)
            for response in responses
            for column in telling_columns(result, response)[:MOST_LINES]
        ]
        yield Section("Lines", text + cut, [Panel(pictures)])
    n = min(1 + variables.dimensions[0], MOST_PANELS)
    inches = max(2.1 * min(n, ABREAST), INCHES[0]), 0.3 + 1.8 * -(-n // ABREAST)
    pictures = [_picture(result, "coefficients", inches, response=each) for each in responses]
    text = "Each term has a scale of its own. A grey line marks zero, where that is in view."
    yield Section("Coefficients", text + cut, [Panel(pictures)])


def _cut(k: int, most: int) -> str:
    return f" The {most} largest clusters are shown; typoclass.plots draws any." * (k > most)


def _picture(
    result: Result, plot: str, inches: tuple[float, float] = INCHES, **options: Any
) -> Picture:
    name, _, view = plot.partition(":")
    text = "The X score against the Y score" if "axes" in options else SHOWS[name]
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
    try:
        image = _draw(result, name, inches, options)
        return Picture(text, base64.b64encode(image).decode(), inches[0] > INCHES[0])
    except InputError as refusal:
        return Picture(f"{text}: not drawn. {refusal}")


@cache
def _fonts() -> list[str]:
    installed = font_manager.get_font_names()
    return ["sans-serif", *(name for name in FALLBACK_FONTS if name in installed)]


def _draw(result: Result, name: str, inches: tuple[float, float], options: dict[str, Any]) -> bytes:
    """Draw apart from pyplot and the user's style, which could open a window or call for TeX."""
    with style.context(["default", {"font.family": _fonts()}]), warnings.catch_warnings():
        # One a letter and a figure; the words and tables give such names in the browser's fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure, image = Figure(inches, DOTS, layout="constrained"), io.BytesIO()
        getattr(plots, name)(result, ax=figure.add_subplot(), **options)
        figure.savefig(image, format="webp", pil_kwargs={"quality": 80, "method": 2})
    return image.getvalue()
