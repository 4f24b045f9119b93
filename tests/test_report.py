"""The report: its findings against direct computation, and its page as a browser reads it."""

import os
import re
import shutil
import subprocess
from dataclasses import replace
from html import escape
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import typoclass
from typoclass.cli import main
from typoclass.diagnostics.structure import Structure
from typoclass.errors import InputError, RunError
from typoclass.report import figures, page, summary_html, write_report
from typoclass.report.facts import FIXED_PARTITION

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.errors.TypoclassWarning")

NAMES = [
    "<script>document.title='run'</script>",
    r"$x$ $\bad{$",
    "\"a\" & 'b' {{ k }}",
    "<img src=x>",
]
BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
HALVES = np.arange(400) // 240


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def all(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


def as_given(estimator, x, y, labels=HALVES, **options):
    k = labels.max() + 1
    return estimator(n_clusters=k, init=labels, max_passes=1, **options).fit(x, y)._result


def traits(result):
    """What the first cluster's fit says of it, with plain minus signs."""
    _, sentences = result.fits[0].traits(result.moments[1:])
    return [each.replace("−", "-") for each in sentences]


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.fixture(scope="module")
def frame():
    """The second and third columns correlate in opposite ways in the two halves."""
    values = noise(400, 4)
    values[:, 2] += np.where(HALVES, -1, 1) * values[:, 1]
    values[:, [0, 3]] += 5 * HALVES[:, None]
    return pd.DataFrame(values, columns=NAMES)


@pytest.fixture(scope="module")
def result(frame):
    return as_given(typoclass.TypologicalCCA, frame[NAMES[:2]], frame[NAMES[2:]])


@pytest.fixture(scope="module")
def report(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(result, path)
    return path


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes nearly all of a report's time."""
    monkeypatch.setattr(figures, "sections", lambda result: [])


def test_the_pair_whose_correlation_turns_is_named_first(frame, result):
    here, there = [frame[half == HALVES].corr().iloc[1, 2] for half in (0, 1)]
    assert traits(result)[0] == (
        f"“{NAMES[1]}” and “{NAMES[2]}” correlate at {here:+.2f}, against {there:+.2f} elsewhere."
    )


def test_gaps_between_the_other_clusters_do_not_count_as_correlation():
    labels = np.repeat([0, 1, 2], [150, 130, 120])
    values = noise(400, 2) + 20 * labels[:, None]
    values[labels == 0, 1] += values[labels == 0, 0]
    result = as_given(typoclass.TypologicalCCA, values[:, :1], values[:, 1:], labels)
    centred = pd.DataFrame(values).groupby(labels).transform(lambda each: each - each.mean())
    (only,) = traits(result)
    assert only.endswith(f"against {centred[labels > 0].corr().iloc[0, 1]:+z.2f} elsewhere.")


def test_only_correlations_beyond_chance_are_mentioned(result):
    assert sum("correlate at" in each for each in traits(result)) == 1
    values = noise(400, 4) + 5 * HALVES[:, None]
    apart = as_given(typoclass.TypologicalCCA, values[:, :2], values[:, 2:])
    (relation,) = traits(apart)
    assert "much like those elsewhere" in relation
    assert np.allclose(apart.means()["all rows"], values.mean(axis=0))


def test_a_classifier_gives_its_accuracy_beside_that_of_one_cluster():
    x = noise(400, 2)
    x[:, 1] += 8 * HALVES
    classes = (x[:, 0] > 0) == HALVES
    two, one = (typoclass.TypologicalLDA(k, criterion="likelihood").fit(x, classes) for k in (2, 1))
    said = summary_html(two._result)
    assert f"{two.score(x, classes):.1%} correctly, against {one.score(x, classes):.1%}" in said


def test_a_turned_class_gap_is_named_before_a_larger_one_that_is_shared():
    rows = np.arange(400)
    classes = np.where(rows % 2, "a", np.where((rows % 20 == 0) == HALVES, "b", "c"))
    x = pd.DataFrame(noise(400, 2), columns=["shared", "turned"])
    x["shared"] += 9 * (classes == "b") - 9 * (classes == "c")
    x["turned"] += np.where(HALVES, -1, 1) * (classes == "a")
    first = traits(as_given(typoclass.TypologicalLDA, x, classes))[0]
    a, b = re.match("On “turned”, class “(.)” minus class “(.)”", first).groups()
    means = x["turned"].groupby([classes, HALVES]).mean()
    here, there = (means[a] - means[b]) / x["turned"].std(ddof=0)
    assert first.endswith(f"is {here:+.2f} SD, against {there:+.2f} elsewhere.")


def test_the_cell_that_adds_most_to_chi_square_is_named_first():
    counts = pd.DataFrame([[30, 30, 20], [30, 30, 0], [5, 5, 50]], list("abc"), list("xyz"))
    result = typoclass.TypologicalCA(n_clusters=1).fit_table(counts)._result
    assert (
        traits(result)[0] == f"“c” with “z”: {50 / (60 * 70 / 200):.2f} times the expected count."
    )
    assert f"stands out most is {traits(result)[0]}" in summary_html(result)


def test_the_page_stands_alone_and_opens_with_words(result, report):
    read = Page(html := report.read_text())
    links = [
        value for _, each in read.tags for key, value in each.items() if key in ("src", "href")
    ]
    assert all(link.startswith(("data:", "#")) for link in links)
    assert "url(" not in html
    assert len({image["alt"] for image in read.all("img")}) == len(read.all("img")) == 14
    assert "60.0% and 40.0% of them" in read.text
    assert f"against {result.global_fit.correlations[1]:.3f} for all rows" in read.text
    assert html.index("real groups") < html.index("<img")
    assert read.all("img")[0]["alt"].startswith(f"“{NAMES[2]}” over “{NAMES[1]}”")
    assert read.all("section")[-1]["id"] == "convergence"


def test_names_stay_text(result, report):
    for read in (Page(report.read_text()), Page(summary_html(result))):
        assert all(name in read.text for name in NAMES)
        assert not read.all("script")
        assert all(image["src"].startswith("data:") for image in read.all("img"))


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not on the PATH")
def test_chromium_decodes_every_picture_and_nothing_overflows(report, tmp_path):
    probe = tmp_path / "probe.html"
    # A frame made from the page's text shares the probe's origin, so the probe can measure it.
    probe.write_text(f"""<meta charset="utf-8">
        <iframe srcdoc="{escape(report.read_text())}" width="400" onload="
        const page = this.contentDocument, root = page.documentElement;
        page.querySelectorAll('details').forEach(each => each.open = true);
        document.body.textContent = [
            page.title, [...page.images].filter(each => each.naturalWidth).length,
            page.scripts.length, root.scrollWidth - root.clientWidth].join('|')"></iframe>""")
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
        *(f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"),
    ]
    dom = subprocess.run([BROWSER, *flags, probe.as_uri()], capture_output=True, timeout=90)
    assert Page(dom.stdout.decode()).text.strip() == "2 clusters in 400 rows · typoclass|14|0|0"


def test_the_stored_check_is_used_and_a_missing_one_is_owned_up_to(result, undrawn):
    stored = Structure(False, "diday", 77, 1.0, (1.0, 1.0), (0.5,), (0.5,), 0.0, 0.1)
    checked = replace(result, structure=stored.to_json())
    for html in (page.page_html(checked, check=True), summary_html(checked)):
        text = Page(html).text
        assert stored.verdict() in text and stored.evidence().replace("`", "") in text
    assert ["check_structure()" in summary_html(each) for each in (result, checked)] == [1, 0]
    assert "was not run" in page.page_html(result, check=False)
    assert "keeps no sample" in page.page_html(replace(result, sample=None), check=True)


def test_only_tests_within_fitted_clusters_are_marked(frame):
    result = as_given(typoclass.TypologicalCVA, frame, np.arange(400) % 3)
    for fit, marked in ((result.fits[0], True), (result.global_fit, False)):
        remarks = {table.title: table.remarks for table in page.tables_of(fit)}
        assert (FIXED_PARTITION in remarks["significance"]) == marked
        assert not remarks["weights"]


def test_a_wide_fit_gets_the_plots_of_classes_and_cut_tables():
    x, groups = noise(12, 2500), np.array(NAMES[:3])[np.arange(12) % 3]
    x[:, 7] += 50 * (np.arange(12) % 3)
    result = typoclass.TypologicalCVA(n_clusters=1, metric="combined").fit(x, groups)._result
    read = Page(page.page_html(result, check=True))
    assert result.wide
    assert f"“{result.wide[7].name}” correlates at +1.00" in read.text
    assert "12 largest of 2,500" in read.text
    alts = " ".join(image["alt"] for image in read.all("img"))
    assert all(word in alts for word in ("circles", "profile", "Andrews", "intersection view"))


def test_a_table_gets_its_maps():
    counts = pd.DataFrame([[30, 10, 4], [10, 30, 9], [3, 8, 20]], NAMES[:3], NAMES[1:])
    result = typoclass.TypologicalCA(n_clusters=2, n_init=1).fit_table(counts)._result
    read = Page(page.page_html(result, check=True))
    assert "2 clusters in 9 cells with a total count of 124" in read.text
    assert sum("principal axes" in image["alt"] for image in read.all("img")) == 3


def test_many_clusters_are_all_listed_and_the_largest_described(undrawn):
    values, labels = noise(1000, 4), np.arange(1000) % 25
    result = as_given(typoclass.TypologicalCCA, values[:, :2], values[:, 2:], labels)
    read = Page(page.page_html(result, check=False))
    assert sum(cell.get("scope") == "row" for cell in read.all("th")) == 26
    assert "Only the 20 largest" in read.text
    assert len(read.all("details")) == 22  # the means, 20 clusters and all rows


def test_the_command_keeps_a_file_unless_told(frame, tmp_path, undrawn):
    typoclass.TypologicalGCCA(n_clusters=1, sets=[NAMES[:1], NAMES[1:2], NAMES[2:]]).fit(
        frame
    ).save(tmp_path / "result.zarr")
    (path := tmp_path / "report.html").write_text("mine")
    call = ["report", str(tmp_path / "result.zarr"), "-o", str(path)]
    refused = CliRunner().invoke(main, call)
    assert (refused.exit_code, path.read_text()) == (2, "mine")
    assert "--overwrite" in refused.stderr
    assert CliRunner().invoke(main, [*call, "--overwrite"]).exit_code == 0
    assert "classical analysis" in path.read_text()


@pytest.mark.parametrize(("name", "words"), [("", "is a folder"), ("no/r.html", "does not exist")])
def test_a_place_that_cannot_hold_a_report_is_refused(result, tmp_path, name, words):
    with pytest.raises(InputError, match=words):
        write_report(result, tmp_path / name, overwrite=True)


def test_a_failed_write_leaves_the_earlier_report(result, tmp_path, monkeypatch, undrawn):
    def full(descriptor):
        raise OSError("No space left on device")

    (path := tmp_path / "report.html").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(RunError, match="No space"):
        write_report(result, path, overwrite=True, check=False)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]


def test_a_setting_is_code_and_the_users_backticks_stay(frame):
    result = typoclass.TypologicalPCA(1).fit(frame)._result
    notes = ("Column '`a` <b>' is odd; try `criterion=\"<mixture>\"`, or `trim`.",)
    html = summary_html(replace(result, notes=notes))
    assert re.findall("<code>(.*?)</code>", html) == ["criterion=&#34;&lt;mixture&gt;&#34;", "trim"]
    assert "Column '`a` <b>' is odd; try criterion=" in Page(html).text


def test_a_mixture_of_classes_has_its_accuracy_and_plots_despite_gaps(tmp_path):
    x, classes = noise(400, 3) + 6 * HALVES[:, None], np.arange(400) % 3
    x[:, 0] += 2 * classes
    x[:10, 1], x[10, 2] = np.nan, -999
    y = np.where(np.arange(400) == 11, np.nan, classes)
    fit = typoclass.TypologicalLDA(2, criterion="mixture", init=HALVES).fit(x, y)
    fit.report(tmp_path / "page.html", check=False)
    text = Page((tmp_path / "page.html").read_text()).text
    right = (fit.predict(x[12:]) == classes[12:]).mean()
    assert f"Of 388 rows that it was fitted on, the model classifies {right:.1%} correctly" in text
    assert text.count("not drawn") == text.count("Outliers are not drawn") == 2
