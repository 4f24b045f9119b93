"""A model from one function. See docs/guides/extending.md."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, field, make_dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np

from typoclass.core.block import Block, Floats
from typoclass.core.linalg import pad
from typoclass.core.moments import Moments
from typoclass.errors import InputError
from typoclass.models.base import Cluster, Gaussian, LocalFit, Model, Ratios, Study

T = TypeVar("T")
#: A value, or a function of no arguments that works it out if it is asked for.
Lazy: TypeAlias = T | Callable[[], T]


@dataclass(frozen=True)
class Fit:
    """What a model's function returns: the parts of one cluster's analysis.

    The loop refits hundreds of times, so `ratios`, `gaussian`, `tables`, `headline` and `notes`
    may each be a function of no arguments, which is called only when that part is needed.

    Parameters
    ----------
    eigenvalues : (axes,) falling; cut to `n_components`, or filled up with zeros
    factors : for each set that has scores, its weights (features of that set, axes); likewise
    ratios : the terms of Diday's criterion, which the starts use under any criterion
    gaussian : the density, for the likelihood
    n_parameters : for information criteria; by default, the number of means and covariances
    predict : from a block of rows to the second set's expected features
    tables : numeric pandas tables by name, to store and show
    headline, notes, traits, plots : as the methods of `LocalFit`
    """

    eigenvalues: Floats
    factors: Sequence[Floats]
    ratios: Lazy[Ratios]
    _: KW_ONLY
    gaussian: Lazy[Gaussian] | None = None
    n_parameters: int | None = None
    predict: Callable[[Block], Floats] | None = None
    tables: Lazy[Mapping[str, Any]] = dict
    headline: Lazy[tuple[str, Floats]] | None = None
    notes: Lazy[Sequence[str]] = ()
    traits: Callable[[Sequence[Moments]], tuple[str, list[str]]] | None = None
    plots: Sequence[str] | None = None


def model(
    name: str,
    *,
    n_sets: int = 2,
    criteria: Sequence[str] = ("diday",),
    categorical_sets: Sequence[int] = (),
) -> Callable[[Callable[..., Fit]], type[Model]]:
    """Turn a function from a cluster to its `Fit` into a class of `Model`.

    The function's other parameters are the model's options, with JSON values as their defaults.

    Parameters
    ----------
    name : the name in results and on the command line
    n_sets : the number of sets of columns that the model takes
    criteria : add "likelihood" if the fit has a `gaussian`
    categorical_sets : the sets that are always read as categories; (1,) for a column of classes

    Examples
    --------
    >>> @model("axes", n_sets=1)
    ... def Axes(cluster):
    ...     _, values, axes = np.linalg.svd(cluster.covariance)
    ...     beyond = axes[None, cluster.study.n_components :]
    ...     return Fit(values, [axes.T], Ratios(errors=beyond, signals=axes[None]))
    >>> Axes().name
    'axes'
    """
    if not isinstance(name, str):
        raise InputError('A model needs a name; write @model("name") above its function.')

    def decorate(function: Callable[..., Fit]) -> type[Model]:
        members = {
            "name": name,
            "n_sets": n_sets,
            "criteria": tuple(criteria),
            "categorical_sets": tuple(categorical_sets),
            "_function": staticmethod(function),
            "__doc__": function.__doc__,
        }
        options = []
        for each in list(inspect.signature(function).parameters.values())[1:]:
            if each.default is each.empty:
                raise InputError(f"The option {each.name!r} of the model {name!r} needs a default.")
            if each.name in members or hasattr(Model, each.name):
                raise InputError(f"Every model has a member {each.name!r}; rename that option.")
            options.append((each.name, Any, field(default_factory=partial(copy, each.default))))
        kind = make_dataclass(
            function.__name__, options, bases=(FunctionModel,), namespace=members, frozen=True
        )
        # The class takes the function's place in its module, so pickle finds it there.
        kind.__module__, kind.__qualname__ = function.__module__, function.__qualname__
        return kind

    return decorate


@dataclass(frozen=True)
class FunctionModel(Model):
    _function: ClassVar[Callable[..., Fit]]

    def fit(self, moments: Moments, study: Study) -> "FunctionFit":
        return FunctionFit(self, moments, study)


class FunctionFit(LocalFit):
    """The local fit of a model's function. Its tables are attributes too."""

    model: FunctionModel

    @cached_property
    def _fit(self) -> Fit:
        cluster = Cluster(self.model, self.moments, self.study)
        fit: object = type(self.model)._function(cluster, **self.model.options())
        if not isinstance(fit, Fit):
            raise self._fault(f"must return a Fit, not {type(fit).__name__}")
        return fit

    @property
    def eigenvalues(self) -> Floats:
        return pad(np.ravel(self._fit.eigenvalues).astype(np.float64), self.study.n_components)

    @cached_property
    def factors(self) -> tuple[Floats, ...]:
        given = [np.asarray(weights, np.float64) for weights in self._fit.factors]
        widths = [(len(features),) for features in self.study.variables.features]
        if [weights.shape[:-1] for weights in given] != widths[: len(given)]:
            raise self._fault("must list its factors by set, each as (features of the set, axes)")
        return tuple(pad(weights, self.study.n_components) for weights in given)

    @property
    def n_parameters(self) -> int:
        return self._n_moments if self._fit.n_parameters is None else self._fit.n_parameters

    def ratio_terms(self) -> Ratios:
        return _value(self._fit.ratios)

    def gaussian(self) -> Gaussian:
        if self._fit.gaussian is None:
            raise self._fault("gives no gaussian, which the likelihood needs")
        return _value(self._fit.gaussian)

    def predict(self, block: Block) -> Floats:
        return (self._fit.predict or super().predict)(block)

    def headline(self) -> tuple[str, Floats]:
        kind, figures = _value(self._fit.headline or super().headline)
        return kind, pad(np.ravel(figures), self.study.n_components)

    def notes(self) -> list[str]:
        return list(_value(self._fit.notes))

    def traits(self, others: Sequence[Moments]) -> tuple[str, list[str]]:
        return (self._fit.traits or super().traits)(others)

    def plots(self) -> list[str]:
        return super().plots() if self._fit.plots is None else list(self._fit.plots)

    def tables(self) -> dict[str, Any]:
        tables = dict(_value(self._fit.tables))
        for name, table in tables.items():
            if not (str(name).isidentifier() and hasattr(table, "reindex")):
                raise self._fault(f"must give {name!r} as a pandas table, named like an attribute")
        return tables

    @property
    def table_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.tables())

    def __getattr__(self, name: str) -> Any:
        if not (name.startswith("_") or hasattr(type(self), name)) and name in self.tables():
            return self.tables()[name]
        return object.__getattribute__(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out what was worked out, for the function's closures cannot be pickled."""
        return FunctionFit, (self.model, self.moments, self.study)

    def _fault(self, clause: str) -> InputError:
        return InputError(f"The function of the model {self.model.name!r} {clause}.")


def _value(part: Lazy[T]) -> T:
    return part() if callable(part) else part
