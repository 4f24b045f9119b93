"""AnnData: cells by genes, with what is known of each cell, in an .h5ad file or a Zarr store.

The layout is read as anndata documents it, and in place. That library is not needed.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

from typoclass.data.anndata_arrays import stored_dense, stored_sparse
from typoclass.data.column import Column, as_labels
from typoclass.data.origins import Origin
from typoclass.data.table import INDICES, Table, quoted
from typoclass.data.zarr_tables import zarr_table
from typoclass.errors import InputError, RunError
from typoclass.parsing.categories import category
from typoclass.storage import stores
from typoclass.storage.stored_arrays import StoredArray, attribute, hdf5, is_hdf5

#: The column of the cells' names.
CELLS = "obs_names"
#: The embeddings that are drawn, in order of preference.
EMBEDDINGS = ("X_umap", "X_tsne", "X_draw_graph_fa", "spatial")
_KIND = "encoding-type"
_by_position = re.compile(r"(.+)\[(0|[1-9][0-9]*)\]").fullmatch


@dataclass(frozen=True)
class AnnotatedTable(Table):
    """The genes of `X` under their own names, and all else under its path, such as `obs/batch`.

    Attributes
    ----------
    matrices : the columns of `X`, `raw/X`, and each of `layers` and `obsm`
    plain : lists a Zarr store as any other is listed, with paths such as `obs/batch/codes`
    positional : whether indices and `layers/counts[3]` count as in `plain`, whatever a gene's name
    """

    matrices: Mapping[str, list[Column]] = field(default_factory=dict)
    plain: Callable[[], Table] | None = None
    positional: bool = False

    def holding(self, names: Iterable[str]) -> Table:
        lacking = {name for name in names if "/" in name or "[" in name} - self._by_name.keys()
        if not (lacking and self.plain):
            return self
        return Table([*self.columns, *(c for c in self.plain().columns if c.name in lacking)])

    @property
    def embedding(self) -> tuple[str, list[Column]] | None:
        embeddings = ((name, self.matrices.get(f"obsm/{name}", [])[:2]) for name in EMBEDDINGS)
        return next((each for each in embeddings if len(each[1]) == 2), None)

    def of_cells(self) -> Table:
        """Return the columns that follow the matrices: the cells' names, and `obs`."""
        return Table(self.columns[sum(map(len, self.matrices.values())) :])

    def named(self, name: str) -> list[Column]:
        try:
            return super().named(name)
        except InputError as error:
            with suppress(InputError):
                if self.plain:
                    return self.plain().named(name)
            if str(error).endswith("?") or not ("/" in name or name == "X"):
                raise
            raise InputError(f"{error} The parts are {quoted(list(self.arrays), 12)}.") from None

    def _find(self, name: str) -> list[Column]:
        """`batch` stands for `obs/batch`, unless a gene is spelt exactly so."""
        placed = self._placed(name.strip())
        if self.positional and (placed or self._is_index(name.strip())):
            return placed
        matches = super()._find(name) or placed
        if matches and (matches is placed or len(matches) > 1 or matches[0].name == name.strip()):
            return matches
        return super()._find(f"obs/{name.strip()}") or matches

    def _placed(self, name: str) -> list[Column]:
        """Find a matrix's column by its position, as in `X[0]`."""
        if not (match := _by_position(name)):
            return []
        return self.matrices.get(match[1], [])[int(match[2]) :][:1]

    def _is_index(self, word: str) -> bool:
        return word.isdecimal() and int(word) < len(self.matrices["X"])

    def _by_index(self, word: str) -> list[Column]:
        indices = INDICES.fullmatch(word)
        if not (self.positional and self.plain and indices):
            return super()._by_index(word)
        with suppress(InputError):  # `X` comes first either way, and listing a store takes time
            if indices[1] or indices[3]:
                return Table(self.matrices["X"])._by_index(word)
        plain_columns = self.plain()._by_index(word)
        return [(self._placed(c.name) or [self._by_name.get(c.name, c)])[0] for c in plain_columns]

    def _matching(self, pattern: str) -> list[Column]:
        """A pattern without a slash is for genes: `X*` finds XIST, and not all of `X`."""
        if "/" in pattern:
            return super()._matching(pattern)
        return Table(self.matrices.get("X", []))._matching(pattern)


def is_h5ad(location: str, by_content: bool = True) -> bool:
    """Know AnnData's file by its name or, on this machine, by what its root says."""
    if location.lower().endswith(".h5ad"):
        return True
    if not (by_content and is_hdf5(location) and find_spec("h5py")):
        return False
    with suppress(InputError, RunError), hdf5(location) as root:  # another reader may do better
        frames = (root[key] for key in ("obs", "var") if key in root)
        return [attribute(each, _KIND) for each in frames] == ["dataframe"] * 2
    return False


def is_annotated(store: str) -> bool:
    """Say whether a Zarr store is AnnData."""
    return stores.open_node(store).attrs.get(_KIND) == "anndata"


def is_dense_store(location: str) -> bool:
    """Say whether this AnnData can also be read as a plain Zarr store of rows by columns."""
    return not is_h5ad(location) and _is_array(stores.open_group(location).get("X"))


def annotated_table(location: str) -> AnnotatedTable:
    """List the columns of an .h5ad file or of AnnData's Zarr store. Only names are read."""
    if not is_h5ad(location):
        table = _AnnDataReader(
            stores.open_group(location), location, is_dense_store(location)
        ).table()
        return replace(table, plain=cache(partial(zarr_table, location)))
    with hdf5(location) as root:
        return _AnnDataReader(root, location).table()


