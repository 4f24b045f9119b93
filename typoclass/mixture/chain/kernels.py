"""The recursions of a hidden Markov chain.

Tables are (k, rows). `odds` are the rows' densities, each row's in any unit. Row t is reached from
the one before by the transitions `matrices[kinds[t]]`.
"""

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.compiled import if_less, kernel, log, read, splat, total
from typoclass.core.tiles import LANES

#: The chain has forgotten where it began once that changes no probability by this share of itself.
FORGOTTEN = 1e-12
#: A pair of labels with less than this probability adds nothing to the information.
NEGLIGIBLE = 1e-10


@kernel
def forward(
    odds: Floats, kinds: Array, matrices: Floats, before: Floats, filtered: Floats, scales: Floats
) -> None:
    """Give each row's probabilities, and its density, given the rows so far."""
    k, n = odds.shape
    last, new = before.copy(), np.empty(k)
    for t in range(n):
        m, scale = kinds[t], 0.0
        for j in range(k):
            chance = 0.0
            for i in range(k):
                chance += last[i] * matrices[m, i, j]
            new[j] = chance * odds[j, t]
            scale += new[j]
        scales[t], inverse = scale, 1 / scale
        for j in range(k):
            filtered[j, t] = last[j] = new[j] * inverse


@kernel
def backward(
    odds: Floats,
    kinds: Array,
    matrices: Floats,
    before: Floats,
    filtered: Floats,
    scales: Floats,
    after: Floats,
    weights: Floats,
    smoothed: Floats,
    slopes: Floats,
) -> Floats:
    """Give the probabilities given all rows, and the log-likelihood's slopes in the matrices.

    `after` is the likelihood of the later rows, by the last row's label. That of these rows too, by
    the label of the row before, is returned.
    """
    k, n = odds.shape
    later, ahead = after / (after * filtered[:, n - 1]).sum(), np.empty(k)
    for t in range(n - 1, -1, -1):
        m, inverse = kinds[t], 1 / scales[t]
        for j in range(k):
            smoothed[j, t] = filtered[j, t] * later[j]
            ahead[j] = later[j] * (odds[j, t] * inverse)
        for i in range(k):
            chance, earlier = 0.0, weights[t] * (filtered[i, t - 1] if t else before[i])
            for j in range(k):
                chance += matrices[m, i, j] * ahead[j]
                slopes[m, i, j] += earlier * ahead[j]
            later[i] = chance
    return np.asarray(later)


@kernel
def transfer(odds: Floats, kinds: Array, matrices: Floats) -> tuple[Floats, bool]:
    """Return the rows' density (k, k), in any unit, by the label before them and that of the last.

    It stops, and says so, at the row by which the chain has forgotten the first.
    """
    k, n = odds.shape
    product, row = np.eye(k), np.empty(k)
    for t in range(n):
        m = kinds[t]
        for start in range(k):
            for j in range(k):
                chance = 0.0
                for i in range(k):
                    chance += product[start, i] * matrices[m, i, j]
                row[j] = chance * odds[j, t]
            for j in range(k):
                product[start, j] = row[j]
        product *= 1 / product.sum()
        if t % 8 == 7 or t == n - 1:
            firsts, lasts, is_apart = product.sum(axis=1), product.sum(axis=0), False
            for i in range(k):
                for j in range(k):
                    gap = abs(product[i, j] - firsts[i] * lasts[j])
                    is_apart |= gap > FORGOTTEN * product[i, j] + 1e-290
            if not is_apart:
                return product, True
    return product, False


@kernel
def entropies(memberships: Floats, weights: Floats) -> tuple[float, float]:
    """Return Σ −2 w log r for each row's largest membership r, and Σ −w r log r for all."""
    least = splat(1e-300)
    ambiguity, entropy = splat(0.0), splat(0.0)
    for start in range(0, len(weights), LANES):
        w, most = read(weights, start), splat(-1000.0)
        for c in range(len(memberships)):
            membership = read(memberships[c], start)
            logs = log(if_less(membership, least, least, membership))
            entropy, most = entropy - w * membership * logs, if_less(most, logs, logs, most)
        ambiguity = ambiguity - w * most
    return 2 * total(ambiguity), total(entropy)


@kernel
def score_variance(
    scores: Floats,
    kinds: Array,
    matrices: Floats,
    filtered: Floats,
    smoothed: Floats,
    weights: Floats,
    step: int,
) -> tuple[Floats, Floats]:
    """Return the variance of the score over the labels, and the transitions (k, k) that it counts.

    `scores` (k, rows, p) are the clusters' own. The last k² parameters are the logits of the
    transitions, which count only between rows that are one `step` apart. The variance is summed
    from what each row's label leaves open of the one before.
    """
    k, n, p = scores.shape
    size = k * p + k * k
    variance, counts = np.zeros((size, size)), np.zeros((k, k))
    sums, moved, gap = np.zeros((k, size)), np.zeros((k, size)), np.empty(size)
    chances, path_scores = np.empty(k), np.empty((k, size))
    for t in range(n + 1):  # what the last row leaves open comes after it
        m = kinds[t] if t < n else -1
        for j in range(k if t < n else 1):
            for i in range(k):
                earlier = filtered[i, t - 1] if t else 1.0
                chances[i] = earlier * matrices[m, i, j] if t < n else smoothed[i, n - 1]
                path_scores[i] = sums[i]
                if m == step:
                    path_scores[i, k * p + i * k : k * p + (i + 1) * k] -= matrices[m, i]
                    path_scores[i, k * p + i * k + j] += 1
            chances /= chances.sum()
            moved[j] = 0.0
            for i in range(k):
                for a in range(size):
                    moved[j, a] += chances[i] * path_scores[i, a]
            for i in range(k):
                pair = chances[i] * (smoothed[j, t] * weights[t] if t < n else weights[n - 1])
                counts[i, j] += pair * (m == step)
                if min(pair, 1 - chances[i]) > NEGLIGIBLE:
                    for a in range(size):
                        gap[a] = path_scores[i, a] - moved[j, a]
                    for a in range(size):
                        scaled = pair * gap[a]
                        for b in range(size):
                            variance[a, b] += scaled * gap[b]
            if t < n:
                moved[j, j * p : (j + 1) * p] += scores[j, t]
        for j in range(k):  # only their differences count
            for a in range(size):
                sums[j, a] = moved[j, a] - moved[0, a]
    return variance, counts
