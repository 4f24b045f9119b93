"""The options of correspondence analysis, and one cluster's table in the analyst's words."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array, Block, Floats
from typoclass.core.linalg import orientation
from typoclass.core.moments import Moments
from typoclass.core.variables import Variables
from typoclass.errors import InputError
from typoclass.models import words
from typoclass.models.base import LocalFit, Ratios, Study
from typoclass.models.ca.inertia import (
    NO_AXIS,
    CorrespondenceAxes,
    FilledCells,
    principal_axes,
    reciprocal,
    residuals,
)
from typoclass.models.ca.search import best_split, improve
from typoclass.models.cell_model import CellModel, SplitRequest, counts_of

if TYPE_CHECKING:
    import pandas as pd

ROWS, COLUMNS = 0, 1
SIDES = ("row", "column")
TO_CONNECT = "; try `goal='independence'`, or a single cluster"
TO_WIDEN = "; raise `min_cluster_size`, or try fewer clusters"
CHOICES = {"goal": ("association", "independence"), "search": ("transfers", "factors")}


@dataclass(frozen=True)
class CA(CellModel):
    """Split a contingency table into k tables, each with its correspondence analysis.

    Parameters
    ----------
    goal : "association" maximises ΣΦ² (§3.3), and "independence" minimises it (§3.5)
    search : "transfers" judges a cell's move exactly (§3.6), "factors" by fixed factors (§3.4)
    """

    name: ClassVar[str] = "ca"

    goal: str = "association"
    search: str = "transfers"

    def __post_init__(self) -> None:
        for option, choices in CHOICES.items():
            if (value := getattr(self, option)) not in choices:
                raise InputError(
                    f"`{option}` must be {' or '.join(map(repr, choices))}, not {value!r}."
                )

    def fit(self, moments: Moments, study: Study) -> "CorrespondenceFit":
        return CorrespondenceFit(self, moments, study, self.goal == "independence")

    def default_components(self, variables: Variables) -> int:
        return self.max_components(variables)

    def relation_in_words(self, fits: Sequence[LocalFit]) -> list[str]:
        """Name each cluster's cell that adds most to χ²."""
        sentences = []
        for i, fit in enumerate(fits[: words.MAX_CLUSTERS_SHOWN]):
            others = [each.moments for each in fits if each is not fit]
            start = f"In cluster {i}, the" if others else "The"
            first = fit.traits(others)[1][:1]
            sentences += [f"{start} cell that stands out most is {cell}" for cell in first]
        return sentences

    def split(
        self, counts: Floats, request: SplitRequest, start: Array | None = None
    ) -> Array | None:
        cells = FilledCells.of(counts, request, -1.0 if self.goal == "independence" else 1.0)
        exact, filled = self.search == "transfers", counts > 0
        if start is None:
            labels = best_split(cells, request, exact)
        else:
            labels = improve(cells, start[filled].astype(np.intp), exact)
        if labels is None:
            return None
        table = np.full(counts.shape, EXCLUDED, LABEL)
        table[filled] = labels
        return table


