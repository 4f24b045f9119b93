"""Does typoclass work once installed, away from its checkout?

Installs a wheel of the working tree, and the last commit by its git URL, each into a new virtual
environment. Runs `typoclass demo` in both and times `typoclass --help`. Exits with status 1 if a
step fails or the help takes half a second. Needs only Python, git and a package index.
"""

import os
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

CHECKOUT = Path(__file__).resolve().parents[1]
MAX_HELP_SECONDS = 0.5


def run(folder: Path, *command: str | Path) -> float:
    """Run a command where it cannot import the checkout; return its seconds."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    start = perf_counter()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return perf_counter() - start


def check(source: str) -> bool:
    """Install from "wheel" or "git", and print the timings; return whether the help was quick."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        pip, typoclass = folder / "venv/bin/pip", folder / "venv/bin/typoclass"
        run(folder, sys.executable, "-m", "venv", "venv")
        if source == "wheel":
            run(folder, pip, "wheel", "--no-deps", "--wheel-dir", folder, CHECKOUT)
            requirement = str(next(folder.glob("typoclass-*.whl")))
        else:
            requirement = f"git+{CHECKOUT.as_uri()}"
        install = run(folder, pip, "install", requirement)
        demo = run(folder, typoclass, "demo")
        help_ = median(run(folder, typoclass, "--help") for _ in range(5))
    print(f"| {source} | {install:.0f} | {demo:.1f} | {help_:.2f} |", flush=True)
    return help_ < MAX_HELP_SECONDS


def main() -> None:
    print("| Source | Install s | First demo s | Help s (median of 5) |")
    print("|---|---|---|---|")
    quick = [check(source) for source in ("wheel", "git")]
    sys.exit(int(not all(quick)))


if __name__ == "__main__":
    main()
