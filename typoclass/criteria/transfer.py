"""The kernel of Diday's rule: O(km) a row, from running sums of ξ and e."""

from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.compiled import kernel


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
    floating: bool,
    floor_rows: int,
    floor_mass: float,
    unit: float,
    hurdle: float,
) -> None:
    """Apply the rule to each row in turn. `forms` is (rows, k, terms, forms e then ξ)."""
    k, _, n_terms, n_errors = error_means.shape
    n_signals = signal_means.shape[2]
    to_errors, to_signals = np.zeros((k, n_terms)), np.zeros((k, n_terms))
    for t in range(len(forms)):
        row, c, w = positions[t], classes[t], weights[t]
        own = labels[row]
        best, least, second, leaving = 0, np.inf, np.inf, 0.0
        for i in range(k):
            signed = -w if i == own else w
            on_errors = leverage(class_mass[i, c], signed, floating)
            on_signals = leverage(mass[i], signed, floating)
            change = 0.0
            for j in range(n_terms):
                e2 = xi2 = 0.0
                for f in range(n_errors):
                    e2 += (forms[t, i, j, f] - error_means[i, c, j, f]) ** 2
                for f in range(n_signals):
                    xi2 += (forms[t, i, j, n_errors + f] - signal_means[i, j, f]) ** 2
                e2, xi2 = on_errors * e2, on_signals * xi2
                to_errors[i, j], to_signals[i, j] = e2, xi2
                signal = signal_squares[i, j]
                if signal + xi2 > 1e-12 * signal > 0:
                    # Lemma 1, eq. (6): R⁺ − R, or R⁻ − R with the weight negated.
                    change += (e2 * signal - error_squares[i, j] * xi2) / (signal * (signal + xi2))
                elif signal > 0:
                    change = np.inf  # the row carries all of its cluster's variance
            if i == own:
                leaving = change
            elif change < least:
                best, least, second = i, change, least
            elif change < second:
                second = change

        if own < 0:
            labels[row], margins[row] = best, (second - least) * unit / w
            continue
        gain = -(least + leaving) * unit / w
        margins[row] = abs(gain)
        if gain <= hurdle or rows[own] <= floor_rows or mass[own] - w < floor_mass:
            continue
        labels[row] = best
        for side in range(2):
            i, signed = (best if side else own), (w if side else -w)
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
