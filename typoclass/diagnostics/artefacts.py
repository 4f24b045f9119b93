"""Clusters that come from how the data was recorded, and not from what it records."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.core.variables import Variables
from typoclass.diagnostics.marginals import FEW_VALUES
from typoclass.mixture.scales import modes_apart
from typoclass.models.words import joined

#: A trait defines a cluster if this share of its rows has it, and at most this share of the rest.
MIN_SHARE_WITHIN, MAX_SHARE_ELSEWHERE = 0.97, 1 / 3
#: The fewest rows in which a trait is more than chance.
MIN_ROWS = 5
#: A cluster is one of outliers if it has this share of them all, and they are this share of it.
OF_OUTLIERS, OF_CLUSTER = 0.3, 0.1
#: More than this share of all rows is not a few.
MAX_OUTLIER_SHARE = 0.03
NAMES_SHOWN = 4


class Artefact(NamedTuple):
    """A cluster and its cause. One that is `exact` in several columns would pass any test."""

    cluster: int
    cause: str
    exact: bool = False


def artefacts(
    variables: Variables, block: Block, labels: Array, is_outlier: Array, items: Array
) -> list[Artefact]:
    """Find the clusters that have a plain cause. `is_outlier` marks the outliers.

    No cluster gains by agreeing on `items`, which are these columns, the numeric ones first.
    """
    if len(items):
        kept = np.delete(np.arange(len(variables.numeric)), items[items < len(variables.numeric)])
        variables = Variables((tuple(variables.numeric[j] for j in kept),))
        block = Block.of(block.values[:, kept])
    members = {int(i): labels == i for i in np.unique(labels)}
    explained, named = [], dict[tuple[str, bool, tuple[int, ...]], list[int]]()
    for i, in_cluster in members.items() if len(members) > 1 else ():
        count = np.count_nonzero(is_outlier & in_cluster)
        if (
            MAX_OUTLIER_SHARE * len(in_cluster)
            >= count
            > max(
                OF_OUTLIERS * is_outlier.sum(),
                OF_CLUSTER * in_cluster.sum(),
                is_outlier.mean() * 3 * in_cluster.sum(),
            )
        ):
            rows = f"{count:,} of its {in_cluster.sum():,} sampled rows lie far from all others"
            explained.append(
                Artefact(i, f"Cluster {i} is held together by a few outliers: {rows}.")
            )
        elif in_cluster.sum() >= MIN_ROWS:
            for trait in islice(_traits(variables, block, in_cluster, members), 1):
                named.setdefault(trait, []).append(i)
    # A trait that other clusters have too does not define these.
    defining = {
        trait: in_cluster for trait, in_cluster in named.items() if trait[2] == tuple(in_cluster)
    }
    if len(defining) > max(len(members) / 2, 1):  # then each kind has its own, as diagnoses do
        return explained
    for (trait_in_words, exact, _), numbers in defining.items():
        who = (
            f"Clusters {_listed([*map(str, numbers)])} are"
            if numbers[1:]
            else f"Cluster {numbers[0]} is"
        )
        explained += [
            Artefact(i, f"{who} just the rows in which {trait_in_words}.", exact) for i in numbers
        ]
    return explained


def _traits(
    variables: Variables, block: Block, members: Array, clusters: dict[int, Array]
) -> Iterator[tuple[str, bool, tuple[int, ...]]]:
    """Give what a cluster has and most rows lack, the strongest first, with all that have it."""

    def holders(trait: Any, known: Any) -> tuple[int, ...]:
        def holds(rows: Array) -> bool:
            return bool(trait[rows].sum() >= max(MIN_SHARE_WITHIN * known[rows].sum(), MIN_ROWS))

        having = {i: rows for i, rows in clusters.items() if holds(rows)}
        rest = known & ~np.any([members, *having.values()], axis=0)
        return (
            (*having,)
            if holds(members) and rest.any() and trait[rest].mean() <= MAX_SHARE_ELSEWHERE
            else ()
        )

    values, names = block.values, [repr(variable.name) for variable in variables.numeric]
    known: Array = np.isfinite(values)
    inside = values[members]
    middles = np.sort(inside, axis=0)[
        known[members].sum(axis=0) // 2 * known[members].any(axis=0), range(len(names))
    ]
    at_middle: Array = values == middles
    fixed = np.flatnonzero(
        at_middle[members].sum(axis=0) >= MIN_SHARE_WITHIN * known[members].sum(axis=0).clip(1)
    )
    fixed = fixed[at_middle[:, fixed].sum(axis=0) < MIN_SHARE_WITHIN * known[:, fixed].sum(axis=0)]
    fixed = fixed[
        np.array([not _stands_apart(values[known[:, j], j], middles[j]) for j in fixed], bool)
    ]
    # On a scale of a few steps, a kind may well lack some symptoms. An unfilled form lacks most.
    are_scales = all(len(np.unique(values[known[:, j], j])) <= FEW_VALUES for j in fixed)
    if are_scales and 1 < len(fixed) <= len(names) / 2:
        fixed = fixed[:0]
    if len(fixed) and (
        who := holders(at_middle[:, fixed].all(axis=1), known[:, fixed].all(axis=1))
    ):
        if len(fixed) > 1 and len(set(middles[fixed])) == 1:
            yield f"{_listed([names[j] for j in fixed])} are all {middles[fixed[0]]:zg}", True, who
        yield _listed([f"{names[j]} is {middles[j]:zg}" for j in fixed]), False, who

    for j, name in enumerate(names):  # a few rows rule out nearly every pair
        differing = (
            (inside[:40, j, None] != inside[:40])
            & known[members][:40]
            & known[members][:40, j, None]
        )
        for other in np.flatnonzero(differing.sum(axis=0)[:j] <= 4):
            trait = values[:, j] == values[:, other], known[:, j] & known[:, other]
            # Two columns that are mostly at one value are equal by no fault.
            if at_middle[members, j].mean() < 0.5 and (who := holders(*trait)):
                yield f"{names[other]} equals {name}", True, who

    for variable, codes in zip(variables.categorical, block.codes.T, strict=True):
        code = int(np.bincount(codes[members & (codes >= 0)], minlength=1).argmax())
        if variable.categories and (who := holders(codes == code, codes >= 0)):
            yield f"{variable.name!r} is {variable.categories[code]!r}", False, who


def _stands_apart(column: Array, value: float) -> bool:
    """Say whether a heap is a mode of its own, like that of a machine which is off."""
    values, counts = np.unique(column, return_counts=True)
    widths = modes_apart(values.astype(np.float64), counts / counts.sum(), counts)
    return len(values) > FEW_VALUES and bool(widths[values == value].any())


def _listed(words: list[str]) -> str:
    if len(words) > NAMES_SHOWN:
        words = [*words[: NAMES_SHOWN - 1], f"{len(words) - NAMES_SHOWN + 1} more"]
    return joined(words)
