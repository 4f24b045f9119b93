"""A `dask scheduler` and its `dask worker`s as separate processes, on loopback."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)


class Cluster:
    """Its processes work in `folder`. `environment` is added to ours."""

    def __init__(self, folder, *options, **environment):
        self.folder, self.file = folder, folder / "scheduler.json"
        self._environment, self._processes = environment, []
        self.scheduler = self._start("scheduler", ["--port", "0", *options], {})

    @property
    def address(self):
        until(lambda: self.file.exists() and self.file.read_text().endswith("}"))
        return json.loads(self.file.read_text())["address"]

    def add_worker(self, name, *options, **environment):
        options = ["--name", name, "--nthreads", "2", "--memory-limit", "0", *options]
        return self._start("worker", options, environment)

    def _start(self, role, options, environment):
        command = [sys.executable, "-m", "dask", role, "--scheduler-file", self.file]
        with open(self.folder / "log", "a") as log:
            process = subprocess.Popen(
                [*command, *LOOPBACK, *options],
                cwd=self.folder,
                env=os.environ | self._environment | environment,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._processes.append(process)
        return process

    def kill(self, process):
        self._processes.remove(process)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def close(self):
        for process in self._processes[::-1]:
            self.kill(process)
