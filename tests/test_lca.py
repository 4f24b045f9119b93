"""Latent classes, against poLCA's numbers and direct computations."""

import json
import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, xlogy
from scipy.stats import norm
from sklearn.metrics import adjusted_rand_score as ari

import typoclass
from typoclass import InputError, TypologicalCCA, TypologicalGCCA, TypologicalLCA, TypologicalPCA
from typoclass.cli import main
from typoclass.datasets import load_penguins
from typoclass.engine import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
REFERENCE = Path(__file__).parent / "reference"
ANSWERS, POLCA = (
    pd.read_csv(REFERENCE / "answers.csv"),
    json.loads((REFERENCE / "polca.json").read_text()),
)
ITEMS, ABOUT = ANSWERS.iloc[:, :7], ANSWERS[["age", "site"]]
PLAIN = {"prior": 0, "tails": "normal", "trim": False}


def planted(n, k=3, n_items=8, seed=0):
    rng = np.random.default_rng(seed)
    truth, chances = rng.integers(k, size=n), rng.dirichlet(np.ones(4), (n_items, k))
    return (rng.random((n_items, n, 1)) > chances[:, truth].cumsum(axis=2)).sum(axis=2).T, truth


def said(fit, words):
    return any(words in note for note in fit.notes_)


def errors_of(loss, theta):
    steps, signs = 1e-5 * np.eye(len(theta)), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(s * t * loss(theta + s * a + t * b) for s, t in signs) for a in steps] for b in steps
    ]
    return np.sqrt(np.linalg.inv(np.array(hessian) / 4e-10).diagonal())


def item_logs(fit, frame):
    chances, logs = fit.tables()["items"]["probability"].unstack(), 0
    for name in chances.index.unique("item"):
        logs = logs + np.log(chances.loc[name].reindex(frame[name]).fillna(1).to_numpy())
    return logs


@pytest.mark.parametrize("case", POLCA)
def test_plain_maximum_likelihood_is_polcas(case):
    theirs, context = POLCA[case], {"concomitant": ABOUT} if case == "concomitants" else {}
    fit = TypologicalLCA(3, prior=0).fit(ITEMS.dropna() if case == "complete" else ITEMS, **context)
    figures = [fit.log_likelihood_, fit.aic_, fit.bic_]
    assert_allclose(figures, [theirs[name] for name in ("log_likelihood", "aic", "bic")], atol=1e-4)
    order, tables = np.argsort(-fit.shares_), fit.tables()
    items = {
        name: tables["items"][name].to_numpy().reshape(-1, 3)[:, order].ravel()
        for name in tables["items"]
    }
    assert_allclose(fit.shares_[order], theirs["shares"], atol=1e-4)
    assert_allclose(items["probability"], theirs["items"], atol=1e-4)
    # poLCA's errors are from the products of the scores, and ours from the curvature.
    ratios = (items["std_error"] / np.maximum(theirs["items_se"], 1e-9))[
        np.array(theirs["items_se"]) > 1e-3
    ]
    assert 0.9 < np.median(ratios) < 1.1 and ratios.min() > 0.6 and ratios.max() < 1.4
    if context:
        assert_array_equal(order, range(3))
        assert_allclose(tables["concomitant"]["estimate"], theirs["logits"], atol=1e-3)
        assert_allclose(tables["concomitant"]["std_error"], theirs["logits_se"], rtol=0.2)
    else:
        assert_allclose(tables["shares"]["std_error"].iloc[order], theirs["shares_se"], rtol=0.2)


def test_the_errors_are_those_of_the_numerical_curvature():
    frame = (ITEMS > 1).astype(float).where(ITEMS.notna())
    fit = TypologicalLCA(2, prior=0).fit(frame)
    table, yes, no = fit.tables()["items"].xs(1, level="answer"), frame == 1, frame == 0

    def loss(theta):
        p = theta[1:].reshape(-1, 2)
        logs = yes.to_numpy() @ np.log(p) + no.to_numpy() @ np.log(1 - p)
        return -logsumexp(logs + np.log([theta[0], 1 - theta[0]]), axis=1).sum()

    errors = errors_of(loss, np.r_[fit.shares_[0], table["probability"]])
    assert_allclose(
        np.r_[fit.tables()["shares"]["std_error"][0], table["std_error"]], errors, rtol=1e-3
    )


