"""Clusters that come from how the data was recorded, and not from what it records."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.core.variables import Variables
from typoclass.diagnostics.margins import FEW_VALUES
from typoclass.mixture.scales import modes_apart

#: A trait defines a cluster if this share of its rows has it, and at most this share of the rest.
WITHIN, ELSEWHERE = 0.97, 1 / 3
#: The fewest rows in which a trait is more than luck.
FEWEST_ROWS = 5
#: A cluster is one of outliers if it has this share of them all, and they are this share of it.
OF_OUTLIERS, OF_CLUSTER = 0.3, 0.1
#: More than this share of all rows is not a few.
FEW = 0.03
NAMES_SHOWN = 4


class Artefact(NamedTuple):
    """A cluster and its cause. One that is `exact` in several columns would pass any test."""

    cluster: int
    cause: str
    exact: bool = False


def artefacts(
    variables: Variables, block: Block, labels: Array, wild: Array, items: Array
) -> list[Artefact]:
    """Find the clusters that have a plain cause. `wild` marks the outliers.

    No cluster gains by agreeing on `items`, which are these columns, the numeric ones first.
    """
    if len(items):
        kept = np.delete(np.arange(len(variables.numeric)), items[items < len(variables.numeric)])
        variables = Variables((tuple(variables.numeric[j] for j in kept),))
        block = Block.of(block.values[:, kept])
    members = {int(i): labels == i for i in np.unique(labels)}
    found = []
    for i, own in members.items() if len(members) > 1 else ():
        count = np.count_nonzero(wild & own)
        if (
            FEW * len(own)
            >= count
            > max(OF_OUTLIERS * wild.sum(), OF_CLUSTER * own.sum(), wild.mean() * 3 * own.sum())
        ):
            rows = f"{count:,} of its {own.sum():,} sampled rows lie far from all others"
            found.append(Artefact(i, f"Cluster {i} is held together by a few outliers: {rows}."))
        elif own.sum() >= FEWEST_ROWS:
            found += [
                Artefact(i, f"Cluster {i} is just the rows in which {trait}.", exact)
                for trait, exact in _traits(variables, block, own, list(members.values()))
            ][:1]
    return found


def _traits(
    variables: Variables, block: Block, own: Array, clusters: list[Array]
) -> Iterator[tuple[str, bool]]:
    """Give what defines a cluster, the strongest first."""

    def defines(trait: Any, known: Any) -> bool:
        holds = [
            trait[c].sum() >= max(WITHIN * known[c].sum(), FEWEST_ROWS) for c in (own, *clusters)
        ]
        rest = known & ~np.any(
            [c for c, held in zip(clusters, holds[1:], strict=True) if held], axis=0
        )
        return bool(holds[0] and rest.any() and trait[rest].mean() <= ELSEWHERE)

    values, names = block.values, [repr(variable.name) for variable in variables.numeric]
    known: Array = np.isfinite(values)
    inside = values[own]
    middles = np.sort(inside, axis=0)[
        known[own].sum(axis=0) // 2 * known[own].any(axis=0), range(len(names))
    ]
    at_middle: Array = values == middles
    fixed = np.flatnonzero(at_middle[own].sum(axis=0) >= WITHIN * known[own].sum(axis=0).clip(1))
    fixed = fixed[at_middle[:, fixed].sum(axis=0) < WITHIN * known[:, fixed].sum(axis=0)]
    fixed = fixed[
        np.array([not _stands_apart(values[known[:, j], j], middles[j]) for j in fixed], bool)
    ]
    if len(fixed) and defines(at_middle[:, fixed].all(axis=1), known[:, fixed].all(axis=1)):
        if len(fixed) > 1 and len(set(middles[fixed])) == 1:
            yield f"{_listed([names[j] for j in fixed])} are all {middles[fixed[0]]:zg}", True
        yield _listed([f"{names[j]} is {middles[j]:zg}" for j in fixed]), False

    for j, name in enumerate(names):  # a few rows rule out nearly every pair
        differing = (
            (inside[:40, j, None] != inside[:40]) & known[own][:40] & known[own][:40, j, None]
        )
        for other in np.flatnonzero(differing.sum(axis=0)[:j] <= 4):
            if defines(values[:, j] == values[:, other], known[:, j] & known[:, other]):
                yield f"{names[other]} equals {name}", True

    for variable, codes in zip(variables.categorical, block.codes.T, strict=True):
        code = int(np.bincount(codes[own & (codes >= 0)], minlength=1).argmax())
        if variable.categories and defines(codes == code, codes >= 0):
            yield f"{variable.name!r} is {variable.categories[code]!r}", False


def _stands_apart(column: Array, value: float) -> bool:
    """Say whether a heap is a mode of its own, like that of a machine which is off."""
    values, counts = np.unique(column, return_counts=True)
    widths = modes_apart(values.astype(np.float64), counts / counts.sum(), counts)
    return len(values) > FEW_VALUES and bool(widths[values == value].any())


def _listed(words: list[str]) -> str:
    if len(words) > NAMES_SHOWN:
        words = [*words[: NAMES_SHOWN - 1], f"{len(words) - NAMES_SHOWN + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
