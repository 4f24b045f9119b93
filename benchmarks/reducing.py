"""Is `reduce` exact, and does it find groups as well as other tools, and as fast?

exact: the randomised route, against an SVD that is followed by a plain fit.
xeofs: one cluster, against the CCA of the package xeofs, which must be installed.
digits: scikit-learn's digits, from ten seeds.
fashion: Fashion-MNIST (Xiao, Rasul and Vollgraf), from Debian's dataset-fashion-mnist, against
scikit-learn's PCA and GaussianMixture. Exits with status 1 if a target is missed.
"""

import gzip
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from time import perf_counter, process_time
from typing import Any

import click
import numpy as np
from measuring import VERDICTS, print_head, print_row
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from typoclass import TypologicalCCA, TypologicalPCA

FASHION = Path("/usr/share/datasets/fashion-mnist")
#: A case, what was measured, and whether that meets its target.
Row = tuple[str, str, bool | None]


def two_sets(n: int, p: int, rank: int = 10) -> tuple[Any, Any, Any]:
    """Return two sets of p columns: factors of falling size, in two regimes, and unit noise."""
    rng, regimes = np.random.default_rng(0), np.arange(n) % 3 // 2
    u = rng.normal(size=(n, rank)) + 2 * regimes[:, None]
    v = u * np.where(regimes, -0.8, 0.8)[:, None] + 0.6 * rng.normal(size=(n, rank))
    patterns = rng.normal(size=(2, rank, p)) * np.geomspace(1, 0.2, rank)[:, None]
    x, y = (f @ own + rng.normal(size=(n, p)) for f, own in zip((u, v), patterns, strict=True))
    return x, y, regimes


def exact() -> Iterator[Row]:
    for n, p in ((2400, 1600), (1600, 2400)):
        x, y, regimes = two_sets(n, p)
        scores = [PCA(10, svd_solver="full").fit_transform(each) for each in (x, y)]
        ours = TypologicalCCA(2, 5, criterion="likelihood", init=regimes, reduce=10).fit(x, y)
        plain = TypologicalCCA(2, 5, criterion="likelihood", init=regimes).fit(*scores)
        gap = np.abs(ours.eigenvalues_ - plain.eigenvalues_).max()
        yield f"Exact PCA, {n:,} × {p:,}, twice", f"eigenvalues within {gap:.0e}", gap < 1e-4


def xeofs() -> Iterator[Row]:
    import xarray as xr
    from xeofs.cross import CCA

    x, y, _ = two_sets(300, 2400)
    grid = {"lat": np.linspace(-70, 70, 40), "lon": np.arange(60.0)}
    land = np.random.default_rng(1).random((40, 60)) < 1 / 3
    fields = [
        xr.DataArray(
            np.where(land, np.nan, each.reshape(-1, 40, 60)),
            {"time": np.arange(300), **grid},
            ("time", *grid),
        )
        for each in (x, y)
    ]
    for name, standardize, weights in (("", False, None), (", standardised", True, "latitude")):
        options = {"standardize": standardize, "use_coslat": bool(weights), "random_state": 0}
        peer = CCA(n_modes=5, n_pca_modes=10, **options).fit(*fields, dim="time")
        ours = TypologicalCCA(
            1, 5, reduce=10, standardize=standardize, column_weights=weights, row_dims="time"
        ).fit(*fields)
        # Its own `cross_correlation_coefficients` are these times n / (n − 1).
        theirs = xr.corr(*peer.scores(), dim="time").to_numpy()
        gap = np.abs(ours.clusters_[0].correlations.to_numpy() - theirs).max()
        case = f"xeofs, masked fields{name}{', by latitude' * bool(weights)}"
        yield case, f"correlations within {gap:.0e}", gap < 1e-4


def digits() -> Iterator[Row]:
    x, truth = load_digits(return_X_y=True)
    fits = (TypologicalPCA(10, reduce=20, random_state=seed).fit(x) for seed in range(10))
    low, middle, high = np.quantile(
        [adjusted_rand_score(truth, f.labels_) for f in fits], [0, 0.5, 1]
    )
    yield "Digits, 20 components", f"ARI {middle:.3f} ({low:.3f} to {high:.3f})", low >= 0.72


def fashion() -> Iterator[Row]:
    def read(kind: str, offset: int) -> Any:
        files = (FASHION / f"{part}-{kind}-ubyte.gz" for part in ("train", "t10k"))
        return np.hstack([np.frombuffer(gzip.open(f).read(), np.uint8)[offset:] for f in files])

    x, truth = read("images-idx3", 16).reshape(-1, 784), read("labels-idx1", 8)

    def measured(fit: Callable[[], Any]) -> tuple[float, float, str]:
        wall, cpu = perf_counter(), process_time()
        score = adjusted_rand_score(truth, fit())
        wall, cpu = perf_counter() - wall, process_time() - cpu
        return score, wall, f"ARI {score:.3f} in {wall:.1f} s ({cpu:.1f} s of CPU)"

    TypologicalPCA(2, reduce=5).fit(x[:500])  # loads the compiled kernels
    score, seconds, said = measured(lambda: TypologicalPCA(10, reduce=50).fit(x).labels_)
    pca, mixture = PCA(50, random_state=0), GaussianMixture(10, random_state=0)
    to_match, to_beat, theirs = measured(lambda: mixture.fit_predict(pca.fit_transform(x)))
    yield "Fashion-MNIST, 50 components", said, score >= to_match and seconds <= to_beat / 3
    yield "The same by scikit-learn", theirs, None


CASES = {case.__name__: case for case in (exact, xeofs, digits, fashion)}


@click.command(help=__doc__)
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
def main(cases: tuple[str, ...]) -> None:
    warnings.simplefilter("ignore")
    print_head("Case", "Measured", "Target")
    verdicts = []
    for name in cases or CASES:
        for case, figure, met in CASES[name]():
            verdicts.append(None if met is None else bool(met))
            print_row([case, figure, VERDICTS[verdicts[-1]]])
    sys.exit(int(False in verdicts))


if __name__ == "__main__":
    main()
