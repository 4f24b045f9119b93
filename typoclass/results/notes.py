"""What a reader should know before trusting a result."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.moments import Moments
from typoclass.core.variables import Variables
from typoclass.engine.checks import criteria_of
from typoclass.mixture import Layout
from typoclass.mixture.scales import Scales, within_fence
from typoclass.models import words
from typoclass.parsing.missing_codes import notes_on_codes, notes_on_empty, suspects
from typoclass.results.item_probabilities import has_items
from typoclass.results.predictions import notes_on_predictions
from typoclass.results.result import Result
from typoclass.results.soft_result import SoftResult
from typoclass.results.uncertainty import no_errors_note

#: The shares of the rows that are worth a word, if they are lost to gaps or are outliers.
MANY_LOST, MANY_OUTLIERS = 0.1, 0.1
#: Far rows dominate if they multiply the variance in some direction by more than this.
DOMINANT_VARIANCE_RATIO = 3.0
#: The sampled rows, and the most columns, in which far rows are looked for.
ROWS_SEARCHED, MAX_COLUMNS = 2000, 200
#: A column with at most so many values is behind the split if it gives this share of the labels.
FEW_VALUES, MIN_AGREEMENT = 12, 0.97
#: Two items are dependent at this level, over all the pairs, and with at least this Cramér's V.
DEPENDENT_LEVEL, DEPENDENT_STRENGTH = 0.05, 0.1


def notes_on(result: Result, refused: bool = False, ends: Array | None = None) -> tuple[str, ...]:
    """Give all the notes. `refused` says that the last moves were turned down by a refit.

    `ends` are the least and the greatest value of each numeric column.
    """
    return (
        *_convergence(result, refused and not result.settings.soft),
        *_rival_solution(result),
        *_missing_codes(result, ends),
        *_lost_rows(result),
        *_context(result),
        *_unidentified(result),
        *_dependent(result),
        *_no_errors(result),
        *_outliers(result),
        *_far_rows(result),
        *_constant(result),
        *_singular(result),
        *_splitting_column(result),
        *result.model.notes_on(result.study),
        *notes_on_predictions(result),
        *_clusters(result),
    )


def _convergence(result: Result, refused: bool) -> Iterator[str]:
    if not result.converged:
        yield (
            f"The fit stopped after {result.n_passes} "
            f"{'pass' if result.n_passes == 1 else 'passes'}, before it had converged; "
            "raise `max_passes` to go on."
        )
    elif refused:
        yield (
            "A few rows suit another cluster slightly better, but moving them would make the "
            "whole fit worse, so they stay."
        )


def _rival_solution(result: Result) -> Iterator[str]:
    if (starts := result.starts) and starts.rival_gap is not None:
        yield (
            "Another solution fits almost as well but groups the rows differently: its "
            f"log-likelihood is {starts.rival_gap:.1f} lower, and the adjusted Rand index of the "
            f"two is {starts.rival_agreement:z.2f}. Trust only what holds under other values of "
            "`random_state` too, or try fewer clusters."
        )


def _missing_codes(result: Result, ends: Array | None) -> Iterator[str]:
    if result.sample and (names := [each.name for each in result.study.variables.numeric]):
        yield from notes_on_codes(names, suspects(result.sample.block.values, ends))
        sets, fields = result.variables.sets, [g for g in result.grids.columns if g.is_field]
        cells = {sets[grid.set][place].name for grid in fields for place in grid.places}
        yield from notes_on_empty(names, ends, [j for j, name in enumerate(names) if name in cells])


def why_excluded(result: SoftResult) -> str:
    """Count a mixture's excluded rows by their reasons."""
    statistics = result.statistics
    lost = statistics.n_ungrouped, statistics.n_weightless, statistics.n_unconditioned
    if np.isnan(sum(lost)):  # a result of format 2 did not count them
        return "each with a missing value, no group or no weight"
    empty = "no value in y" if result.model.regresses else "no value at all"
    context = result.study.variables.context
    given = " or ".join(["X", *(repr(name) for name in (context.offset, context.trials) if name)])
    unit = "no series" if context.sequence else "no group"
    reasons = unit, "a weight that is 0 or missing", f"a missing value in {given}", empty
    pairs = zip((*lost, result.n_excluded - sum(lost)), reasons, strict=True)
    return words.joined([f"{round(n):,} with {reason}" for n, reason in pairs if round(n) > 0])


