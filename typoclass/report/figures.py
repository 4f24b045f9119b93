"""Which plots a page shows, and in what order: those in the data's own units come first."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from typoclass import plots
from typoclass.data.gridded import Grid
from typoclass.errors import InputError, RunError
from typoclass.models.column_summaries import CategoricalSummary, ColumnSummary, NumericSummary
from typoclass.models.pairs import ranked
from typoclass.models.words import quoted
from typoclass.plots import field_plots
from typoclass.plots.column_plots import by_separation, draw_columns, share_a_scale
from typoclass.plots.item_plots import MAX_ITEMS
from typoclass.plots.label_plots import draw_labels, on_the_map
from typoclass.plots.pair_plots import draw_pair
from typoclass.plots.regression_plots import ranked_columns
from typoclass.plots.style import MAX_PANELS, colour, heading
from typoclass.report.description_table import summaries_of
from typoclass.report.facts import FIXED_PARTITION, MAX_CLUSTERS, shows_axes
from typoclass.report.pictures import WIDE, Picture, drawn, picture, size_for_panels
from typoclass.results.item_probabilities import has_items, items_of
from typoclass.results.result import Result

#: Beyond its plane and loadings, only this many clusters get plots, to keep the page small.
MAX_IN_DETAIL = 5
#: So many of a regression's responses are drawn, each over so many columns.
MAX_RESPONSES, MAX_LINES = 3, 2
MAX_PAIRS = 3
#: So many fields or spectra are drawn, at this size, and a field on so many axes.
MAX_FIELDS, FIELD, MAX_AXES = 4, (4.8, 2.9), 2
#: Fewer numeric columns than this are seen as well in their own panels as in a profile.
MIN_IN_A_PROFILE = 5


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
    if not shows_axes(result):
        available = [name for name in available if name not in result.global_fit.plots()]
    colours = plots.colours(k)

    def among(*names: str) -> list[str]:
        return [each for name in names for each in available if each.partition(":")[0] == name]

    def single(names: list[str]) -> list[Panel]:
        return [Panel([picture(result, name) for name in names])]

    def panel(names: list[str], cluster: int | None = None) -> Panel:
        pictures = [picture(result, name, cluster=cluster) for name in names]
        return Panel(pictures, "#BBBBBB" if cluster is None else colours[cluster])

    def local(names: list[str], most: int) -> list[Panel]:
        return [panel(names, i) for i in range(min(k, most))]

    def compared(title: str, text: str, names: list[str]) -> Section:
        if k == 1:
            return Section(title, text, single(names))
        text += _cut(k, MAX_CLUSTERS)
        return Section(title, text, local(names, MAX_CLUSTERS), panel(names))

    if result.model.regresses:
        yield from _regression(result, available)
    if names := among("cell_clusters"):
        yield Section("Cells", "How the table is split.", single(names))
    yield from _fields(result)
    if names := among("markers", "embedding"):
        yield _markers(result, names)
    is_opening = not (result.model.shows_axes or (result.settings.markov and k > 1))
    if among("item_profiles") and not is_opening:
        yield item_section(result)
    if among("column_pair"):
        yield from _pairs(result)
    if among("cluster_columns"):
        yield from _profiles(result)
    if among("labels_along") and not result.settings.markov:  # else it opens the page
        yield _timeline(result)
    if among("label_map"):
        yield _maps(result)
    text = "An axis is a weighted sum of columns, and a loading is a column's correlation with it."
    if k > 1:
        text += " Each cluster has axes of its own."
    if among("factor_plane"):
        if result.sample is None:
            text += " The result keeps no rows, so ellipses stand for them."
        if result.n_outliers:
            text += " Outliers are not drawn."
        yield compared("Factor planes", text, among("factor_plane", "loadings"))
    elif among("loadings") and not among("correspondence_map"):
        yield compared("Loadings", text, among("loadings"))
    if "relation" in result.global_fit.plots():
        shown = [None, *range(min(k, MAX_IN_DETAIL))] if k > 1 else [None]
        pictures = [picture(result, "factor_plane", cluster=i, axes=1) for i in shown]
        text = (
            "Each row's score on the first set of columns (X), against that on the second (Y)."
            + _cut(k, MAX_IN_DETAIL)
        )
        yield Section("The relation on axis 1", text, [Panel(pictures)])
    if names := among("canonical_means", "profiles", "andrews_curves", "metric_view"):
        text = "Where the classes lie on the canonical axes, and what the axes are made of."
        if k == 1:
            yield Section("Classes", text, single(names))
        else:
            text += f" {FIXED_PARTITION}{_cut(k, MAX_IN_DETAIL)}"
            yield Section("Classes", text, [panel(names), *local(names, MAX_IN_DETAIL)])
    if among("correspondence_map"):
        text = "Rows, or columns, that lie close have similar profiles."
        yield compared("Correspondence maps", text, among("correspondence_map", "loadings"))
    if names := among("eigenvalues"):
        yield Section("Eigenvalues", "The strength of each axis.", single(names))


def opening(result: Result) -> Section | None:
    """Return the picture that comes with the answer, if the fit has one that says most of it."""
    if result.settings.markov and len(result.fits) > 1:
        return _timeline(result)
    return item_section(result) if has_items(result) and not result.model.shows_axes else None


def _markers(result: Result, names: list[str]) -> Section:
    texts = {
        "markers": 'The columns that are highest in each cluster; the table "markers" has more.',
        "embedding": "The embedding came with the data." + _rows_sampled(result),
    }
    inches = {"markers": (WIDE[0], min(1.8 + 0.2 * len(result.fits), 8)), "embedding": (5.5, 4.5)}
    pictures = [picture(result, name, inches[name]) for name in names]
    title = " and ".join(names).capitalize()
    return Section(title, " ".join(map(texts.__getitem__, names)), [Panel(pictures)])


def _timeline(result: Result) -> Section:
    text = "Each cluster's share of the rows. Blanks are where no row has a cluster."
    return Section("Along time", text, [Panel([picture(result, "labels_along", WIDE)])])


def closing(result: Result) -> Section:
    text = "A flat line is usual: the first pass places the rows, and the others confirm it."
    if len(result.history) == 1:
        return Section("Convergence", "", [])
    return Section("Convergence", text, [Panel([picture(result, "convergence", (4.8, 2.6))])])


def _rows_drawn(result: Result) -> str:
    shown = result.sample is not None and bool(result.n_outliers)
    return _rows_sampled(result) + (" Outliers are not drawn." if shown else "")


def _rows_sampled(result: Result) -> str:
    if result.sample is None:
        return " The result keeps no rows to draw."
    some = len(result.sample.block) < result.n_rows
    return f" The points are from a sample of {len(result.sample.block):,} rows." if some else ""


def _pairs(result: Result) -> Iterator[Section]:
    if not (pairs := ranked(result.study.variables, result.moments, MAX_PAIRS)):
        return
    text = "The pairs of columns that are most closely related, with the line of least squares."
    if len(result.fits) > 1:
        text = "The pairs of columns whose slopes differ most, with each cluster's line."
    if any(each.x.variable.categories for each in pairs):
        text += " Over categories, a line joins the means."
    pictures = [
        drawn(
            f"{quoted(each.response)} over {quoted(each.x.variable.name)}, by cluster",
            partial(draw_pair, result, each),
        )
        for each in pairs
    ]
    yield Section("How the columns relate", text + _rows_drawn(result), [Panel(pictures)])


def item_section(result: Result) -> Section:
    items, inches = items_of(result, MAX_ITEMS), WIDE
    text = "A line gives a cluster's probability of each answer named, with its interval."
    if any(len(each.answers) > 1 for each in items):
        text = "A bar is divided among an item's answers, in order from pale to dark."
        inches = WIDE[0], 1.1 + 0.22 * len(items)
    return Section("Item profiles", text, [Panel([picture(result, "item_profiles", inches)])])


def _profiles(result: Result) -> Iterator[Section]:
    items = {each.name for each in items_of(result)} if has_items(result) else set()
    columns = [each for each in result.column_summaries() if each.name not in items]
    numbers, pictures = [each for each in columns if isinstance(each, NumericSummary)], []
    text = "What each cluster is like, one column at a time."
    if len(numbers) >= MIN_IN_A_PROFILE:
        pictures.append(picture(result, "cluster_profiles", WIDE))
        if share_a_scale(numbers):
            columns = [each for each in columns if isinstance(each, CategoricalSummary)]
    if columns:
        pictures.append(_panels("The clusters side by side in each column", columns))
        text += " The panels begin with the column that tells the clusters apart best."
    if described := summaries_of(result):
        pictures.append(_panels("The clusters in each described column", described))
        text += " The last picture has the other columns that were asked for."
    if pictures:
        yield Section("Profiles", text, [Panel(pictures)])


def _panels(text: str, columns: list[ColumnSummary]) -> Picture:
    draw = partial(draw_columns, by_separation(columns), MAX_PANELS)
    return drawn(text, draw, size_for_panels(len(columns)))


def _maps(result: Result) -> Section:
    title, text = "On the map", "Where each cluster lies. Blanks are where no row has a cluster."
    try:
        counts = on_the_map(result)
    except (InputError, RunError) as failure:
        return Section(title, f"The labels could not be read. {failure}", [])
    pictures = [drawn("The commonest cluster at each place", partial(draw_labels, counts, None))]
    if any(each.run > 1 for each in counts.dimensions):
        text += " Each cell pools {} × {} places.".format(*(d.run for d in counts.dimensions))
    if counts.counts.sum(axis=0).max() > 1:
        text += " In the first picture, a place is paler where its commonest cluster holds less."
    if counts.others:
        text += _cut(len(result.fits), MAX_IN_DETAIL)
        pictures += [
            drawn(f"The share of cluster {i} at each place", partial(draw_labels, counts, i))
            for i in counts.clusters[:MAX_IN_DETAIL]
        ]
    return Section(title, text, [Panel(pictures)])


def _fields(result: Result) -> Iterator[Section]:
    """Draw means and loadings over the columns' own coordinates, with a panel for each cluster."""
    k, maps, spectra = len(result.fits), field_plots.maps_of(result), field_plots.spectra_of(result)
    clusters, cut = range(min(k, MAX_IN_DETAIL)), _cut(k, MAX_IN_DETAIL)
    analyses = [*clusters, None] if k > 1 else [None]
    axes = range(1, min(result.study.n_components, MAX_AXES) + 1)

    def panels(shown: Any, what: str, draw: Any, grids: list[Grid], *axis: int) -> list[Panel]:
        rows = [
            [
                drawn(
                    f"{what} of {quoted(grid.name)}, for {heading(cluster).lower()}",
                    partial(draw, result, grid, cluster, *axis),
                    FIELD,
                )
                for grid in grids[:MAX_FIELDS]
            ]
            for cluster in shown
        ]
        if len(grids) == 1:
            return [Panel([picture for (picture,) in rows])]
        tints = ("#BBBBBB" if cluster is None else colour(cluster) for cluster in shown)
        return list(map(Panel, rows, tints))

    grey = " Grey cells have no value."
    if grids := field_plots.with_means(result, maps):
        text = "How each cluster's mean departs from that of all rows, in the data's units."
        field_panels = panels(clusters, "A map of the mean", field_plots.draw_mean_map, grids)
        yield Section("Composites", text + grey + cut, field_panels)
    text = "A loading is a column's correlation with an axis. An axis's sign means nothing."
    for axis in axes if (grids := field_plots.with_scores(result, maps)) else ():
        what = f"A map of the loadings on axis {axis}"
        field_panels = panels(analyses, what, field_plots.draw_loading_map, grids, axis)
        yield Section(f"Maps of axis {axis}", text + grey + cut, field_panels)
    if grids := field_plots.with_scores(result, spectra):
        field_panels = panels(analyses, "Curves of the loadings", field_plots.draw_curves, grids)
        yield Section("Curves of the loadings", text + cut, field_panels)


