"""A mixture that follows a changing stream: it forgets old rows, and opens new clusters."""

from dataclasses import dataclass, replace
from math import inf
from numbers import Integral, Real

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array, Block
from typoclass.core.settings import MAX_CLUSTERS, Settings
from typoclass.engine.regimes import Regime, new_regime, with_empty_cluster
from typoclass.errors import InputError
from typoclass.mixture import Mixture, Statistics
from typoclass.mixture.recent_rows import Recent

#: While clusters may open, so many rows stay pending, and a regime is sought after every so many.
PENDING_ROWS, SEARCH_ROWS = 1000, 250
#: Otherwise rows are taken in so many times in a half-life, but within these numbers at once.
STEPS_A_HALF_LIFE, STEP_ROWS = 8, (25, 20_000)
#: The refits after each lot of rows.
REFITS = 2
#: No cluster fades to fewer rows, so that one is still known when its regime comes back.
FEWEST_ROWS = 30


@dataclass(frozen=True)
class Adapting:
    """How far a stream may depart from its earlier rows. It is false if it may not."""

    half_life: float | None = None
    max_clusters: int | None = None

    def __bool__(self) -> bool:
        return self.half_life is not None or self.max_clusters is not None

    def check(self, settings: Settings, has_groups: bool, keeps_rows: bool) -> None:
        half_life, most = self.half_life, self.max_clusters
        if half_life is not None and (
            isinstance(half_life, bool)
            or not isinstance(half_life, Real)
            or not 1 <= half_life < inf
        ):
            raise InputError(f"`half_life` must be a number of rows from 1 up, not {half_life!r}.")
        if most is not None and (
            isinstance(most, bool)
            or not isinstance(most, Integral)
            or not settings.n_clusters <= most <= MAX_CLUSTERS
        ):
            raise InputError(
                f"`max_clusters` must be a whole number from the {settings.n_clusters:,} clusters "
                f"that there are up to {MAX_CLUSTERS:,}, not {most!r}."
            )
        if not settings.soft:
            name = "half_life" if most is None else "max_clusters"
            raise InputError(f'`{name}` needs `criterion="mixture"`, not {settings.criterion!r}.')
        if most is not None and has_groups:
            raise InputError(
                "`max_clusters` cannot be used with `groups`, since it finds new clusters among "
                "single rows; leave one of them out."
            )
        if most is not None and not keeps_rows:
            raise InputError(
                "`max_clusters` needs recent rows to find new clusters; set `keep_sample=True`."
            )


