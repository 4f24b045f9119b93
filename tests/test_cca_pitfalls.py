"""Awkward inputs to TypologicalCCA, and the promises of its interface."""

import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

import typoclass
from typoclass import InputError, TypoclassWarning, TypologicalCCA
from typoclass.datasets import planted

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.errors.TypoclassWarning")

either_criterion = pytest.mark.parametrize("criterion", ["diday", "likelihood"])


@pytest.fixture
def data():
    return planted("crossing", 900)


def classical(x, y, **settings):
    return TypologicalCCA(n_clusters=1, **settings).fit(x, y)


def from_partition(x, y, start, sample_weight=None, **settings):
    model = TypologicalCCA(n_clusters=int(start.max()) + 1, init=start, **settings)
    return model.fit(x, y, sample_weight=sample_weight)


def to_zarr(path, values, chunk_rows, shard_rows=None):
    width = values.shape[1]
    shards = (shard_rows, width) if shard_rows else None
    return zarr.create_array(path, data=values, chunks=(chunk_rows, width), shards=shards)


def assert_finite(model):
    assert np.isfinite(model.objective_)
    assert ((model.eigenvalues_ >= 0) & (model.eigenvalues_ <= 1)).all()
    for local in model.clusters_:
        for table in (local.x_weights, local.y_weights, local.x_loadings, local.y_loadings):
            assert np.isfinite(table.to_numpy()).all()


def assert_same_analysis(one, other):
    assert_allclose(one.cluster_sizes_, other.cluster_sizes_)
    assert_allclose(one.eigenvalues_, other.eigenvalues_, rtol=1e-8)
    assert one.objective_ == pytest.approx(other.objective_, abs=1e-8)
    for ours, theirs in zip(one.clusters_, other.clusters_, strict=True):
        for name in ("x_weights", "y_weights", "x_loadings", "y_loadings", "redundancy"):
            assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-8, err_msg=name)


class TestDegenerateColumns:
    @either_criterion
    @pytest.mark.parametrize("k", [1, 2])
    def test_y_is_a_copy_of_a_column_of_x(self, data, criterion, k):
        model = TypologicalCCA(n_clusters=k, criterion=criterion).fit(data.x, data.x[:, [2]])
        assert_allclose(model.eigenvalues_, np.ones((k, 1)), atol=1e-8)
        assert_finite(model)

    @either_criterion
    def test_a_column_that_is_the_sum_of_two_others_changes_nothing(self, data, criterion):
        wider = np.column_stack([data.x, data.x[:, 0] + data.x[:, 1]])
        plain, redundant = (
            from_partition(x, data.y, data.truth, criterion=criterion) for x in (data.x, wider)
        )
        assert_array_equal(redundant.labels_, plain.labels_)
        assert_allclose(redundant.eigenvalues_, plain.eigenvalues_, rtol=1e-8)

    @either_criterion
    def test_a_constant_column_is_named_and_changes_nothing(self, data, criterion):
        x = pd.DataFrame(data.x, columns=list("abcde")).assign(voltage=0.1)
        with pytest.warns(TypoclassWarning, match="voltage"):
            model = from_partition(x, data.y, data.truth, criterion=criterion)
        assert any("voltage" in note for note in model.notes_)
        assert_finite(model)
        plain = from_partition(data.x, data.y, data.truth, criterion=criterion)
        assert_allclose(model.eigenvalues_, plain.eigenvalues_, rtol=1e-8)

    @either_criterion
    def test_a_column_constant_in_one_cluster_is_named(self, data, criterion):
        x = pd.DataFrame(data.x, columns=[*"abcd", "voltage"])
        x.loc[data.truth == 1, "voltage"] = 0.1
        with pytest.warns(TypoclassWarning, match="voltage"):
            at_start = from_partition(x, data.y, data.truth, criterion=criterion, max_passes=1)
        assert_finite(at_start)
        assert_finite(from_partition(x, data.y, data.truth, criterion=criterion))

    def test_float32_far_from_the_origin(self, data):
        x, y = ((v / v.std(0) + 1e4).astype(np.float32) for v in (data.x, data.y))
        centred = (v - v.mean(0, dtype=float) for v in (x, y))
        assert_same_analysis(classical(x, y, block_size=100), classical(*centred))

    @either_criterion
    def test_columns_in_units_a_billion_apart(self, data, criterion):
        x, y = data.x * [1e-5, 1, 1e4, 1, 1], data.y * [1e9, 1, 1, 1]
        scaled = from_partition(x, y, data.truth, criterion=criterion)
        plain = from_partition(data.x, data.y, data.truth, criterion=criterion)
        assert_array_equal(scaled.labels_, plain.labels_)
        assert_allclose(scaled.eigenvalues_, plain.eigenvalues_, rtol=1e-8)


