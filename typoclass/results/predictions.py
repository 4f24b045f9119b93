"""Notes on a regression's response, and on how well it is predicted. They go by the sample."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from typoclass.core.block import Block, Floats
from typoclass.models import words
from typoclass.results.result import Result
from typoclass.results.scoring import first_set
from typoclass.results.soft_result import SoftResult

#: A difference is plain if it is so many of its standard errors, and this share of what it is of.
MIN_Z, MIN_SHARE = 3.0, 0.05
#: Whole numbers look like counts if they reach down to 0 or 1, and have this much skew.
MIN_SKEW, MIN_ROWS = 0.5, 20


def notes_on_predictions(result: Result) -> Iterator[str]:
    if not (result.model.regresses and result.sample) or 1 in result.reduced:
        return
    rows = result.sample.block
    if len(rows := rows.take(np.flatnonzero(rows.usable()))) < MIN_ROWS:
        return
    is_words = result.study.variables.sets[1][0].categories
    y = (rows.codes if is_words else rows.values)[:, -len(result.responses) :].astype(np.float64)
    if result.study.variables.context.subtracts_offset:
        y = y + rows.offsets[:, None]
    if result.model.form.family == "gaussian":
        yield from islice(_other_family(result, y), 1)
    if isinstance(result, SoftResult) and len(result.fits) > 1 and not result.model.form.gate:
        yield from islice(_poor_predictions(result, rows, y), 1)


def _other_family(result: Result, y: Floats) -> Iterator[str]:
    for name, values in zip(result.responses, y.T, strict=True):
        if (values != np.rint(values)).any() or not 0 <= values.min() < min(values.max(), 2):
            continue
        if values.max() == 1:
            yield (
                f"Column {name!r} holds only 0 and 1, so clusters with normal errors will merely "
                'separate the two values; for a yes/no outcome use `family="binomial"`.'
            )
        elif np.mean((values - values.mean()) ** 3) > MIN_SKEW * values.std() ** 3:
            family = "negbin" if values.var() > 2 * values.mean() else "poisson"
            yield f'Column {name!r} looks like counts, for which there is `family="{family}"`.'


def _poor_predictions(result: SoftResult, rows: Block, y: Floats) -> Iterator[str]:
    first, shares = first_set(result.fits[0], rows), rows.row_weights() / rows.row_weights().sum()
    q, remedy = y.shape[1], "try `gate=True`, which uses X to predict a row's cluster"
    mixed, single = result.scorer.expectations(first), result.global_fit.predict(first)

    def plain(gaps: Floats, scale: float) -> bool:
        error = np.sqrt(shares**2 @ (gaps - shares @ gaps) ** 2)
        return bool(shares @ gaps > max(MIN_Z * error, MIN_SHARE * scale))

    for name, actual, ours, one in zip(
        result.responses, y.T, mixed.T[-q:], single.T[-q:], strict=True
    ):
        squares, rival = (actual - ours) ** 2, (actual - one) ** 2
        mean, predicted = shares @ actual, shares @ ours
        total = shares @ (actual - mean) ** 2
        if total and plain(squares - rival, shares @ rival):
            yield (
                f"From X alone the clusters predict {name!r} worse than one regression does (R² "
                f"{1 - shares @ squares / total:.2f} against {1 - shares @ rival / total:.2f} in "
                f"the sample); {remedy}."
            )
        if plain(np.sign(predicted - mean) * (ours - actual), np.sqrt(total)):
            why = (
                'Heavy tails and outliers count for less, unless `tails="normal"` and `trim=False`'
            )
            yield (
                f"The predictions of {name!r} are biased: in the sample they average "
                f"{words.short(predicted)}, and the rows {words.short(mean)}. "
                + (why if result.tails or result.n_outliers else remedy)
                + "."
            )
