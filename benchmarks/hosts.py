"""Does a fit over separate hosts give the labels of a local one, through faults?

A scheduler, three workers, an S3 server (moto) and the command line each run in network and mount
namespaces of their own, with a private TMPDIR, and meet only over a bridge. The whole lies in a new
namespace with no route out, so nothing on this machine's network is touched.

In the second pass of a fit, one of these happens: a worker's link goes down for good; it comes back
after the scheduler has given the worker up; a fourth worker joins; the S3 server is frozen, or
cannot be reached, for a few seconds. A fit that stops with an error is resumed.

Needs Linux with user namespaces, `ip`, `unshare` and `nsenter`, and the `dev` extra. Exits with
status 1 if any labels differ.
"""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack

import click
from measuring import print_head, print_row

S3, SCHEDULER = "10.0.0.2", "10.0.0.3"
DATA = "s3://bucket/data.zarr"
ENVIRONMENT = {
    "AWS_ENDPOINT_URL": f"http://{S3}:9000",
    "AWS_ACCESS_KEY_ID": "none",
    "AWS_SECRET_ACCESS_KEY": "none",
    "AWS_EC2_METADATA_DISABLED": "true",
    "NO_PROXY": "*",
    "no_proxy": "*",
    "TMPDIR": "/var/tmp",
    # Dask's default would wait five minutes for a silent worker.
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "20s",
}
FIT = f"-m typoclass fit {DATA} -x x -y y -k 3 --block-size 5000 --wave-size 6 --n-init 1"
FIT += " --criterion mixture --max-passes 4 --no-check"
LABELS = """
import hashlib, sys, zarr
print(hashlib.sha256(zarr.open_array(sys.argv[1] + "/labels", mode="r")[:].tobytes()).hexdigest())
"""
OUTAGE_SECONDS, WORKER_SECONDS = 8, 30


def ip(words: str, inside: list[str] | None = None) -> None:
    subprocess.run([*(inside or []), "ip", *words.split()], check=True)


class Host:
    """A network namespace on the bridge, with a temporary folder that no other host sees."""

    def __init__(self, number: int, stack: ExitStack) -> None:
        self.address, self.link, self.stack = f"10.0.0.{number}", f"host{number}", stack
        hold = "mount -t tmpfs none /var/tmp && hostname $0 && echo && exec sleep infinity"
        holder = self._owned(["unshare", "-nmu", "sh", "-c", hold, self.link], subprocess.PIPE)
        holder.stdout.readline()
        self.inside = ["nsenter", "-t", str(holder.pid), "-n", "-m", "-u", "--wd=/"]
        ip(f"link add {self.link} type veth peer name eth0 netns {holder.pid}")
        ip(f"link set {self.link} master bridge0 up")
        for words in (f"addr add {self.address}/24 dev eth0", "link set eth0 up", "link set lo up"):
            ip(words, self.inside)

    def _owned(self, command: list[str], output: int) -> subprocess.Popen[str]:
        process = subprocess.Popen(
            command,
            stdout=output,
            stderr=subprocess.STDOUT,
            text=True,
            env=os.environ | ENVIRONMENT,
        )
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        return process

    def start(self, *words: str, output: int = subprocess.DEVNULL) -> subprocess.Popen[str]:
        return self._owned([*self.inside, sys.executable, *words], output)

    def run(self, *words: str) -> str:
        process = self.start(*words, output=subprocess.PIPE)
        output = process.communicate()[0]
        if process.returncode:
            sys.exit(output)
        return output

    def work(self) -> None:
        words = (
            f"tcp://{SCHEDULER}:8786 --host {self.address} --nthreads 1 --no-dashboard --no-nanny"
        )
        self.start("-m", "dask", "worker", *words.split())


def fit_through(driver: Host, output: str, fault: Callable[[], None]) -> str:
    """Fit on the cluster with a fault after the first checkpoint, and say how it ended."""
    words = [*FIT.split(), "--scheduler", f"tcp://{SCHEDULER}:8786", "-o", output]
    process, lines, is_due = driver.start(*words, output=subprocess.PIPE), [], True
    for line in process.stdout:
        lines.append(line.strip())
        if is_due and line.startswith("Pass"):
            is_due = False
            time.sleep(0.3)
            fault()
    if is_due or any("Traceback" in line for line in lines):
        sys.exit("\n".join(lines))
    if not process.wait():
        return "went on"
    driver.run(*words, "--resume")
    return f"resumed after: {lines[-1][:200]}"


def try_faults(rows: int, only: tuple[str, ...], stack: ExitStack) -> bool:
    ip("link add bridge0 type bridge")
    ip("link set bridge0 up")
    storage, scheduler, driver, *workers = (Host(number, stack) for number in range(2, 9))
    server = storage.start("-m", "moto.server", "-H", S3, "-p", "9000")
    scheduler.start("-m", "dask", "scheduler", "--host", SCHEDULER, "--no-dashboard")
    for worker in workers[:3]:
        worker.work()
    patient = "{'retries': {'max_attempts': 12}}"
    driver.run("-c", f"import s3fs; s3fs.S3FileSystem(config_kwargs={patient}).mkdir('bucket')")
    driver.run(*f"-m typoclass generate {DATA} --rows {rows} --chunk-rows 5000 --no-bayes".split())
    driver.run(*FIT.split(), "-o", "/var/tmp/local.zarr")
    expected = driver.run("-c", LABELS, "/var/tmp/local.zarr")

    def freeze() -> None:
        server.send_signal(signal.SIGSTOP)
        time.sleep(OUTAGE_SECONDS)
        server.send_signal(signal.SIGCONT)

    def refuse() -> None:
        """Without its address the server keeps its objects, and its clients get errors."""
        ip(f"addr del {S3}/24 dev eth0", storage.inside)
        for host in (driver, *workers):
            ip(f"route add unreachable {S3}", host.inside)
        time.sleep(OUTAGE_SECONDS)
        ip(f"addr add {S3}/24 dev eth0", storage.inside)
        for host in (driver, *workers):
            ip(f"route del unreachable {S3}", host.inside)

    def cut_and_mend() -> None:
        ip(f"link set {workers[1].link} down")
        time.sleep(WORKER_SECONDS)
        ip(f"link set {workers[1].link} up")

    faults: dict[str, Callable[[], None]] = {
        "none": lambda: None,
        "s3-frozen": freeze,
        "s3-unreachable": refuse,
        "worker-joins": workers[3].work,
        "worker-cut": lambda: ip(f"link set {workers[0].link} down"),
        "worker-returns": cut_and_mend,
    }
    print_head("Fault", "The fit", "Labels", "Seconds")
    same = True
    for name in only or faults:
        start, output = time.monotonic(), f"s3://bucket/{name}.zarr"
        ending = fit_through(driver, output, faults[name])
        agrees = driver.run("-c", LABELS, output) == expected
        seconds = f"{time.monotonic() - start:.0f}"
        print_row([name, ending, "the same" if agrees else "differ", seconds])
        same &= agrees
    return same


@click.command(help=__doc__)
@click.option("--rows", type=int, default=120_000, show_default=True)
@click.option("--only", multiple=True, help="A fault, by its name in the table; repeatable.")
@click.option("--isolated", is_flag=True, hidden=True)
def main(rows: int, only: tuple[str, ...], isolated: bool) -> None:
    if not isolated:
        os.execvp("unshare", ["unshare", "-rn", sys.executable, *sys.argv, "--isolated"])
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    with ExitStack() as stack:
        sys.exit(int(not try_faults(rows, only, stack)))


if __name__ == "__main__":
    main()