class TestFewRows:
    def test_five_rows_worked_by_hand(self):
        model = classical(np.c_[[1, 2, 3, 4, 5]], np.c_[[2, 1, 4, 3, 5]])
        assert_allclose(model.clusters_[0].correlations, [0.8])
        assert_allclose(model.eigenvalues_, [[0.64]])

    def test_as_many_columns_as_rows_is_explained(self):
        x, y = np.random.default_rng(0).standard_normal((2, 20, 20))
        with warnings.catch_warnings():
            warnings.simplefilter("error", TypoclassWarning)
            with pytest.raises((InputError, TypoclassWarning), match=r"(?is)(?=.*rows).*correlat"):
                classical(x, y)

    def test_too_many_clusters_is_refused_with_the_rows_needed(self, data):
        needed = 10 * (5 + 4 + 2)
        with pytest.raises(InputError, match=rf"\b{needed}\b"):
            TypologicalCCA(n_clusters=10).fit(data.x[:30], data.y[:30])

    def test_unequal_row_counts_are_refused_with_both(self, data):
        with pytest.raises(InputError, match=r"900.*899|899.*900"):
            classical(data.x, data.y[1:])


class TestExcludedRows:
    @either_criterion
    @pytest.mark.parametrize("rows", [[17], range(100), range(300, 400)], ids=str)
    @pytest.mark.parametrize("value", [np.nan, np.inf])
    def test_the_rest_is_as_without_them(self, data, criterion, rows, value):
        kept = ~np.isin(np.arange(900), rows)
        data.y[~kept, 1] = value
        # Removing one row would shift the edge of every later block, and with it the path.
        settings = {"criterion": criterion, "block_size": 100 if len(rows) > 1 else 900}
        model, without = (
            from_partition(data.x[i], data.y[i], data.truth[i], schedule="sequential", **settings)
            for i in (slice(None), kept)
        )
        assert model.n_excluded_ == len(rows)
        assert_array_equal(model.labels_[~kept], -1)
        assert_array_equal(model.labels_[kept], without.labels_)
        assert_same_analysis(model, without)

    def test_a_missing_block_does_not_upset_the_default_start(self, data):
        data.x[:100] = np.nan
        model = TypologicalCCA(n_clusters=3, block_size=100).fit(data.x, data.y)
        assert_array_equal(np.flatnonzero(model.labels_ == -1), np.arange(100))
        assert sum(model.cluster_sizes_) == 800
        assert_finite(model)

    def test_no_usable_row_is_refused(self, data):
        with pytest.raises(InputError, match=r"'x0', .* hold only missing values"):
            classical(data.x * np.nan, data.y)
        gaps = np.arange(len(data.x))[:, None] % 2 == np.arange(data.x.shape[1])
        with pytest.raises(InputError, match="row"):
            classical(np.where(gaps, np.nan, data.x), data.y)


class TestWeights:
    @either_criterion
    def test_an_integer_weight_counts_as_repeated_rows(self, data, criterion):
        weights = np.random.default_rng(0).integers(0, 4, 900)
        repeats = np.repeat(np.arange(900), weights)
        # Copies of a row may move one by one, so the partition is held still.
        settings = {"criterion": criterion, "max_passes": 1}
        weighted = from_partition(data.x, data.y, data.truth, weights, **settings)
        repeated = from_partition(data.x[repeats], data.y[repeats], data.truth[repeats], **settings)
        assert_same_analysis(weighted, repeated)
        assert_array_equal(weighted.labels_ == -1, weights == 0)
        assert weighted.n_excluded_ == (weights == 0).sum()

    def test_a_negative_weight_is_refused(self, data):
        with pytest.raises(InputError, match=r"(?i)weight"):
            from_partition(data.x, data.y, data.truth, np.r_[-1.0, np.ones(899)])


