"""Which plots a page shows, in what order, and what each says to a reader who cannot see it."""

import base64
import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from typoclass import plots
from typoclass.errors import InputError
from typoclass.reporting.findings import MOST_CLUSTERS
from typoclass.reporting.tables import FIXED_PARTITION
from typoclass.results.result import Result

INCHES, DOTS = (4.8, 3.9), 140
#: The plots of classes come several to a cluster, so fewer clusters get them.
MOST_WITH_CLASSES = 6

#: What each plot shows, as its alternative text.
SHOWS = {
    "convergence": "The objective after each pass",
    "eigenvalues": "The eigenvalue of each axis, by cluster",
    "factor_plane": "Sampled rows in the factor plane",
    "loadings": "The variables' correlations with the axes",
    "canonical_means": "The classes' canonical means, with confidence circles",
    "profiles": "Each axis's profile over the variables",
    "andrews_curves": "An Andrews curve for each class's canonical mean",
    "metric_view": "The classes' means",
    "correspondence_map": "The row and column categories on the principal axes",
    "cell_clusters": "The table, with each cell in the colour of its cluster",
}


@dataclass(frozen=True)
class Picture:
    """WebP in base 64, with its alternative text; or no picture, and the reason."""

    text: str
    data: str = ""


@dataclass(frozen=True)
class Panel:
    title: str
    cluster: int | None
    pictures: list[Picture]


@dataclass(frozen=True)
class Section:
    """`beside` stays in view while the panels scroll past."""

    title: str
    text: str
    panels: list[Panel]
    beside: Panel | None = None


def sections(result: Result) -> Iterator[Section]:
    k, available = len(result.fits), plots.applicable(result)

    def among(*names: str) -> list[str]:
        return [each for name in names for each in available if each.partition(":")[0] == name]

    def single(names: list[str]) -> list[Panel]:
        return [Panel("", None, [_picture(result, name, "") for name in names])]

    def whole(names: list[str]) -> Panel:
        return Panel("All rows", None, [_picture(result, name, ", for all rows") for name in names])

    def local(names: list[str], most: int) -> list[Panel]:
        return [
            Panel(
                f"Cluster {i}",
                i,
                [_picture(result, name, f", for cluster {i}", cluster=i) for name in names],
            )
            for i in range(min(k, most))
        ]

    def compared(title: str, text: str, names: list[str]) -> Section:
        if k == 1:
            return Section(title, text, single(names))
        return Section(title, text + _cut(k, MOST_CLUSTERS), local(names, MOST_CLUSTERS), whole(names))

    if names := among("convergence", "eigenvalues"):
        text = "The objective, where lower is better, and the strength of each axis."
        yield Section("Convergence", text, single(names))
    if names := among("factor_plane", "loadings"):
        text = "A loading is a variable's correlation with an axis."
        text += " Each cluster has axes of its own." * (k > 1)
        text += " The result keeps no rows to plot." * (result.sample is None)
        yield compared("Factor planes", text, names)
    if names := among("canonical_means", "profiles", "andrews_curves", "metric_view"):
        text = "Where the classes lie on the canonical axes, and what the axes are made of."
        if k == 1:
            yield Section("Classes", text, single(names))
        else:
            text += f" {FIXED_PARTITION}{_cut(k, MOST_WITH_CLASSES)}"
            yield Section("Classes", text, [whole(names), *local(names, MOST_WITH_CLASSES)])
    if names := among("cell_clusters"):
        yield Section("Cells", "How the table is split.", single(names))
    if names := among("correspondence_map"):
        yield compared("Maps", "Rows, or columns, that lie close have like profiles.", names)


def _cut(k: int, most: int) -> str:
    return f" The {most} largest clusters are shown; typoclass.plots draws any." * (k > most)


def _picture(result: Result, plot: str, whose: str, **options: Any) -> Picture:
    name, _, view = plot.partition(":")
    text = SHOWS[name] + f" in the {view} view" * bool(view) + whose
    if view:
        options["view"] = view
    # Not pyplot's figure: that would open a window, or show up in the user's notebook.
    figure = Figure(INCHES, DOTS, layout="constrained")
    try:
        getattr(plots, name)(result, ax=figure.add_subplot(), **options)
    except InputError as refusal:
        return Picture(f"{text}: not drawn. {refusal}")
    image = io.BytesIO()
    figure.savefig(image, format="webp", dpi=DOTS, pil_kwargs={"quality": 80, "method": 2})
    return Picture(text, base64.b64encode(image.getvalue()).decode())
