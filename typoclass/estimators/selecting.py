"""Choose the number of clusters for an estimator."""

from collections.abc import Iterable
from typing import Any

from typoclass.diagnostics import selection
from typoclass.estimators.base import Typological


def select(
    estimator: Typological,
    X: Any,
    y: Any = None,
    n_clusters: int | Iterable[int] = range(1, 7),
    n_components: int | Iterable[int] | None = None,
    *,
    sample_weight: Any = None,
) -> selection.Selection:
    """Compare numbers of clusters, and of axes, on a sample of the rows.

    Under "diday" they are compared by the gap to structureless data, and under "likelihood" by BIC.

    Parameters
    ----------
    estimator : a typological estimator
        Gives the model, the criterion, the seed and the other settings. It is not changed.
    X, y, sample_weight : as in `fit`
        Lazy inputs are sampled, never loaded whole.
    n_clusters : int or iterable of int, default 1 to 6
    n_components : int or iterable of int, optional
        By default, the estimator's.

    Returns
    -------
    Selection
        With `best_k`, `best_m`, the figures of all `candidates`, and `words()`.
    """
    job = estimator._job(estimator._source(X, y, sample_weight), {})
    axes = None if n_components is None else _listed(n_components)
    return selection.select(job, _listed(n_clusters), axes)


def _listed(numbers: Any) -> list[int]:
    return list(numbers) if isinstance(numbers, Iterable) else [numbers]
