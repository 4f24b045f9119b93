"""First partitions of a few rows, from which the starts set out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from typoclass.core.block import LABEL, Array, Block, Floats
from typoclass.core.linear import project
from typoclass.models import Study

Seed = Callable[[Block, Study, np.random.Generator], Array]

#: §4.4 leaves the number of neighbours open, so each start draws its own from this range.
NEIGHBOURS = (3, 10)
#: The most rows whose neighbours are looked up.
QUERIES = 2000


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


def neighbours(block: Block, study: Study, rng: np.random.Generator) -> Array:
    """Group the classes that hold each other's nearest neighbours (§4.4).

    The paper's threshold is the one that leaves k connected parts. With fewer than k classes,
    the largest parts are then halved by k-means.
    """
    points = _standardised(block, study)[:, : block.values.shape[1]]
    present, classes = np.unique(block.codes[:, 0], return_inverse=True)
    labels, k = classes.astype(LABEL), study.n_clusters
    if len(present) > k:
        labels = _connected_parts(points, classes, k, rng)[classes].astype(LABEL)
    for new in range(len(present), k):
        members = np.flatnonzero(labels == np.bincount(labels).argmax())
        halves = k_means(block.take(members), replace(study, n_clusters=2), rng)
        labels[members[halves == 1]] = new
    return labels


def _connected_parts(points: Floats, classes: Array, k: int, rng: np.random.Generator) -> Array:
    """Return the part of each class. Raising a threshold on the links is single linkage."""
    from scipy.cluster.hierarchy import cut_tree, linkage
    from scipy.spatial import KDTree
    from scipy.spatial.distance import pdist, squareform

    sizes, asked = np.bincount(classes), rng.permutation(len(points))[:QUERIES]
    count = min(int(rng.integers(*NEIGHBOURS, endpoint=True)) + 1, len(points))  # and itself
    near = KDTree(points).query(points[asked], count)[1]
    links = np.zeros((len(sizes), len(sizes)))
    np.add.at(links, (classes[asked, None], classes[near]), 1)
    strengths = squareform(np.maximum(links, links.T), checks=False)
    # Among equal links, and where there is none, the classes with the nearer means join first.
    gaps = pdist(np.column_stack([np.bincount(classes, x) / sizes for x in points.T]))
    tree = linkage(strengths.max() - strengths + gaps / (1 + gaps.max()), "single")
    return np.asarray(cut_tree(tree, k)[:, 0])


def _standardised(block: Block, study: Study) -> Floats:
    pooled = study.pooled
    deviations = np.sqrt(pooled.products().diagonal() / pooled.weight)
    deviations[len(pooled.mean) :] = 1.0  # a rare category is not thereby far away
    scale = np.diag(1 / np.where(deviations > 0, deviations, 1.0))
    return project(block, study.variables, scale, pooled.centre)


def _squared_distances(points: Floats, centres: Floats) -> Floats:
    lengths = np.einsum("ij,ij->i", points, points)[:, None] + (centres**2).sum(axis=1)
    return np.asarray(np.maximum(lengths - 2 * points @ centres.T, 0.0))


SEEDS: dict[str, Seed] = {"random": random_partition, "kmeans": k_means, "neighbours": neighbours}
