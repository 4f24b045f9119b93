"""TLS, and the ways in which a cluster can be out of reach."""

import os
import signal
import socket
import threading
import time
from contextlib import closing

import dask
import pytest
import trustme
from click.testing import CliRunner

from clusters import Cluster, until
from typoclass import InputError, RunError
from typoclass.cli import main
from typoclass.datasets import penguins_path
from typoclass.execution.cluster import connect
from typoclass.execution.runner import Runner

pytestmark = pytest.mark.xdist_group("cluster")

IMPATIENT = {"distributed.comm.timeouts.connect": "1s"}
FIT = ["fit", str(penguins_path()), "-x", "bill_length_mm", "-y", "body_mass_g", "--json", "-q"]


def certificates(folder):
    """Return Dask's settings for a new authority and a certificate that it signed."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    issued = authority.issue_cert("127.0.0.1")
    issued.private_key_and_cert_chain_pem.write_to_path(folder / "own.pem")
    files = {f"{role}.cert": "own.pem" for role in ("client", "scheduler", "worker")}
    files["ca-file"] = "ca.pem"
    return {f"distributed.comm.tls.{key}": str(folder / name) for key, name in files.items()}


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    return certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, tls):
    settings = tls | {"distributed.scheduler.allowed-failures": "0"}
    environment = {
        "DASK_" + key.upper().replace(".", "__").replace("-", "_"): value
        for key, value in settings.items()
    }
    folder = tmp_path_factory.mktemp("elsewhere")
    with closing(Cluster(folder, "--protocol", "tls", **environment)) as cluster:
        cluster.add_worker("only", "--no-nanny", "--protocol", "tls")
        yield cluster


def refusal(scheduler, settings):
    with dask.config.set(IMPATIENT | settings):
        run = CliRunner().invoke(main, [*FIT, "--scheduler", scheduler])
    assert run.exit_code == 1 and run.stderr.count("\n") == 1, run.output
    return run.stderr


def test_a_fit_runs_over_tls(cluster, tls):
    assert cluster.address.startswith("tls://127.0.0.1:")
    with dask.config.set(tls):
        run = CliRunner().invoke(main, [*FIT, "--scheduler", str(cluster.file)])
    assert run.exit_code == 0, run.output
    assert run.stdout == CliRunner().invoke(main, FIT).stdout


def test_a_client_without_the_right_certificate_is_told_so(cluster, tls, tmp_path):
    ca, own = "distributed.comm.tls.ca-file", "distributed.comm.tls.client.cert"
    assert "needs a TLS certificate" in refusal(cluster.address, {})
    assert "needs a TLS certificate" in refusal(cluster.address, {ca: tls[ca]})
    assert "cannot be loaded" in refusal(cluster.address, tls | {own: str(tmp_path / "none")})
    strange = certificates(tmp_path)
    assert "do not accept" in refusal(cluster.address, strange)
    assert "certificate" in refusal(cluster.address, tls | {own: strange[own]})
    assert "tls://" in refusal(cluster.address.replace("tls", "tcp"), {})


def test_an_unreachable_scheduler_is_named():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert f"No scheduler answers at {address}" in refusal(address, {})


@pytest.mark.parametrize(
    ("scheduler", "fault"),
    [("proceses", "neither"), ("absent.json", "neither"), (__file__, "not a scheduler file")],
    ids=["misspelt", "absent", "other"],
)
def test_what_is_no_scheduler_is_refused(scheduler, fault):
    with pytest.raises(InputError, match=fault), connect(scheduler, None):
        pass


# Last of the cluster's tests, since it takes the cluster apart.
def test_the_loss_of_the_workers_and_then_of_the_scheduler(cluster, tls, capfd):
    with dask.config.set(tls | IMPATIENT), connect(cluster.address, None) as runner:
        until(runner.client.nthreads)
        with pytest.raises(RunError, match=r"tried it, the last at tls://127\.0\.0\.1"):
            runner.run([lambda: os.kill(os.getpid(), signal.SIGKILL)])
        assert "no workers for 1 s" in refusal(cluster.address, tls)
        with pytest.raises(RunError, match="no workers for 1 s"):
            runner.run([int])
        threading.Timer(0.3, cluster.kill, [cluster.scheduler]).start()
        for _ in ("during a wave", "before the next"):
            with pytest.raises(RunError, match="connection to the scheduler was lost"):
                runner.run([int])
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.parametrize("lazily", [False, True])
@pytest.mark.parametrize("interrupt", [False, True])
def test_a_failed_local_wave_leaves_nothing_running(interrupt, lazily):
    started, ended = [], []

    def task():
        started.append(None)
        if len(started) == 2:
            if not interrupt:
                raise RunError("Failed.")
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.2)
        ended.append(None)

    wave = [dask.delayed(lambda: task)() if lazily else task for _ in range(20)]
    with pytest.raises(KeyboardInterrupt if interrupt else RunError):
        Runner(2).run(wave)
    assert len(started) < 20 and len(ended) == len(started) - (not interrupt)
    assert not Runner(2).is_remote
