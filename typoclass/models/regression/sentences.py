"""How the clusters' regressions differ, in sentences."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.formulas import Formula, parsed
from typoclass.core.moments import Moments
from typoclass.errors import InputError
from typoclass.models import words
from typoclass.models.base import LinearFit


class CoefficientFit(LinearFit):
    """What the sentences need of a regression. See `RegressionFit`."""

    @property
    @abstractmethod
    def terms(self) -> list[str]: ...

    @property
    @abstractmethod
    def places(self) -> Array: ...

    @property
    @abstractmethod
    def estimates(self) -> Floats: ...

    @property
    @abstractmethod
    def standard_errors(self) -> Floats: ...

    @property
    @abstractmethod
    def scale(self) -> Floats: ...

    @abstractmethod
    def rivals(self, others: Sequence[Moments]) -> "Sequence[CoefficientFit]": ...


def on_link(fit: CoefficientFit, r: int) -> str:
    """Name what the coefficients of a response add up to."""
    scales = {"identity": "", "log": "the log of the mean of ", "logit": "the log-odds of "}
    return scales[fit.link] + words.quoted(fit.responses[r])


def relation(fits: Sequence[CoefficientFit]) -> list[str]:
    """Name the coefficient that varies most, or is largest, for the spread of its columns."""
    k, study, shown = len(fits), fits[0].study, fits[: words.MAX_CLUSTERS_SHOWN]
    slopes = np.array([each.estimates[:, 1:] for each in fits])
    weights = np.array([each.moments.weight for each in fits])[:, None, None] * ~np.isnan(slopes)
    sizes = np.abs(known := np.nan_to_num(slopes))[0]
    if k > 1:
        mean = words.divide((weights * known).sum(axis=0), weights.sum(axis=0))
        sizes = np.sqrt((weights * (known - mean) ** 2).sum(axis=0))
    if not (strongest := words.largest(sizes * _units(fits[0]))):
        return []
    (r, t), terms = strongest[0], fits[0].terms
    response = words.quoted(fits[0].responses[r])
    cells = [_with_error(f.estimates[r, 1 + t], f.standard_errors[r, 1 + t]) for f in shown]
    which = "coefficient that differs most" if k > 1 else "largest coefficient"
    sentences = [
        f"Relative to the spread of its column, the {which} in the regression of {response} is "
        f"that of {words.quoted(terms[1 + t])}: {words.by_cluster(cells, k)}."
    ]
    if k > 1:
        x, y = study.variables.features
        levels = [each.expected(study.pooled.centre[x])[r] for each in shown]
        if fits[0].link == "identity":
            unit = fits[0].column_deviations()[y[r]]
            scales = words.joined([words.estimate(each.scale[r], "") for each in shown])
            figures = words.by_cluster([words.rounded(each, unit) for each in levels], k)
            figures += f", with residual scales of {scales}"
        else:
            figures = words.by_cluster([words.estimate(each, "") for each in levels], k)
        sentences.append(f"With {_at_means(fits[0])}, {response} is expected to be {figures}.")
    return sentences


def traits(fit: CoefficientFit, others: Sequence[Moments]) -> tuple[str, list[str]]:
    """Compare the slopes, the level and the scale with the other clusters' means of them."""
    study, places, terms = fit.study, fit.places, fit.terms[1:]
    x, pooled = study.variables.features[0], study.pooled
    rivals = fit.rivals(others)
    weights = np.array([each.weight for each in others])

    def elsewhere(figures: list[Floats], like: Floats) -> Floats:
        """The mean over the clusters that have the figure."""
        stacked = np.reshape(figures, (len(others), like.size))
        sums = weights @ np.nan_to_num(stacked), weights @ np.isfinite(stacked)
        return words.divide(*sums).reshape(like.shape)

    def against(value: float, sign: str = "") -> str:
        return "" if np.isnan(value) else f", against {words.short(value, sign)} elsewhere"

    here = fit.estimates[:, 1:]
    there = elsewhere([each.estimates[:, 1:] for each in rivals], here)
    responses, sentences = [*map(words.quoted, fit.responses)], []
    # A column cannot change alone if another is derived from it, as its square is.
    formulas = {name: formula.names for name in terms if (formula := _formula(name, terms))}
    tied = {*formulas, *(name for names in formulas.values() for name in names)}
    for r, t in words.largest(words.differences(here, there) * _units(fit)):
        if terms[t] in tied:
            value = words.short(here[r, t], "+") + against(there[r, t], "+")
            sentences.append(
                f"The coefficient of {words.quoted(terms[t])} for {responses[r]} is {value}."
            )
            continue
        step = "One more unit of " if x[places[t]] < len(pooled.mean) else ""
        sentences.append(
            f"{step}{words.quoted(terms[t])} goes with {words.short(here[r, t], '+')} in "
            f"{on_link(fit, r)}{against(there[r, t], '+')}."
        )
    if not others:
        return "The largest coefficients, relative to the spread of their columns.", sentences
    level = fit.expected(pooled.centre[x])
    levels = elsewhere([each.expected(pooled.centre[x]) for each in rivals], level)
    scales = elsewhere([each.scale for each in rivals], level)
    for r, response in enumerate(responses[: words.SHOWN]):
        said = f"With {_at_means(fit)}, {response} is {words.short(level[r])}{against(levels[r])}"
        if fit.link == "identity":
            said += f"; its residual scale is {words.short(fit.scale[r])}{against(scales[r])}"
        sentences.append(f"{said}.")
    guide = (
        "The coefficients that differ most from their mean in the other clusters, relative to the "
        "spread of their columns."
    )
    return guide, sentences


def _formula(name: str, terms: Sequence[str]) -> Formula | None:
    """Return what a term's name says it is derived by, if from other terms."""
    with suppress(InputError):
        formula = parsed(name, ({*terms} - {name}).__contains__)
        return formula if formula and {*formula.names} <= {*terms} else None
    return None


def _units(fit: CoefficientFit) -> Floats:
    """Return what turns slopes (q, terms) into their columns' standard deviations."""
    x, y = fit.study.variables.features
    deviations = np.sqrt(np.maximum(fit.study.pooled.products().diagonal(), 0.0))
    of_responses = deviations[y, None] if fit.link == "identity" else np.ones((1, 1))
    return words.divide(deviations[x[fit.places]], of_responses)


def _at_means(fit: CoefficientFit) -> str:
    context = fit.study.variables.context
    rest = ", for one trial" if context.trials else ", and no offset" if context.offset else ""
    return f"every predictor at its overall mean{rest}"


def _with_error(value: float, error: float) -> str:
    if np.isnan(value):
        return "undefined"
    return words.estimate(value) + ("" if np.isnan(error) else f" (SE {words.estimate(error, '')})")