class Follower:
    """Takes the rows of one call. All that the next call needs is its `mixture` and `recent`."""

    def __init__(
        self, mixture: Mixture, recent: Recent, adapting: Adapting, fewest_rows: int
    ) -> None:
        self.mixture, self.recent, self._adapting = mixture, recent, adapting
        self._fewest_rows = max(fewest_rows, FEWEST_ROWS)
        self._first, self._labels = recent.n_seen - recent.n_pending, list[Array]()
        self._n_before = recent.n_seen
        #: For each cluster that opened, how many rows of this call had come by then.
        self.openings: dict[int, int] = {}

    def take_in(self, block: Block) -> None:
        half_life, most = self._adapting.half_life or inf, self._adapting.max_clusters
        size = SEARCH_ROWS if most else int(np.clip(half_life / STEPS_A_HALF_LIFE, *STEP_ROWS))
        if block.groups.size:  # which must come whole
            size = len(block)
        start = 0
        while start < len(block):
            stop = start + size - (self.recent.n_seen % size if most else 0)
            self.recent = self.recent.joined(block[start:stop])
            self.mixture = met(self.mixture, self.recent.settled, block[start:stop])
            self._refit()
            if most and self.mixture.k < most and not self.recent.n_seen % size:
                regime = new_regime(self.mixture, self.recent, self._fewest_rows)
                if regime:
                    self._open(regime)
            self._settle(self.recent.n_pending - (PENDING_ROWS if most else 0))
            start = stop
            held = self.recent
            self.recent = (
                held.thinned()
                if most
                else replace(held, rows=block[:0], arrivals=held.arrivals[:0])
            )

    def finish(self) -> tuple[Statistics, Array]:
        """Return the statistics of the whole stream, and the labels of this call's rows."""
        statistics, labels = self.recent.settled, self._labels
        if self.recent.n_pending:
            pending, pending_labels = _gathered(self.mixture, self.recent.pending)
            statistics, labels = statistics + pending, [*labels, pending_labels]
        return statistics, np.concatenate(labels)[self._n_before - self._first :]

    def _refit(self) -> None:
        for _ in range(REFITS):
            pending = self.mixture.gather(self.recent.pending)
            self._move_to(self.mixture.refitted(self.recent.settled + pending))

    def _move_to(self, mixture: Mixture) -> None:
        if not mixture.components.is_sound():
            return
        settled = self.recent.settled
        sums = mixture.components.carried(settled.components, self.mixture.components)
        self.mixture, self.recent = (
            mixture,
            replace(self.recent, settled=replace(settled, components=sums)),
        )

    def _settle(self, n_rows: int) -> None:
        """Fix the memberships of the first pending rows, and let the earlier rows fade."""
        if n_rows <= 0:
            return
        recent = self.recent
        added, labels = _gathered(self.mixture, recent.pending[:n_rows])
        settled = self._faded(recent.settled, added.n_rows) + added
        self.recent = replace(recent, settled=settled, n_pending=recent.n_pending - n_rows)
        self._labels.append(labels)
        if not self.recent.n_pending:
            self._move_to(self.mixture.refitted(settled))

    def _fading(self, ages: Array | int) -> Array:
        return np.asarray(np.clip(0.5 ** (ages / (self._adapting.half_life or inf)), 1e-12, 1))

    def _faded(self, statistics: Statistics, n_rows: int) -> Statistics:
        if (factor := float(self._fading(n_rows))) == 1:
            return statistics
        rows = statistics.prior.sizes * statistics.tally[:, 0].sum() / statistics.weight
        least = np.minimum(self._fewest_rows / np.maximum(rows, 1e-300), 1.0)
        faded = statistics.times(factor)
        return replace(faded.scaled(np.maximum(least / factor, 1.0)), tally=faded.tally)

    def _open(self, regime: Regime) -> None:
        """Give the new cluster its pending rows, and those that were settled as outliers."""
        recent, old = self.recent, self.mixture
        settled, self.openings[old.k] = (
            with_empty_cluster(recent.settled),
            recent.n_seen - self._n_before,
        )
        lost = regime.members[regime.members < len(recent.rows) - recent.n_pending]
        if len(lost := lost[old.assign(recent.rows.take(lost)).labels < EXCLUDED]):
            rows = recent.rows.take(lost)
            share = float(self._fading(recent.ages[lost] - recent.n_pending).mean())
            settled += with_empty_cluster(old.gather(rows, full=True)).times(-share)
            settled += regime.mixture.gather(rows, full=True).times(share)
            settled = replace(settled, tally=settled.tally.clip(0), noise=max(settled.noise, 0.0))
        self.recent = replace(recent, settled=settled)
        self._move_to(regime.mixture)
        self._settle(recent.n_pending)


def _gathered(mixture: Mixture, rows: Block) -> tuple[Statistics, Array]:
    labels = np.full(len(rows), EXCLUDED, LABEL)
    return mixture.gather(rows, True, labels), labels


def met(mixture: Mixture, earlier: Statistics, block: Block) -> Mixture:
    """A category that has had no rows has no mean yet, so its first ones would pass for noise."""
    if not len(rows := mixture.components.unseen_category_rows(earlier.components, block)):
        return mixture
    first = replace(mixture, noise=0.0).gather(block.take(rows))
    mixture = mixture.refitted(earlier + first, safe=True)
    return replace(mixture, components=mixture.components.refreshed())