def test_whole_weights_are_copies_in_the_estimates_and_their_errors():
    weights = np.arange(900) % 3
    weighted = TypologicalLCA(3, prior=0).fit(ITEMS, sample_weight=weights)
    copied = TypologicalLCA(3, prior=0).fit(ITEMS.loc[ITEMS.index.repeat(weights)])
    assert_allclose([weighted.bic_, weighted.entropy_], [copied.bic_, copied.entropy_], rtol=1e-6)
    assert_allclose(weighted.tables()["items"], copied.tables()["items"], atol=1e-4)


def test_numbers_and_items_are_one_product_with_the_usual_criteria():
    frame = load_penguins().drop(columns=["species", "year"])
    fit, numbers = TypologicalLCA(3, **PLAIN).fit(frame), frame.select_dtypes("number").to_numpy()
    deviations = np.sqrt(fit.covariances_.diagonal(axis1=1, axis2=2))
    logs = np.nansum(norm.logpdf(numbers[:, None], fit.means_, deviations), axis=2)
    logs += item_logs(fit, frame) + np.log(fit.shares_)
    total, n, p = logsumexp(logs, axis=1), len(frame), 2 + 3 * (8 + 2 + 1)
    assert_allclose(fit.score_samples(frame), total, atol=1e-6)
    memberships = np.exp(logs - total[:, None])
    assert fit.entropy_ == pytest.approx(1 + xlogy(memberships, memberships).sum() / n / np.log(3))
    assert fit.abic_ == pytest.approx(-2 * total.sum() + p * np.log((n + 2) / 24))


def test_one_class_is_multiple_correspondence_analysis():
    frame = ITEMS.dropna().astype(int).astype("category")
    ours, theirs = TypologicalLCA(1, 4).fit(frame), TypologicalGCCA(1, 4).fit(frame)
    assert_allclose(ours.eigenvalues_, theirs.eigenvalues_ / 7)


def test_a_clusters_moments_are_those_of_its_rows_by_membership():
    frame = load_penguins().drop(columns=["species", "year"]).dropna()
    frame = frame.assign(heavy=2.5 * (frame["body_mass_g"] > 4000))
    fit = TypologicalPCA(2, tails="normal", trim=False).fit(frame)
    features = pd.get_dummies(frame, dtype=float)
    for cluster, weights in zip(fit.clusters_, fit.predict_proba(frame).T, strict=True):
        scales = np.outer(*[features.std()] * 2)
        expected = np.cov(features.T, aweights=weights, bias=True)
        assert_allclose(cluster.covariance / scales, expected / scales, atol=1e-4)
    assert fit.tables()["items"].index.unique("item").tolist() == ["island", "sex", "heavy"]


def test_pca_finds_classes_of_yes_and_no():
    rng = np.random.default_rng(0)
    truth, chances = rng.integers(3, size=2000), np.where(rng.random((3, 8)) < 0.5, 0.1, 0.9)
    rows = (rng.random((2000, 8)) < chances[truth]).astype(float)
    bayes = (rows @ np.log(chances.T) + (1 - rows) @ np.log(1 - chances.T)).argmax(axis=1)
    fit = TypologicalPCA(3).fit(rows)
    assert ari(truth, fit.labels_) > ari(truth, bayes) - 0.02
    with pytest.warns(typoclass.TypoclassWarning, match="'x0' was fitted as an item of two values"):
        other = fit.predict_proba(np.c_[rows[:, :1] + 5, rows[:, 1:]])
    assert_allclose(other, fit.predict_proba(np.c_[rows[:, :1] * np.nan, rows[:, 1:]]))


