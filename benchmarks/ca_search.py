"""How often the search for a table's best split finds the optimum, and how long it takes.

python benchmarks/ca_search.py
"""

import time
import warnings
from itertools import product

import numpy as np

from typoclass import TypoclassWarning, TypologicalCA

N_TABLES = 40
CASES = [
    ((4, 4), 2, {}),
    ((3, 3), 3, {}),
    ((4, 4), 2, {"min_cluster_size": 0.4}),
    ((3, 4), 2, {"n_components": 1, "min_cluster_size": 0.3}),
    ((4, 4), 2, {"goal": "independence"}),
    ((4, 4), 2, {"goal": "independence", "min_cluster_size": 0.4}),
    ((4, 4), 2, {"search": "factors"}),
    ((4, 4), 2, {"search": "factors", "goal": "independence"}),
]


def optimum(counts: np.ndarray, fit: TypologicalCA) -> float:
    """Return the least objective over every split that meets the floor."""
    k, m = fit.eigenvalues_.shape
    splits = np.array(list(product([0], *[range(k)] * (counts.size - 1))))
    tables = (splits[:, None] == np.arange(k)[:, None]).reshape(-1, k, *counts.shape) * counts
    floor = (fit.min_cluster_size or 0.02) * counts.sum()
    tables = tables[(tables.sum(axis=(2, 3)) >= floor).all(axis=1)]
    margins = tables.sum(axis=2, keepdims=True) * tables.sum(axis=3, keepdims=True)
    scaled = tables / np.sqrt(np.maximum(margins, 1))
    if m == min(counts.shape) - 1:
        sums = (scaled**2).sum(axis=(1, 2, 3)) - k
    else:
        sums = (np.linalg.svd(scaled, compute_uv=False)[..., 1 : m + 1] ** 2).sum(axis=(1, 2))
    return float(sums.min() if fit.goal == "independence" else k * m - sums.max())


def main() -> None:
    warnings.simplefilter("ignore", TypoclassWarning)
    for shape, k, options in CASES:
        rng, gaps = np.random.default_rng(0), []
        for _ in range(N_TABLES):
            counts = rng.integers(1, 50, shape)
            fit = TypologicalCA(k, **options).fit_table(counts)
            gaps.append(fit.objective_ - optimum(counts, fit))
        hits = sum(gap < 1e-9 for gap in gaps)
        print(f"{shape}, k = {k}, {options}: {hits} of {N_TABLES}, worst gap {max(gaps):.3f}")

    rng = np.random.default_rng(0)
    counts = rng.poisson(20 * rng.lognormal(size=(100, 100)))
    for options in ({}, {"n_components": 2}, {"goal": "independence"}, {"search": "factors"}):
        began = time.perf_counter()
        fit = TypologicalCA(3, **options).fit_table(counts)
        seconds = time.perf_counter() - began
        print(f"(100, 100), k = 3, {options}: {seconds:.1f} s, objective {fit.objective_:.3f}")


if __name__ == "__main__":
    main()