def _lost_rows(result: Result) -> Iterator[str]:
    n_rows = result.n_rows + result.n_excluded
    if isinstance(result, SoftResult):
        statistics = result.statistics
        if len(result.row_shape) > 1 and not statistics.n_weightless + statistics.n_unconditioned:
            return  # places with no value at all are a mask, such as the land
        # A row without a group has its own note, however few they are.
        if result.n_excluded - result.statistics.n_ungrouped >= MANY_LOST * n_rows:
            reasons = why_excluded(result)
            yield f"{result.n_excluded:,} of the {n_rows:,} rows were left out: {reasons}."
        return
    if result.model.regresses:  # no criterion can use a row with a gap in X
        if result.n_excluded >= MANY_LOST * n_rows:
            yield f"{result.n_excluded:,} of the {n_rows:,} rows lack a value, and were left out."
        return
    if (
        result.n_excluded < max(MANY_LOST * n_rows, 10)
        or not _has_other_criterion(result, "mixture")
        or result.wide
    ):
        return
    weighted = result.study.pooled.weight != result.study.pooled.rows
    yield (
        f"{result.n_excluded:,} of the {n_rows:,} rows ({result.n_excluded / n_rows:.0%}) were "
        f"left out for a missing value{' or no weight' if weighted else ''}; "
        '`criterion="mixture"` can use rows that have missing values.'
    )


def _context(result: Result) -> Iterator[str]:
    if not isinstance(result, SoftResult):
        return
    statistics, context = result.statistics, result.study.variables.context
    if n := round(statistics.n_ungrouped):
        name, unit = (context.groups, "group") if context.groups else (context.sequence, "series")
        yield f"Column {name!r} gives no {unit} for {n:,} of the rows, which were left out."
    if n := round(statistics.n_unexplained):
        yield f"A concomitant is missing in {n:,} of the rows, where its mean was used."
    if statistics.n_fractional:
        yield (
            "The weights are not whole numbers, so they are treated as relative, not as counts of "
            "rows: for BIC and the prior they are scaled to a mean of 1."
        )
    yield from result.mixture.prior.notes(context)


def _unidentified(result: Result) -> Iterator[str]:
    variables, k = result.study.variables, len(result.moments)
    if (
        k == 1
        or not has_items(result)
        or result.density.prior.links_rows
        or variables.context.terms
    ):
        return
    if len(result.density.components.item_columns) < len(variables.sets[0]):
        return
    answers = result.tables()["items"]["probability"].xs(0, level="cluster") > 0
    n_patterns = math.prod(answers.groupby("item").sum().tolist())
    if (n := result.density.n_parameters) >= n_patterns:
        yield (
            f"The {k} classes have {n:,} parameters, but the items' {n_patterns:,} patterns of "
            f"answers can identify only {n_patterns - 1:,}, so other classes would fit as well; "
            "use more items or fewer classes."
        )


def dependent_pairs(result: Result) -> Any:
    """Return Cramér's V of the pairs of items that chance does not explain, by pair."""
    table = result.tables()["dependence"]
    return table["strength"][table["p_value"] < DEPENDENT_LEVEL / len(table)]


def _dependent(result: Result) -> Iterator[str]:
    """Name the pairs of items that the classes plainly leave dependent."""
    if len(result.moments) == 1 or "dependence" not in result.tables():
        return
    strengths = dependent_pairs(result)
    if pairs := [f"{a!r} with {b!r}" for a, b in strengths.index[strengths > DEPENDENT_STRENGTH]]:
        yield (
            f"Within the clusters some items are still related ({words.listed(pairs)}), so the "
            "clusters may be too few, or may reflect items that ask the same thing; see the table "
            '"dependence".'
        )


