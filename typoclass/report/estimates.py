"""The clusters' coefficients side by side, as a paper prints them, and the same tables as JSON."""

from math import isfinite, isnan
from typing import Any

from typoclass.models.families import FAMILIES
from typoclass.models.words import MAX_CLUSTERS_SHOWN, figure, joined, name, quoted
from typoclass.report.text_table import TextTable
from typoclass.results.result import Result
from typoclass.results.soft_result import SoftResult

MAX_TERMS = 40
MIXING_SHARE = (
    "The mixing share is the model's estimate; the sizes above count each row in its "
    "likeliest cluster."
)
RESIDUALS = {
    "scale": "residual scale",
    "dispersion": "dispersion",
    "zero_share": "extra zeros",
    "r_squared": "R²",
}


def side_by_side(result: Result) -> TextTable:
    """Give a column to each cluster of a model that `regresses`."""
    local, joint = [fit.tables() for fit in result.fits[:MAX_CLUSTERS_SHOWN]], result.tables()
    terms, responses = local[0]["coefficients"].index, local[0]["residuals"].index
    columns = [f"cluster {i}" for i in range(len(local))] if len(local) > 1 else ["all rows"]
    lacking = "set aside" if result.reduced else "aliased"
    rows = [
        (
            name(term),
            [_estimate(*each["coefficients"].iloc[j, :2], lacking=lacking) for each in local],
        )
        for j, term in enumerate(terms[:MAX_TERMS])
    ]
    for key in local[0]["residuals"]:
        label = RESIDUALS[key]
        for j, response in enumerate(responses[:MAX_TERMS]):
            whose = f" of {name(response)}" if len(responses) > 1 else ""
            rows.append((label + whose, [figure(each["residuals"][key].iloc[j]) for each in local]))
    if "shares" in joint:
        shares = joint["shares"].to_numpy()[: len(local)]
        rows.append(("mixing share", [_estimate(*each) for each in shares]))

    remarks = [*_scale(result), *_errors(result)]
    if "differences" in joint and joint["differences"]["p_value"].notna().any():
        chances = [p_value(each) for each in joint["differences"]["p_value"][:MAX_TERMS]]
        columns.append("p, all equal")
        for j, (_, cells) in enumerate(rows):
            cells.append(chances[j] if j < len(chances) else "")
        remarks.append(
            "The p-value is Wald's, for the same coefficient in every cluster. It takes the "
            "clusters as given, and so does not show that they are real."
        )
    if "shares" in joint:
        remarks.append(MIXING_SHARE)
    if len(terms) > MAX_TERMS or len(result.fits) > len(local):
        remarks.append(
            f"Shown: {min(len(terms), MAX_TERMS)} of {len(terms):,} terms, in {len(local)} of "
            f"{len(result.fits):,} clusters; the result holds them all."
        )
    if isinstance(result, SoftResult):
        remarks.append(
            f"Log-likelihood {result.log_likelihood:,.2f}; BIC {result.bic:,.2f} and "
            f"ICL {result.icl:,.2f} (lower is better)."
        )
    return TextTable(name(responses[0]) if len(responses) == 1 else "term", columns, rows, remarks)


def transitions(result: Result) -> TextTable | None:
    """Under `markov`, give the chances of the next row's cluster, and how long each lasts."""
    if not isinstance(result, SoftResult) or (table := result.tables().get("transitions")) is None:
        return None
    k = min(len(table), MAX_CLUSTERS_SHOWN)
    rows = [
        (
            str(label),
            [*(f"{p:.4g}" if p > 1e-8 else "0" for p in chances[:k]), f"{chances[-1]:,.1f}"],
        )
        for label, chances in zip(table.index[:k], table.to_numpy(), strict=False)
    ]
    remark = (
        "These are the chances of the next row's cluster, and the model's mean length of a spell."
    )
    if result.study.variables.context.sequence:
        remark += f" The rows are in {len(result.series_starts):,} series."
    return TextTable("transitions", [*table.columns[:k], "mean duration, in rows"], rows, [remark])


def _estimate(value: float, error: float, *, lacking: str = "aliased") -> str:
    if isnan(value):
        return lacking
    return figure(value) + ("" if isnan(error) else f" ({figure(float(f'{error:.3g}'))})")


def p_value(p: float) -> str:
    return "" if isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def _scale(result: Result) -> list[str]:
    """Say what the coefficients are, unless they are plain slopes."""
    form, said = result.model.form, []
    if family := FAMILIES.get(form.family):
        said.append(
            f"The family is {form.family}, with the {family.link} link: the exponential of a "
            f"coefficient is its {family.ratio.replace('_', ' ')}."
        )
    if form.shared and len(result.fits) > 1:
        said.append(
            f"All clusters share the coefficients of {joined([*map(quoted, form.shared)])}."
        )
    return said


def _errors(result: Result) -> list[str]:
    """Say what the errors are. If there are none, a note says why."""
    if not (isinstance(result, SoftResult) and result.uncertainty):
        method = "least squares" if result.model.form.family == "gaussian" else "the model"
        return (
            [f"In brackets are the standard errors of {method}."] if len(result.fits) == 1 else []
        )
    degrees = float(result.uncertainty.degrees[0])
    if isnan(degrees):
        return []
    if not isfinite(degrees):  # only the sandwich counts its units
        return ["In brackets are standard errors, from the observed information."]
    by_group = result.study.variables.context.groups is not None
    return [f"In brackets are robust standard errors{', clustered by group' if by_group else ''}."]


def as_json(result: Result) -> dict[str, Any]:
    """Return the tables of estimates by name; a cluster's own come as a list, one a cluster."""
    by_cluster = [fit.tables() for fit in result.fits if result.model.regresses]
    local = {
        key: [records(each[key]) for each in by_cluster]
        for key in (by_cluster[0] if by_cluster else ())
    }
    return local | {key: records(table) for key, table in result.tables().items()}


def records(table: Any) -> list[dict[str, Any]]:
    """Return a table's rows as JSON values, labelled by its index's levels, or else by `name`."""
    named = table.rename_axis([level or "name" for level in table.index.names]).reset_index()
    return [
        {key: None if isinstance(v, float) and not isfinite(v) else v for key, v in row.items()}
        for row in named.to_dict("records")
    ]
