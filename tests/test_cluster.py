"""Fits on a real cluster give what they give on threads, and an unfit cluster is named."""

import json
import os
import shutil
import signal
import sys
import tempfile
import time
from contextlib import closing
from functools import partial
from importlib import import_module
from pkgutil import resolve_name

import dask
import dask.array
import numpy as np
import psutil
import pytest
import zarr
from click.testing import CliRunner
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info

import typoclass
from clusters import Cluster, until
from test_contract import CASES, DATA, EXAMPLES, MODELS
from typoclass import InputError, RunError, TypologicalCCA, TypologicalRegression
from typoclass.cli import main
from typoclass.data import Source, columns_of
from typoclass.datasets import penguins_path, planted
from typoclass.engine import blocks
from typoclass.execution.cluster import connect
from typoclass.execution.runner import Runner
from typoclass.storage import addresses, publishing, stores

pytestmark = [
    pytest.mark.xdist_group("cluster"),
    pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning"),
]

# One path that names another folder in each process, as a local disk does on each machine.
OWN_DISK = "/proc/self/cwd"
needs_own_disk = pytest.mark.skipif(not os.path.exists(OWN_DISK), reason="needs /proc")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("elsewhere")
    path = os.pathsep.join(filter(None, [str(EXAMPLES), os.environ.get("PYTHONPATH")]))
    with closing(Cluster(folder, PYTHONPATH=path, OPENBLAS_NUM_THREADS="2")) as cluster:
        for name in ("first", "second"):
            cluster.add_worker(name, "--no-nanny")
        yield cluster


@pytest.fixture(scope="module")
def client(cluster):
    with Client(cluster.address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=90)
        yield client


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(*inputs, rows=150):
    """Write arrays under a relative path, which means nothing where the workers are."""
    group = zarr.open_group("data.zarr", mode="w")
    return [
        group.create_array(name, data=part, chunks=(rows, *part.shape[1:]))
        for name, part in zip("xy", inputs, strict=False)
    ]


def outcome(estimator, inputs, **config):
    with dask.config.set(config):
        fit = estimator.fit(*inputs)
    return np.asarray(fit.labels_), fit.history_, fit.eigenvalues_


def assert_identical(first, second):
    for one, other in zip(first, second, strict=True):
        assert_array_equal(one, other)


def assert_the_same_everywhere(estimator, inputs, cluster, client):
    alone = outcome(estimator, inputs, num_workers=1)
    assert_identical(outcome(estimator, inputs, num_workers=4), alone)
    before = tasks_done(client)
    with Client(cluster.address):
        assert Runner().is_remote
        remote = outcome(estimator, inputs)
    assert tasks_done(client) >= before + 2 * inputs[0].shape[0] // estimator.block_size
    assert_identical(remote, alone)


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def command(*arguments):
    return CliRunner().invoke(main, ["fit", *map(str, arguments), "--json", "-q"])


@pytest.mark.parametrize(("name", "criterion"), [*CASES, ("lca", "mixture")])
def test_every_model_is_the_same_on_threads_and_a_cluster(name, criterion, cluster, client):
    make, inputs = MODELS[name]
    start = {"init": np.arange(900) % 3, "max_passes": 3}  # a poor one, so that the passes work
    estimator = make(3, 2, criterion=criterion, block_size=150, wave_size=4, **start)
    assert_the_same_everywhere(estimator, stored(*inputs), cluster, client)


@pytest.mark.parametrize("criterion", ["mixture", "likelihood"])
def test_gaps_and_outliers_are_the_same_too(criterion, cluster, client):
    data = planted("crossing", 60_000)
    data.x[::200] *= 20
    data.y[::7, 1] = np.nan
    estimator = TypologicalCCA(3, 2, criterion=criterion, trim=True, n_init=1, block_size=15_000)
    assert_the_same_everywhere(estimator, stored(data.x, data.y), cluster, client)


def test_a_chain_of_counts_is_the_same_too(cluster, client):
    rng, regimes = np.random.default_rng(0), np.arange(4400) // 70 % 2
    x = rng.normal(size=(4400, 1))
    y = rng.poisson(np.exp(1 + (regimes[:, None] - 0.5) * x)).astype(float)
    model = TypologicalRegression(2, family="poisson", markov=True, n_init=1, block_size=2100)
    assert_the_same_everywhere(model, stored(x, y), cluster, client)


def test_groups_and_their_errors_are_the_same_too(client):
    model, ids = TypologicalRegression(2, n_init=1, block_size=300), np.arange(900) % 200
    x, y = stored(DATA.x, DATA.x[:, :1] * (-1.0) ** ids[:, None] + DATA.y[:, :1])
    alone = model.fit(x, y, groups=ids).coef_se_
    with dask.config.set(scheduler=client):
        assert_array_equal(model.fit(x, y, groups=ids).coef_se_, alone)
    assert np.isfinite(alone).all()


def test_a_store_larger_than_the_sample_is_the_same_too(cluster, client):
    data = planted("crossing", 60_000)
    estimator = TypologicalCCA(3, 2, n_init=1, block_size=10_000, wave_size=4)
    assert_the_same_everywhere(estimator, stored(data.x, data.y, rows=10_000), cluster, client)
    assert estimator.converged_ and estimator.n_passes_ > 1


