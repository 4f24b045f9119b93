"""Refuse, with the reason, what cannot be fitted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array
from typoclass.core.moments import Moments
from typoclass.core.settings import GIVEN
from typoclass.core.variables import Variables
from typoclass.criteria import CRITERIA
from typoclass.data.column import require_values
from typoclass.engine.job import FitJob
from typoclass.engine.reduced_job import advice
from typoclass.engine.seeds import SEEDS
from typoclass.engine.typology import Problem, least_rows
from typoclass.errors import InputError, suggestion
from typoclass.models import Model
from typoclass.reduction.all_components import is_wide

#: A suggested `reduce` leaves this many times the rows that the clusters need.
AMPLE = 2
#: So many categories take gigabytes, and are refused unless each has so many rows on average.
MANY_CATEGORIES, ROWS_PER_CATEGORY = 5000, 100
#: An item may have so many answers; with fewer than two rows for each, only the second number.
MAX_ANSWERS, FEW_ANSWERS = 1000, 12


def checked(job: FitJob) -> FitJob:
    """Check what can be checked before any row is read, and settle the number of axes."""
    job = in_time(job)
    model, settings, variables = job.model, job.settings, job.source.variables
    if settings.n_clusters > 1 and is_wide(model, job.source):
        raise InputError(
            f"With {len(variables.sets[0]):,} columns and {job.source.n_rows:,} rows, the groups "
            "separate perfectly in every cluster, so no partition is better than another; ask for "
            "`n_clusters=1`, or fit their leading principal components with `reduce`."
        )
    check_count(job, job.source.n_rows)
    _check_categories(variables, job.source.n_rows)
    if model.takes_items and settings.soft and (settings.n_clusters > 1 or model.most_item_values):
        _check_items(variables, job.source.n_rows)
    model.check(variables, settings.center)
    if not model.regresses and (variables.context.offset or variables.context.trials):
        raise InputError("Only a regression takes `offset` and `trials`; leave them out.")
    if (option := model.form.needs_mixture) and not settings.soft:
        raise InputError(f'`{option}` needs `criterion="mixture"`, not {settings.criterion!r}.')
    if settings.criterion not in criteria_of(model):
        why = ", which needs a density" if CRITERIA[settings.criterion].needs_density else ""
        raise InputError(
            f"The model {model.name!r} has no criterion {settings.criterion!r}{why}; "
            f"use {' or '.join(map(repr, criteria_of(model)))}."
        )
    if variables.context.bears_on_labels and not settings.soft:
        name = "`concomitant`" if variables.context.groups is None else "`groups`"
        raise InputError(f'{name} needs `criterion="mixture"`, not {settings.criterion!r}.')
    modelled = {each.name for members in variables.sets[model.regresses :] for each in members}
    for name in (each.name for each in variables.context.concomitants if each.name in modelled):
        raise InputError(
            f"Column {name!r} is among those that the clusters describe, so it cannot also "
            "predict their membership; take it out of `concomitant`."
        )
    if settings.trim is True and not variables.numeric:
        raise InputError(
            "`trim` finds outliers among numbers, and these columns are all categories; "
            "leave it out."
        )
    if (settings.soft or settings.trims) and is_wide(model, job.source):
        raise InputError(
            "Outlier detection and the filling of missing values need more rows than columns; "
            'use `criterion="likelihood"`, without `trim`.'
        )
    kinds = ["auto", *SEEDS]
    if settings.init not in [*kinds, *GIVEN]:
        raise InputError(
            f"`init` must be a partition, the path of a result or one of {', '.join(kinds)}, "
            f"not {settings.init!r}" + suggestion(settings.init, kinds)
        )
    if settings.init == "neighbours" and not _has_class(variables):
        raise InputError(
            '`init="neighbours"` groups classes, so it needs numbers in X and one class column '
            "as y; use 'auto', 'random' or 'kmeans'."
        )
    most = model.max_components(variables)
    if most < 1:
        raise InputError(
            "A set has a single category (one class), so there is nothing to relate; give data "
            "with at least two."
        )
    if (settings.n_components or 1) > most:
        raise InputError(
            f"These columns give at most {most} {'axis' if most == 1 else 'axes'}, "
            f"not {settings.n_components}; lower `n_components`."
        )
    axes = settings.n_components or model.default_components(variables)
    job = replace(job, settings=replace(settings, n_components=axes))
    if settings.soft:
        _ = job.components  # which refuses the settings that they cannot have
    return job


def in_time(job: FitJob) -> FitJob:
    """Under `markov`, check that the rows can be in time, and have their blocks say so."""
    source, context = job.source, job.source.variables.context
    if not job.settings.markov:
        if context.sequence:
            raise InputError("`sequence` names the series of a Markov chain; add `markov=True`.")
        return job
    if len(source.row_shape) > 1:
        dims = " and ".join(repr(dim) for dim, _ in source.row_shape)
        raise InputError(
            f"`markov` needs rows in time, but these are a grid over {dims}; name the time alone "
            "in `row_dims`."
        )
    clashes = {
        "`groups`, which keep one cluster each; name series with `sequence`": context.groups,
        "`concomitant`, since transitions depend on no column; leave it out": context.concomitants,
        "weights, since each row is one step in time; leave them out": source.weighted,
    }
    for reason in (reason for reason, is_given in clashes.items() if is_given):
        raise InputError(f"`markov` cannot be used with {reason}.")
    return job if context.in_time else replace(job, source=source.in_time())


def _check_categories(variables: Variables, n_rows: int) -> None:
    for variable in variables.categorical:
        if (n := len(variable.categories or ())) > max(MANY_CATEGORIES, n_rows / ROWS_PER_CATEGORY):
            raise InputError(
                f"Column {variable.name!r} has {n:,} categories in {n_rows:,} rows, like an "
                "identifier or a measure; leave it out, group its values, or use a model that "
                "takes it as numbers."
            )


def _check_items(variables: Variables, n_rows: int) -> None:
    for variable in variables.categorical:
        if (n := len(variable.categories or ())) > min(MAX_ANSWERS, max(n_rows / 2, FEW_ANSWERS)):
            raise InputError(
                f"Column {variable.name!r} has {n:,} different answers in {n_rows:,} rows, like an "
                "identifier; leave it out, or group its values."
            )


def criteria_of(model: Model) -> tuple[str, ...]:
    """Return the model's criteria: one with a density has the mixture too."""
    if "likelihood" in model.criteria and "mixture" not in model.criteria:
        return (*model.criteria, "mixture")
    return tuple(model.criteria)


