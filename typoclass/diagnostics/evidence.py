"""What speaks for some clusters: their gain over one cluster, beside that in one population.

Whatever criterion found the clusters, they are judged as a robust mixture with no constraint on
its covariances. A criterion's own value would not serve: a cluster that collapses lowers Diday's W
for nothing, and the classification likelihood punishes clusters that overlap.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.settings import Settings
from typoclass.core.variables import Variable, Variables
from typoclass.criteria import decoded
from typoclass.data.folding import RowShape
from typoclass.diagnostics.artefacts import artefacts
from typoclass.diagnostics.cycles import is_sorted
from typoclass.diagnostics.neighbours import Autocorrelation, autocorrelation
from typoclass.diagnostics.population import one_population, whitened
from typoclass.diagnostics.thresholds import are_levels, thresholded
from typoclass.engine.blocks import InMemory
from typoclass.engine.local_optima import adjusted_rand
from typoclass.engine.mixture_starts import MAX_STEPS, MixtureStart, PooledFit, run_em
from typoclass.engine.sample import Sample
from typoclass.mixture import Layout, Mixture, MixtureComponents
from typoclass.mixture.factory import components_of, one_cluster
from typoclass.models import Model

#: The margin has so many standard deviations of the gains in one population, and of chance.
MARGIN_DEVIATIONS = 3.0
#: No simulated population has quite the rows' shape. For that the margin has this share of its
#: gain, and this much in −2 log p a row.
MISFIT, MIN_GAP = 0.2, 0.03
#: Items have no skew or tails to miss, so a table of those alone has this share instead.
ITEM_MISFIT = 0.07
#: Clusters stand apart if they overlap so many times less than those of one population.
SEPARATION_RATIO = 4.0
#: What a search gains by chance, beyond what a simulated population shows, for each parameter.
OVERFIT_PER_PARAMETER = 0.5
#: How much that grows when neighbouring rows are alike.
AUTOCORRELATED_OVERFIT = 4.0
#: Rows that are less alike than this at any distance may only be sorted.
MIN_AUTOCORRELATION = 0.6
#: Steps end when one gains less than this in −2 log p a row.
TOLERANCE = 1e-3
#: Clusters are still the same ones while their adjusted Rand index is over this.
MIN_AGREEMENT = 0.5
#: Far rows are outliers unless they are over this share, or so many lie near each other.
MAX_OUTLIER_SHARE, MIN_GROUP_ROWS = 0.08, 5
#: A row so many deviations from one population, a column, is no part of its tail.
REMOTE_DEVIATIONS = 100
#: The most far rows whose neighbours are looked up.
FAR_ROWS = 300


class GapTest(NamedTuple):
    """The evidence for some clusters.

    Attributes
    ----------
    gap : their gain over one cluster in −2 log p a row, less the mean gain in one population
    margin : the gap that chance could give
    independent_margin : that margin, if neighbouring rows were not alike
    inflation : the rows that are worth one independent row
    on, fit : the rows that they were judged on, and their mixture there, if they are several
    graded : if classes of items only beat independence, whether they cut "one scale" or "several"
    unclear : why clusters that are not real may yet be, if the rows themselves give a reason
    """

    gap: float = 0.0
    margin: float = 0.0
    independent_margin: float = 0.0
    inflation: float = 1.0
    causes: tuple[str, ...] = ()
    on: "Evidence | None" = None
    fit: MixtureStart | None = None
    graded: str | None = None
    unclear: str | None = None

    @property
    def real(self) -> bool:
        return self.gap > self.margin

    @property
    def n_independent(self) -> int | None:
        """The independent rows that the rows are worth, if that is clearly fewer."""
        if not self.on or self.inflation < 1.5:
            return None
        return max(int(float(f"{len(self.on.sample.block) / self.inflation:.2g}")), 1)

    @property
    def withheld(self) -> str | None:
        """Why there is no verdict, if the clusters would count were the rows independent."""
        if not (
            self.on and self.n_independent and self.independent_margin < self.gap <= self.margin
        ):
            return None
        return (
            f"neighbouring rows are so alike that the {len(self.on.sample.block):,} sampled are "
            f"worth about {self.n_independent:,} independent ones, and autocorrelated noise would "
            "give clusters as good"
        )


@dataclass(frozen=True)
class Evidence:
    """Rows, with simulated tables of one population, on which any clusters can be gap_test.

    Attributes
    ----------
    components : the kind that the clusters are judged as
    shape : that of the array in which the sample's positions lie
    """

    components: MixtureComponents
    sample: Sample
    shape: RowShape
    n_repeats: int
    seed: int

    @classmethod
    def of(
        cls,
        model: Model,
        settings: Settings,
        variables: Variables,
        sample: Sample,
        shape: RowShape,
        n_repeats: int,
    ) -> "Evidence":
        several = settings.under("mixture", n_clusters=2)
        if model.form.family == "poisson":  # as Gaussians are judged with heavy tails
            model = replace(model, **dict[str, Any](family="negbin"))
        (components,) = components_of(model, several, variables, sample.block, settings.soft)
        return cls(components, sample, shape, n_repeats, settings.seed)

    def test(self, labels: Array) -> GapTest:
        """Test the clusters that these labels of the rows give."""
        variables, items = self.components.layout.variables, self.components.item_columns
        suspects = artefacts(variables, self.sample.block, labels, self.is_outlier, items)
        causes = tuple(dict.fromkeys(each.cause for each in suspects))
        plain = ~self.is_outlier & ~np.isin(
            labels, [each.cluster for each in suspects if each.exact]
        )
        # Remote rows that lie together are a group only if some cluster is mostly of them.
        shares = np.bincount(labels, self._remote) / np.maximum(np.bincount(labels), 1)
        plain &= ~(self._remote & (shares[labels] < 0.5))
        sizes = np.bincount(labels[plain], minlength=labels.max() + 1)
        plain &= sizes[labels] > 1
        if np.count_nonzero(sizes > 1) < 2:
            return GapTest(causes=causes)
        on = (
            self.without_outliers if np.array_equal(plain, ~self.is_outlier) else self._among(plain)
        )
        gap_test = on._test(np.unique(labels[plain], return_inverse=True)[1])
        return gap_test._replace(causes=causes)

    def _test(self, labels: Array) -> GapTest:
        block, first = self.sample.block, self.mixture_of(labels)
        judged = fit = refit(first, block)
        if (
            adjusted_rand(labels, labels_of(fit.mixture, block), block.row_weights())
            < MIN_AGREEMENT
        ):
            judged = run_em(first, InMemory(block), 1)  # other clusters are no credit to these
        # If the rows' shape is behind the clusters, then those are the best start in its likeness.
        others = [refit(fit.mixture, each) for each in self.populations]
        gains = list(map(_gain, self._one_cluster_in_populations, others))
        usual, spread = np.mean(gains), np.std(gains, ddof=1) * np.sqrt(1 + 1 / len(gains))

        parameters = fit.mixture.n_parameters - self._one_cluster.mixture.n_parameters
        overfit = OVERFIT_PER_PARAMETER * parameters / self.n_units
        scatter = MARGIN_DEVIATIONS * max(spread, np.sqrt(2 * parameters) / self.n_units)
        # Parts of one population touch, so a wrong shape cannot explain clusters that stand apart.
        overlap = fit.statistics.ambiguity / (
            np.mean([each.statistics.ambiguity for each in others]) + 1e-9
        )
        only_items = (
            len(self.components.item_columns) == block.values.shape[1] + block.codes.shape[1]
        )
        misfit = (
            (ITEM_MISFIT if only_items else MISFIT) * usual * min(SEPARATION_RATIO * overlap, 1.0)
        )
        margin = float(overfit + np.hypot(scatter, misfit) + MIN_GAP)

        shape = tuple(length for _, length in self.shape)
        factor, peak = (
            Autocorrelation()
        )  # the populations of rows in time are as smooth as they are
        if not block.positions.size:
            positions = self.sample.positions
            factor, peak = autocorrelation(self._residuals(fit), positions, shape, block.groups)
            if len(shape) < 2 and peak < MIN_AUTOCORRELATION and is_sorted(positions, labels):
                factor, peak = Autocorrelation()
        # Clusters of smooth noise absorb much of its smoothness, and more the smoother it is.
        # Weak likeness over long runs is not smoothness, but a table sorted by something unfitted.
        smoothness = np.log2(factor) * min(2 * peak, 1.0)
        wider = margin + float(AUTOCORRELATED_OVERFIT * overfit * (factor - 1) * smoothness)
        gap = _gain(self._one_cluster, judged) - float(usual)
        graded, chance = None, parameters * np.log(self.n_units) / self.n_units
        if len(self.components.item_columns) > 1 and gap <= margin and gap + usual > chance:
            graded = (
                "one scale"
                if are_levels(self.components.layout.variables, block, labels)
                else "several"
            )
        unclear = None
        if parameters > self.n_units:
            unclear = f"there are too few rows for their {parameters:,} extra parameters"
        elif gap > min(scatter + MIN_GAP, margin / 2) and not graded:
            unclear = (
                "they fit better than clusters cut from a single population, but by less than the "
                "margin for chance"
            )
        return GapTest(
            gap, wider, margin, factor, (), self, fit, graded, None if gap > wider else unclear
        )

    def mixture_of(self, labels: Array) -> Mixture:
        """Return the mixture of the clusters 0, 1, … that these labels give."""
        return self._cloud.started(labels, int(labels.max()) + 1)

    @cached_property
    def n_units(self) -> float:
        """The number of rows, or of groups; if their weights differ, Kish's effective number."""
        block = self.sample.block
        weights: Array = block.row_weights()
        if block.groups.size:
            weights = np.bincount(np.unique(block.groups, return_inverse=True)[1], weights)
        return effective_size(weights)

    @cached_property
    def is_outlier(self) -> Array:
        """Mark the few rows that are far from one population, and from each other too."""
        from scipy.spatial.distance import cdist

        block, alone = self.sample.block, self._one_cluster.mixture
        is_outlier = np.asarray(alone.assign(block).labels < 0)
        if is_outlier.mean() > 2 * MAX_OUTLIER_SHARE:
            return np.zeros(len(block), bool)
        points = self._from_centre(alone.completed(block.take(np.flatnonzero(is_outlier))))
        near = cdist(points[:FAR_ROWS], points, "sqeuclidean") < 2 * points.shape[1]
        is_outlier[is_outlier] = ~near[near[:, :FAR_ROWS].sum(axis=1) >= MIN_GROUP_ROWS].any(axis=0)
        return np.asarray(is_outlier & (is_outlier.mean() <= MAX_OUTLIER_SHARE))

    @cached_property
    def _remote(self) -> Array:
        points = self._from_centre(self._cloud.completed).clip(-1e9, 1e9)
        remote = (points**2).sum(axis=1) > REMOTE_DEVIATIONS**2 * points.shape[1]
        return np.asarray(remote & (remote.mean() <= MAX_OUTLIER_SHARE))

    def _from_centre(self, rows: Block) -> Floats:
        return self._one_cluster.mixture.components.residuals(rows, np.zeros(len(rows), np.intp))

    @cached_property
    def without_outliers(self) -> "Evidence":
        """The evidence of the rows that are no outliers."""
        return self._among(~self.is_outlier) if self.is_outlier.any() else self

    @cached_property
    def populations(self) -> list[Block]:
        """Simulated tables of one population."""
        block, one = self.sample.block, self._one_cluster.mixture.components
        completed, rng = self._cloud.completed, np.random.default_rng([self.seed, 3])
        draw = one.simulator(block)
        if (scores := one.normal_scores(completed, rng)) is not None:
            draw = _by_scores(one, block, completed, scores)
        draw = draw or _draws(one.layout, len(one.item_columns) > 0, block, completed)
        return [draw(rng) for rng in np.random.default_rng([self.seed, 1]).spawn(self.n_repeats)]

    def _among(self, kept: Array) -> "Evidence":
        return replace(self, sample=self.sample.take(np.flatnonzero(kept)))

    def _residuals(self, fit: MixtureStart) -> Floats:
        block = self._cloud.completed
        labels, outliers = decoded(fit.mixture.assign(block).labels)
        residuals = fit.mixture.components.plain_residuals(block, labels)
        if len(items := self.components.item_columns):
            answers = np.column_stack([block.values, block.codes])[:, items].astype(np.float64)
            members = labels == np.unique(labels)[:, None]
            means = members @ answers / members.sum(axis=1, keepdims=True)
            residuals = np.hstack([residuals, answers - members.T @ means])
        weights = block.row_weights() * ~outliers
        return whitened(residuals, weights)[0] if residuals.size else residuals

    @cached_property
    def _cloud(self) -> PooledFit:
        block, unit = self.sample.block, self.sample.weight_unit
        return PooledFit.of(one_cluster(self.components, block, 2, True, unit), block)

    @cached_property
    def _one_cluster(self) -> MixtureStart:
        """One cluster, with the tails, the floor and the noise that several would have."""
        return refit(
            self._cloud.started(self._cloud.inside.astype(np.int16) - 1, 1), self.sample.block
        )

    @cached_property
    def _one_cluster_in_populations(self) -> list[MixtureStart]:
        return [refit(self._one_cluster.mixture, each) for each in self.populations]


