"""Loadings and means over the columns' own coordinates: as maps, and as curves."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.core.block import Floats
from typoclass.data.coordinates import GridCoordinate, coordinate_of
from typoclass.data.gridded import Grid
from typoclass.errors import InputError, suggestion
from typoclass.models import LocalFit
from typoclass.plots import grids, style
from typoclass.plots.grids import Dimension
from typoclass.plots.overview import AXES_SHOWN
from typoclass.plots.style import Fitted, analysis, heading, refusal, result_of
from typoclass.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Fewer columns than this are read better by their names.
MIN_COLUMNS = 20
#: The grey of cells that have no value, which white would not tell from zero.
MASKED = "#CFCFCF"
_NUMBERED = re.compile(r"(\D*?)(\d+\.?\d*)(\D*)")


def loading_map(
    fit: Fitted,
    cluster: int | None = None,
    axis: int = 1,
    variable: str | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Map each cell's correlation with its own set's scores. The clusters share one scale.

    Parameters
    ----------
    cluster : int, optional
        By default, the global analysis.
    axis : int
        Counted from 1.
    variable : str, optional
        By default the first field. Of one with levels, that with the largest values is drawn.
    """
    result = result_of(fit)
    if not (fields := with_scores(result, maps_of(result))):
        raise refusal("loading_map", "axes, and columns that are cells of a field", result)
    if axis not in range(1, (m := result.study.n_components) + 1):
        raise InputError(f"axis must be a number from 1 to {m}, not {axis!r}.")
    return draw_loading_map(result, _named(fields, variable), cluster, axis, ax)


