"""The worked example of J. P. Van de Geer, "Discriminant analysis on profiles", Tables 2 to 8."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigh, null_space

from typoclass import TypologicalCVA
from typoclass.errors import TypoclassWarning

MEANS = np.array([[2, 3, 5, 3, 2], [1, 2, 0, -3, -5], [-6, -2, -1, 2, 2], [3, -3, -4, -2, 1]])
W = np.array(
    [
        [112, -35, -53, 31, -55],
        [-35, 110, 23, -65, -33],
        [-53, 23, 70, -26, -14],
        [31, -65, -26, 74, -14],
        [-55, -33, -14, -14, 116],
    ]
)
B = 4 * MEANS.T @ MEANS
V_FIRST = np.array(
    [
        [0.0983, -0.0157, -0.0155],
        [-0.0264, 0.0212, 0.0903],
        [0.0267, 0.0542, -0.0988],
        [-0.1041, 0.0057, 0.0349],
        [0.0055, -0.0655, -0.0108],
    ]
)
# The last entry is printed as −0.0072.
V_SECOND = np.array(
    [[0.1011, -0.0303], [-0.0241, 0.0245], [0.0319, 0.0271], [-0.1014, 0.002], [0.0074, -0.0772]]
)


def solve(metric):
    with pytest.warns(TypoclassWarning, match="singular W"):
        return TypologicalCVA(1, metric=metric).fit_summary(MEANS, [4] * 4, W).clusters_[0]


def signs(ours, printed):
    """The paper has no rule for an axis's sign, so take it from the weights, for every table."""
    return np.sign((np.asarray(ours) * printed).sum(axis=0))


def as_printed(ours, printed, decimals, slips=0):
    """Ours round to the printed figures, but for `slips` of them whose last digit is off by one."""
    gaps = np.abs(np.round((np.asarray(ours) - printed) * 10**decimals))
    assert gaps.max() <= 1
    assert gaps.sum() == slips


@pytest.mark.parametrize("metric", ["range", "gcf"])
def test_the_slips_in_the_last_digit_are_the_papers(metric):
    """Solve eqs. (4) and (11) another way, from the null vector that the paper gives."""
    null = np.full((5, 1), 5**-0.5)
    span = null_space(null.T)
    if metric == "gcf":
        span -= null @ null.T @ B @ span / 240
    ratios, vectors = eigh(span.T @ B @ span, span.T @ W @ span)
    fit = solve(metric)
    v = (span @ vectors)[:, ::-1][:, : len(fit.ratios)]
    assert_allclose(fit.ratios, ratios[::-1][: len(fit.ratios)], rtol=1e-12)
    assert_allclose(fit.weights * signs(fit.weights, v), v, atol=1e-14)
    assert_allclose(fit.profiles, fit.weights.T @ W, atol=1e-12)


def test_table_3_splits_the_means_between_the_range_and_the_null_space():
    fit = solve("range")
    inside = [[-1, 0, 2, 0, -1], [2, 3, 1, -2, -4], [-5, -1, 0, 3, 3], [4, -2, -3, -1, 2]]
    outside = np.outer([3, -1, -1, -1], np.ones(5))
    assert_allclose(fit.fitted_means, inside, atol=1e-12)
    assert_allclose(fit.residual_means, outside, atol=1e-12)
    assert_allclose(fit.null_means @ fit.null_profiles, outside, atol=1e-12)
    assert_allclose(fit.null_weights, np.full((5, 1), 5**-0.5))
    assert_allclose(fit.null_squares, [240])


def test_table_4():
    fit = solve("range")
    sign = signs(fit.weights, V_FIRST)
    as_printed(fit.weights * sign, V_FIRST, 4, slips=1)
    means = [
        [-0.0504, 0.1896, -0.1714],
        [0.3303, 0.3369, 0.1147],
        [-0.7609, -0.1220, 0.0594],
        [0.4810, -0.4045, -0.0027],
    ]
    as_printed(fit.canonical_means * sign, means, 4)
    as_printed(fit.ratios, [3.6875, 1.3119, 0.1842], 4, slips=1)


