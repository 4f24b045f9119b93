"""Carry a mixture over to variables that have more categories."""

from dataclasses import replace

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.criteria.mixture.estimation import Mixture
from typoclass.criteria.mixture.layout import Layout, Scales
from typoclass.criteria.mixture.statistics import Statistics
from typoclass.models import Study


def widened(
    mixture: Mixture, found: Statistics | None, study: Study, positions: Array
) -> tuple[Mixture, Statistics | None]:
    """Return the mixture and its statistics among the study's variables.

    `positions` holds the new place of each old category. A new one has no rows yet.
    """
    old, variables = mixture.layout, study.variables
    d, n_categories = len(variables.numeric), int(variables.offsets[-1])
    given = np.zeros(variables.n_features, bool)
    given[:d] = old.given[:d]
    for own, first, last in zip(
        old.dummies, variables.offsets, variables.offsets[1:], strict=False
    ):
        given[d + first : d + last] = old.by_class or old.given[own].any()
    layout = Layout(variables, given[Layout.joint(variables).features], old.by_class)

    # Moments know how to take more categories, and statistics can be made from moments.
    clusters = mixture.observed(found) if found else mixture.moments(mixture.parameters)
    noise = found.noise if found else mixture.parameters.shares[-1]
    carried = Statistics.of(
        layout, [each.recoded(positions, n_categories) for each in clusters], noise
    )
    if found:
        found = found._replace(
            origins=carried.origins, products=carried.products, sizes=carried.sizes
        )

    # The numbers keep their scales. Those of categories follow from the layout.
    every = np.arange(n_categories)[:, None] % np.diff(variables.offsets)
    scales = Scales.of(layout, Block.of(np.zeros((n_categories, d)), every), blur=True)
    numbers = np.count_nonzero(~old.given[:d])
    for name in ("centre", "spread", "extent", "noise"):
        getattr(scales, name)[:d] = getattr(mixture.scales, name)[:d]
    scales.terms[:] = mixture.scales.terms
    scales.jitter[:numbers, :numbers] = mixture.scales.jitter[:numbers, :numbers]

    # A fence's clusters are shrunk already.
    options = mixture.options if found else mixture.options._replace(prior=0.0)
    wider = Mixture.of(layout, scales, options, found or carried)
    wider = replace(
        wider,
        parameters=wider.parameters._replace(
            tails=mixture.parameters.tails, logits=mixture.parameters.logits
        ),
    )
    return wider.under(mixture.model, study) if mixture.model else wider, found
