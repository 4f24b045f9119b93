"""Diday's criterion, W = Σᵢ Rᵢ (eq. 14), and its row-by-row rule (§2.3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from typoclass.core.block import EXCLUDED, Array, Block, Floats
from typoclass.core.compiled import kernel
from typoclass.core.linalg import project
from typoclass.core.variables import Variables
from typoclass.criteria.base import TIE, Floor
from typoclass.criteria.costs import QuadraticCosts, slabs
from typoclass.models import LocalFit

#: Rows projected at once; their forms stay in the processor's cache.
SLAB = 2048


class DidayPart(NamedTuple):
    """One cluster's forms and their sums of squares.

    Attributes
    ----------
    weights : (terms, forms, features) within each term, the forms e and then the forms ξ
    n_errors : how many forms of a term are e
    origin : (features,) the point from which the forms are measured
    floating : whether that point follows the cluster's mean as rows come and go
    class_mass : (classes,) the weight of each class in which e is centred, or of the cluster
    class_means : (classes, terms, n_errors) the mean of e in each
    error_squares, signal_squares : (terms,) Σe² and Σξ²
    added : (2, terms) what a ridge adds to each of those, for a unit of weight
    value : Rᵢ
    """

    fit: LocalFit
    weights: Floats
    n_errors: int
    origin: Floats
    floating: bool
    by_class: bool
    class_mass: Floats
    class_means: Floats
    error_squares: Floats
    signal_squares: Floats
    added: Floats
    value: float


class Running(NamedTuple):
    """Each cluster's statistics under fixed factors, which follow every move.

    Attributes
    ----------
    rows, mass : (k,) number and weight of rows
    class_mass : (k, classes)
    error_means : (k, classes, terms, forms e)
    signal_means : (k, terms, forms ξ)
    error_squares, signal_squares : (k, terms) Σe² and Σξ² about those means
    """

    rows: Array
    mass: Floats
    class_mass: Floats
    error_means: Floats
    signal_means: Floats
    error_squares: Floats
    signal_squares: Floats


class Diday:
    """W = km − Σλ."""

    needs_density = False

    def part(self, fit: LocalFit) -> DidayPart:
        terms, moments = fit.ratio_terms(), fit.moments
        floating = fit.centered and terms.origin is None
        origin = fit.origin if terms.origin is None else terms.origin
        weights = np.concatenate([terms.errors, terms.signals], axis=1)
        n_terms, n_errors, _ = terms.errors.shape

        squares = ((weights @ moments.products()) * weights).sum(axis=2)
        if not floating:
            squares += moments.weight * (weights @ (moments.centre - origin)) ** 2
        class_mass, class_means = np.array([moments.weight]), np.zeros((1, n_terms, n_errors))
        if terms.by_class:
            class_mass = moments.counts
            means = moments.sums / np.where(class_mass > 0, class_mass, 1.0)[:, None]
            class_means = np.einsum("cd,ted->cte", means, terms.errors[..., : means.shape[1]])
            squares[:, :n_errors] -= np.tensordot(class_mass, class_means**2, 1)
        errors = np.maximum(squares[:, :n_errors].sum(axis=1), 0.0)
        signals, added = squares[:, n_errors:].sum(axis=1), np.zeros((2, n_terms))
        if (variances := fit.model.added_variances(fit.study)) is not None:
            added[:] = [(side**2 @ variances).sum(axis=1) for side in (terms.errors, terms.signals)]
            errors, signals = (errors, signals) + moments.weight * added
        live = signals > 0
        value = terms.constant + float((errors[live] / signals[live]).sum())
        centring = (origin, floating, terms.by_class, class_mass, class_means)
        return DidayPart(fit, weights, n_errors, *centring, errors, signals, added, value)

    def objective(self, parts: Sequence[DidayPart]) -> float:
        return sum(part.value for part in parts)

    def soft_costs(self, parts: Sequence[DidayPart]) -> QuadraticCosts:
        """Σ e²/var(e) − ξ²/var(ξ) + log R, and the cluster's prior.

        This is how much better a row's ξ is explained than not. Unlike W it counts each cluster by
        its size, so a small cluster has no pull.
        """
        mass = np.array([[part.fit.moments.weight] for part in parts])
        ratios, per_signal = _ratios(parts)
        ratios = np.maximum(ratios, 1e-6)
        constants = np.log(ratios).sum(axis=1) - 2 * np.log(mass[:, 0] / mass.sum())
        return _quadratic(parts, mass * per_signal / ratios, mass * per_signal, constants)

    def rule(self, parts: Sequence[DidayPart]) -> "TransferRule":
        study, first = parts[0].fit.study, parts[0]
        mass = np.array([part.fit.moments.weight for part in parts])
        unit = float(mass.mean())
        ratios, per_signal = _ratios(parts)
        costs = _quadratic(parts, unit * per_signal, unit * per_signal * ratios, 0 * mass)

        weights = np.array([part.weights for part in parts])
        centre = study.pooled.centre
        means = np.array([part.weights @ (part.origin - centre) for part in parts])
        class_means = np.array([part.class_means for part in parts])
        running = Running(
            np.array([part.fit.moments.rows for part in parts]),
            mass,
            np.array([part.class_mass for part in parts]),
            class_means + means[:, None, :, : first.n_errors],
            np.ascontiguousarray(means[:, :, first.n_errors :]),
            np.array([part.error_squares for part in parts]),
            np.array([part.signal_squares for part in parts]),
        )
        flat = np.ascontiguousarray(weights.reshape(-1, len(centre)).T)
        # `costs` is eq. (6) less its terms in w/n and wξ²/Σξ², each of which counts twice at most.
        bend = 2 / np.array([mass, unit * np.maximum(ratios.min(axis=1), 1e-30)])
        return TransferRule(
            costs,
            bend,
            study.variables,
            flat,
            centre,
            running,
            np.array([part.added for part in parts]),
            first.floating,
            first.by_class,
            unit,
        )


def _ratios(parts: Sequence[DidayPart]) -> tuple[Floats, Floats]:
    """Return Σe²/Σξ² (δ in eq. 7) and 1/Σξ² as (k, terms); a missing term has 1 and 0."""
    errors = np.array([part.error_squares for part in parts])
    signals = np.array([part.signal_squares for part in parts])
    per_signal = (signals > 0) / np.where(signals > 0, signals, 1.0)
    return np.where(signals > 0, errors * per_signal, 1.0), per_signal


def _quadratic(
    parts: Sequence[DidayPart], on_errors: Floats, on_signals: Floats, constants: Floats
) -> QuadraticCosts:
    """Return the costs Σ on_errors · e² − on_signals · ξ² + constants, over terms."""
    weights, n_errors = np.array([part.weights for part in parts]), parts[0].n_errors
    k, _, _, n_features = weights.shape
    if parts[0].by_class:
        # A weight of minus its mean on each class's indicator centres e within that class.
        class_means = np.array([part.class_means for part in parts]).transpose(0, 2, 3, 1)
        weights[:, :, :n_errors, n_features - class_means.shape[3] :] = -class_means
    weights[:, :, :n_errors] *= np.sqrt(on_errors)[:, :, None, None]
    weights[:, :, n_errors:] *= np.sqrt(on_signals)[:, :, None, None]
    errors, signals = (side.reshape(k, -1, n_features) for side in np.split(weights, [n_errors], 2))
    origins = np.array([part.origin for part in parts])
    added = np.array([part.added for part in parts])
    constants = constants + (on_errors * added[:, 0] - on_signals * added[:, 1]).sum(axis=1)
    return QuadraticCosts.of(parts[0].fit.study, errors, signals, origins, constants)


@dataclass(frozen=True)
class TransferRule:
    """A row moves from j to i when (Rᵢ⁺ − Rᵢ) + (Rⱼ⁻ − Rⱼ) is least and negative (§2.3.2).

    Gains and margins are changes in W per unit of row weight, times `unit`.
    """

    costs: QuadraticCosts
    bend: Floats
    variables: Variables
    weights: Floats
    centre: Floats
    running: Running
    added: Floats
    floating: bool
    by_class: bool
    unit: float

    def reallocate(
        self,
        block: Block,
        labels: Array,
        floor: Floor,
        least_gain: float = TIE,
        literal: bool = False,
    ) -> Array:
        margins = np.full(len(block), np.inf, np.float32)
        running = Running(*(array.copy() for array in self.running))
        if literal or self.added.any():  # the screen's bounds do not allow for a ridge
            doubtful = np.flatnonzero(labels != EXCLUDED)
        else:
            doubtful = self.costs.screen(block, labels, margins, self.bend)
        for rows in slabs(doubtful, SLAB):
            self._transfer(block, rows, labels, margins, running, floor, least_gain)
        return margins

    def _transfer(
        self,
        block: Block,
        rows: Array,
        labels: Array,
        margins: Array,
        running: Running,
        floor: Floor,
        least_gain: float,
    ) -> None:
        some = block.take(rows)
        forms = project(some, self.variables, self.weights, self.centre)
        transfer(
            forms.reshape(len(rows), *running.error_squares.shape, -1),
            some.codes[:, 0].copy() if self.by_class else np.zeros(len(rows), np.int32),
            some.row_weights(),
            rows,
            labels,
            margins,
            *running,
            self.added,
            self.floating,
            floor.rows,
            floor.weight,
            self.unit,
            least_gain,
        )


@kernel
def leverage(mass: float, w: float, floating: bool) -> float:
    """Return f: a row of signed weight w at distance u from the mean adds f·u² to Σu²."""
    if not floating:
        return w
    return w * mass / (mass + w) if mass + w > 1e-12 * abs(w) else 0.0


@kernel
def transfer(
    forms: Floats,
    classes: Array,
    weights: Floats,
    positions: Array,
    labels: Array,
    margins: Array,
    rows: Array,
    mass: Floats,
    class_mass: Floats,
    error_means: Floats,
    signal_means: Floats,
    error_squares: Floats,
    signal_squares: Floats,
    added: Floats,
    floating: bool,
    floor_rows: int,
    floor_mass: float,
    unit: float,
    least_gain: float,
) -> None:
    """Apply the rule to each row in turn. `forms` is (rows, k, terms, forms e then ξ)."""
    k, _, n_terms, n_errors = error_means.shape
    n_signals = signal_means.shape[2]
    to_errors, to_signals = np.zeros((k, n_terms)), np.zeros((k, n_terms))
    for t in range(len(forms)):
        row, c, w = positions[t], classes[t], weights[t]
        current = labels[row]
        best, least, second, leaving = 0, np.inf, np.inf, 0.0
        for i in range(k):
            signed = -w if i == current else w
            on_errors = leverage(class_mass[i, c], signed, floating)
            on_signals = leverage(mass[i], signed, floating)
            change = 0.0
            for j in range(n_terms):
                e2 = xi2 = 0.0
                for f in range(n_errors):
                    e2 += (forms[t, i, j, f] - error_means[i, c, j, f]) ** 2
                for f in range(n_signals):
                    xi2 += (forms[t, i, j, n_errors + f] - signal_means[i, j, f]) ** 2
                e2 = on_errors * e2 + signed * added[i, 0, j]
                xi2 = on_signals * xi2 + signed * added[i, 1, j]
                to_errors[i, j], to_signals[i, j] = e2, xi2
                signal = signal_squares[i, j]
                if signal + xi2 > 1e-12 * signal > 0:
                    # Lemma 1, eq. (6): R⁺ − R, or R⁻ − R with the weight negated.
                    change += (e2 * signal - error_squares[i, j] * xi2) / (signal * (signal + xi2))
                elif signal > 0:
                    change = np.inf  # the row carries all of its cluster's variance
            if i == current:
                leaving = change
            elif change < least:
                best, least, second = i, change, least
            elif change < second:
                second = change

        if current < 0:
            labels[row], margins[row] = best, (second - least) * unit / w
            continue
        gain = -(least + leaving) * unit / w
        margins[row] = abs(gain)
        if gain <= least_gain or rows[current] <= floor_rows or mass[current] - w < floor_mass:
            continue
        labels[row] = best
        for side in range(2):
            i, signed = (best if side else current), (w if side else -w)
            rows[i] += 1 if side else -1
            mass[i] += signed
            class_mass[i, c] = max(class_mass[i, c] + signed, 0.0)
            step = signed / mass[i] if floating else 0.0
            class_step = signed / class_mass[i, c] if class_mass[i, c] > 1e-12 * w else 0.0
            for j in range(n_terms):
                error_squares[i, j] += to_errors[i, j]
                signal_squares[i, j] += to_signals[i, j]
                for f in range(n_errors if floating else 0):
                    gap = forms[t, i, j, f] - error_means[i, c, j, f]
                    error_means[i, c, j, f] += class_step * gap
                for f in range(n_signals):
                    gap = forms[t, i, j, n_errors + f] - signal_means[i, j, f]
                    signal_means[i, j, f] += step * gap
