"""A new kind of component, in one module of its own, gets all that the mixture has."""

import importlib.util
import pickle
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import vonmises
from sklearn.metrics import adjusted_rand_score as ari

import typoclass
from typoclass.engine import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
path = Path(__file__).parents[1] / "examples" / "directions.py"
spec = importlib.util.spec_from_file_location("directions", path)
directions = sys.modules["directions"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(directions)


def winds(n, kappa=4.0):
    rng = np.random.default_rng(0)
    truth = (rng.random(n // 4) < 0.4).astype(int).repeat(4)
    return np.degrees(rng.vonmises(np.radians([0, 150])[truth], kappa))[:, None] % 360, truth


def model(k=2, **options):
    own = {"model": directions.Directions(), "criterion": "mixture", "n_init": 2}
    return typoclass.TypologicalAnalysis(k, **own | options)


def test_it_reaches_the_likelihood_that_an_optimiser_finds():
    rows, truth = winds(800)
    fit, angles = model().fit(rows), np.radians(rows[:, 0])

    def logs(theta):
        laws = [vonmises.pdf(angles, np.exp(theta[2 + i]), theta[i]) for i in range(2)]
        return np.log(np.average(laws, axis=0, weights=expit([theta[4], -theta[4]])) * np.pi / 180)

    best = minimize(lambda theta: -logs(theta).sum(), [0, 2.6, 1, 1, 0], tol=1e-9)
    assert fit.log_likelihood_ == pytest.approx(-best.fun, abs=1e-5)
    assert_allclose(fit.score_samples(rows), logs(best.x), atol=1e-4)
    assert fit.clusters_[1].directions.iloc[0, 0] == pytest.approx(np.degrees(best.x[1]), abs=1e-2)
    assert ari(truth, fit.labels_) > 0.9


def test_it_has_groups_concomitants_and_streams():
    rows, truth = winds(2000, kappa=1.0)
    alone = ari(truth, model().fit(rows).labels_)
    hint = truth + np.random.default_rng(1).normal(size=2000) / 2
    assert ari(truth, model().fit(rows, groups=np.arange(2000) // 4).labels_) > alone + 0.3
    assert ari(truth, model().fit(rows, concomitant=hint[:, None]).labels_) > alone + 0.2
    rows, stream = winds(2000)[0], model()
    for part in np.split(rows, 4):
        stream.partial_fit(part)
    assert_allclose(stream.shares_, model().fit(rows).shares_, atol=0.005)


def test_it_is_checked_chosen_stored_and_reported(tmp_path):
    rows, truth = winds(800)
    fit = model().fit(rows)
    assert fit.check_structure().real and not model().fit(rows[truth == 0]).check_structure().real
    assert typoclass.select(model(), rows, n_clusters=[1, 2, 3], stability=False).best_k == 2
    fit.save(tmp_path / "r")
    for again in (typoclass.load(tmp_path / "r", model=fit.model), pickle.loads(pickle.dumps(fit))):
        assert_array_equal(again.assign_proba(rows), fit.assign_proba(rows))
    fit.report(tmp_path / "r.html")
    assert "concentration" in (tmp_path / "r.html").read_text()


def test_it_streams_and_resumes(tmp_path, monkeypatch):
    rows, write = winds(120_000, kappa=1.5)[0], checkpoint.write
    whole = model(block_size=30_000).fit(rows)

    def write_and_stop(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    lazy, cut = da.from_array(rows), model(block_size=30_000)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint, "write", write_and_stop)
        cut.fit(lazy, output=tmp_path / "r")
    cut.fit(lazy, output=tmp_path / "r", resume=True)
    assert 1 < cut.n_passes_ <= 5 and cut.history_.tolist() == whole.history_.tolist()
    assert_array_equal(cut.labels_, whole.labels_)
