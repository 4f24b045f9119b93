"""First partitions of a few rows, from which the starts begin."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.sparse import csc_array

from typoclass.core.block import LABEL, Array, Block, Floats
from typoclass.core.linalg import project
from typoclass.core.time_order import in_time
from typoclass.models import Study

Seeding = Callable[[Block, Study, np.random.Generator], Array]

#: §4.4 leaves the number of neighbours open, so each start draws its own from this range.
NEIGHBOURS = (3, 10)
#: The most rows whose neighbours are looked up.
QUERIES = 2000
#: The most rows in Ward's tree, whose cost grows with their square.
WARD_ROWS = 1000
#: k-means takes so many steps, on a part of the points that has at least so many in all and for
#: each cluster. The others then join the nearest.
LLOYD_STEPS, LLOYD_ROWS, LLOYD_ROWS_PER_CLUSTER = 10, 10_000, 100
#: The distances that are worked out at once, so that they stay in the cache.
CACHED_DISTANCES = 2**15
#: The powers of whitening that seeds by place are found under.
POWERS = (0.0, 0.5, 1.0)
#: The widths of the windows that seed regimes, and the most axes whose products are taken.
WINDOWS, MOST_AXES = (7, 25), 10


def random_partition(block: Block, study: Study, rng: np.random.Generator) -> Array:
    """Deal the rows out evenly, which suits clusters that lie on top of each other."""
    return (rng.permutation(len(block)) % study.n_clusters).astype(LABEL)


def k_means(block: Block, study: Study, rng: np.random.Generator, power: float = 0.0) -> Array:
    """Group the standardised rows by place, after so much whitening."""
    points = _standardised(block, study)
    return lloyd(whitened(points, power) if power else points, study.n_clusters, rng, block.weights)


def with_min_size(labels: Array, k: int, least: int, rng: np.random.Generator) -> Array:
    """Deal some rows out again, if a cluster has too few for a first fit."""
    if np.bincount(labels[labels >= 0], minlength=k).min() < least:
        labels[rng.permutation(len(labels))[: k * least]] = np.arange(k * least) % k
    return labels


def whitened(points: Floats, power: float) -> Floats:
    """Divide each principal component by a power of its deviation: 0 leaves it, and 1 whitens.

    Groups that differ in shape alone show only when size, the first component, is toned down.
    """
    centred = points - points.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(points))
    return np.asarray(
        centred @ axes / np.maximum(variances, 1e-6 * variances[-1] + 1e-300) ** (power / 2)
    )


def ward(points: Floats, k: int, rng: np.random.Generator, weights: Floats) -> Array:
    """Cut Ward's tree of the first points, whatever they weigh; the others join the nearest."""
    from scipy.cluster.hierarchy import fcluster, linkage

    labels = fcluster(linkage(points[:WARD_ROWS], "ward"), k, "maxclust") - 1
    centres = _means(points[:WARD_ROWS], labels, np.empty(0))[0]
    return np.concatenate([labels, _nearest(points[WARD_ROWS:], centres)]).astype(LABEL)


