"""A result as an xarray Dataset, over the input's own dimensions and coordinates."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.criteria import decoded
from typoclass.data.coordinates import GridCoordinate
from typoclass.data.folding import RowShape
from typoclass.data.gridded import Grid, Grids
from typoclass.data.table import distinct
from typoclass.data.zarr_tables import ROWS
from typoclass.errors import needs
from typoclass.results.labels import CHUNK_ROWS, LABELS, OUTLIERS, StoredLabels
from typoclass.results.result import Result
from typoclass.results.store import stacked
from typoclass.version import __version__

if TYPE_CHECKING:
    import xarray

#: How the tables of the first two sets begin.
PREFIXES = ("x_", "y_")


def to_xarray(result: Result) -> "xarray.Dataset":
    """Return the labels and the tables, with times as dates where they can be."""
    rows = result.row_shape or ((ROWS, len(result.labels)),)
    built = DatasetBuilder(rows, result.grids)
    if len(result.labels):
        dims, shape = zip(*rows, strict=True)
        for name, values in zip((LABELS, OUTLIERS), _labels(result), strict=False):
            built.add(name, dims, values.reshape(shape))
    built.add_tables(result)
    dataset = built.dataset()
    if (times := result.times) and not times.along:
        dims, shape = zip(*rows, strict=True)
        name = times.name if dims == (times.name,) else built.free(netcdf_name(times.name))
        dataset.coords[name] = dims, times.reader(0, len(times))().reshape(shape)
    import xarray

    with warnings.catch_warnings(action="ignore"):
        for name in list(map(str, dataset.coords)):
            with suppress(ImportError, ValueError, OverflowError):  # such as "months since"
                coded = dataset.variables[name].to_base_variable()
                dataset.coords[name] = xarray.coders.CFDatetimeCoder().decode(coded).load()
    return dataset


def netcdf_name(name: str) -> str:
    """Make a name that NetCDF takes."""
    return re.sub(r"\W+", "_", name)[:60].strip("_") or "_"


def _labels(result: Result) -> list[Any]:
    """Return the labels, and the outlier flags if there are such. Many stored ones stay lazy."""
    labels, parts = result.labels, range(1 + result.settings.trims)
    if not isinstance(labels, StoredLabels) or len(labels) <= CHUNK_ROWS:
        return [decoded(labels[:])[part].copy() for part in parts]
    return [labels.lazy().map_blocks(_decoded, part) for part in parts]


def _decoded(labels: Array, part: int) -> Array:
    return np.asarray(decoded(labels)[part])


class DatasetBuilder:
    """Gathers variables. One whose name is taken gets another, but the rows keep theirs."""

    def __init__(self, rows: RowShape, grids: Grids) -> None:
        needs("xarray", "netcdf")
        self.sizes = dict(rows)
        self.coordinates, self._projection = dict(grids.rows), grids.projection
        self.variables: dict[str, tuple[Sequence[str], Any]] = {}
        self.attributes = {"source": f"typoclass {__version__}"}
        self._placed: dict[Grid, list[str]] = {}

    def add(self, name: str, dims: Sequence[str], values: Any) -> None:
        self.variables[self.free(netcdf_name(name))] = dims, values

    def add_tables(self, result: Result) -> None:
        import pandas as pd

        cluster = self._dimension("cluster", np.arange(len(result.fits)))
        self.add("cluster_sizes", [cluster], result.cluster_sizes)
        if not result.model.regresses:
            axis = self._dimension("axis", np.arange(1, result.eigenvalues.shape[1] + 1))
            self.add("eigenvalues", [cluster, axis], result.eigenvalues)
        names = pd.Index([each.name for each in result.variables.numeric])
        if len(names):
            means = np.array([result.input_means(fit) for fit in result.fits])
            self._table(result, "means", [cluster], means, [names])
        tables = [fit.tables() for fit in result.fits]
        for name in tables[0]:
            values, axes = stacked([each[name] for each in tables])
            if values.size:
                self._table(result, name, [cluster], values, list(axes.values()))
        for name, table in result.all_tables().items():
            self._table(result, name, [], table.to_numpy(np.float64), table.axes)
        self.attributes |= {"model": result.model.name, "criterion": result.settings.criterion}

    def dataset(self) -> "xarray.Dataset":
        import xarray

        coordinates = {
            name: (dims, values.astype(object) if values.dtype.kind == "T" else values, attributes)
            for name, (dims, values, attributes) in self.coordinates.items()
        }
        variables = {
            n: (*variable, self.mapping(variable[0])) for n, variable in self.variables.items()
        }
        dataset = xarray.Dataset(variables, coordinates, self.attributes)
        if self._projection and self._projection["name"] not in self._taken:
            dataset.coords[self._projection["name"]] = (), 0, self._projection["attributes"]
        return dataset

    def mapping(self, dims: Sequence[str]) -> dict[str, str]:
        """Return the attribute that ties a variable over these dimensions to the projection."""
        projection = self._projection
        return (
            {"grid_mapping": projection["name"]}
            if projection and len({*dims} & {*projection["dims"]}) > 1
            else {}
        )

    def _table(
        self, result: Result, name: str, leading: list[str], values: Floats, axes: Sequence[Any]
    ) -> None:
        """Add a table. What it has of a variable with dimensions is laid out over those."""
        axes, first = list(axes), len(leading)

        def dimension(j: int) -> str:
            title = "axis" if axes[j].name == "axis" else f"{name}_{('index', 'columns')[j]}"
            return self._dimension(netcdf_name(title), axes[j].to_numpy())

        for j, labels in enumerate(axes):
            if not (grids := list(_grids_among(result, name, labels))):
                continue
            others = [*leading, *(dimension(i) for i in range(len(axes)) if i != j)]
            rest = np.setdiff1d(np.arange(len(labels)), np.concatenate([at for _, at in grids]))
            for grid, at in grids:
                title = name if len(grids) == 1 and not rest.size else f"{name}_{grid.name}"
                laid = grid.spread(np.moveaxis(values, first + j, -1)[..., at])
                self.add(title, [*others, *self.place(grid)], laid)
            if not rest.size:
                return
            values, axes[j] = values.take(rest, first + j), labels[rest]
        self.add(name, [*leading, *map(dimension, range(len(axes)))], values)

    def _dimension(self, name: str, labels: Array) -> str:
        """Return a dimension with these labels, and make it if there is none."""
        if labels.dtype.kind not in "iuf":
            labels = np.array([_spelled(each) for each in labels], np.dtypes.StringDType())
        while name in self._taken:
            known = self.coordinates.get(name)
            if known and not known.attributes and known.values.tolist() == labels.tolist():
                return name
            name += "_"
        self.coordinates[name] = GridCoordinate((name,), labels, {})
        return name

    def place(self, grid: Grid) -> list[str]:
        """Return a grid's dimensions, which take its name if another grid has theirs."""
        if grid in self._placed:
            return self._placed[grid]
        for other, dims in self._placed.items():
            if grid.is_like(other):
                return dims
        names = {name: name for name in (*grid.dims, *grid.coordinates)}
        if not self._taken.isdisjoint(names):
            names = {name: self.free(netcdf_name(f"{grid.name}_{name}")) for name in names}
        self.sizes |= {names[dim]: length for dim, length in grid.sizes}
        for name, coordinate in grid.coordinates.items():
            self.coordinates[names[name]] = coordinate._replace(
                dims=tuple(names[d] for d in coordinate.dims)
            )
        return self._placed.setdefault(grid, [names[dim] for dim in grid.dims])

    @property
    def _taken(self) -> set[str]:
        return {*self.sizes, *self.coordinates, *self.variables}

    def free(self, name: str) -> str:
        return distinct([*self._taken, name])[-1]


def _grids_among(result: Result, table: str, labels: Any) -> Iterator[tuple[Grid, Array]]:
    """Give the grids whose columns are all among a table's labels, with their places there."""
    if labels.name == "axis":
        return
    sets, free = result.variables.sets, dict[Any, list[int]]()
    for place, label in enumerate(labels):  # two sets may have a name in common
        free.setdefault(label, []).append(place)
    for grid in result.grids.columns:
        if table.startswith(PREFIXES) and grid.set != PREFIXES.index(table[:2]):
            continue
        names = [sets[grid.set][place].name for place in grid.places]
        if all(len(free.get(name, ())) >= n for name, n in Counter(names).items()):
            yield grid, np.array([free[name].pop(0) for name in names])


def _spelled(label: Any) -> str:
    return ": ".join(filter(None, map(str, label))) if isinstance(label, tuple) else str(label)
