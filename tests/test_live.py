"""Rows are answered as they arrive: between two pipes, and from Python."""

import io
import json
import os
import select
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from typoclass import InputError, TypoclassWarning, TypologicalLDA, TypologicalRegression
from typoclass.cli import main
from typoclass.datasets import load_penguins
from typoclass.results.live import LiveScorer
from typoclass.results.scoring import SoftScorer

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
PENGUINS = load_penguins().dropna().set_axis(pd.date_range("2024", periods=333, name="day"))
X, Y = PENGUINS[["flipper_length_mm", "sex"]], PENGUINS["body_mass_g"]
ROWS = PENGUINS[[*X, Y.name, "island"]]
HEADER = "flipper_length_mm,sex,body_mass_g\n"


@pytest.fixture(scope="module")
def fit():
    return TypologicalRegression(2, n_init=1).fit(X, Y)


@pytest.fixture(scope="module")
def result(fit, tmp_path_factory):
    fit.save(path := tmp_path_factory.mktemp("live") / "fit.zarr")
    return str(path)


def piped(result, text, *options, data="-", status=0):
    outcome = CliRunner().invoke(main, ["predict", result, data, "-o", "-", *options], text)
    assert outcome.exit_code == status, (outcome.output, outcome.exception)
    return outcome


def frame_of(outcome):
    return pd.read_csv(io.StringIO(outcome.stdout))


@pytest.mark.skipif(os.name == "nt", reason="select takes no pipes there")
def test_a_line_is_answered_before_the_next_is_sent_and_a_closed_pipe_is_quiet(fit, result):
    command = [sys.executable, "-m", "typoclass", "predict", result, "-", "-o", "-"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, bufsize=0, **pipes) as running:

        def ask(line):
            running.stdin.write(line.encode())
            assert select.select([running.stdout], [], [], 120)[0], "no answer"
            return running.stdout.readline().decode()

        try:
            assert ask(HEADER).startswith("cluster,outlier,")
            lines = ROWS.iloc[::60, :3].to_csv(index=False, header=False).splitlines(True)
            assert [int(ask(line)[0]) for line in lines] == fit.assign(X, Y)[::60].tolist()
            assert ask("1,2\n").startswith("-1,")
            running.stdin.write(lines[0][:4].encode())  # half a line is not yet a line
            assert int(ask(lines[0][4:])[0]) == fit.labels_[0]
            running.stdout.close()
            running.stdin.write(lines[0].encode())
            assert running.wait(60) == 0
        finally:
            running.kill()
        said = running.stderr.read().decode()
    assert said == "Warning: Line 8 has 2 of 3 fields, so it gets cluster -1.\n"


@pytest.mark.parametrize("batch", [200, 2**19])
def test_the_answers_are_those_of_a_file_however_the_lines_arrive(
    result, tmp_path, monkeypatch, batch
):
    monkeypatch.setattr("typoclass.tables.line_stream.BATCH_BYTES", batch)
    rows, options = ROWS[::4], ("--memberships", "--density", "--id", "island")
    rows.to_csv(path := tmp_path / "rows.csv")
    whole = frame_of(piped(result, None, *options, data=str(path)))
    assert whole.columns[:3].tolist() == ["day", "island", "cluster"]
    pd.testing.assert_frame_equal(frame_of(piped(result, rows.to_csv(), *options)), whole)
    records = rows.reset_index().astype({"day": str}).to_json(orient="records", lines=True)
    answers = map(json.loads, piped(result, records, *options).stdout.splitlines())
    pd.testing.assert_frame_equal(pd.DataFrame(answers), whole)