def mean_map(
    fit: Fitted, cluster: int = 0, variable: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Map a cluster's mean less that of all rows, in the data's units, as `loading_map` does."""
    result = result_of(fit)
    if not (fields := with_means(result, maps_of(result))):
        raise refusal("mean_map", "several clusters, and columns that are cells of a field", result)
    return draw_mean_map(result, _named(fields, variable), cluster, ax)


def loading_curves(
    fit: Fitted,
    cluster: int | None = None,
    variable: str | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a spectrum's loadings over its coordinate, with a curve for each of three axes.

    Parameters
    ----------
    cluster : int, optional
        By default, the global analysis.
    variable : str, optional
        By default the first spectrum. Those of a plain table are called "X" and "Y".
    """
    result = result_of(fit)
    if not (spectra := with_scores(result, spectra_of(result))):
        raise refusal("loading_curves", "axes, and columns along a numeric coordinate", result)
    return draw_curves(result, _named(spectra, variable), cluster, ax)


def maps_of(result: Result) -> list[Grid]:
    """Return the grids of two dimensions or more, and the lists of places with their positions."""
    return [g for g in _numeric(result) if len(_long(g)) > 1 or (_long(g) and _positions(g))]


def spectra_of(result: Result) -> list[Grid]:
    """Return the grids along one measured coordinate, which may be in a table's names."""
    spectra = [g for g in _numeric(result) if len(_long(g)) == 1 and not _positions(g)]
    spectra = [g for g in (*spectra, *_in_names(result)) if _is_measured(g)]
    return list({(g.set, int(g.places[0])): g for g in reversed(spectra)}.values())[::-1]


def with_scores(result: Result, grids: list[Grid]) -> list[Grid]:
    n_sets = 0 if result.model.regresses else len(result.global_fit.factors)
    return [grid for grid in grids if grid.set < n_sets]


def with_means(result: Result, grids: list[Grid]) -> list[Grid]:
    return grids if len(result.fits) > 1 else []


def _numeric(result: Result) -> Iterator[Grid]:
    sets = result.variables.sets
    for grid in result.grids.columns:
        if len(grid.cells) >= MIN_COLUMNS and sets[grid.set][grid.places[0]].categories is None:
            yield grid


def _long(grid: Grid) -> list[str]:
    return [dim for dim, length in grid.sizes if length > 1]


def _positions(grid: Grid) -> tuple[GridCoordinate, GridCoordinate] | None:
    latitude, longitude = grid.find("latitude"), grid.find("longitude")
    known = latitude and longitude and [*latitude.dims] == [*longitude.dims] == _long(grid)
    return (latitude, longitude) if known and latitude and longitude else None


def _in_names(result: Result) -> Iterator[Grid]:
    """Read names such as 850, 852.5, … or nm850, nm852, … as a coordinate."""
    for index, members in enumerate(result.variables.sets[:2]):
        parts = [None if v.categories else _NUMBERED.fullmatch(v.name) for v in members]
        named = [(place, match) for place, match in enumerate(parts) if match]
        if len(named) >= MIN_COLUMNS and len({match.group(1, 3) for _, match in named}) == 1:
            dim, values = "column", np.array([float(match[2]) for _, match in named])
            along = {dim: GridCoordinate((dim,), values, {})}
            places, cells = np.array([place for place, _ in named]), np.arange(len(named))
            yield Grid("XY"[index], index, ((dim, len(named)),), along, places, cells)


def _is_measured(grid: Grid) -> bool:
    """Say whether the coordinate runs one way, and does more than count the columns."""
    (dimension,) = (each for each in _dimensions(grid) if each.length > 1)
    if dimension.coordinate is None:
        return False
    values = grid.coordinates[dimension.name].values
    counts = values[0] in (0, 1) and (np.diff(values) == 1).all()
    return bool(dimension.coordinate.units) or not counts


def _dimensions(grid: Grid) -> list[Dimension]:
    dimensions = []
    for dim, length in grid.sizes:
        coordinate = grid.coordinates.get(dim)
        scale = coordinate and coordinate_of(
            length, coordinate.values.__getitem__, coordinate.attributes
        )
        dimensions.append(Dimension(dim, length, scale, most=length))
    return dimensions


def _named(grids: list[Grid], variable: str | None) -> Grid:
    names = [grid.name for grid in grids]
    if variable is not None and variable not in names:
        raise InputError(
            f"{variable!r} is not a variable that this plot can "
            f"draw{suggestion(str(variable), names)}"
        )
    return grids[0 if variable is None else names.index(variable)]


def _loadings(result: Result, grid: Grid, fit: LocalFit) -> Floats:
    """Return (axes, columns of the grid)."""
    variables = result.variables
    rows = {name: j for j, name in enumerate(variables.feature_names(grid.set))}
    at = [rows[variables.sets[grid.set][place].name] for place in grid.places]
    return np.asarray(fit.loadings_of(grid.set, fit.factors[grid.set])[at].T)


def _departures(result: Result, grid: Grid, fit: LocalFit) -> Floats:
    """Return how far a fit's means are from those of all rows, in the grid's columns."""
    sets = result.variables.sets
    numeric = [each.categories is None for members in sets for each in members]
    at = np.cumsum(numeric)[sum(map(len, sets[: grid.set])) + grid.places] - 1
    return np.asarray((result.input_means(fit) - result.input_means(result.global_fit))[at])


def draw_loading_map(
    result: Result, grid: Grid, cluster: int | None, axis: int, ax: "Axes | None"
) -> "Axes":
    title = f"{heading(cluster)}: loadings of {style.plain(grid.name)}, axis {axis}"
    return _map(
        result, grid, cluster, lambda fit: _loadings(result, grid, fit)[axis - 1], title, ax
    )


def draw_mean_map(result: Result, grid: Grid, cluster: int, ax: "Axes | None") -> "Axes":
    title = f"{heading(cluster)}: mean {style.plain(grid.name)}, minus that of all rows"
    return _map(result, grid, cluster, partial(_departures, result, grid), title, ax, grid.units)


def _map(
    result: Result,
    grid: Grid,
    cluster: int | None,
    values_of: Callable[[LocalFit], Floats],
    title: str,
    ax: "Axes | None",
    units: str = "",
) -> "Axes":
    from matplotlib import colormaps

    cells, dimensions = grid.spread(values_of(analysis(result, cluster))), _dimensions(grid)
    every = grid.spread(np.nan_to_num([values_of(f) for f in (*result.fits, result.global_fit)]))
    sizes = np.nan_to_num(np.abs(every)).max(axis=0)
    most = sizes.max() or 1.0
    look: dict[str, Any] = {"vmin": -most, "vmax": most}
    look["cmap"] = colormaps["RdBu_r"].with_extremes(bad=MASKED)
    drawn: Any
    if len(_long(grid)) == 1 and (positions := _positions(grid)):
        ax = style.canvas(ax, title, "longitude", "latitude")
        y, x = (each.values for each in positions)
        size = min(max(40_000 / cells.size, 1), 40)
        drawn = ax.scatter(x, y, size, cells.ravel(), linewidths=0, rasterized=True, **look)
    else:
        long = [j for j, each in enumerate(dimensions) if each.length > 1]
        up, across = (long[j] for j in grids.sides([dimensions[j] for j in long]))
        others = [j for j in range(cells.ndim) if j not in (up, across)]
        cells, sizes = (each.transpose(*others, up, across) for each in (cells, sizes))
        at = np.unravel_index((sizes**2).sum(axis=(-2, -1)).argmax(), cells.shape[:-2] or (1,))
        for j, i in zip(others, at, strict=False):
            if j in long:
                title += f"\n{_level(grid, dimensions[j].name, int(i))}"
        ax = style.canvas(ax, title)
        drawn = grids.draw_map(
            ax, dimensions[up], dimensions[across], cells[at[: len(others)]], **look
        )
    style.colour_bar(ax, drawn, style.plain(units))
    return ax


def _level(grid: Grid, dim: str, i: int) -> str:
    known = grid.coordinates.get(dim)
    return f"at {style.plain(dim)} {style.plain(known.values[i] if known else i)}"


def draw_curves(result: Result, grid: Grid, cluster: int | None, ax: "Axes | None") -> "Axes":
    curves = grid.spread(_loadings(result, grid, analysis(result, cluster))[:AXES_SHOWN])
    title = f"{heading(cluster)}: loadings of {style.plain(grid.name)}"
    ax = style.canvas(ax, title, y="Correlation with the axis")
    (dimension,) = (each for each in _dimensions(grid) if each.length > 1)
    assert dimension.coordinate
    places = grid.coordinates[dimension.name].values
    if dimension.is_time:
        places = dimension.coordinate.at(np.arange(dimension.length, dtype=np.float64))
    colour, key = "#3D4852" if cluster is None else style.colour(cluster), []
    for a, curve in enumerate(curves):
        if np.nan_to_num(curve).any():
            look: dict[str, Any] = {
                "color": colour + ("FF", "B0", "70")[a],
                "linestyle": style.DASHES[a],
            }
            ax.plot(places, curve.ravel(), linewidth=1.2, **look)
            key.append((f"Axis {a + 1}", look))
    ax.axhline(0, color=style.FAINT, linewidth=0.8, zorder=0)
    ax.set_ylim(-1.03, 1.03)
    grids.scale(ax, "x", dimension)
    style.legend(ax, key)
    return ax