def by_residuals(
    x: Floats, y: Floats, k: int, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Give seeds for k regressions.

    The first cut one regression's residuals by their level, their size and their slope. In the
    others, each row goes to the nearest of k fits of a few rows.
    """
    design = np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300)])
    residuals = whitened(y - design @ np.linalg.lstsq(design, y)[0], 0)[:, -1]
    # The direction of X along which the residuals fan out most.
    fan = np.linalg.eigh((design.T * (residuals**2 - np.mean(residuals**2))) @ design).eigenvectors[
        :, -1
    ]
    for order in (residuals, np.abs(residuals), residuals * np.sign(design @ fan))[:count]:
        yield (np.argsort(np.argsort(order, kind="stable")) * k // len(order)).astype(LABEL)
    few = min(2 * design.shape[1] - 1, len(x))
    for _ in range(count - 3):
        drawn = (rng.choice(len(x), few, replace=False) for _ in range(k))
        errors = [y - design @ np.linalg.lstsq(design[rows], y[rows])[0] for rows in drawn]
        yield np.square(errors).sum(axis=2).argmin(axis=0).astype(LABEL)


def by_windows(
    rows: Block,
    points: Floats,
    regression: tuple[Floats, Floats] | None,
    k: int,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """Give seeds for regimes that last: k-means of the moving means, spreads and relations."""
    from scipy.ndimage import uniform_filter1d

    white = whitened(points, 1)[:, -MOST_AXES:]
    if regression:
        x, y = (whitened(each, 1)[:, -MOST_AXES:] for each in regression)
        white = np.hstack([x, whitened(y - x @ (x.T @ y) / len(x), 1)])
    white, (first, second) = white.clip(-3, 3), np.triu_indices(white.shape[1])
    products = white[:, first] * white[:, second]
    if regression:  # what X does alone is no regime
        white, products = white[:, x.shape[1] :], products[:, second >= x.shape[1]]
    order = in_time(rows)
    for width, figures in product(WINDOWS, (np.hstack([white, products / 2]), products)):
        labels = np.empty(len(rows), LABEL)
        moving = uniform_filter1d(figures[order], width, axis=0)
        labels[order] = best_lloyd(moving, k, rng, np.empty(0))
        yield labels


def best_lloyd(points: Floats, k: int, rng: np.random.Generator, weights: Floats) -> Array:
    """Return the tightest of a few runs of k-means."""

    def explained(labels: Array) -> float:
        means, sizes = _means(points, labels, weights)
        return float(np.vecdot(means, means) @ sizes[sizes > 0])

    return max((lloyd(points, k, rng, weights) for _ in range(3)), key=explained)


def lloyd(points: Floats, k: int, rng: np.random.Generator, weights: Floats) -> Array:
    """k-means: greedy k-means++, then a few of Lloyd's steps. Empty `weights` stand for ones."""
    weights = weights if weights.size else np.ones(len(points))
    stride = max(len(points) // max(LLOYD_ROWS, LLOYD_ROWS_PER_CLUSTER * k), 1)
    if stride > 1:
        some, of_some = points[::stride], weights[::stride]
        return _nearest(points, _means(some, lloyd(some, k, rng, of_some), of_some)[0])
    n, centres = len(points), points[rng.integers(len(points), size=k)]
    # With their squared lengths and a 1, one product gives the points' squared distances.
    columns = np.vstack([points.T, np.ones(n), np.vecdot(points, points)])

    def factors(centres: Floats) -> Floats:
        return np.column_stack([-2 * centres, np.vecdot(centres, centres), np.ones(len(centres))])

    distances = np.maximum(factors(centres[:1]) @ columns, 0.0)[0]
    for i in range(1, k):
        if not (running := np.cumsum(distances * weights))[-1] > 0:
            break
        tried = np.searchsorted(running / running[-1], rng.random(2 + int(np.log(k))), "right")
        outcomes = factors(points[tried]) @ columns
        best = (np.minimum(outcomes, distances, out=outcomes) @ weights).argmin()
        centres[i], distances = points[tried[best]], np.maximum(outcomes[best], 0.0)
    labels = np.full(n, -1, LABEL)
    for _ in range(LLOYD_STEPS):
        before, labels = labels, _nearest(points, centres)
        if np.array_equal(labels, before):
            break
        means, sizes = _means(points, labels, weights)
        centres[np.flatnonzero(sizes)] = means
    return labels


def _nearest(points: Floats, centres: Floats) -> Array:
    towards, lengths = -2 * centres.T, np.vecdot(centres, centres)
    labels, step = np.empty(len(points), LABEL), CACHED_DISTANCES // len(centres) + 1
    for start in range(0, len(points), step):
        labels[start : start + step] = (points[start : start + step] @ towards + lengths).argmin(1)
    return labels


def _means(points: Floats, labels: Array, weights: Floats) -> tuple[Floats, Floats]:
    """Return the means of the clusters that have points, and the weights of all."""
    weights = weights if weights.size else np.ones(len(points))
    sizes = np.asarray(np.bincount(labels, weights), np.float64)
    sums = csc_array((weights, labels, np.arange(len(labels) + 1))) @ points
    return sums[sizes > 0] / sizes[sizes > 0, None], sizes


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


SEEDS: dict[str, Seeding] = {
    "random": random_partition,
    "kmeans": k_means,
    "neighbours": neighbours,
}
