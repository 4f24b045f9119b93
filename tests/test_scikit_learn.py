"""The estimators among scikit-learn's tools."""

import numpy as np
import pytest
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import typoclass
from typoclass import TypologicalCCA, TypologicalCVA, TypologicalGCCA, TypologicalLDA
from typoclass.datasets import load_penguins

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")

ESTIMATORS = ["PCA", "CCA", "LDA", "CVA", "GCCA", "Analysis"]


def failures(estimator):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    assert len(results) > 40
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    # These two take whatever has `predict_proba` for a classifier, once it has fitted sparse rows.
    for check in ("check_estimator_sparse_array", "check_estimator_sparse_matrix"):
        if check in failed and "no attribute 'multi_class'" in reason(failed[check]):
            del failed[check]
    return failed


def reason(error):
    return f"{error} {error.__cause__} {error.__context__}"


@pytest.mark.parametrize("name", [*ESTIMATORS, "Regression", "LCA"])
def test_the_classical_analyses_pass_every_check(name):
    failed = failures(getattr(typoclass, f"Typological{name}")(n_clusters=1))
    if name == "LDA":
        # This check has 30 columns for 15 rows. Every eigenvalue is then 1, so the axes, and the
        # scores that it compares, are not unique. test_contract.py tests weights on sound data.
        failed.pop("check_sample_weight_equivalence_on_dense_data", None)
    assert failed == {}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_two_clusters_fail_only_checks_with_too_few_rows(name):
    # These checks fit 10 to 27 rows of up to 30 columns. In two clusters every correlation would
    # be 1 whatever the data, so the fit is refused. They pass with one cluster, above.
    too_small = {
        "check_classifiers_one_label_sample_weights",
        "check_n_features_in_after_fitting",
        "check_regressor_multioutput",
        "check_regressors_no_decision_function",
        "check_sample_weight_equivalence_on_dense_data",
        "check_sample_weight_equivalence_on_sparse_data",
    }
    estimator = getattr(typoclass, f"Typological{name}")(n_init=1, criterion="diday")
    for check, error in failures(estimator).items():
        assert check in too_small and "clusters need at least" in reason(error), check


def test_the_mixture_passes_every_check_that_does_not_depend_on_the_starts():
    # This check splits 15 rows of noise in 30 columns, and repeated rows draw other starts than
    # weighted ones. test_contract.py tests weights from the same start.
    failed = failures(typoclass.TypologicalPCA(n_init=1))
    assert all(check.startswith("check_sample_weight_equivalence_on_") for check in failed)


def test_ca_fails_only_checks_that_do_not_give_it_one_column():
    # `ca` takes X as one categorical column, 1-D or not, and nearly all checks pass several.
    for check, error in failures(typoclass.TypologicalCA(n_clusters=1)).items():
        assert check == "check_fit1d" or "one categorical column" in reason(error), check


def test_ca_is_searched_in_a_pipeline():
    penguins = load_penguins()
    island = FunctionTransformer(lambda table: table[["island"]])
    pipeline = make_pipeline(island, typoclass.TypologicalCA(n_components=1, n_init=2))
    folds = KFold(3, shuffle=True, random_state=0)
    grid = {"typologicalca__n_clusters": [1, 2]}
    search = GridSearchCV(pipeline, grid, scoring="accuracy", cv=folds, error_score="raise")
    assert search.fit(penguins, penguins["species"]).best_score_ > 0.6


def test_a_grid_search_finds_that_a_bent_line_needs_two_clusters():
    rng = np.random.default_rng(0)
    x = rng.choice([-3.0, 3.0], (600, 1)) + rng.standard_normal((600, 1))
    y = np.abs(x[:, 0]) + 0.1 * rng.standard_normal(600)
    pipeline = make_pipeline(StandardScaler(), TypologicalCCA(criterion="likelihood"))
    search = GridSearchCV(pipeline, {"typologicalcca__n_clusters": [1, 2]}, cv=3).fit(x, y)
    assert search.best_params_ == {"typologicalcca__n_clusters": 2}
    assert search.best_score_ > 0.95


@pytest.mark.parametrize("estimator", [TypologicalLDA, TypologicalCVA])
def test_a_classifier_is_searched_in_a_pipeline(estimator):
    pipeline = make_pipeline(StandardScaler(), estimator(criterion="likelihood", n_init=2))
    grid = {f"{estimator.__name__.lower()}__n_clusters": [1, 2]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise")
    assert search.fit(*load_iris(return_X_y=True)).best_score_ > 0.95


@pytest.mark.parametrize("estimator", [TypologicalLDA, TypologicalGCCA])
def test_scores_feed_a_later_step(estimator):
    x, y = load_iris(return_X_y=True, as_frame=True)
    pipeline = make_pipeline(estimator(1), LogisticRegression()).set_output(transform="pandas")
    assert pipeline.fit(x, y).score(x, y) > 0.9
    assert pipeline[-1].feature_names_in_.tolist() == ["axis1", "axis2"]