@pytest.mark.parametrize("criterion", ["likelihood", "mixture"])
def test_a_large_wave_is_the_same_in_bundles_and_merged_anywhere(criterion, client):
    start = {"init": np.arange(900) % 3, "max_passes": 3, "trim": True}
    estimator = TypologicalCCA(3, 2, criterion=criterion, block_size=4, wave_size=225, **start)
    alone, before = outcome(estimator, (DATA.x, DATA.y), num_workers=1), tasks_done(client)
    assert_identical(outcome(estimator, (DATA.x, DATA.y), scheduler=client), alone)
    assert tasks_done(client) - before <= 100 * 2 * estimator.n_passes_
    # With more threads than runs of blocks, it is the driver that merges them.
    assert_identical(outcome(estimator, (DATA.x, DATA.y), num_workers=120), alone)
    assert np.bincount(alone[0]).tolist() == estimator.cluster_sizes_.tolist()


@pytest.mark.parametrize("kind", [np.asarray, partial(dask.array.from_array, chunks=250)])
def test_so_are_arrays_in_memory_and_in_dask(kind, cluster, client):
    estimator = TypologicalCCA(3, 2, n_init=1, block_size=300, wave_size=2)
    assert_the_same_everywhere(estimator, [kind(DATA.x), kind(DATA.y)], cluster, client)


def test_the_command_line_takes_each_kind_of_scheduler(cluster, client):
    stored(DATA.x, DATA.y)
    call = ["data.zarr", "-x", "x", "-y", "y", "--block-size", 300, "--n-init", 1]
    schedulers = [["threads"], ["processes", "--workers", 1], [cluster.address], [cluster.file]]
    runs = [command(*call, "-o", i, "--scheduler", *each) for i, each in enumerate(schedulers)]
    for i, run in enumerate(runs):
        assert run.exit_code == 0, run.output
        assert json.loads(run.stdout) == json.loads(runs[0].stdout)
        assert_array_equal(zarr.open_array(f"{i}/labels"), zarr.open_array("0/labels"))


def test_processes_listen_on_loopback_only_and_end_with_the_run():
    me = psutil.Process()
    others = set(me.children(recursive=True))
    sockets = set(me.net_connections())
    with connect("processes", 1) as runner:
        (worker,) = runner.run([os.getpid])
        started = set(me.children(recursive=True)) - others
        sockets = {s for process in (me, *started) for s in process.net_connections()} - sockets
        hosts = [s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN]
    assert worker in {process.pid for process in started}
    # The scheduler, the worker and the HTTP server of each.
    assert len(hosts) >= 4 and set(hosts) == {"127.0.0.1"}
    until(lambda: not psutil.pid_exists(worker))


def test_blas_has_one_thread_during_a_task_and_its_own_after(client):
    runner = Runner(client=client)
    during = runner.run([lambda: time.sleep(0.01) or threadpool_info()] * 24)
    after = client.run(threadpool_info).values()

    def threads(reports):
        return {i["num_threads"] for report in reports for i in report if i["user_api"] == "blas"}

    assert threads(during) == {1}
    assert threads(after) == {min(2, len(psutil.Process().cpu_affinity()))}


@pytest.mark.parametrize("kind", [InputError, RunError])
def test_our_errors_arrive_as_they_are(kind, client):
    def fail():
        raise kind("Just so.")

    with pytest.raises(kind, match=r"^Just so\.$"):
        Runner(client=client).run([int, fail])


def test_idle_threads_are_noted(client):
    source = Source([columns_of(DATA.x, "x")], block_size=100)
    (note,) = Runner(client=client).preflight(source, None, 2)
    assert "4 threads" in note and "wave size to 4" in note
    assert Runner(client=client).preflight(source, None, 4) == []


@needs_own_disk
def test_a_store_that_workers_cannot_see_is_named(cluster, client, monkeypatch):
    def refusal(data, x, y, *more):
        run = command(data, "-x", x, "-y", y, "--scheduler", cluster.address, *more)
        assert run.exit_code == 1 and "at tcp://127.0.0.1" in run.stderr
        assert "Worker 'first'" in run.stderr or "Worker 'second'" in run.stderr
        return run.stderr

    stored(DATA.x, DATA.y)
    before = tasks_done(client)
    assert f"cannot read {OWN_DISK}/data.zarr/x" in refusal(f"{OWN_DISK}/data.zarr", "x", "y")
    monkeypatch.setattr(tempfile, "tempdir", OWN_DISK)
    assert "typoclass import" in refusal(penguins_path(), "bill_length_mm", "body_mass_g")
    assert tasks_done(client) == before

    source = Source([columns_of(DATA.x, "x")])
    for name, fault in [
        ("result", "cannot write to /proc"),
        ("typoclass-1/result", "give `output`"),
    ]:
        zarr.create_group(name)
        with pytest.raises(RunError, match=rf"Worker .* \(like 1 more\) .*{fault}"):
            Runner(client=client).preflight(source, f"{OWN_DISK}/{name}")


