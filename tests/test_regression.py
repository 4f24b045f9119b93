"""Clusterwise regression against R's lm and flexmix, and against numerical derivatives."""

import json
import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t
from scipy.stats import t as student
from sklearn.metrics import adjusted_rand_score as ari

import typoclass
from typoclass import InputError, TypologicalLDA, TypologicalPCA, TypologicalRegression
from typoclass.engine import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
REFERENCE = Path(__file__).with_name("reference")
R = json.loads((REFERENCE / "regression.json").read_text())
PANEL = pd.read_csv(REFERENCE / "panel.csv")
X, Y = PANEL[["x", "f"]], PANEL["y"]
PLAIN = {"tails": "normal", "prior": 0, "trim": False}
BOTH = {"groups": PANEL["id"], "concomitant": PANEL[["w"]]}


def said(fit, words):
    return any(words in note for note in fit.notes_)


@pytest.mark.parametrize("criterion", ["mixture", "likelihood", "diday"])
@pytest.mark.parametrize("case", ["lm", "weighted", "reference"])
def test_one_cluster_is_lm(case, criterion):
    reference = {"f": "c"} if case == "reference" else None
    fit = TypologicalRegression(1, criterion=criterion, reference=reference)
    fit.fit(X, Y, sample_weight=PANEL["weight"] if case == "weighted" else None)
    table = fit.clusters_[0].coefficients
    columns = ["estimate", "std_error", "p_value", "lower", "upper"]
    assert_allclose(table[columns], R[case]["table"], rtol=1e-8)
    assert_allclose(
        [fit.scale_[0, 0], fit.eigenvalues_[0, 0]],
        [R[case][k] for k in ("scale", "r_squared")],
        rtol=1e-8,
    )
    assert table.index[-1] == ("f=b (vs c)" if reference else "f=c (vs a)")
    assert fit.coef_.shape == fit.coef_se_.shape == (1, 1, 3)


@pytest.mark.parametrize("case", ["rows", "groups", "concomitant", "both"])
def test_two_clusters_are_flexmix(case):
    context = {name: value for name, value in BOTH.items() if case in (name, "both")}
    fit, theirs = TypologicalRegression(2, **PLAIN).fit(X, Y, **context), R[case]
    # flexmix divides by n − p, and so falls a little short of the maximum.
    assert 0 <= fit.log_likelihood_ - theirs["log_likelihood"] < 0.05
    assert fit.bic_ == pytest.approx(theirs["bic"], abs=0.1)
    assert fit.icl_ == pytest.approx(theirs["icl"], rel=0.005)
    ours = sorted(each.coefficients.iloc[:, :2].to_numpy().tolist() for each in fit.clusters_)
    assert_allclose(ours, sorted(theirs["tables"]), atol=0.003)
    if "concomitant" in context:
        logits = fit.tables()["concomitant"].iloc[:, :2]
        assert_allclose(logits.abs(), np.abs(theirs["logits"]), rtol=0.02)


def test_the_errors_of_heavy_tails_and_two_responses_with_gaps_are_the_numerical_ones():
    rng = np.random.default_rng(0)
    x, sign = rng.normal(size=400), rng.choice([-1, 1], 400)
    y = np.outer(sign * x, [1, 2]) + multivariate_t(shape=[[1, 0.5], [0.5, 1]], df=4).rvs(400, rng)
    y[:60, 0] = np.nan
    fit = TypologicalRegression(2, tails=4, prior=0, trim=False).fit(x[:, None], y)

    def logs(theta):
        each = []
        for a, b, c, d, s, r, u in theta[:14].reshape(2, 7):
            e = y - np.c_[a + b * x, c + d * x]
            both = multivariate_t(shape=[[s, r], [r, u]], df=4).logpdf(e[60:])
            each.append(np.r_[student(4, scale=u**0.5).logpdf(e[:60, 1]), both])
        return logsumexp(np.transpose(each) + np.log([1 - theta[14], theta[14]]), axis=1)

    spreads = [own._residual_covariance[np.triu_indices(2)] for own in fit.clusters_]
    parts = [np.r_[own.estimates.ravel(), s] for own, s in zip(fit.clusters_, spreads, strict=True)]
    theta, steps = np.r_[*parts, fit.shares_[1]], 1e-4 * np.eye(15)
    assert logs(theta).sum() == pytest.approx(fit.log_likelihood_, abs=1e-3)

    def scores(at):
        return np.array([(logs(at + h) - logs(at - h)) / 2e-4 for h in steps])

    hessian = [(scores(theta - h) - scores(theta + h)).sum(axis=1) / 2e-4 for h in steps]
    inverse, coefficients = np.linalg.inv(hessian), np.r_[0:4, 7:11]
    errors = np.sqrt(inverse.diagonal())
    assert_allclose(
        np.ravel([c.standard_errors for c in fit.clusters_]), errors[coefficients], rtol=2e-3
    )
    assert_allclose(fit.tables()["shares"]["std_error"], errors[14], rtol=2e-3)
    gap = (theta[1] - theta[8]) ** 2 / (inverse[1, 1] + inverse[8, 8] - 2 * inverse[1, 8])
    assert fit.tables()["differences"]["chi_square"].iloc[1] == pytest.approx(gap, rel=5e-3)

    sandwich = inverse @ (scores(theta) @ scores(theta).T) @ inverse * 400 / 396
    robust = fit.set_params(errors="robust").fit(x[:, None], y).clusters_
    expected = np.sqrt(sandwich.diagonal())[coefficients]
    assert_allclose(np.ravel([c.standard_errors for c in robust]), expected, rtol=2e-3)


