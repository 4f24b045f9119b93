"""Mixtures as results and checkpoints of format 2 hold them: flat arrays, always of Student's t."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from typoclass.core.block import Array
from typoclass.core.moments import Moments
from typoclass.mixture.group_prior import GroupPrior
from typoclass.mixture.layout import Layout
from typoclass.mixture.mixture import Mixture
from typoclass.mixture.priors import ConstantShares, Logit, LogitSums, RowPrior, ShareSums
from typoclass.mixture.scales import Scales
from typoclass.mixture.statistics import Statistics
from typoclass.mixture.student import Options, Student, StudentByClass
from typoclass.mixture.student.t_densities import StudentSums
from typoclass.models import Model, Study


def migrated(
    arrays: Mapping[str, Array], model: Model, study: Study
) -> tuple[Mixture, Statistics | None]:
    """Return the mixture, and its statistics if they were kept."""
    degrees, prior_rows, _, yields, by_class = arrays["options"].tolist()
    shares, context = arrays["shares"], study.variables.context
    kept: dict[str, Any] = {
        n: arrays[n] for n in ("means", "covariances", "slopes", "given", "target")
    }
    components = (StudentByClass if by_class else Student)(
        Layout(study.variables, arrays["is_given"].astype(bool), bool(by_class)),
        Options(None if np.isnan(degrees) else degrees, prior_rows, bool(yields)),
        Scales(*(arrays[name] for name in ("centre", "spread", "jitter", "extent", "noise"))),
        sizes=shares[:-1],
        tails=arrays["tails"].reshape(()),
        **kept,
    )
    if "pooled_rows" in arrays:
        rows, weight, *others = (arrays[f"pooled_{each.name}"] for each in fields(Moments))
        pooled = Moments(int(rows.item()), weight.item(), *others)
        components = replace(components, model=model, study=replace(study, pooled=pooled))

    prior: RowPrior = ConstantShares(shares[:-1] / shares[:-1].sum())
    if context.concomitants:
        prior = Logit(arrays["logits"], arrays["terms"][0], arrays["terms"][1], fills_gaps=False)
    elif context:
        prior = prior.started(np.exp(arrays["logits"][:, 0]))
    whole = GroupPrior(prior) if context.groups else prior
    mixture = Mixture(components, whole, float(shares[-1]), negligible=1e-6)
    if "found_origins" not in arrays:
        return mixture, None

    sums = {name.removeprefix("found_"): a for name, a in arrays.items() if "found_" in name}
    total = {name: float(each.item()) for name, each in sums.items() if each.size == 1}
    sizes, tally = sums["sizes"].sum(axis=0), sums["tally"]
    of_prior = ShareSums(sizes, float(tally[:, 0].sum()))
    if context:
        of_prior = ShareSums(sums["claims"][:, 0], total["n_units"])
    if context.concomitants:
        linear = sums["claims"] - sums["expected"] + np.tensordot(sums["hessian"], arrays["logits"])
        of_prior = LogitSums(of_prior.sizes, of_prior.n_units, sums["hessian"], linear)
    of_components = sums["origins"], sums["products"], sizes, total["slope"], total["curvature"]
    return mixture, Statistics(
        StudentSums(*of_components, sums["sizes"].T.copy() if by_class else None),
        of_prior,
        tally,
        noise=total["noise"],
        deviance=total["deviance"],
        penalties=total["waived"],
        ambiguity=total["doubt"],
        entropy=np.nan,
        n_outliers=total["n_outliers"],
        n_incomplete=total["n_incomplete"],
        n_ungrouped=total["n_ungrouped"],
        n_unconditioned=np.nan,
        n_fractional=float(tally[:, 0] @ (tally[:, 1] % 1 != 0)),
    )