@needs_own_disk
def test_an_output_that_workers_cannot_see_is_named(client, monkeypatch):
    monkeypatch.setattr(publishing, "real", lambda path: path)
    fit = TypologicalCCA(1).fit(DATA.x, DATA.y)
    fit.save("result")
    call = ["export", "result", "-o", f"{OWN_DISK}/rows.zarr", "--scheduler"]
    run = CliRunner().invoke(main, [*call, client.scheduler.address])
    assert run.exit_code == 1 and f"cannot write to {OWN_DISK}/.rows.zarr" in run.stderr, run.output
    assert "every worker sees" in run.stderr and os.listdir() == ["result"]


def test_a_worker_without_credentials_gives_its_own_cause(client, bucket, s3):
    with stores.new_data_store(f"{bucket}/data", overwrite=False) as group:
        array = group.create_array("x", data=DATA.x)
    cause = "Worker .* its own environment. It says: No credentials were found"
    with pytest.raises(RunError, match=cause):
        Runner(client=client).preflight(Source([columns_of(array, "x")]), None)


def test_an_adaptive_cluster_is_asked_for_a_worker_and_a_late_one_is_named():
    x, _ = stored(DATA.x, DATA.y)
    source = Source([columns_of(x, "x")])
    options = {"processes": False, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    options |= {"protocol": "tcp://", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=0, **options) as local, Client(local) as client:
        adaptive = local.adapt(minimum=0, maximum=1, interval="50ms", wait_count=10_000)
        (runner := Runner()).preflight(source, None)
        adaptive.stop()
        assert len(client.nthreads()) == 1
        local.scale(2)
        client.wait_for_workers(2, timeout=90)
        # Workers in one process share their disk, so it is taken from all of them.
        os.rename("data.zarr", "moved.zarr")
        addresses._reopen.cache_clear()
        with pytest.raises(RunError, match=r"Worker 1 at .* cannot read .* does not exist"):
            runner.fetch(source, [0])


@pytest.mark.parametrize(
    ("package", "fault"),
    [
        ("raise ModuleNotFoundError('typoclass')", "cannot import typoclass"),
        ("__version__ = '0.0.1'", "has typoclass 0.0.1"),
    ],
    ids=["absent", "old"],
)
def test_a_worker_without_this_typoclass_is_named(package, fault, cluster, client, tmp_path):
    (tmp_path / "typoclass.py").write_text(package)
    odd = cluster.add_worker("odd", "--no-nanny", PYTHONPATH=str(tmp_path))
    try:
        client.wait_for_workers(3, timeout=90)
        with Client(cluster.address), pytest.raises(RunError, match=f"'odd' at tcp.* {fault};"):
            TypologicalCCA().fit(DATA.x, DATA.y)
    finally:
        cluster.kill(odd)
        until(lambda: len(client.nthreads()) == 2)


@pytest.mark.parametrize("is_edited", [True, False], ids=["edited", "copied"])
def test_a_worker_with_other_code_of_this_version_is_named(is_edited, cluster, client, tmp_path):
    copy = tmp_path / "elsewhere" / "typoclass"
    shutil.copytree(typoclass.__path__[0], copy, ignore=shutil.ignore_patterns("__pycache__"))
    module = copy / "core" / "moments.py"
    module.write_bytes(module.read_bytes().replace(b"\n", b"\r\n"))
    (copy / ".#errors.py").write_text("an editor's lock")
    if is_edited:
        module.write_bytes(module.read_bytes() + b"EDITED = True\r\n")
    odd = cluster.add_worker("odd", "--no-nanny", PYTHONPATH=str(copy.parent))
    try:
        client.wait_for_workers(3, timeout=90)
        paths = client.run(resolve_name, "typoclass:__file__").values()
        assert str(copy / "__init__.py") in paths
        if is_edited:
            message = r"'odd' at tcp.* source code differs .* restart"
            with Client(cluster.address), pytest.raises(RunError, match=message):
                TypologicalCCA().fit(DATA.x, DATA.y)
        else:
            assert Runner(client=client).preflight(None, None) == []
    finally:
        cluster.kill(odd)
        until(lambda: len(client.nthreads()) == 2)


# Last, since it leaves the cluster a worker short.
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_worker_killed_mid_pass_changes_nothing(client, tmp_path, monkeypatch):
    inputs = stored(DATA.x, DATA.y)
    estimator = TypologicalCCA(3, 2, init=np.arange(900) % 3, block_size=150, wave_size=3)
    undisturbed = outcome(estimator, inputs)
    marker = tmp_path / "killed"

    driver, visit = os.getpid(), blocks.visit

    def reallocate_and_die(step, slot, *others):
        if os.getpid() == driver:  # boundary rows
            return visit(step, slot, *others)
        result = import_module("typoclass.engine.blocks").visit(step, slot, *others)
        # The worst moment: the labels are written, and the driver has not heard.
        if result.change.moved and 4 in result.slots and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return result

    monkeypatch.setattr(blocks, "visit", reallocate_and_die)
    assert_identical(outcome(estimator, inputs, scheduler=client), undisturbed)
    assert marker.exists() and len(client.nthreads()) == 1
