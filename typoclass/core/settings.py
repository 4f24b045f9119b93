"""The settings that, with the data and the model, decide a fit."""

from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from typoclass.errors import InputError, suggestion

CHOICES = {
    "criterion": ("diday", "likelihood", "mixture"),
    "schedule": ("parallel", "sequential"),
    "covariance_type": ("full", "tied", "diag", "tied_diag", "spherical", "auto"),
}
LEAST = {"n_clusters": 1, "n_components": 1, "n_init": 1, "max_passes": 1, "wave_size": 1}
#: What `init` says when the start is not ours to find.
GIVEN = ("partition", "result")
#: The settings that qualify a criterion, and so pass from fit to fit only with it.
WITH_CRITERION = ("tails", "prior", "trim", "covariance_type", "markov")
MAX_CLUSTERS = 10_000


@dataclass(frozen=True)
class Settings:
    """See the estimators for what each means. `init` names the kind of start."""

    n_clusters: int = 2
    n_components: int | None = None
    criterion: str = "diday"
    center: bool = True
    init: str = "auto"
    n_init: int = 6
    min_cluster_size: int | float | None = None
    schedule: str = "parallel"
    wave_size: int = 16
    max_passes: int = 100
    tol: float = 0.0
    seed: int = 0
    tails: str | float = "auto"
    prior: str | float = "auto"
    trim: str | bool = "auto"
    covariance_type: str = "full"
    markov: bool = False

    @property
    def soft(self) -> bool:
        """Whether rows are shared among the clusters."""
        return self.criterion == "mixture"

    @property
    def trims(self) -> bool:
        return self.soft and self.n_clusters > 1 if self.trim == "auto" else bool(self.trim)

    def under(self, criterion: str, **others: Any) -> "Settings":
        """Return these settings with another criterion, and the defaults that qualify it."""
        usual = {name: getattr(Settings, name) for name in WITH_CRITERION}
        return replace(self, criterion=criterion, **usual | others)

    def __post_init__(self) -> None:
        for field in fields(self):
            if isinstance(value := getattr(self, field.name), np.generic):
                object.__setattr__(self, field.name, value.item())  # Zarr attributes are JSON
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(
                    f"`{name}` must be {' or '.join(map(repr, choices))}, not {value!r}"
                    + suggestion(str(value), choices)
                )
        for name, least in (LEAST | {"seed": 0}).items():
            value = getattr(self, name)
            if name == "n_components" and value is None:
                continue
            if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
                raise InputError(f"`{name}` must be a whole number from {least} up, not {value!r}.")
        if self.n_clusters > MAX_CLUSTERS:
            raise InputError(
                f"`n_clusters` can be {MAX_CLUSTERS:,} at most, not {self.n_clusters:,}."
            )
        for name in ("center", "markov"):
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"`{name}` must be True or False, not {value!r}.")
        if not isinstance(self.tol, Real) or not 0 <= self.tol < 1:
            raise InputError(f"`tol` is a share of the rows, from 0 to under 1, not {self.tol!r}.")
        size = self.min_cluster_size
        if size is not None and not (
            isinstance(size, Real) and (0 <= size < 1 or (size >= 1 and size % 1 == 0))
        ):
            raise InputError(
                f"`min_cluster_size` must be a number of rows or a share under 1, not {size!r}."
            )
        self._check_mixture()

    def _check_mixture(self) -> None:
        tails, prior = self.tails, self.prior
        if not (tails in ("auto", "normal") if isinstance(tails, str) else _is_number(tails, 1)):
            raise InputError(
                f"`tails` must be 'auto', 'normal' or degrees of freedom from 1 up, not {tails!r}."
            )
        if not (prior == "auto" if isinstance(prior, str) else _is_number(prior, 0)):
            raise InputError(
                f"`prior` must be 'auto' or a number of rows from 0 up, not {prior!r}."
            )
        if not isinstance(self.trim, bool) and not (
            isinstance(self.trim, str) and self.trim == "auto"
        ):
            raise InputError(f"`trim` must be 'auto', True or False, not {self.trim!r}.")
        plains = {"tails": "normal", "prior": 0, "covariance_type": "full", "markov": False}
        for name, plain in plains.items():
            if not self.soft and getattr(self, name) not in (getattr(Settings, name), plain):
                raise InputError(
                    f'`{name}` is a setting of `criterion="mixture"`, not of {self.criterion!r}; '
                    "use that criterion, or leave the setting out."
                )


def _is_number(value: object, least: float) -> bool:
    return (
        isinstance(value, int | float) and not isinstance(value, bool) and least <= value < np.inf
    )
