"""The structure check and the choice of k."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
from click.testing import CliRunner
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import typoclass
from typoclass import InputError, TypologicalCA, TypologicalCCA, TypologicalGCCA, TypologicalLDA
from typoclass.cli import main
from typoclass.datasets import load_penguins, penguins_path, planted
from typoclass.diagnostics.selection import Candidate, Selection
from typoclass.diagnostics.structure import Structure
from typoclass.engine.local_optima import adjusted_rand
from typoclass.models.cca import CCA

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
both_criteria = pytest.mark.parametrize("criterion", ["diday", "likelihood"])
PENGUINS = [str(penguins_path()), "-x", "bill_length_mm,flipper_length_mm", "-q"]
PENGUINS += ["-y", "bill_depth_mm,body_mass_g", "--criterion", "likelihood", "--n-init", "2"]


def cloud(n_rows=600):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((n_rows, 5)) @ rng.standard_normal((5, 5))
    return rows[:, :3], rows[:, 3:]


def crossing():
    return planted("crossing", 900)[:2]


def run(*words, status=0):
    outcome = CliRunner().invoke(main, list(map(str, words)))
    assert outcome.exit_code == status, outcome.output
    return outcome


def test_the_rand_index_is_scikit_learns():
    first = np.arange(90) % 3
    second = np.where(np.arange(90) < 60, first, np.arange(90) % 4)
    expected = adjusted_rand_score(first, second)
    assert adjusted_rand(first, second, np.full(90, 0.1)) == pytest.approx(expected)


@both_criteria
def test_crossing_is_real_and_a_cloud_is_not(criterion):
    model = TypologicalCCA(3, criterion=criterion, n_init=2)
    assert model.fit(*crossing()).check_structure().real
    structure = model.fit(*cloud()).check_structure()
    assert not structure.real
    assert "No real groups were found" in structure.words()
    assert Structure.from_json(json.loads(json.dumps(structure.to_json()))) == structure


@both_criteria
def test_select_finds_three_in_crossing_and_one_in_a_cloud(criterion):
    model = TypologicalCCA(criterion=criterion, n_init=2)
    assert typoclass.select(model, *crossing(), n_clusters=range(1, 5)).best_k == 3
    assert typoclass.select(model, *cloud(), n_clusters=[1, 2]).best_k == 1


def test_select_finds_the_number_of_axes():
    model = TypologicalCCA(criterion="likelihood", n_init=2)
    assert typoclass.select(model, *crossing(), n_clusters=3, n_components=[1, 2, 3]).best_m == 2


def test_classes_are_not_taken_for_clusters():
    x, classes = cloud()[0], np.arange(600) % 2
    x[:, 0] += 8 * classes
    model = TypologicalLDA(2, criterion="likelihood", n_init=2)
    assert not model.fit(x, classes).check_structure().real
    assert typoclass.select(model, x, classes, n_clusters=[1, 2]).best_k == 1
    x[:300, 1] += 20
    assert model.fit(x, classes).check_structure().real


def test_weights_and_several_sets():
    x, y = crossing()
    model = TypologicalGCCA(3, sets=[[0, 1, 2, 3, 4], [5, 6, 7, 8]], n_init=2)
    model.fit(np.hstack([x, y]), sample_weight=1 + np.arange(900) % 3)
    assert model.check_structure(n_repeats=2).real


def test_a_plug_in_needs_no_likelihood():
    @dataclass(frozen=True)
    class Bare(CCA):
        criteria = ("diday",)

    model = typoclass.TypologicalAnalysis(3, model=Bare(), n_init=2)
    assert model.fit(*crossing()).check_structure(n_repeats=2).real
    assert not model.fit(*cloud()).check_structure(n_repeats=2).real


def test_what_cannot_be_checked_says_why():
    with pytest.raises(InputError, match="no groups to test"):
        TypologicalCCA(1).fit(*cloud()).check_structure()
    with pytest.raises(InputError, match="keep_sample"):
        TypologicalCCA(n_init=1, keep_sample=False).fit(*cloud()).check_structure()
    with pytest.raises(InputError, match="repeat their counts"):
        TypologicalCA(2).fit_table([[9, 2, 4], [3, 8, 5], [4, 4, 9]]).check_structure()
    with pytest.raises(InputError, match="repeat their counts"):
        typoclass.select(TypologicalCA(), *load_penguins()[["species", "island"]].T.to_numpy())
    with pytest.raises(InputError, match="at least one"):
        typoclass.select(TypologicalCCA(), *cloud(), n_clusters=[])


def test_the_command_line_checks_unless_told_not_to(tmp_path):
    fit = ["fit", *PENGUINS, "-k", 3, "--json"]
    stored = json.loads(run(*fit, "--no-sample", "-o", tmp_path / "r.zarr").stdout)["structure"]
    assert stored["real"]
    assert json.loads(run(*fit).stdout)["structure"] == stored
    assert "are real groups" in run("show", tmp_path / "r.zarr").stdout
    assert json.loads(run(*fit, "--no-check").stdout)["structure"] is None


def test_select_on_the_command_line():
    chosen = json.loads(run("select", *PENGUINS, "-k", "1..2", "--json").stdout)
    assert (chosen["best_k"], [each["k"] for each in chosen["candidates"]]) == (2, [1, 2])
    assert "largest number tried" in run("select", *PENGUINS, "-k", "1,2").stdout
    assert "as 1..6" in run("select", *PENGUINS, "-k", "3..1", status=2).stderr


def test_a_table_of_counts_is_summed_up_in_cells(tmp_path):
    (table := tmp_path / "t.csv").write_text("kind,a,b,c\nu,9,2,0\nv,3,8,5\nw,4,4,9\n")
    said = run("fit", table, "--counts", "--model", "ca", "-k", 1).stdout
    assert "8 cells (1 more empty) with a total count of 44" in said


def test_the_likelihood_of_categories_comes_with_a_warning():
    sets = ["-x", "bill_length_mm,island", "-y", "body_mass_g", "--criterion", "likelihood"]
    said = run("fit", penguins_path(), *sets, "--n-init", 1, "--no-check").stderr
    assert "treats categories as Gaussian" in said


@pytest.mark.parametrize(
    ("stabilities", "phrase"),
    [((1.0, 0.8), "With 2 the clusters are more stable"), ((0.3, 0.2), "may well find others")],
)
def test_the_choice_comes_with_its_doubts(stabilities, phrase):
    tried = [
        Candidate(k, 1, 0.0, 0.0, None, stability, False)
        for k, stability in zip((2, 3, 4), (*stabilities, 0.1), strict=True)
    ]
    words = Selection(3, 1, "bic", 3000, tuple(tried)).words()
    assert phrase in words and words.count(".") == 2


def test_select_gives_the_bic_of_scikit_learns_mixture():
    rows = np.hstack(cloud(300))
    rows[::2] += 6
    plain = typoclass.TypologicalPCA(tails="normal", prior=0, trim=False, n_init=1)
    two = typoclass.select(plain, rows, n_clusters=[1, 2], stability=False).candidates[1]
    peer = GaussianMixture(2, reg_covar=0, tol=1e-9, random_state=0).fit(rows)
    doubt = -2 * np.log(peer.predict_proba(rows).max(axis=1)).sum()
    assert (two.bic, two.icl) == pytest.approx((peer.bic(rows), peer.bic(rows) + doubt), rel=1e-5)
    assert two.real and two.stability is None
