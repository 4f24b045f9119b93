"""The export of a correspondence analysis names each row's cell."""

import pandas as pd
import pytest
import zarr
from click.testing import CliRunner

from typoclass import TypologicalCA, load
from typoclass.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
TABLE = pd.DataFrame(
    [[30, 0, 5], [4, 22, 9], [7, 3, 18], [6, 8, 2]],
    pd.Index(["red", "fair", "dark", "black"], name="hair"),
    ["hazel", "blue", "green"],
)


def run(*words, status=0):
    outcome = CliRunner().invoke(main, list(map(str, words)))
    assert outcome.exit_code == status, (outcome.output, outcome.exception)
    return outcome


@pytest.mark.parametrize("by", ["command", "estimator"])
def test_a_table_comes_back_with_its_names_counts_and_clusters(by, tmp_path):
    TABLE.to_csv(counts := tmp_path / "t.csv")
    result = tmp_path / "r.zarr"
    if by == "command":
        run("fit", counts, "--counts", "--model", "ca", "--n-init", 1, "-o", result)
    else:
        TypologicalCA(n_init=1).fit_table(TABLE).save(result)
    run("export", result, "-o", tmp_path / "out.csv")
    cells = pd.read_csv(tmp_path / "out.csv")
    assert list(cells) == ["row", "cluster", "hair", "table_column", "count"]
    clusters = load(result).cell_clusters_
    assert len(cells) == 12
    for _, cluster, hair, eyes, count in cells.itertuples(index=False):
        assert (cluster, count) == (clusters.loc[hair, eyes], TABLE.loc[hair, eyes])
    run("export", result, "-o", tmp_path / "out.zarr")
    assert zarr.open_array(tmp_path / "out.zarr/hair").attrs["categories"] == list(TABLE.index)
    refused = run("export", result, "--data", counts, "-o", tmp_path / "no.csv", status=2)
    assert "exports that without --data" in refused.stderr


def test_rows_are_named_only_from_their_data(tmp_path):
    rows = TABLE.stack().rename_axis(["hair", "eyes"]).reset_index(name="n")[::-1]
    rows.to_csv(data := tmp_path / "d.csv", index=False)
    result, words = tmp_path / "r.zarr", ["-x", "hair", "-y", "eyes", "--weights", "n"]
    run("fit", data, *words, "--model", "ca", "-k", 1, "-o", result)
    run("export", result, "-o", tmp_path / "bare.csv")
    assert list(pd.read_csv(tmp_path / "bare.csv")) == ["row", "cluster"]
    run("export", result, "--data", data, "--id", "n", "-o", tmp_path / "out.parquet")
    written = pd.read_parquet(tmp_path / "out.parquet")
    assert written[list(rows)].to_numpy().tolist() == rows.to_numpy().tolist()
    assert list(written)[:3] == ["row", "n", "cluster"]