def _no_errors(result: Result) -> Iterator[str]:
    if result.model.regresses and not result.settings.soft and len(result.moments) > 1:
        yield no_errors_note(
            'assigning each row to one cluster biases the coefficients; use `criterion="mixture"`'
        )


def _outliers(result: Result) -> Iterator[str]:
    if result.n_outliers > MANY_OUTLIERS * result.n_rows:
        yield (
            f"{result.n_outliers / result.n_rows:.0%} of the rows are outliers, and count in no "
            "cluster's figures; they may be groups of their own, so try more clusters."
        )


def _far_rows(result: Result) -> Iterator[str]:
    """Set the variances of all rows beside those of the sampled rows inside a robust fence."""
    sample, pooled, numeric = (
        result.plain_sample,
        result.study.pooled,
        result.study.variables.numeric,
    )
    has_tails = isinstance(result, SoftResult) and result.tails
    if result.settings.trims or has_tails or not sample or result.wide:
        return
    block, d = Block.of(sample.block.values[:ROWS_SEARCHED].astype(np.float64)), len(numeric)
    if not 0 < d <= min(len(block) / 5, MAX_COLUMNS):
        return
    scales = Scales.of(Layout.joint(Variables((numeric,))), block, blur=True)
    units = np.outer(scales.spread, scales.spread)
    points, floor = (
        (block.values - scales.centre) / scales.spread,
        scales.floor / units + 1e-6 * np.eye(d),
    )
    inside = _inliers(points.clip(-1e9, 1e9), floor)
    for i in range(len(result.moments)):  # a far group that has its own cluster harms no other
        in_cluster = sample.labels[:ROWS_SEARCHED] == i
        if in_cluster.any() and inside[in_cluster].mean() < 0.5 and _is_tight(points, in_cluster):
            inside |= in_cluster
    if inside.mean() < 0.9:
        return
    if result.study.pooled.weight != result.n_rows and inside.all():
        return  # the weights may be what differs
    usual, overall = (
        np.cov(points[inside].T, bias=True) + floor,
        pooled.scatter / pooled.weight / units,
    )
    basis = np.linalg.inv(np.linalg.cholesky(usual))
    # Part of the rows understates the least variance of many columns by this much.
    chance = (1 - np.sqrt(d / len(block))) ** -2 if len(block) < result.n_rows else 1
    if np.linalg.eigvalsh(basis @ overall @ basis.T)[-1] > DOMINANT_VARIANCE_RATIO * chance:
        name = numeric[(overall.diagonal() / usual.diagonal()).argmax()].name
        few = f"about {(~inside).mean():.1%}" if (~inside).any() else f"under {1 / len(block):.2%}"
        yield (
            f"A few far rows, {few} of all, dominate the fit, most of all in column {name!r}; "
            "check them for missing-value codes, or keep them out with `trim=True`."
        )


def _inliers(points: Floats, floor: Floats) -> Array:
    """Fence rows with no gaps as the starts do, but with no kernel to wait for."""
    distances, d = (points**2).sum(axis=1), points.shape[1]
    for _ in range(8):
        pulls = 1 / (3 + distances)
        centred = points - pulls @ points / pulls.sum()
        scale = (centred.T * pulls) @ centred / pulls.sum() + floor
        basis = np.linalg.inv(np.linalg.cholesky(scale))
        distances = ((centred @ basis.T) ** 2).sum(axis=1) + np.vdot(basis @ floor, basis)
    return within_fence(distances, d)


def _is_tight(points: Floats, in_cluster: Array) -> bool:
    """Say whether some rows vary no more, in any column, than all the others clearly could."""
    if min(in_cluster.sum(), (~in_cluster).sum()) < 2:
        return False
    spread, others = (points[rows].var(axis=0) for rows in (in_cluster, ~in_cluster))
    return bool((spread <= DOMINANT_VARIANCE_RATIO**2 * others).all())