def test_one_cluster_with_groups_has_clustered_errors():
    fit = TypologicalRegression(1).fit(PANEL[["x"]], Y, groups=PANEL["id"])
    design = np.c_[np.ones(480), PANEL["x"]]
    residuals = Y - design @ np.linalg.lstsq(design, Y)[0]
    scores = pd.DataFrame(design * residuals.to_numpy()[:, None]).groupby(PANEL["id"]).sum().values
    bread = np.linalg.inv(design.T @ design)
    expected = bread @ scores.T @ scores @ bread * 120 / 119 * 479 / 478
    assert_allclose(fit.clusters_[0].standard_errors[0], np.sqrt(expected.diagonal()), rtol=1e-5)


def test_the_scale_of_weights_changes_no_error():
    fits = [
        TypologicalRegression(2, **PLAIN).fit(X, Y, PANEL["weight"] * c, **BOTH) for c in (1, 1000)
    ]
    assert_allclose(fits[0].coef_se_, fits[1].coef_se_, rtol=1e-3)


def test_the_shape_of_x_makes_no_clusters_and_outliers_bend_no_line():
    rng = np.random.default_rng(0)
    x = rng.choice([8.0, 12, 12, 12, 16, 18], (6000, 1))
    slopes = rng.choice([0.02, 0.14], 6000)
    y = 5 + slopes * x[:, 0] + 0.2 * rng.normal(size=6000)
    y[:20], x[20:25] = -999, -999
    fit = TypologicalRegression(2).fit(x, y)
    assert_allclose(np.sort(fit.coef_.ravel()), [0.02, 0.14], atol=0.005)
    assert fit.outliers_[:25].all() and fit.check_structure().real
    one = 5 + 0.08 * x[25:, 0] + 0.2 * rng.normal(size=5975)
    assert typoclass.select(TypologicalRegression(), x[25:], one, n_clusters=[1, 2]).best_k == 1


def test_aliased_columns_are_named_and_a_gap_in_x_is_counted():
    frame = X.assign(twice=2 * PANEL["x"], flat=1.0, x=PANEL["x"].mask(PANEL.index < 7))
    fit = TypologicalRegression(2).fit(frame, Y, groups=PANEL["id"])
    assert said(fit, "no coefficient for 'twice', 'flat': aliased") and fit.n_excluded_ == 7
    plain = TypologicalRegression(2).fit(X[7:], Y[7:], groups=PANEL["id"][7:])
    assert np.isnan(fit.coef_[..., 3:]).all()
    assert_allclose(fit.coef_[..., :3], plain.coef_, atol=0.01)
    assert_allclose(fit.coef_se_[..., :3], plain.coef_se_, rtol=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"criterion": "likelihood"},
        {"criterion": "diday"},
        {"max_passes": 1, "init": np.arange(480) % 2},
    ],
)
def test_errors_that_cannot_be_trusted_are_not_given(options):
    fit = TypologicalRegression(2, **options).fit(X, Y)
    assert np.isnan(fit.coef_se_).all() and np.isfinite(fit.coef_).all()
    assert said(fit, "No standard errors are given")


def test_an_exact_line_has_no_errors():
    x = np.random.default_rng(0).normal(size=(200, 1))
    y = np.where(np.arange(200) % 2, 3 * x[:, 0], np.random.default_rng(1).normal(size=200))
    fit = TypologicalRegression(2, **PLAIN).fit(x, y)
    assert said(fit, "is at its lower limit") and np.isnan(fit.coef_se_).all()


@pytest.mark.parametrize(
    "ids", [PANEL["id"] + 0.5, "p" + PANEL["id"].astype(str), PANEL["id"].astype("category")]
)
def test_any_kind_of_id_makes_groups_and_a_missing_one_is_counted(ids):
    fit = TypologicalRegression(2).fit(X, Y, groups=ids.mask(PANEL.index < 5))
    assert (fit.labels_[:5] == -1).all() and said(fit, "no group for 5 of the rows")
    assert pd.Series(fit.labels_[5:]).groupby(PANEL["id"][5:].values).nunique().max() == 1