Draw = Callable[[np.random.Generator], Block]


def _draws(layout: Layout, has_items: bool, block: Block, completed: Block) -> Draw:
    return (
        thresholded(layout.variables, block)
        if has_items
        else one_population(layout, block, completed)
    )


def _by_scores(one: MixtureComponents, block: Block, completed: Block, scores: Floats) -> Draw:
    """Draw y's normal scores as a measurement, with X if that has a density, and turn them back."""
    variables = one.layout.variables
    scored = replace(variables, sets=(variables.sets[0], (Variable("score"),)))
    x = completed.first_set(variables)
    x = replace(x, values=np.column_stack([x.values, scores]))
    layout = Layout.conditional(scored) if one.layout.is_conditional else Layout.joint(scored)
    inner = _draws(layout, len(one.item_columns) > 0, x, x)

    def draw(rng: np.random.Generator) -> Block:
        drawn = inner(rng)
        rows = one.at_scores(one.layout.whole(drawn.first_set(variables)), drawn.values[:, -1])
        values = np.where(np.isfinite(block.values), rows.values, np.nan)
        return rows.with_cells(Block.of(values, np.where(block.codes < 0, -1, rows.codes)))

    return draw


def refit(mixture: Mixture, block: Block) -> MixtureStart:
    return run_em(mixture, InMemory(block), MAX_STEPS, TOLERANCE)


def _gain(alone: MixtureStart, several: MixtureStart) -> float:
    return (
        max(alone.statistics.deviance - several.statistics.deviance, 0.0)
        / several.statistics.weight
    )


def why_no_null(model: Model, settings: Settings, variables: Variables) -> str | None:
    """Say why no population can be simulated for these variables, if none can."""
    if not (variables.numeric or model.regresses or (model.takes_items and settings.soft)):
        return (
            "all the columns are categorical, so a simulated population would only repeat their "
            "counts"
        )
    if settings.markov and not (variables.numeric or model.regresses):
        return (
            "all the columns are categorical and in time order, so no single population can be "
            "simulated for comparison"
        )
    return None


def labels_of(mixture: Mixture, block: Block) -> Array:
    return np.asarray(decoded(mixture.assign(block).labels)[0])


def effective_size(weights: Floats) -> float:
    """Return Kish's effective size: the number of weights, if they are the same."""
    weights = weights / weights.max()
    return float(weights.sum() ** 2 / (weights**2).sum())
