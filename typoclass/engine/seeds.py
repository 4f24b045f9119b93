"""First partitions of a few rows, from which the starts set out."""

from collections.abc import Callable

import numpy as np

from typoclass.block import LABEL, Array, Block, Floats
from typoclass.linear import project
from typoclass.models import Study

Seed = Callable[[Block, Study, np.random.Generator], Array]


def random_partition(block: Block, study: Study, rng: np.random.Generator) -> Array:
    """Deal the rows out evenly, which suits clusters that lie on top of each other."""
    return (rng.permutation(len(block)) % study.n_clusters).astype(LABEL)


def k_means(block: Block, study: Study, rng: np.random.Generator) -> Array:
    """Group the standardised rows by place: greedy k-means++, then a few of Lloyd's steps."""
    points, k = _standardised(block, study), study.n_clusters
    centres = points[rng.integers(len(points), size=k)]
    distances = _squared_distances(points, centres[:1])[:, 0]
    for i in range(1, k):
        if not distances.sum() > 0:
            break
        tried = rng.choice(len(points), 2 + int(np.log(k)), p=distances / distances.sum())
        outcomes = np.minimum(_squared_distances(points, points[tried]), distances[:, None])
        best = outcomes.sum(axis=0).argmin()
        centres[i], distances = points[tried[best]], outcomes[:, best]
    for _ in range(10):
        labels: Array = _squared_distances(points, centres).argmin(axis=1)
        members = labels == np.arange(k)[:, None]
        used = members.any(axis=1)
        centres[used] = members[used] @ points / members[used].sum(axis=1, keepdims=True)
    return labels.astype(LABEL)


def _standardised(block: Block, study: Study) -> Floats:
    pooled = study.pooled
    deviations = np.sqrt(pooled.products().diagonal() / pooled.weight)
    deviations[len(pooled.mean) :] = 1.0  # a rare category is not thereby far away
    scale = np.diag(1 / np.where(deviations > 0, deviations, 1.0))
    return project(block, study.variables, scale, pooled.centre)


def _squared_distances(points: Floats, centres: Floats) -> Floats:
    lengths = np.einsum("ij,ij->i", points, points)[:, None] + (centres**2).sum(axis=1)
    return np.asarray(np.maximum(lengths - 2 * points @ centres.T, 0.0))


SEEDS: dict[str, Seed] = {"random": random_partition, "kmeans": k_means}