class TestStarts:
    @either_criterion
    def test_planted_clusters_are_found_in_a_store_sorted_by_cluster(self, criterion, tmp_path):
        x, y, truth, bayes = planted("crossing", 12_000)
        order = np.argsort(truth, kind="stable")
        stores = to_zarr(tmp_path / "x", x[order], 1000), to_zarr(tmp_path / "y", y[order], 1000)
        model = TypologicalCCA(n_clusters=3, criterion=criterion, block_size=1000).fit(*stores)
        found = adjusted_rand_score(truth[order], np.asarray(model.labels_))
        assert found >= adjusted_rand_score(truth, bayes) - 0.03

    def test_likelihood_finds_unequal_clusters(self):
        x, y, truth, bayes = planted("unequal", 12_000)
        model = TypologicalCCA(n_clusters=3, criterion="likelihood").fit(x, y)
        assert adjusted_rand_score(truth, model.labels_) >= adjusted_rand_score(truth, bayes) - 0.03

    @either_criterion
    def test_two_far_outliers_never_cost_a_cluster(self, criterion):
        x, y, _, _ = planted("crossing", 200)
        x[:2], y[:2] = 1e6 * x[:2], 1e6 * y[:2]
        for seed in range(50):
            model = TypologicalCCA(n_clusters=3, criterion=criterion, n_init=1, random_state=seed)
            assert set(model.fit(x, y).labels_) == {0, 1, 2}
            assert_finite(model)

    def test_one_pass_analyses_the_given_partition_and_leaves_it_alone(self, data):
        start = np.repeat([0, 1, 2], [200, 400, 300])
        model = from_partition(data.x, data.y, start, max_passes=1)
        assert_array_equal(model.labels_, np.repeat([2, 0, 1], [200, 400, 300]))
        assert_array_equal(start, np.repeat([0, 1, 2], [200, 400, 300]))
        alone = classical(data.x[:200], data.y[:200])
        assert_allclose(model.eigenvalues_[2], alone.eigenvalues_[0], rtol=1e-8)

    @pytest.mark.parametrize(
        "start",
        [np.arange(899) % 3, np.arange(900) % 4, np.arange(900) % 2],
        ids=["too short", "a label too high", "an empty cluster"],
    )
    def test_a_partition_that_does_not_fit_is_refused(self, data, start):
        with pytest.raises(InputError):
            TypologicalCCA(n_clusters=3, init=start).fit(data.x, data.y)

    @either_criterion
    @pytest.mark.parametrize("schedule", ["sequential", "parallel"])
    @pytest.mark.parametrize("floor", [225, 0.25])
    def test_no_cluster_falls_below_the_floor(self, criterion, schedule, floor):
        x, y, truth, _ = planted("unequal", 900)
        start = np.argsort(np.argsort(truth, kind="stable")) // 300
        settings = {"criterion": criterion, "schedule": schedule, "block_size": 100}
        assert min(from_partition(x, y, start, **settings).cluster_sizes_) < 225
        held = from_partition(x, y, start, min_cluster_size=floor, **settings)
        assert np.bincount(held.labels_, minlength=3).min() >= 225

    def test_four_threads_give_the_labels_of_one(self, tmp_path):
        x, y, _, _ = planted("crossing", 3201)
        stores = to_zarr(tmp_path / "x", x, 100, 800), to_zarr(tmp_path / "y", y, 100, 800)

        def labels(threads):
            with dask.config.set(scheduler="threads", num_workers=threads):
                model = TypologicalCCA(n_clusters=3, block_size=100, n_init=2, random_state=0)
                return np.asarray(model.fit(*stores).labels_)

        assert_array_equal(labels(4), labels(1))