@dataclass(frozen=True, eq=False, repr=False)
class CorrespondenceFit(LocalFit):
    """The correspondence analysis of one cluster's table.

    The counts and masses list every category. The tables by axis leave out those that this
    cluster lacks.

    Attributes
    ----------
    counts : the cluster's table; the clusters' tables add up to the whole
    chi_square : χ², its degrees of freedom, Φ² = χ²/n, n, and the number of disconnected parts.
        χ² is a test statistic only with one cluster
    inertias : each axis's principal inertia, and its share of Φ²
    row_masses, column_masses : the margins, as shares
    row_coordinates, column_coordinates : principal coordinates
    row_contributions, column_contributions : each category's share of an axis's inertia
    row_cos2, column_cos2 : each axis's share of a category's inertia
    """

    table_names = (
        "counts",
        "chi_square",
        "inertias",
        "row_masses",
        "row_coordinates",
        "row_contributions",
        "row_cos2",
        "column_masses",
        "column_coordinates",
        "column_contributions",
        "column_cos2",
    )
    inference_tables = ("chi_square",)

    seeks_independence: bool = False

    @property
    def centered(self) -> bool:
        # Centring is the same as dropping the trivial factor of the non-centred analysis.
        return True

    @property
    def eigenvalues(self) -> Floats:
        return self._axes.correlations**2

    @cached_property
    def factors(self) -> tuple[Floats, Floats]:
        """The standard coordinates."""
        signs = orientation(self.loadings_of(ROWS, self._axes.rows))
        return self._axes.rows * signs, self._axes.columns * signs

    @property
    def n_parameters(self) -> int:
        p, q = (int(np.count_nonzero(masses)) - 1 for masses in self._masses)
        m = min(self.study.n_components, p, q)
        return p + q + m * (p + q - m)

    def ratio_terms(self) -> Ratios:
        """R = Σ(1 − λ), from e = ξ − √λ b′y (§3.2); or Σλ, from the part of ξ that e leaves."""
        a, b, root = self._axes
        signals = np.concatenate([a, 0 * b]).T[:, None]
        explained = np.concatenate([0 * a, b * root]).T[:, None]
        if self.seeks_independence:
            return Ratios(explained, signals)
        return Ratios(signals - explained, signals, float((root == 0).sum()))

    def first_set_cost(self, block: Block) -> Floats:
        masses = np.maximum(self._masses[ROWS], np.finfo(float).tiny)
        return np.asarray(-2 * np.log(masses)[block.codes[:, 0]])

    def predict(self, block: Block) -> Floats:
        """The row's profile: the share of each column in it."""
        profiles = self._table * reciprocal(self._table.sum(axis=1, keepdims=True))
        return np.asarray(profiles[block.codes[:, 0]])

    def headline(self) -> tuple[str, Floats]:
        return "principal inertias", self.eigenvalues

    def plots(self) -> list[str]:
        return ["eigenvalues", "cell_clusters", "loadings", "correspondence_map"]

    def traits(self, others: Sequence[Moments]) -> tuple[str, list[str]]:
        """Name the cells that add most to χ², each beside the same cell of the whole table."""
        table, whole = self._table, counts_of(self.study.pooled, self.study.variables)
        expected, overall = (
            np.outer(t.sum(axis=1), t.sum(axis=0)) / t.sum() for t in (table, whole)
        )
        here, elsewhere = words.divide(table, expected), words.divide(whole, overall)
        shares = (here - 1) ** 2 * expected / table.sum()
        if others:
            shares *= table > 0
        rows, columns = (variable.categories or () for variable in self.study.variables.categorical)
        sentences = [
            f"{words.quoted(rows[i])} with {words.quoted(columns[j])}: {here[i, j]:.2f} times the "
            "expected count"
            + (f", against {elsewhere[i, j]:.2f} in the whole table." if others else ".")
            for i, j in words.largest(shares)
        ]
        guide = "The cells that add most to χ², as multiples of what independence would give."
        return guide, sentences

    def notes(self) -> list[str]:
        notes = []
        whole = counts_of(self.study.pooled, self.study.variables)
        empty = [self._name(side, whole.sum(axis=1 - side) == 0) for side in (ROWS, COLUMNS)]
        # This is true of every cluster, so it is said by the one that has the heaviest cell.
        if any(empty) and self._table.flat[whole.argmax()]:
            others = " (nor has any other cluster)" if self.study.n_clusters > 1 else ""
            notes.append(f"has no counts in {' or '.join(filter(None, empty))}{others}")
        split = self.study.n_clusters > 1
        if (parts := self._n_parts) > 1:
            which = "its first inertia is" if parts == 2 else f"its first {parts - 1} inertias are"
            remedy = TO_CONNECT if split and not self.seeks_independence else ""
            notes.append(
                f"falls into {parts} disconnected parts, which share no row or column, so "
                f"{which} 1 whatever the counts{remedy}"
            )
        for side, masses in enumerate(self._masses):
            if np.count_nonzero(masses) == 1:
                only = self._name(side, masses > 0)
                remedy = TO_WIDEN if split else ""
                notes.append(f"has only {only}, so Φ² is 0 by necessity{remedy}")
                break
        if shared := np.count_nonzero((self._table > 0) & (self._table < whole * (1 - 1e-9))):
            notes.append(f"shares {shared:,} of its cells with other clusters, as `init` has it")
        return notes

    @property
    def counts(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self._table, self._index(ROWS), self._index(COLUMNS), copy=True)

    @property
    def chi_square(self) -> "pd.Series[float]":
        import pandas as pd

        phi2, n = self._cell_inertias.sum(), self.moments.weight
        df = np.prod([np.count_nonzero(masses) - 1 for masses in self._masses])
        figures = {"chi2": n * phi2, "df": df, "phi2": phi2, "n": n, "parts": self._n_parts}
        return pd.Series(figures, dtype=float, name="value")

    @property
    def inertias(self) -> "pd.DataFrame":
        shares = self.eigenvalues * reciprocal(self._cell_inertias.sum())
        return self.by_axis(np.array([self.eigenvalues, shares]), ["inertia", "share"]).T

    @property
    def row_masses(self) -> "pd.Series[float]":
        return self._margin(ROWS)

    @property
    def column_masses(self) -> "pd.Series[float]":
        return self._margin(COLUMNS)

    @property
    def row_coordinates(self) -> "pd.DataFrame":
        return self._by_category(ROWS, self._coordinates(ROWS))

    @property
    def column_coordinates(self) -> "pd.DataFrame":
        return self._by_category(COLUMNS, self._coordinates(COLUMNS))

    @property
    def row_contributions(self) -> "pd.DataFrame":
        return self._contributions(ROWS)

    @property
    def column_contributions(self) -> "pd.DataFrame":
        return self._contributions(COLUMNS)

    @property
    def row_cos2(self) -> "pd.DataFrame":
        return self._cos2(ROWS)

    @property
    def column_cos2(self) -> "pd.DataFrame":
        return self._cos2(COLUMNS)

    @property
    def _table(self) -> Floats:
        return counts_of(self.moments, self.study.variables)

    @property
    def _cell_inertias(self) -> Floats:
        return residuals(self._table) ** 2

    @cached_property
    def _axes(self) -> CorrespondenceAxes:
        return principal_axes(self._table, self.study.n_components)

    @cached_property
    def _masses(self) -> tuple[Floats, Floats]:
        shares = self._table / self._table.sum()
        return shares.sum(axis=1), shares.sum(axis=0)

    @cached_property
    def _n_parts(self) -> int:
        from scipy.sparse.csgraph import connected_components

        present = np.flatnonzero(np.concatenate(self._masses))
        return int(connected_components(self.moments.pairs[present[:, None], present] > 0)[0])

    def _coordinates(self, side: int) -> Floats:
        return self.factors[side] * self._axes.correlations

    def _contributions(self, side: int) -> "pd.DataFrame":
        return self._by_category(side, self._masses[side][:, None] * self.factors[side] ** 2)

    def _cos2(self, side: int) -> "pd.DataFrame":
        # A category at the centre has no direction; its cos² are given as 0.
        inertias = self._cell_inertias.sum(axis=1 - side)
        scale = self._masses[side] * reciprocal(inertias * (inertias > NO_AXIS**2))
        return self._by_category(side, self._coordinates(side) ** 2 * scale[:, None])

    def _margin(self, side: int) -> "pd.Series[float]":
        import pandas as pd

        return pd.Series(self._masses[side], self._index(side), name="mass", copy=True)

    def _by_category(self, side: int, values: Floats) -> "pd.DataFrame":
        return self.by_axis(values, self._index(side))[self._masses[side] > 0]

    def _index(self, side: int) -> "pd.Index":
        import pandas as pd

        (variable,) = self.study.variables.sets[side]
        return pd.Index(variable.categories, name=variable.name)

    def _name(self, side: int, chosen: Array) -> str:
        """Return "row 'a'" or "columns 'b', 'c'", or nothing if none is chosen."""
        categories = self.study.variables.sets[side][0].categories or ()
        names = [categories[i] for i in np.flatnonzero(chosen)]
        return (
            f"{SIDES[side]}{'s' if len(names) > 1 else ''} {words.listed(map(repr, names))}"
            if names
            else ""
        )
