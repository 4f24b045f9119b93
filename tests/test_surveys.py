"""What a reader of latent classes sees: the summary, the page, the plot and the proposal."""

import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from test_lca import planted
from test_report import Page
from typoclass import InputError, TypoclassWarning, TypologicalLCA, TypologicalPCA, plots, select
from typoclass.cli import main

pytestmark = [
    pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning"),
    pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning"),
]
CODES, TRUTH = planted(900)
OFTEN = ["never", "seldom", "<b>often", "always", "refused"]
SURVEY = pd.DataFrame(
    {
        "votes": pd.Categorical.from_codes(CODES[:, 0] % 2, ["yes", "no"]),
        "reads": pd.Categorical.from_codes(CODES[:, 1], OFTEN),
        "owner": CODES[:, 2] > 1,
        "flag": CODES[:, 3] // 2,
        "scale": CODES[:, 4],
        "again": np.where(np.arange(900) % 2, CODES[:, 4], CODES[:, 5]),
    }
)


@pytest.fixture(scope="module")
def fit():
    return TypologicalLCA(2, n_init=1).fit(SURVEY)


def run(*words):
    outcome = CliRunner().invoke(main, list(map(str, words)))
    assert outcome.exit_code == 0, outcome.output
    return outcome.stdout


def test_the_table_keeps_the_users_labels_and_their_order(fit):
    table = fit.tables()["items"]
    wide = table["probability"].unstack()
    assert wide.index.unique("item").tolist() == SURVEY.columns.tolist()
    assert wide.loc["reads"].index.tolist() == OFTEN
    assert len(table.loc["votes", "yes"]) == 2
    written = pd.read_csv(io.StringIO(table.to_csv())).set_index("item")
    assert written.loc["owner", "answer"].unique().tolist() == ["False", "True"]
    assert written.loc["flag", "answer"].unique().tolist() == ["0", "1"]


def test_the_summary_leads_with_the_profiles(fit, tmp_path):
    fit.save(tmp_path / "r")
    shown, table = run("show", tmp_path / "r"), fit.tables()["items"]
    summary, words = shown.partition("Cluster 0")[0], " ".join(shown.split())
    cells = [f"{p:.1%} ({100 * e:.1f})" for p, e in table.loc["votes", "yes"].to_numpy()[:, :2]]
    assert f"votes: yes {' '.join(cells)}" in " ".join(summary.split())
    assert "votes: no" not in shown and "refused" not in summary and "<b>often" in summary
    assert f"AIC {fit.aic_:,.2f}, BIC {fit.bic_:,.2f} and aBIC {fit.abic_:,.2f}" in words
    assert f"Entropy {fit.entropy_:.2f}" in words
    first, other = fit.tables()["dependence"].index[0]
    assert f"“{first}” with “{other}”" in words
    assert "inertia" not in shown.partition("item    answer")[0]
    assert re.search(r"^  votes +yes +0 ", shown, re.MULTILINE) and "('" not in shown
    rows = json.loads(run("show", tmp_path / "r", "--json"))["tables"]["items"]
    assert [(r["item"], r["answer"], r["cluster"]) for r in rows] == table.index.tolist()


def test_the_page_opens_with_the_plot_and_escapes_the_answers(fit, tmp_path):
    fit.report(tmp_path / "r.html", check=False)
    page = Page((tmp_path / "r.html").read_text(encoding="utf-8"))
    tags = [tag for tag, _ in page.tags]
    assert "answers" in page.all("img")[0]["alt"] and tags.index("img") < tags.index("table")
    assert "<b>often" in page.text and "b" not in tags
    assert not re.search(r"\('\w+', ", page.text) and "Factor planes" not in page.text


def test_numbers_are_in_the_profiles_of_lca_and_items_in_those_of_pca():
    frame = SURVEY[["votes", "owner"]].assign(age=np.random.default_rng(0).normal(9 * TRUTH + 40))
    lca = TypologicalLCA(3, init=TRUTH).fit(frame)
    assert f"age{lca.means_[0, 0]:.1f} (" in Page(lca._repr_html_()).text
    text = Page(TypologicalPCA(3, init=TRUTH).fit(frame)._repr_html_()).text
    assert text.index("on the first axis") < text.index("votes: yes")


def test_the_plot_draws_the_tables_probabilities(fit):
    chances = fit.tables()["items"]["probability"].unstack()
    lines = plots.item_profiles(fit, ["votes", "flag"], ax=Figure().subplots()).lines
    assert_allclose(
        [line.get_ydata() for line in lines], chances.loc[[("votes", "yes"), ("flag", 1)]].T
    )
    bars = plots.item_profiles(fit, ["reads"], ax=Figure().subplots()).patches
    assert_allclose(
        [bar.get_width() for bar in bars], chances.loc["reads"][:4].T.to_numpy().ravel()
    )
    with pytest.raises(InputError, match="has no item 'vote'"):
        plots.item_profiles(fit, ["vote"])
    with pytest.raises(InputError, match="needs items"):
        plots.item_profiles(TypologicalPCA(1).fit(CODES))


def test_a_question_with_one_answer_changes_nothing_and_one_with_none_is_named(fit):
    same = TypologicalLCA(2, init=fit.labels_).fit(SURVEY.assign(adult=1))
    assert same.bic_ == pytest.approx(fit.bic_, abs=1) and same.n_outliers_ == 0
    with pytest.raises(InputError, match="'unasked' has only missing values"):
        TypologicalLCA(2).fit(SURVEY.assign(unasked=np.nan))


def test_inspect_proposes_classes_for_items_alone(tmp_path):
    def proposal(frame):
        frame.to_csv(tmp_path / "d.csv")
        return json.loads(run("inspect", tmp_path / "d.csv", "--json"))["command"]

    battery, ages = pd.DataFrame(CODES[:, :5]).add_prefix("q"), 20 + np.arange(900) % 50
    assert proposal(battery.assign(sex=SURVEY["votes"], age=ages)).endswith(
        "--model lca -x q0,q1,q2,q3,q4 -k 2"
    )
    assert f"--model lca -x {','.join(SURVEY)} " in proposal(SURVEY)
    assert "lca" not in proposal(battery / 3)


@pytest.mark.parametrize(
    "run",
    [
        lambda items: TypologicalLCA(1).fit(items),
        lambda items: select(TypologicalLCA(), items, n_clusters=1),
    ],
    ids=["fit", "select"],
)
def test_the_note_on_whole_numbers_points_at_the_callers_line(run):
    with pytest.warns(TypoclassWarning, match="treated as categories") as caught:
        run(pd.DataFrame(CODES[:, :5]).add_prefix("q"))
    assert {each.filename for each in caught} == {__file__}