def unique_names(names: Iterable[Any]) -> list[str]:
    """Number the repeats of a gene's name as anndata does: TBCE, TBCE-1, TBCE-2."""
    unique = [str(name) for name in names]
    taken, times = set(unique), Counter[str]()
    for j, name in enumerate(unique):
        if name in times:
            while (numbered := f"{name}-{times[name]}") in taken:
                times[name] += 1
            unique[j] = numbered
            taken.add(numbered)
        times[name] += 1
    return unique


@dataclass
class _AnnDataReader:
    """An open HDF5 or Zarr group, and what to tell its reader."""

    root: Any
    location: str
    positional: bool = False
    notes: list[str] = field(default_factory=list)

    def table(self) -> AnnotatedTable:
        if "obs" not in self.root or "var" not in self.root:
            raise InputError(f"{self.location} is not AnnData: it lacks obs or var.")
        if _is_array(obs := self.root["obs"]):
            raise InputError(
                f"{self.location} has the layout of anndata before 0.7; write it again with "
                "anndata.read_h5ad(old).write_h5ad(new)."
            )
        try:
            matrices = {path: members for path, members in self._matrices() if members}
            cells = self._column(obs, _required_attribute(obs, "_index"), CELLS)
            known = self._frame(obs, "obs/{}")
        except (KeyError, TypeError) as error:
            raise InputError(
                f"{self.location} is incomplete or damaged AnnData ({error}); write it again."
            ) from error
        columns = [*(column for members in matrices.values() for column in members), cells, *known]
        arrays = matrices | ({"obs": known} if known else {})
        return AnnotatedTable(
            columns,
            arrays,
            tuple(self.notes),
            row_names=CELLS,
            matrices=matrices,
            positional=self.positional and "X" in matrices,
        )

    def _matrices(self) -> Iterator[tuple[str, list[Column]]]:
        genes = self._genes("var")
        yield "X", self._matrix("X", "{}", genes)
        if self._keys(genes) is None:
            self.notes.append(
                f"Some genes have numbers for names; 0 to {len(genes) - 1} select by position, "
                "not by name."
            )
        for path in self._members("layers"):
            yield path, self._matrix(path, _within(path), self._keys(genes))
        if "raw/var" in self.root:
            yield (
                "raw/X",
                self._matrix("raw/X", _within("raw/X"), self._keys(self._genes("raw/var"))),
            )
        for path in self._members("obsm"):
            yield path, self._matrix(path, _within(path))

    def _keys(self, genes: list[str]) -> list[str] | None:
        """Return the genes, unless one's name would be taken for the position of another."""
        numbers = ((j, int(gene)) for j, gene in enumerate(genes) if gene.isdecimal())
        return None if self.positional and any(j != n < len(genes) for j, n in numbers) else genes

    def _members(self, path: str) -> list[str]:
        return [f"{path}/{key}" for key in sorted(self.root[path])] if path in self.root else []

    def _genes(self, path: str) -> list[str]:
        frame = self.root[path]
        index = self._column(frame, _required_attribute(frame, "_index"), path)
        given = _values(index)
        if index.labels is not None:
            given = [index.labels[code] for code in given]
        repeated = [name for name, times in Counter(given).items() if times > 1]
        if repeated and path == "var":
            self.notes.append(
                f"Some genes share a name ({quoted(repeated, 3)}); the later ones end in -1, -2, …"
            )
        return unique_names(given)

    def _matrix(self, path: str, form: str, keys: list[str] | None = None) -> list[Column]:
        """List a matrix's columns, or none if it is absent or is no table of rows."""
        if path not in self.root:
            return []
        kind = attribute(node := self.root[path], _KIND)
        origin: Origin
        if kind == "dataframe":
            return self._frame(node, form)
        if kind in ("csr_matrix", "csc_matrix") or "h5sparse_format" in node.attrs:
            origin = stored_sparse(node, self.location)
        elif _is_array(node) and node.shape and len(node.shape) <= 2:
            origin = stored_dense(StoredArray.of(node, self.location))
        else:
            return []
        if keys is not None and len(keys) != origin.width:
            raise InputError(
                f"{path} in {self.location} has {origin.width:,} columns for {len(keys):,} genes; "
                "write it again."
            )
        return [
            Column(form.format(key), origin, j, alias=f"{path}[{j}]")
            for j, key in enumerate(keys or range(origin.width))
        ]

    def _frame(self, frame: Any, form: str) -> list[Column]:
        keys = [str(key) for key in _required_attribute(frame, "column-order")]
        return [self._column(frame, key, form.format(key)) for key in keys]

    def _column(self, frame: Any, key: str, name: str) -> Column:
        node, stored = frame[key], partial(StoredArray.of, location=self.location)
        if _is_array(node):
            column = Column(name, stored_dense(stored(node)))
            if "categories" not in node.attrs:
                return column
            listed = self._column(frame["__categories"], key, name)  # as anndata 0.7 kept them
        elif _required_attribute(node, _KIND) == "categorical":
            column, listed = (self._column(node, part, name) for part in ("codes", "categories"))
        else:
            return Column(name, stored_dense(stored(node["values"]), stored(node["mask"])))
        return replace(column, labels=as_labels(_values(listed), name))


def _within(path: str) -> str:
    """Return the format of the names of a matrix's columns."""
    return path.replace("{", "{{").replace("}", "}}") + "[{}]"


def _required_attribute(node: Any, key: str) -> Any:
    if (value := attribute(node, key)) is None:
        raise KeyError(key)
    return value


def _is_array(node: Any) -> bool:
    return hasattr(node, "dtype")


def _values(column: Column) -> list[Any]:
    values = column.origin.read(0, column.n_rows)[:, 0].tolist()
    return [category(value) if isinstance(value, bytes) else value for value in values]