def test_bad_lines_get_a_note_and_the_stream_goes_on(result):
    good = "190,male,3900"
    bad = ["190,male,heavy", "", '190,"male,3900', good + ",1", "NA,male,3900", HEADER.strip()]
    lines = [good, *bad, "190,hen,3900", '190,"male",3900\r', good]
    outcome = piped(result, b"\xef\xbb\xbf" + (HEADER + "\n".join(lines)).encode() + b"\n\xff\xfe")
    answers = frame_of(outcome)
    assert np.flatnonzero(answers["cluster"] >= 0).tolist() == [0, 8, 9] and len(answers) == 11
    assert answers["predicted_body_mass_g"][[0, 8, 9]].nunique() == 1
    for words in ("Line 3 has 'heavy' for", "Line 4 is empty", "Line 5 has a quotation", "'hen'"):
        assert words in outcome.stderr
    assert outcome.stderr.count("so it gets cluster -1") == 8


def test_bad_records_too(result):
    good = '{"flipper_length_mm": 190, "sex": "male", "body_mass_g": 3900}'
    gap = '{"flipper_length_mm": 190, "body_mass_g": 3900}'
    lines = [good[30:], '{"event": "start"}', gap, "[1]", good.replace("190", '"x"'), good]
    outcome = piped(result, "\n".join(lines))
    clusters = [json.loads(line)["cluster"] for line in outcome.stdout.splitlines()]
    assert clusters[:5] == [-1] * 5 and clusters[5] >= 0
    assert outcome.stderr.count("so it gets cluster -1") == 5


def test_a_row_that_raises_is_found_among_the_others(result, monkeypatch):
    answer = LiveScorer.answer

    def fussy(self, source, answers):
        if (source.loader(0)().values == 7).any():
            raise InputError("No sevens.")
        return answer(self, source, answers)

    monkeypatch.setattr(LiveScorer, "answer", fussy)
    outcome = piped(result, HEADER + "190,male,3900\n" * 3 + "7,male,3900\n190,male,3900\n")
    assert (frame_of(outcome)["cluster"] < 0).tolist() == [False, False, False, True, False]
    assert "Line 5 cannot be used (No sevens.)" in outcome.stderr


def test_reading_options_apply_or_are_refused(fit, result):
    text = "log\n190,5;male\n-999;male\n"
    options = "--skip-rows", "1", "--no-header", "-x", "0,1", "--decimal", ",", "--missing", "-999"
    predicted = frame_of(piped(result, text, *options, "--separator", ";"))["predicted_body_mass_g"]
    new = pd.DataFrame({"flipper_length_mm": [190.5, np.nan], "sex": "male"})
    assert_allclose(predicted, fit.predict(new))
    assert "--sheet cannot be used" in piped(result, HEADER, "--sheet", "1", status=2).stderr
    assert "lacks the fitted column" in piped(result, "a,b\n1,2\n", status=2).stderr
    assert piped(result, "").stdout == ""


def test_python_answers_frames_and_records_alike():
    x, y = PENGUINS[["bill_length_mm", "bill_depth_mm"]], PENGUINS["species"]
    fit = TypologicalLDA(1).fit(x, y)
    live, expected = fit.stream(probabilities=True), fit.predict_proba(x)
    fit.partial_fit(x[:50] + 5, y[:50])
    frame = live.answer(x)
    assert frame.index.equals(x.index)
    assert_allclose(frame.filter(like="probability_"), expected)
    record = live.answer(x.iloc[-1].to_dict())
    assert record == pytest.approx(frame.iloc[-1].to_dict())
    with pytest.warns(TypoclassWarning, match="'long' for the number 'bill_length_mm'"):
        bad, good = live.answer([{"bill_length_mm": "long"}, x.iloc[-1].to_dict()])
    assert (bad["cluster"], bad["predicted_species"], good) == (-1, None, record)


def test_each_batch_follows_the_one_before(fit, monkeypatch):
    seen = []

    class Counting(SoftScorer):
        def advanced(self, block):
            scorer = replace(self)
            vars(scorer)["n_rows"] = vars(self).get("n_rows", 0) + len(block)
            seen.append(vars(scorer)["n_rows"])
            return scorer

    monkeypatch.setitem(vars(fit._result), "scorer", Counting(**vars(fit._result.scorer)))
    live = fit.stream()
    live.answer(X[:5], Y[:5])
    live.answer(ROWS[5:8].to_dict("records"))
    assert seen == [5, 8]