class TestNewRows:
    @either_criterion
    def test_assign_is_nearly_the_bayes_rule(self, criterion):
        old, new = (planted("crossing", 6000, block=block) for block in (0, 1))
        model = from_partition(old.x, old.y, old.truth, criterion=criterion)
        assert np.mean(model.assign(old.x, old.y) == model.labels_) > 0.99
        found = adjusted_rand_score(new.truth, model.assign(new.x, new.y))
        assert found >= adjusted_rand_score(new.truth, new.bayes) - 0.03

    def test_assign_excludes_a_row_with_a_missing_value(self, data):
        model = from_partition(data.x, data.y, data.truth)
        data.x[5, 0] = np.nan
        assert_array_equal(np.flatnonzero(model.assign(data.x, data.y) == -1), [5])

    def test_other_columns_are_refused(self, data):
        with pytest.raises(InputError):
            classical(data.x, data.y).assign(data.x[:, :3], data.y)

    def test_predict_with_one_cluster_and_every_axis_is_least_squares(self, data):
        x, y = data.x + 3, data.y - 7
        design = np.column_stack([np.ones(900), x])
        expected = design @ np.linalg.lstsq(design, y)[0]
        assert_allclose(classical(x, y, n_components=4).predict(x), expected, atol=1e-8)

    def test_predict_follows_the_local_relation(self):
        rng = np.random.default_rng(0)
        side = np.arange(600) % 2
        x = rng.standard_normal((600, 1)) + np.where(side, 10, -10)[:, None]
        y = np.abs(x) + 0.1 * rng.standard_normal((600, 1))
        model = from_partition(x, y, side, criterion="likelihood")
        assert_allclose(model.predict(np.c_[[-11.0, -9, 9, 11]]), np.c_[[11, 9, 9, 11]], atol=0.05)

    def test_transform_gives_each_row_the_scores_of_its_cluster(self):
        x, y, truth, _ = planted("shifted", 1200)
        model = from_partition(x, y, truth, criterion="likelihood")
        scores, assigned = model.transform(x, y), model.assign(x, y)
        for i, local in enumerate(model.clusters_):
            for rows, weights, ours in zip(
                (x, y), (local.x_weights, local.y_weights), scores, strict=True
            ):
                expected = (rows - rows[model.labels_ == i].mean(0)) @ weights.to_numpy()
                assert_allclose(ours[assigned == i], expected[assigned == i], atol=1e-8)

    def test_transform_of_x_alone_gives_the_x_scores(self, data):
        model = classical(data.x, data.y)
        assert_allclose(model.transform(data.x), model.transform(data.x, data.y)[0])

    @either_criterion
    def test_a_saved_model_loads_as_it_was(self, data, criterion, tmp_path):
        x, y = pd.DataFrame(data.x, columns=list("abcde")), data.y
        model = TypologicalCCA(n_clusters=3, criterion=criterion, n_init=2).fit(x, y)
        model.save(tmp_path / "result.zarr")
        loaded = typoclass.load(tmp_path / "result.zarr")

        assert loaded.get_params() == model.get_params()
        assert list(loaded.clusters_[0].x_weights.index) == list("abcde")
        assert_same_analysis(loaded, model)
        assert_array_equal(np.asarray(loaded.labels_), model.labels_)
        assert_array_equal(loaded.history_, model.history_)
        assert_array_equal(loaded.assign(x, y), model.assign(x, y))
        assert_allclose(loaded.predict(x), model.predict(x))


class TestOptionsOfSection24:
    def test_a_column_of_ones_gives_the_centred_factors(self, data):
        x, y = data.x + 5, data.y - 3
        centred, plain = classical(x, y), classical(x, y, center=False)
        with_ones = classical(x, y, center=False, add_constant=True)
        assert not np.allclose(plain.eigenvalues_, centred.eigenvalues_)
        assert_allclose(with_ones.eigenvalues_, centred.eigenvalues_, rtol=1e-8)
        assert_allclose(with_ones.transform(x), centred.transform(x), atol=1e-8)

    @pytest.mark.parametrize("center", [True, False])
    def test_scaling_by_column_sums_changes_only_the_weights(self, data, center):
        x, y = data.x + 5, data.y + 3
        scaled = from_partition(x, y, data.truth, center=center, scale="sum")
        plain = from_partition(x, y, data.truth, center=center)
        by_hand = from_partition(x / x.sum(0), y / y.sum(0), data.truth, center=center)
        assert_array_equal(scaled.labels_, plain.labels_)
        assert_allclose(scaled.eigenvalues_, plain.eigenvalues_, rtol=1e-8)
        assert_allclose(scaled.transform(x, y), plain.transform(x, y), atol=1e-8)
        for ours, theirs in zip(scaled.clusters_, by_hand.clusters_, strict=True):
            assert_allclose(ours.x_weights, theirs.x_weights, rtol=1e-7)
            assert_allclose(ours.y_weights, theirs.y_weights, rtol=1e-7)


def test_a_column_of_y_that_x_fixes_does_not_sway_the_likelihood():
    data = planted("crossing", 3000)
    with_total = np.column_stack([data.y, data.x.sum(axis=1)])
    plain = TypologicalCCA(3, 4, criterion="likelihood", init=data.truth).fit(data.x, data.y)
    model = TypologicalCCA(3, 5, criterion="likelihood", init=data.truth).fit(data.x, with_total)
    assert model.notes_ == ()
    assert (model.labels_ == plain.labels_).all()