def _regression(result: Result, available: list[str]) -> Iterator[Section]:
    variables = result.study.variables
    responses = result.responses
    cut = (
        f" The first {MAX_RESPONSES} responses are shown." if len(responses) > MAX_RESPONSES else ""
    )
    responses = responses[:MAX_RESPONSES]
    if "regression_lines" in available:
        text = "The regression over one column at a time, in the data's units."
        if len(variables.sets[0]) > 1:
            kept = (
                ", and each row keeps its residual"
                if result.model.form.family == "gaussian"
                else ""
            )
            which = "differ most" if len(result.fits) > 1 else "are largest"
            text += (
                f" These are the numeric columns whose slopes {which}, relative to their spread. "
                f"The other columns are held at their means{kept}."
            )
        text += _rows_drawn(result)
        pictures = [
            picture(result, "regression_lines", column=column, response=response)
            for response in responses
            for column in ranked_columns(result, response)[:MAX_LINES]
        ]
        yield Section("Lines", text + cut, [Panel(pictures)])
    inches = size_for_panels(1 + variables.dimensions[0])
    pictures = [picture(result, "coefficients", inches, response=each) for each in responses]
    text = "Each term has a scale of its own. A grey line marks zero, where that is in view."
    yield Section("Coefficients", text + cut, [Panel(pictures)])


def _cut(k: int, most: int) -> str:
    return f" The {most} largest clusters are shown; typoclass.plots draws any." if k > most else ""
