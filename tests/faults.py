"""Run `typoclass fit` with a fault at each of its writes in turn, and resume it after each.

    python faults.py kill|full FOLDER ARGUMENTS...

Each run is a fork of this process, which spares it the imports. Prints one JSON line a step.
"""

import json
import os
import re
import resource
import shutil
import signal
import sys
import threading
from pathlib import Path

import dask
import zarr
from click.testing import CliRunner

from typoclass.cli import main

CHANGES = {"os.rename", "os.remove", "os.rmdir", "os.link"}
#: The steps of a commit. The other arrays of a result are written alike, so a few stand for all.
COMMIT = re.compile(r"rename /(work|labels|zarr)|remove (/work/)?checkpoint")


def forked(function, *arguments):
    """Return what the function returns in a child, or None if the child is killed."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        os.write(writing, json.dumps(function(*arguments)).encode())
        os._exit(0)
    os.close(writing)
    with open(reading) as pipe:
        answer = pipe.read()
    os.waitpid(child, 0)
    return json.loads(answer) if answer else None


def fit(output, extra, fault=None, step=None):
    steps, lock = [], threading.Lock()

    def hook(event, details):
        if event in CHANGES:
            with lock:
                if len(steps) == step and fault == "kill":
                    os.kill(os.getpid(), signal.SIGKILL)
                if len(steps) == step:
                    resource.setrlimit(resource.RLIMIT_FSIZE, (16, 16))
                steps.append(f"{event} {details[0]}".replace(str(output), ""))

    sys.addaudithook(hook)
    run = CliRunner().invoke(main, [*sys.argv[3:], "-o", str(output), "--json", "-q", *extra])
    outcome = {"status": run.exit_code, "out": run.stdout, "error": run.stderr, "steps": steps}
    if not isinstance(run.exception, SystemExit | None):
        outcome["crash"] = repr(run.exception)
    if run.exit_code == 0:
        outcome["labels"] = zarr.open_array(output / "labels", mode="r")[:].tolist()
    return outcome


if __name__ == "__main__":
    fault, folder = sys.argv[1], Path(sys.argv[2])
    dask.config.set(scheduler="synchronous")
    for _ in range(2):  # loads the libraries and the kernels, those for resuming too
        CliRunner().invoke(main, [*sys.argv[3:], "-o", str(folder / "warm.zarr"), "--resume"])
    expected = forked(fit, folder / "whole.zarr", [])
    for step, name in enumerate(expected["steps"]):
        if not COMMIT.search(name) and (step % 20 or fault == "full"):
            continue
        output = folder / "cut.zarr"
        cut = forked(fit, output, [], fault, step)
        checkpoint = (output / "work" / "checkpoint.npz").exists()
        resumed = forked(fit, output, ["--resume"])
        same = all(resumed.get(key) == expected[key] for key in ("status", "out", "labels"))
        cut = cut and {key: cut.get(key) for key in ("status", "error", "crash")}
        report = {"step": name, "cut": cut, "checkpoint": checkpoint, "same": same}
        print(json.dumps(report | {"error": resumed["error"]}), flush=True)
        shutil.rmtree(output)