def test_predictions_use_the_concomitants_and_results_are_kept(tmp_path):
    fit = TypologicalRegression(2).fit(X, Y, **BOTH)
    level, slope = fit.tables()["concomitant"]["estimate"]
    shares = softmax(np.c_[np.zeros(480), level + slope * PANEL["w"]], axis=1)
    design = np.c_[PANEL["x"], PANEL["f"] == "b", PANEL["f"] == "c"]
    lines = fit.intercept_[:, 0] + design @ fit.coef_[:, 0].T
    fit.save(tmp_path / "r")
    for each in (fit, typoclass.load(tmp_path / "r"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(
            each.predict(X, concomitant=PANEL[["w"]]), (shares * lines).sum(1), atol=1e-3
        )
        assert_allclose(each.predict(PANEL), fit.predict(X, concomitant=PANEL["w"]))
        assert_array_equal(each.assign(X, Y, **BOTH), fit.labels_)
        assert_array_equal(each.coef_se_, fit.coef_se_)
        pd.testing.assert_frame_equal(each.tables()["differences"], fit.tables()["differences"])
    assert typoclass.load(tmp_path / "r").check_structure().real
    with pytest.raises(InputError, match="give `concomitant`"):
        fit.predict(X)


@pytest.mark.parametrize("model", [TypologicalPCA(2), TypologicalLDA(2, criterion="mixture")])
def test_every_model_takes_groups(model):
    rng = np.random.default_rng(0)
    ids, classes = rng.permutation(np.arange(1200) % 100), rng.integers(2, size=1200).astype(float)
    rows = rng.normal(size=(1200, 2)) + np.c_[3 * (ids % 2), 3 * classes]
    rows[::9, 1], classes[::10] = np.nan, np.nan
    fit = model.fit(rows, classes, groups=ids)
    assert ari(ids % 2, fit.labels_) == 1
    assert_array_equal(fit.assign_proba(rows, classes, groups=ids).argmax(axis=1), fit.labels_)


@pytest.mark.parametrize("n_groups", [20_000, 12])
def test_groups_may_lie_anywhere_in_a_store_and_a_fit_of_them_resumes(
    n_groups, tmp_path, monkeypatch
):
    rng = np.random.default_rng(0)
    ids, x = rng.integers(n_groups, size=120_000), rng.normal(size=(120_000, 2))
    y = np.where(ids % 3, 1.0, -1.0) * x[:, 0] + rng.normal(size=120_000)
    model, write = TypologicalRegression(2, block_size=25_000, n_init=2), checkpoint.write
    whole = pickle.loads(pickle.dumps(model.fit(x, y, groups=ids)))
    assert_allclose(whole.coef_[:, 0], [[1, 0], [-1, 0]], atol=0.02)
    assert_allclose(whole.coef_se_[:, 0, 1], np.array([80_000, 40_000]) ** -0.5, rtol=0.1)
    assert pd.Series(whole.labels_).groupby(ids).nunique().max() == 1

    def write_and_stop(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    lazy = {"X": da.from_array(x), "y": da.from_array(y), "groups": da.from_array(ids)}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint, "write", write_and_stop)
        model.fit(**lazy, output=tmp_path / "r")
    model.fit(**lazy, output=tmp_path / "r", resume=True)
    assert_array_equal(model.labels_, whole.labels_)
    assert_array_equal(model.coef_se_, whole.coef_se_)


def test_a_concomitant_that_gives_the_clusters_away_is_named():
    side = pd.DataFrame({"side": np.arange(480) % 2})
    fit = TypologicalRegression(2).fit(X, Y + 20 * side["side"], concomitant=side)
    assert said(fit, "'side' all but rules a cluster out")


def test_a_stream_goes_on_without_errors():
    model = TypologicalRegression(2)
    for rows in (PANEL[PANEL["id"] <= 60], PANEL[PANEL["id"] > 60]):
        model.partial_fit(rows[["x", "f"]], rows["y"], groups=rows["id"], concomitant=rows[["w"]])
    assert_allclose(model.coef_, TypologicalRegression(2).fit(X, Y, **BOTH).coef_, atol=0.05)
    assert np.isnan(model.coef_se_).all() and said(model, "not keep the earlier rows")


@pytest.mark.parametrize(
    ("options", "arguments", "words"),
    [
        ({"reference": {"f": "z"}}, {}, "no category 'z'"),
        ({"reference": {"x": 1}}, {}, "not a categorical column"),
        ({"errors": "sandwich"}, {}, "`errors` must"),
        ({"criterion": "likelihood"}, BOTH, '`groups` needs `criterion="mixture"`'),
        ({}, {"groups": PANEL[["id", "w"]]}, "`groups` has 2 columns"),
        ({}, {"groups": np.arange(5)}, "has 5"),
        ({}, {"concomitant": PANEL[["y"]]}, "take it out of `concomitant`"),
        ({}, {"y": PANEL["f"]}, "needs numbers in y"),
    ],
)
def test_bad_input_is_named(options, arguments, words):
    with pytest.raises(InputError, match=words):
        TypologicalRegression(**options).fit(**{"X": X, "y": Y} | arguments)