def _has_class(variables: Variables) -> bool:
    return len(variables.categorical) == 1 and variables.sets[1:] == (variables.categorical,)


def check_rows(job: FitJob, pooled: Moments, fraction: float = 1.0) -> None:
    """Check that the usable rows, or this fraction of them, can fill every cluster."""
    check_count(job, pooled.rows)
    if not np.isfinite(pooled.scatter).all():
        raise InputError("Some values are so large that their squares overflow; rescale them.")
    k, floor = job.settings.n_clusters, job.problem(pooled, fraction).floor
    if k * floor.weight > pooled.weight:
        least, total = floor.weight / fraction, pooled.weight / fraction
        lack = f"at least {least:,.0f} rows need {k * least:,.0f} rows, but there are {total:,.0f}"
        if job.source.weighted:
            lack = f"weight {least:,g} or more need {k * least:,g}, but the total is {total:,g}"
        raise InputError(
            f"{k} clusters of {lack}; lower `min_cluster_size` or the number of clusters."
        )


def check_count(job: FitJob, usable: int) -> None:
    """Check that so many usable rows are enough."""
    if not usable:
        require_values(job.source.columns)
    if job.source.weighted and not usable:
        raise InputError("No row has both a weight above zero and all its values; check the data.")
    k, n_rows = job.settings.n_clusters, job.source.n_rows
    each = least_rows(job.model, job.settings, job.source.variables) if k > 1 else 2
    if usable >= k * each:
        return
    have = f"{usable} sample" if usable == 1 else f"{usable:,}"
    if usable < n_rows:
        state = "hold any value" if job.settings.soft else "have no missing value"
        have = f"only {usable:,} of the {n_rows:,} rows {state}"
    else:
        have = f"the data has {have}"
    if usable < n_rows and not job.settings.soft and "mixture" in criteria_of(job.model):
        have += ' (`criterion="mixture"` uses rows with gaps)'
    if not usable and advice(job, lambda _: True):
        have += " (`reduce` sets aside the columns that are always missing)"
    if k == 1:
        raise InputError(f"An analysis needs at least 2 rows, but {have}.")

    def has_rows(narrow: FitJob) -> bool:
        return usable >= AMPLE * k * least_rows(job.model, job.settings, narrow.source.variables)

    remedy = advice(job, has_rows) or "ask for fewer clusters or use fewer columns"
    if "reducing" in job.call:
        remedy = "ask for fewer clusters or lower `reduce`"
    for variable in job.source.variables.categorical:
        if each / 2 < (n_categories := len(variable.categories or ())) < each:
            remedy = (
                f"column {variable.name!r} has {n_categories:,} categories, so leave it out, "
                "group its values or ask for fewer clusters"
            )
    raise InputError(
        f"{k} clusters need at least {k * each:,} rows ({each:,} each for these columns), "
        f"but {have}; {remedy}."
    )


def as_partition(init: Any, n_rows: int, k: int) -> Array:
    """Turn a user's labels into cluster numbers. Labels other than −1…k−1 are ranked."""
    labels = np.asarray(init)
    if labels.shape != (n_rows,):
        raise InputError(
            f"`init` has shape {labels.shape}; give one label for each of {n_rows} rows."
        )
    if labels.dtype.kind in "iu" and labels.min() >= EXCLUDED and labels.max() < k:
        return labels.astype(LABEL)
    import pandas as pd

    codes, names = pd.factorize(labels, sort=True)
    if len(names) != k:
        raise InputError(f"`init` has {len(names)} distinct labels, but `n_clusters` is {k}.")
    return np.asarray(codes, LABEL)


def check_partition(job: FitJob, problem: Problem, moments: Sequence[Moments]) -> None:
    """Check a user's partition. Only a floor that the user set is held against it."""
    least = 0.0 if job.settings.min_cluster_size is None else problem.floor.weight
    for i, cluster in enumerate(moments):
        if cluster.rows < problem.floor.rows or cluster.weight < least:
            raise InputError(
                f"Cluster {i} of `init` has {cluster.rows:,} usable rows, and needs at least "
                f"{max(problem.floor.rows, least):,.0f}; give it more or ask for fewer clusters."
            )
