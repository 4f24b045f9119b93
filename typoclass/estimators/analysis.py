"""What serves any model, a user's own included: its estimator, `load` and `select`."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from sklearn.utils import Tags

from typoclass.diagnostics import selection
from typoclass.errors import InputError
from typoclass.estimators.arguments import checked_rows, times_of
from typoclass.estimators.base import Typological
from typoclass.estimators.typological_ca import TypologicalCA
from typoclass.estimators.typological_cca import TypologicalCCA
from typoclass.estimators.typological_cva import TypologicalCVA
from typoclass.estimators.typological_gcca import TypologicalGCCA
from typoclass.estimators.typological_lca import TypologicalLCA
from typoclass.estimators.typological_lda import TypologicalLDA
from typoclass.estimators.typological_pca import TypologicalPCA
from typoclass.estimators.typological_regression import TypologicalRegression
from typoclass.estimators.warning import warn
from typoclass.models import Model
from typoclass.models.registry import make_model
from typoclass.results.result import Result
from typoclass.results.store import read_result
from typoclass.results.stored_form import packed_model, unpacked_model
from typoclass.storage.locations import Location

_WITH_OWN_MODEL = (
    TypologicalCCA,
    TypologicalLDA,
    TypologicalCVA,
    TypologicalCA,
    TypologicalGCCA,
    TypologicalPCA,
    TypologicalLCA,
    TypologicalRegression,
)


@dataclass(eq=False, repr=False)
class TypologicalAnalysis(Typological):
    """A typological analysis with a model of your choice.

    Parameters
    ----------
    model : typoclass.models.Model or str, default "cca"
        A model, or the name of an installed one.
    """

    _: KW_ONLY
    model: Model | str = "cca"

    def predict(self, X: Any, *, concomitant: Any = None, **others: Any) -> Any:
        """Return the expected features of the second set, given X alone."""
        return self._expectations(self._new_rows(X, concomitant=concomitant, **others))

    def _model(self) -> Model:
        if isinstance(self.model, str):
            return make_model(self.model, {})
        if not isinstance(self.model, Model):
            raise InputError(f"`model` must be a Model instance or a name, not {self.model!r}.")
        return self.model

    @classmethod
    def _model_parameters(cls, result: Result) -> dict[str, Any]:
        return {"model": result.model}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        with suppress(InputError):  # `fit` says what is wrong with the model
            tags.target_tags.required = self._model().n_sets > 1
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False  # as `predict`
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"model": packed_model(self.model)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"model": unpacked_model(state["model"])})


def load(path: Location, *, model: Model | None = None) -> Typological:
    """Open a result that `save` or the command line wrote. Its `labels_` are a Dask array.

    Parameters
    ----------
    path : path
    model : Model, optional
        The model of the fit, if it is your own and is not installed under an entry point.
    """
    result = read_result(path, model)
    estimators = {kind()._model().name: kind for kind in _WITH_OWN_MODEL} if model is None else {}
    return estimators.get(result.model.name, TypologicalAnalysis)._from_result(result)


def select(
    estimator: Typological,
    X: Any,
    y: Any = None,
    n_clusters: int | Iterable[int] = range(1, 7),
    n_components: int | Iterable[int] | None = None,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    concomitant: Any = None,
    n_rows: int | None = None,
    stability: bool = True,
    **others: Any,
) -> selection.Selection:
    """Compare numbers of clusters, and of axes, on a sample of the rows.

    They are compared by the evidence of the structure check, with BIC and ICL beside it.

    Parameters
    ----------
    estimator : a typological estimator
        Gives the model, the criterion, the seed and the other settings. It is not changed.
    X, y, sample_weight, groups, concomitant, **others : as in `fit`
        Lazy inputs are sampled, never loaded whole.
    n_clusters : int or iterable of int, default 1 to 6
    n_components : int or iterable of int, optional
        By default, the estimator's.
    n_rows : int, optional
        The rows to sample. More show fainter clusters, and take longer.
    stability : bool, default True
        Whether to fit halves of the sample too. It is slow, and takes no part in the choice.

    Returns
    -------
    Selection
        With `best_k`, `best_m`, the figures of all `candidates`, and `words()`.
    """
    job = estimator._job(
        estimator._source(X, y, sample_weight, groups=groups, concomitant=concomitant, **others), {}
    )
    job = replace(job, times=times_of(X, job.source))
    warn(job.source.notes)
    axes = None if n_components is None else _listed(n_components)
    return selection.select(job, _listed(n_clusters), axes, checked_rows(n_rows), stability)


def _listed(numbers: Any) -> list[int]:
    return list(numbers) if isinstance(numbers, Iterable) else [numbers]