@pytest.mark.parametrize("make", [TypologicalPCA, TypologicalCCA, TypologicalGCCA])
def test_indicators_may_fix_one_another(make):
    rng = np.random.default_rng(0)
    codes, truth = planted(200, 2, 4)
    frame = pd.DataFrame(np.c_[codes, codes // 2, truth]).add_prefix("q").astype("category")
    frame = frame.mask(rng.random(frame.shape) < 0.3)
    fit = make(2, criterion="mixture", n_init=1).fit(frame.iloc[:, :6], frame.iloc[:, 6:])
    assert np.isfinite(fit.log_likelihood_)


def test_what_is_an_item_is_said_and_can_be_changed():
    frame = ITEMS.assign(age=ANSWERS["age"], half=ITEMS["q5"] / 2, flag=ITEMS["q1"] / 4)
    fit = TypologicalLCA(2, n_init=1, numeric=["q5"]).fit(frame)
    assert set(frame) - set(fit.tables()["items"].index.unique("item")) == {"age", "half", "q5"}
    assert said(fit, "Columns 'q3', 'q4', 'q7' hold a few whole numbers")


def test_items_that_ask_the_same_are_named():
    codes, _ = planted(3000)
    assert not said(TypologicalLCA(3).fit(codes), "still related")
    rng = np.random.default_rng(1)
    again = np.where(rng.random(3000) < 0.4, codes[:, 2], rng.integers(4, size=3000))
    fit = TypologicalLCA(3).fit(np.c_[codes, again])
    table = fit.tables()["dependence"]
    assert said(fit, "'x2' with 'x8'") and table.index[0] == ("x2", "x8")
    chances = fit.tables()["items"]["probability"].unstack()
    expected = 3000 * (chances.loc["x2"] * fit.shares_) @ chances.loc["x8"].T
    direct = ((pd.crosstab(codes[:, 2], again) - expected) ** 2 / expected).sum().sum()
    assert table.iloc[0]["chi_square"] == pytest.approx(direct, rel=1e-3)


def test_an_unseen_answer_is_a_gap_and_a_stream_takes_it_in():
    frame = pd.DataFrame(planted(1200)[0]).map("abcd".__getitem__).add_prefix("q")
    frame["q0"] = pd.Categorical(frame["q0"], [*"abcde"])
    fit, new = TypologicalLCA(3).fit(frame[:900]), frame[900:].assign(q1="z")
    with pytest.warns(typoclass.TypoclassWarning, match="did not see"):
        assert_allclose(fit.score_samples(new), fit.score_samples(new.assign(q1=None)))
    assert_allclose(
        fit.score_samples(frame.assign(q0="e")), fit.score_samples(frame.assign(q0=None))
    )
    before = fit.predict(frame[:900])
    chances = fit.partial_fit(new).tables()["items"]["probability"]
    assert chances["q1", "z"] @ fit.shares_ == pytest.approx(0.25, abs=0.01)
    assert (fit.predict(frame[:900]) == before).mean() > 0.95 and fit.cluster_sizes_.sum() == 1200


def test_groups_and_excluded_rows_with_their_reasons():
    codes, truth = planted(600, n_items=3)
    order = np.argsort(truth, kind="stable")
    rows, truth, weights = codes[order].astype(float), truth[order], np.ones(600)
    groups = np.arange(600) // 5 + 1000.0 * truth
    rows[:30], weights[30:70], groups[70:75] = np.nan, 0, np.nan
    fit = TypologicalLCA(3).fit(rows, sample_weight=weights, groups=groups)
    assert ari(truth[75:], fit.labels_[75:]) > 0.9
    assert said(
        fit, "5 with no group, 40 with a weight that is 0 or missing and 30 with no value at all"
    )


def test_a_large_table_streams_resumes_and_is_stored(tmp_path, monkeypatch):
    (codes, truth), write = planted(120_000), checkpoint.write
    codes = codes.astype(np.int8)
    whole = TypologicalLCA(3, block_size=30_000, n_init=2).fit(codes)
    assert whole.n_passes_ <= 5 and ari(truth, whole.labels_) > 0.6

    def write_and_stop(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    lazy, cut = da.from_array(codes), TypologicalLCA(3, block_size=30_000, n_init=2)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint, "write", write_and_stop)
        cut.fit(lazy, output=tmp_path / "r")
    cut.fit(lazy, output=tmp_path / "r", resume=True)
    for again in (cut, typoclass.load(tmp_path / "r"), pickle.loads(pickle.dumps(whole))):
        assert type(again) is TypologicalLCA
        assert_array_equal(again.labels_, whole.labels_)
        assert_array_equal(again.tables()["items"], whole.tables()["items"])
    # The errors of a sample are a little over those of known classes.
    table = whole.tables()["items"]
    known = table["probability"] * (1 - table["probability"]) / 40_000
    assert 1 < np.median(table["std_error"] / np.sqrt(known)) < 1.4


def test_a_concomitants_errors_under_any_model_are_those_of_the_likelihood():
    rng = np.random.default_rng(0)
    hint = rng.normal(size=(600, 1))
    rows = (rng.normal(size=600) + 2.5 * (rng.logistic(size=600) < hint[:, 0]))[:, None]
    fit = TypologicalPCA(2, **PLAIN).fit(rows, concomitant=hint)
    table = fit.tables()["concomitant"]

    def loss(theta):
        share = 1 / (1 + np.exp(-theta[0] - theta[1] * hint[:, 0]))
        laws = norm.pdf(rows, theta[2:4], theta[4:])
        return -np.log((1 - share) * laws[:, 0] + share * laws[:, 1]).sum()

    theta = np.r_[table["estimate"], fit.means_.ravel(), np.sqrt(fit.covariances_.ravel())]
    signs, steps = [(1, 1), (1, -1), (-1, 1), (-1, -1)], 1e-4 * np.eye(6)
    hessian = [
        [sum(s * t * loss(theta + s * a + t * b) for s, t in signs) for a in steps] for b in steps
    ]
    errors = np.sqrt(np.linalg.inv(np.array(hessian) / 4e-8).diagonal())
    assert_allclose(table["std_error"], errors[:2], rtol=0.03)


def scale(n=1500, words=False, groups=1):
    rng = np.random.default_rng(0)
    trait = rng.normal(size=(n // groups, 1)).repeat(groups, axis=0)
    codes = np.digitize(trait + rng.normal(size=(n, 8)), [-1, 0, 1.2])
    frame = pd.DataFrame(
        np.array(["never", "seldom", "often", "always"])[codes] if words else codes
    )
    return frame.add_prefix("q").mask(rng.random(frame.shape) < 0.1)


@pytest.mark.parametrize("case", [{}, {"words": True}, {"groups": 5}])
def test_classes_of_one_scale_are_called_its_levels(case):
    groups = np.arange(1500) // 5 if "groups" in case else None
    structure = TypologicalLCA(3, n_init=2).fit(scale(**case), groups=groups).check_structure()
    assert not structure.real and "levels of one scale" in structure.words()


def test_the_check_and_select_tell_classes_from_none():
    codes, model = planted(1500)[0], TypologicalLCA(n_init=2)
    assert TypologicalLCA(3, n_init=2).fit(codes).check_structure().real
    shuffled = np.random.default_rng(0).permuted(codes, axis=0)
    structure = TypologicalLCA(3, n_init=2).fit(shuffled).check_structure()
    assert not (structure.real or structure.graded)
    chosen = typoclass.select(model, codes, n_clusters=range(1, 5), stability=False)
    assert (chosen.best_k, chosen.best_k_by_bic) == (3, 3)
    objectives = [each.objective for each in chosen.candidates]
    assert objectives == sorted(objectives, reverse=True)
    chosen = typoclass.select(model, scale(), n_clusters=[1, 3], stability=False)
    assert chosen.best_k == 1 and "BIC prefers 3 classes, which are levels of one" in chosen.words()


@pytest.mark.parametrize("make", [TypologicalLCA, TypologicalPCA])
def test_an_identifier_is_named_and_refused(make):
    with pytest.raises(InputError, match="'id' has 900 different answers in 900 rows"):
        make(2).fit(ITEMS.assign(id=[f"person {chr(97 + i % 26)}{i}" for i in range(900)]))


def test_a_numeric_identifier_is_refused_unless_it_is_called_a_number():
    shuffled = np.random.default_rng(0).permutation(900)
    for name, values in [("case", 3 * np.arange(900)), ("person_id", shuffled)]:
        with pytest.raises(InputError, match=f"'{name}' numbers the rows"):
            TypologicalLCA(1).fit(ITEMS.assign(**{name: values}))
    frame = ITEMS.assign(case=np.arange(900), pay=shuffled)
    assert TypologicalLCA(1, numeric=["case"]).fit(frame).means_.shape == (1, 2)


def test_codes_with_a_word_among_them_are_an_item():
    frame = ITEMS.assign(vote=["1", "2", "3"] * 299 + ["2", "1", "DK"])
    fit = TypologicalLCA(1).fit(frame)
    assert fit.tables()["items"].loc[("vote", "DK", 0), "probability"] == pytest.approx(1 / 900)
    assert said(fit, "such as 'DK'") and np.isfinite(fit.score(frame))


def test_too_few_items_for_the_classes_are_noted():
    yes = (ITEMS.dropna() > 1).iloc[:, :3]
    assert said(TypologicalLCA(3, n_init=1).fit(yes), "11 parameters, but the items' 8 patterns")
    assert not said(TypologicalLCA(2, n_init=1).fit(yes), "patterns")
    assert not said(TypologicalLCA(3, n_init=1, markov=True).fit(yes), "patterns")


def test_the_errors_of_the_shares_of_classes_of_numbers_are_those_of_the_curvature():
    rows = np.random.default_rng(0).normal(size=600) + 3 * (np.arange(600) < 150)
    fit = TypologicalLCA(2, n_init=1, **PLAIN).fit(rows[:, None])

    def loss(theta):
        densities = norm.pdf(rows[:, None], theta[1:3], theta[3:])
        return -np.log(densities @ [theta[0], 1 - theta[0]]).sum()

    theta = np.r_[fit.shares_[0], fit.means_.ravel(), np.sqrt(fit.covariances_.ravel())]
    assert_allclose(fit.tables()["shares"]["std_error"], errors_of(loss, theta)[0], rtol=0.05)


def test_a_frequency_table_is_judged_as_those_whom_it_counts():
    table = pd.DataFrame(planted(3000, n_items=5)[0]).value_counts().reset_index()
    counts, model = table.pop("count"), TypologicalLCA(3, n_init=2)
    fit = model.fit(table, sample_weight=counts)
    assert fit.check_structure().n_rows == 3000
    (own,) = typoclass.select(
        model, table, sample_weight=counts, n_clusters=[3], stability=False
    ).candidates
    assert own.bic == pytest.approx(fit.bic_, abs=2)
    assert model.fit(table[:200], sample_weight=50 * counts[:200]).check_structure().n_rows == 200


def test_easy_and_hard_items_are_one_scale():
    rng = np.random.default_rng(0)
    yes = rng.normal(size=(1500, 1)) + rng.normal(0, 0.3, (1500, 6)) > np.repeat([-1, 0.5], 3)
    assert TypologicalLCA(3, n_init=2).fit(yes).check_structure().graded == "one scale"


def test_the_command_line_gives_the_tables(tmp_path):
    words = "--model lca -x q1:q7,age --numeric q3:q4 --concomitant site -k 3 --no-check --json -o"
    outcome = CliRunner().invoke(
        main, ["fit", str(REFERENCE / "answers.csv"), *words.split(), str(tmp_path / "r")]
    )
    summary, frame = json.loads(outcome.stdout), ANSWERS.iloc[:, :8]
    fit = TypologicalLCA(3, numeric=["q3", "q4"]).fit(frame, concomitant=ANSWERS[["site"]])
    assert summary["covariance_type"] == "diag" and summary["entropy"] == pytest.approx(
        fit.entropy_
    )
    assert_allclose(
        [row["probability"] for row in summary["tables"]["items"]],
        fit.tables()["items"]["probability"],
    )
    assert typoclass.load(tmp_path / "r").numeric == ["q3", "q4"]