def _singular(result: Result) -> Iterator[str]:
    """A constant column has its own note."""
    if not isinstance(result, SoftResult) or len(result.moments) == 1 or result.model.regresses:
        return
    if result.fits[0].ridged:
        return

    def lacking(moments: Moments) -> int:
        d = len(moments.mean)
        spread = np.sqrt(moments.scatter.diagonal()[varying := ~moments.constant[:d]])
        correlations = moments.scatter[np.ix_(varying, varying)] / np.outer(spread, spread)
        return int((np.linalg.eigvalsh(correlations) < 1e-7).sum())

    everywhere = lacking(result.study.pooled)
    for i, moments in enumerate(result.moments):
        if lacking(moments) > everywhere:
            yield (
                f"Cluster {i} is singular: in its {moments.rows:,} rows one column is a linear "
                "function of others, so only the prior keeps its density finite; try fewer "
                "clusters."
            )


def _splitting_column(result: Result) -> Iterator[str]:
    """Name a column of few values that all but gives the clusters."""
    sample, variables = result.plain_sample, result.study.variables
    if not sample or len(result.moments) == 1 or result.model.categorical_sets:
        return
    block, labels, k = sample.block, sample.labels, len(result.moments)
    if not len(labels) or (wrong := 1 - np.bincount(labels).max() / len(labels)) == 0:
        return
    columns = (*block.values.T, *block.codes.T)
    for variable, column in zip((*variables.numeric, *variables.categorical), columns, strict=True):
        if len(np.unique(column[:100])) > FEW_VALUES:
            continue
        values, codes = np.unique(column, return_inverse=True)
        if len(values) <= min(FEW_VALUES, len(column) / 5):
            table = np.bincount(codes * k + labels, minlength=len(values) * k).reshape(-1, k)
            if 1 - table.max(axis=1).sum() / len(labels) <= (1 - MIN_AGREEMENT) * wrong:
                yield (
                    f"The clusters follow the values of column {variable.name!r}; if you know of "
                    "that split already, leave the column out."
                )


def _constant(result: Result) -> Iterator[str]:
    names = [variable.name for variable in result.study.variables.numeric]
    everywhere = result.study.pooled.constant[: len(names)]
    yield from words.constant_columns([names[j] for j in np.flatnonzero(everywhere)])
    for i, moments in enumerate(result.moments):
        here = np.flatnonzero(moments.constant[: len(names)] & ~everywhere)
        yield from words.constant_columns([names[j] for j in here], f" in cluster {i}")


def _clusters(result: Result) -> Iterator[str]:
    k, study = len(result.moments), result.study
    asked = result.call.get("parameters", {})
    # In a stream that changes, a small cluster is one that is new, or whose regime is away.
    follows = not result.sample and (asked.get("half_life") or asked.get("max_clusters"))
    if not follows and (held := list(map(str, result.small_clusters))):
        yield (
            f"{'Cluster' if len(held) == 1 else 'Clusters'} {', '.join(held)} ended "
            f"{'under' if result.settings.soft else 'at'} the minimum size (`min_cluster_size`), "
            f"a sign that the data does not hold {k} such clusters; try fewer"
            + (', or `criterion="mixture"`.' if _has_other_criterion(result, "mixture") else ".")
        )
    as_numbers = study.variables.categorical and not (
        result.model.categorical_sets or result.model.regresses
    )
    if k > 1 and as_numbers and result.settings.criterion == "likelihood":
        yield (
            "The likelihood treats categories as Gaussian numbers, so it favours clusters that "
            'lack a category; try `criterion="mixture"`, which does not.'
        )
    for i, fit in enumerate(result.fits):
        for clause in fit.notes():
            yield f"{f'Cluster {i}' if k > 1 else 'The data'} {clause}."


def _has_other_criterion(result: Result, criterion: str) -> bool:
    return result.settings.criterion != criterion and criterion in criteria_of(result.model)
