"""Which components, and which prior over labels, a model has for some variables."""

from dataclasses import replace
from functools import partial

import numpy as np

from typoclass.core.block import Block
from typoclass.core.moments import Moments
from typoclass.core.settings import Settings
from typoclass.core.variables import Variables
from typoclass.errors import InputError
from typoclass.mixture.base import MixtureComponents, MixtureModel
from typoclass.mixture.chain import Chain
from typoclass.mixture.gate import Gated
from typoclass.mixture.glm import GLM
from typoclass.mixture.group_prior import GroupPrior
from typoclass.mixture.items import Product
from typoclass.mixture.layout import Layout
from typoclass.mixture.mixture import LEAST_NOISE, Mixture
from typoclass.mixture.priors import ConstantShares, Logit, Prior, ShareSums
from typoclass.mixture.scales import Scales
from typoclass.mixture.statistics import Statistics
from typoclass.mixture.student import Options, Student, StudentByClass
from typoclass.mixture.student.covariance import COVARIANCE_TYPES
from typoclass.mixture.student.parameters import sums_of
from typoclass.models import Model


def components_of(
    model: Model,
    settings: Settings,
    variables: Variables,
    sample: Block | None = None,
    with_items: bool = True,
) -> list[MixtureComponents]:
    """Return the components that the settings allow, not yet measured. BIC picks one.

    A `sample` shows which numeric columns have only two values. Hard clusters take categories for
    numbers, and so do the mixtures that serve them, which are not `with_items`.
    """
    if isinstance(model, MixtureModel):
        if settings.covariance_type not in ("full", "auto"):
            raise InputError(f"The model {model.name!r} has no `covariance_type`; leave that out.")
        return [model.components(variables, settings)]
    if model.takes_items and with_items and settings.center:
        # Latent classes have their items named, and are to be independent.
        is_free = not model.most_item_values
        return [*_products(model, settings, variables, sample, is_free, is_free)]
    if not model.form.gate:
        return [*_conditional_or_joint(model, settings, variables)]
    x = sample and sample.first_set(variables)
    gates = _products(model, settings, Variables(variables.sets[:1]), x, True, False)
    (experts,) = _conditional_or_joint(model, replace(settings, covariance_type="full"), variables)
    return [Gated(Layout.joint(variables), gate, experts) for gate in gates]


def _products(
    model: Model,
    settings: Settings,
    variables: Variables,
    sample: Block | None,
    finds_items: bool,
    has_effects: bool,
) -> list[Product | Student]:
    def product(name: str) -> Product | Student:
        student = partial(_student, settings=settings, covariance_type=name)
        return Product.of(
            variables, sample, _prior_rows(settings), student, finds_items, has_effects
        )

    numbers = full.numbers if isinstance(full := product("full"), Product) else full
    return (
        [*map(product, _covariance_types(model, settings, numbers.layout))] if numbers else [full]
    )


def _prior_rows(settings: Settings) -> float:
    return float(settings.n_clusters > 1 if settings.prior == "auto" else settings.prior)


def _conditional_or_joint(
    model: Model, settings: Settings, variables: Variables
) -> list[GLM] | list[Student]:
    family, zero_inflated, shared, gate = model.form
    if family == "gaussian":
        layout = _layout(model, settings, variables)
        names = _covariance_types(model, settings, layout)
        return [_student(layout, settings, name, shared) for name in names]
    for name, usual in (("tails", ("auto", "normal")), ("covariance_type", ("auto", "full"))):
        if getattr(settings, name) not in usual and not gate:
            raise InputError(f"The family {family!r} has no `{name}`; leave that out.")
    options = family, zero_inflated, _prior_rows(settings), shared, settings.trim is True
    return [GLM(Layout.conditional(variables), *options)]


def _layout(model: Model, settings: Settings, variables: Variables) -> Layout:
    if (
        isinstance(model, MixtureModel)
        or model.takes_items
        or not {"likelihood", "mixture"} & {*model.criteria}
    ):
        return Layout.joint(variables)
    assert settings.n_components is not None
    return Layout.of(model, variables, settings.n_components)


def _student(
    layout: Layout, settings: Settings, covariance_type: str, shared: tuple[str, ...] = ()
) -> Student:
    kind = StudentByClass if layout.by_class else Student
    return kind(layout, replace(Options.of(settings, layout, covariance_type), shared=shared))


def _covariance_types(model: Model, settings: Settings, layout: Layout) -> list[str]:
    asked, r = settings.covariance_type, len(layout.random)
    relates = len(layout.variables.sets) > 1 and not len(layout.conditions)
    allowed = ["full", "tied"] if relates else list(COVARIANCE_TYPES)
    if asked != "full" and not settings.center:
        raise InputError("`covariance_type` needs centred clusters; set `center=True`.")
    if asked == "auto":  # of types that come to the same here, the first stands for all
        kinds = [(COVARIANCE_TYPES[name], name) for name in reversed(allowed)]
        unlike = {(kind.tied and settings.n_clusters > 1, kind.size(r)): n for kind, n in kinds}
        return [name for name in allowed if name in unlike.values()]
    if asked not in allowed:
        raise InputError(
            f'`covariance_type="{asked}"` would say that the sets are unrelated, and their '
            f"relation is what the model {model.name!r} is for; use 'full' or 'tied'."
        )
    return [asked]


def one_cluster(
    components: MixtureComponents,
    sample: Block,
    n_clusters: int,
    noise: bool,
    weight_unit: float = 1.0,
) -> Mixture:
    """Return the mixture of one cluster, measured on the sample for a fit of so many."""
    prior: Prior = Logit.of(sample) if sample.concomitants.size else ConstantShares(np.ones(1))
    if sample.groups.size:
        prior = GroupPrior(prior)  # type: ignore[arg-type]
    if sample.positions.size:
        prior = Chain(np.ones((1, 1)))
    rows = replace(sample, weights=sample.weights / weight_unit)
    measured = components.measured(rows, n_clusters)
    has_noise = noise and measured.is_sound() and measured.costs(rows[:1], False).noise is not None
    return Mixture(measured, prior, LEAST_NOISE if has_noise else 0.0, weight_unit)


def gaussians(
    model: Model, settings: Settings, variables: Variables, moments: tuple[Moments, ...]
) -> Mixture:
    """Return the mixture of Gaussians with these moments, as hard clusters have them."""
    hard = settings.under("likelihood", tails="normal", prior=0)
    plain = _student(layout := _layout(model, hard, variables), hard, "full")
    sums = sums_of(moments, layout)
    squares = sums.products.diagonal(axis1=1, axis2=2)[:, :-1].sum(axis=0) / sums.sizes.sum()
    centre, r = np.average(sums.origins, axis=0, weights=sums.sizes), len(layout.random)
    spread = np.where(squares > 0, np.sqrt(squares), np.maximum(np.abs(centre), 1.0))
    scales = Scales(centre, spread, np.zeros((r, r)), spread, 0 * spread)
    components = replace(plain, scales=scales).of_moments(moments)
    return Mixture(components, ConstantShares(components.sizes))


def typical_statistics(fence: Mixture, weight: float) -> Statistics:
    """Return statistics that stand for the rows of this weight that a fence was fitted to."""
    assert isinstance(fence.components, Student)
    sums = fence.components.typical_sums(weight * (1 - fence.noise))
    tally = np.outer(fence.components.sizes, np.full(3, weight))
    return Statistics(sums, ShareSums(sums.sizes, weight), tally, weight * fence.noise)
