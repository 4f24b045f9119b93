"""Each column on its own, cluster by cluster, and the words for what sets a cluster apart."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.moments import Moments
from typoclass.core.variables import Category, Variables
from typoclass.models import words

#: Worth a mention are a mean so many standard deviations from the rest, or a share as far off in
#: Cohen's h; and a standard deviation that is so many times larger or smaller.
NOTABLE_SHIFT, NOTABLE_RATIO = 0.5, 1.5


class NumericSummary(NamedTuple):
    """A numeric column. Each array is (clusters,), and holds 0 where a cluster has no value."""

    name: str
    weights: Floats
    means: Floats
    deviations: Floats

    @property
    def mean(self) -> float:
        return float(self.weights @ self.means / (self.weights.sum() or 1))

    @property
    def deviation(self) -> float:
        """That of all rows, or 0 if it is mere rounding."""
        squares = self.deviations**2 + (self.means - self.mean) ** 2
        value = float(np.sqrt(self.weights @ squares / (self.weights.sum() or 1)))
        return value * (value > 1e-13 * abs(self.mean))

    @property
    def separation(self) -> float:
        """The share of the variance that lies between the clusters."""
        total = self.weights.sum() * self.deviation**2
        return float(self.weights @ (self.means - self.mean) ** 2 / total) if total else 0.0


class CategoricalSummary(NamedTuple):
    """A categorical column, with the weight (clusters, categories) of each category."""

    name: str
    categories: Sequence[Category]
    weights: Floats

    @property
    def shares(self) -> Floats:
        return words.divide(self.weights, self.weights.sum(axis=1, keepdims=True))

    @property
    def separations(self) -> Floats:
        """For each category, the share of its indicator's variance between the clusters."""
        sizes = self.weights.sum(axis=1)
        overall = self.weights.sum(axis=0) / (sizes.sum() or 1)
        between = sizes @ np.nan_to_num(self.shares - overall) ** 2
        return np.nan_to_num(words.divide(between, sizes.sum() * overall * (1 - overall)))

    @property
    def separation(self) -> float:
        return float(self.separations.max(initial=0))


ColumnSummary: TypeAlias = NumericSummary | CategoricalSummary


def affirmative(answers: Sequence[Category]) -> Category:
    """Return the one of two answers that stands for both: a yes, or else the later."""
    return answers[0] if str(answers[0]).lower() in ("yes", "y", "true", "agree") else answers[1]


def summaries(variables: Variables, clusters: Sequence[Moments]) -> list[ColumnSummary]:
    """Sum up the fitted columns, in the order of the sets."""
    d, weights = len(variables.numeric), np.array([each.weight for each in clusters])
    means, counts = np.array([m.mean for m in clusters]), np.array([m.counts for m in clusters])
    squares = np.array([each.scatter.diagonal() * ~each.constant[:d] for each in clusters])
    numbers = zip(means.T, np.sqrt(np.maximum(squares.T, 0) / weights), strict=True)
    tables = iter(np.split(np.maximum(counts, 0), variables.offsets[1:-1], axis=1))
    return [
        NumericSummary(each.name, weights, *next(numbers))
        if each.categories is None
        else CategoricalSummary(each.name, each.categories, next(tables))
        for members in variables.sets
        for each in members
    ]


def distinguishing_traits(columns: Sequence[ColumnSummary], cluster: int) -> str:
    """Say what a cluster has: "higher “age” (mean 51, against 40 in the other clusters)".

    It is set beside the other clusters' rows together. Means and shares come before spreads.
    If nothing stands out, this is empty.
    """
    clauses = [
        each
        for column in columns
        for each in (
            _of_numbers(column, cluster)
            if isinstance(column, NumericSummary)
            else _of_shares(column, cluster)
        )
    ]
    clauses.sort(key=lambda each: (each.is_spread, -round(each.size, 9)))
    texts = [each.text for each in clauses[: words.SHOWN]]
    return words.joined([f"{text[:-1]} in the other clusters)" for text in texts[:1]] + texts[1:])


class _Clause(NamedTuple):
    size: float
    text: str
    is_spread: bool = False


def _of_numbers(column: NumericSummary, i: int) -> Iterator[_Clause]:
    name, weights, means, deviations = column
    rest, unit = np.where(np.arange(len(weights)) == i, 0, weights), column.deviation
    if not (unit and weights[i] and rest.any()):
        return
    name, elsewhere = words.quoted(name), rest @ means / rest.sum()
    shown, gap, others = (
        words.rounded(means[i], unit),
        (means[i] - elsewhere) / unit,
        means[rest > 0],
    )
    below, above = others[others < means[i]], others[others >= means[i]]
    if abs(gap) >= NOTABLE_SHIFT:
        way, there = "higher" if gap > 0 else "lower", words.rounded(elsewhere, unit)
        yield _Clause(abs(gap), f"{way} {name} (mean {shown}, against {there})")
    elif below.size and above.size and np.abs(others - means[i]).min() >= NOTABLE_SHIFT * unit:
        # The clusters on its two sides cancel in the mean of the rest.
        sides = " and ".join(words.rounded(each, unit) for each in (below.max(), above.min()))
        yield _Clause(NOTABLE_SHIFT, f"intermediate {name} (mean {shown}, between {sides})")
    here, within = deviations[i], np.sqrt(rest @ deviations**2 / rest.sum())
    if (most := max(here, within)) > NOTABLE_RATIO * (least := min(here, within)):
        way = "more" if here > within else "less"
        both = ", against ".join(words.rounded(each, most) for each in (here, within))
        yield _Clause(1 - least / most, f"{way} variable {name} (SD {both})", is_spread=True)


def _of_shares(column: CategoricalSummary, i: int) -> Iterator[_Clause]:
    rest = np.delete(column.weights, i, axis=0).sum(axis=0)
    if not (rest.any() and column.weights[i].any()):
        return
    here, elsewhere = column.shares[i], rest / rest.sum()
    h = 2 * (np.arcsin(np.sqrt(here)) - np.arcsin(np.sqrt(elsewhere)))
    # What a cluster holds says more than what it lacks.
    j = int(h.argmax() if h.max() >= NOTABLE_SHIFT else h.argmin())
    if abs(h[j]) >= NOTABLE_SHIFT:
        category = words.quoted(f"{column.name}={column.categories[j]}")
        both = f"{words.percent(here[j])}, against {words.percent(elsewhere[j])}"
        yield _Clause(abs(h[j]), f"{'more' if h[j] > 0 else 'less'} of {category} ({both})")