def test_the_null_solutions_of_tables_4_and_5():
    idle = solve("range").idle_weights()
    printed = np.array(
        [[0.0159, -0.0218, -0.0134, 0.0620, -0.0427], [0.0018, 0.0990, -0.0923, 0.0453, 0.0127]]
    ).T
    assert list(idle.columns) == ["inside 1", "outside 1"]
    idle = idle.to_numpy() * signs(idle, printed)
    as_printed(idle, printed, 4, slips=1)
    profiles = [[7.523, -5.878, -3.295, 7.440, -5.790], [2.338, 5.326, -5.640, -0.795, -1.229]]
    as_printed(idle.T @ W, profiles, 3)
    assert_allclose(B @ idle, 0, atol=1e-12)


def test_table_5():
    fit = solve("range")
    profiles = [
        [6.985, 0.857, -1.316, -3.714, -2.811],
        [-1.597, 5.920, 5.883, -1.937, -8.270],
        [2.015, 6.298, -4.775, -1.051, -2.487],
    ]
    as_printed(fit.profiles * signs(fit.weights, V_FIRST)[:, None], profiles, 3)
    parts = [
        [
            [-0.352, -0.043, 0.066, 0.187, 0.142],
            [-0.303, 1.122, 1.115, -0.367, -1.568],
            [-0.345, -1.079, 0.818, 0.180, 0.426],
        ],
        [
            [2.307, 0.283, -0.435, -1.227, -0.928],
            [-0.538, 1.995, 1.982, -0.653, -2.786],
            [0.231, 0.722, -0.548, -0.121, -0.285],
        ],
        [
            [-5.315, -0.652, 1.001, 2.826, 2.139],
            [0.195, -0.722, -0.718, 0.236, 1.009],
            [0.121, 0.374, -0.284, -0.062, -0.148],
        ],
        [
            [3.359, 0.412, -0.633, -1.786, -1.352],  # printed as −0.653; its column adds to −3
            [0.646, -2.395, -2.380, 0.784, 3.345],
            [-0.005, -0.017, 0.013, 0.003, 0.007],
        ],
    ]
    as_printed([fit.decompose(group) for group in range(4)], parts, 3, slips=1)


def test_table_6_splits_the_means_by_regression_on_the_null_space():
    fit = solve("gcf")
    regression = np.outer([1, -1 / 3, -1 / 3, -1 / 3], MEANS[0])
    assert_allclose(fit.residual_means, regression, atol=1e-12)
    assert_allclose(fit.null_means @ fit.null_profiles, regression, atol=1e-12)
    deviations = [
        [0, 0, 0, 0, 0],
        [1.67, 3, 1.67, -2, -4.33],
        [-5.33, -1, 0.67, 3, 2.67],
        [3.66, -2, -2.33, -1, 1.67],
    ]
    as_printed(fit.fitted_means, deviations, 2, slips=1)


def test_table_7():
    fit = solve("gcf")
    v = fit.weights.to_numpy()
    sign = signs(v, V_SECOND)
    as_printed(v * sign, V_SECOND, 4, slips=1)
    means = [[0, 0], [0.3204, 0.3988], [-0.7786, -0.0444], [0.4582, -0.3544]]
    as_printed(fit.canonical_means * sign, means, 4)
    as_printed(fit.ratios, [3.6754, 1.1463], 4)
    assert_allclose(B @ v, W @ v * fit.ratios.to_numpy(), atol=1e-11)


def test_table_8():
    fit = solve("gcf")
    profiles = [
        [6.9290, 0.8960, -1.1474, -3.7381, -2.9396],
        [-1.3875, 6.8026, 5.1010, -2.0117, -8.5044],
    ]
    as_printed(fit.profiles * signs(fit.weights, V_SECOND)[:, None], profiles, 4, slips=7)
    # −0.5533 is printed as −0.5333; its column adds to 5/3.
    parts = [
        [[2.2200, 0.2871, -0.3676, -1.1977, -0.9418], [-0.5533, 2.7128, 2.0342, -0.8023, -3.3915]],
        [[-5.3950, -0.6976, 0.8934, 2.9105, 2.2888], [0.0617, -0.3023, -0.2267, 0.0894, 0.3779]],
        [[3.1750, 0.4106, -0.5258, -1.7129, -1.3470], [0.4916, -2.4106, -1.8075, 0.7129, 3.0136]],
    ]
    as_printed([fit.decompose(group) for group in (1, 2, 3)], parts, 4, slips=10)
