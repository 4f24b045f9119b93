"""The estimator for any model, a user's own included."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from typoclass.errors import InputError
from typoclass.estimators.base import Typological
from typoclass.models import Model
from typoclass.models.registry import make_model
from typoclass.results.result import Result


@dataclass(eq=False, repr=False)
class TypologicalAnalysis(Typological):
    """A typological analysis of two sets with a model of your choice.

    Parameters
    ----------
    model : typoclass.models.Model or str, default "cca"
        A model, or the name of an installed one. The other parameters are `Typological`'s.
    """

    _: KW_ONLY
    model: Model | str = "cca"

    def predict(self, X: Any) -> Any:
        """Return the expected features of the second set, given X alone."""
        return self._expectations(self._new_rows(X))

    def _model(self) -> Model:
        if isinstance(self.model, str):
            return make_model(self.model, {})
        if not isinstance(self.model, Model):
            raise InputError(f"`model` must be a Model instance or a name, not {self.model!r}.")
        return self.model

    @classmethod
    def _model_parameters(cls, result: Result) -> dict[str, Any]:
        return {"model": result.model}
