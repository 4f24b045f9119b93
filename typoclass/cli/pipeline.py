"""Run the steps of a plan that are out of date, by way of the commands themselves."""

import hashlib
import io
import json
import os
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from typoclass.cli.pipeline_file import JOURNAL, Pipeline, PipelineStep
from typoclass.cli.spelling import note, printable, respell
from typoclass.diagnostics.selection import Candidate, Selection
from typoclass.errors import InputError, RunError
from typoclass.storage import files, lock
from typoclass.storage.locations import is_url, reporting
from typoclass.storage.publishing import PARTIAL

#: Keys that change no output, and paths, for which stamps stand.
_NOT_IN_RECIPE = ("scheduler", "workers", "quiet", "output", "data", "join")
_MARK = "typoclass_pipeline"


class Journal:
    """What a pipeline has written and from what, so that it skips and replaces only its own work.

    For each output, by name: its stamp, the recipe that made it, and whether it is finished.

    A recipe is the digest of a step's settings and of its inputs' stamps.
    """

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.outputs: dict[str, dict[str, Any]] = {}
        self.begun: list[str] | None = None
        if (text := files.get_bytes(folder, JOURNAL)) is None:
            return
        try:
            saved = json.loads(text)[_MARK]
            self.outputs, self.begun = dict(saved["outputs"]), saved["begun"]
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{Path(folder, JOURNAL)} is not a pipeline's journal; move it away, or choose "
                "another --output-dir."
            ) from None
        self.settle()

    def require_ours(self, output: str) -> None:
        """Refuse an output that holds anything but what the pipeline left there."""
        entry = self.outputs.get(Path(output).name, {})
        if _stamp(output) not in (None, entry.get("stamp")):
            why = "has changed since the pipeline wrote it" if entry else "is not this pipeline's"
            raise InputError(
                f"{output} {why}, and would be lost; move it away, or choose another --output-dir."
            )

    def holds(self, output: str, recipe: str, *, finished: bool) -> bool:
        """Say whether the output is there, made by this recipe, and finished or not."""
        entry = self.outputs.get(Path(output).name, {})
        same = entry.get("recipe") == recipe and entry.get("finished") == finished
        return same and _stamp(output) is not None

    def begin(self, output: str, recipe: str) -> None:
        """Claim an output that is written in place, which a killed run would leave half done."""
        self.begun = [Path(output).name, recipe]
        self._save()

    def settle(self) -> None:
        """Take note of whatever a step that began and did not finish has left."""
        if self.begun:
            (name, recipe), self.begun = self.begun, None
            output = os.path.join(self.folder, name)
            if _stamp(output) not in (None, self.outputs.get(name, {}).get("stamp")):
                self.record(output, recipe, finished=False)
            else:
                self._save()

    def record(self, output: str, recipe: str, *, finished: bool) -> None:
        self.begun = None
        entry = {"stamp": _stamp(output), "recipe": recipe, "finished": finished}
        self.outputs[Path(output).name] = entry
        self._save()

    def _save(self) -> None:
        saved = {_MARK: {"outputs": self.outputs, "begun": self.begun}}
        files.put_bytes(self.folder, JOURNAL, json.dumps(saved, indent=1).encode())


def run_pipeline(plan: Pipeline, redo: str | None = None) -> None:
    """Bring every output up to date; that of the step `redo` is made afresh in any case."""
    with reporting("Writing", plan.folder):
        os.makedirs(plan.folder, exist_ok=True)
    with lock.hold(os.path.realpath(Path(plan.folder, JOURNAL))):
        journal = Journal(plan.folder)
        for step in plan.steps.values():
            journal.require_ours(step.output)  # now, and not after a long fit
        for name, step in plan.steps.items():
            if name == "fit" and "select" in plan.steps:
                step = _as_selected(step, plan.steps["select"])
            try:
                _update(name, step, journal, afresh=name == redo)
            except InputError as error:
                raise InputError(f"[{name}] {respell(str(error), name, as_keys=True)}") from error
            except RunError as error:
                if isinstance(error.__context__, KeyboardInterrupt):
                    raise RunError("Stopped. Run the same command again to go on.") from None
                raise RunError(respell(str(error), name, as_keys=True)) from error
            finally:
                journal.settle()
    names = ", ".join(Path(step.output).name for step in plan.steps.values())
    click.echo(printable(f"Done. {plan.folder} holds {names}."))


def _update(name: str, step: PipelineStep, journal: Journal, afresh: bool) -> None:
    settings = {key: value for key, value in step.table.items() if key not in _NOT_IN_RECIPE}
    recipe = _digest([name, settings, [_stamp(path) for path in step.inputs]])
    if not afresh and journal.holds(step.output, recipe, finished=True):
        _announce(name, "up to date")
        if any(map(is_url, step.inputs)):
            note(f"A URL is not watched for changes; --redo {name} reads it again.")
        return
    journal.require_ours(step.output)
    flags = ["--overwrite"] if os.path.lexists(step.output) or name == "fit" else []
    if not afresh and journal.holds(step.output, recipe, finished=False):
        flags.append("--resume")
    _announce(name, "resuming" if "--resume" in flags else "running")
    if name == "fit":
        journal.begin(step.output, recipe)
    if name == "select":
        _select(step)
    else:
        _invoke(step, *flags)
    journal.record(step.output, recipe, finished=True)


def _announce(name: str, state: str) -> None:
    click.secho(f"[{name}] {state}", bold=True)


def _invoke(step: PipelineStep, *flags: str) -> None:
    with step.context(*flags) as context:
        step.command.invoke(context)


def _select(step: PipelineStep) -> None:
    """Keep the JSON that the command prints."""
    with redirect_stdout(io.StringIO()) as printed:
        _invoke(step, "--json")
    answer = json.loads(printed.getvalue())
    del answer["best_k_by_bic"]
    answer["candidates"] = tuple(Candidate(**each) for each in answer["candidates"])
    files.put_bytes(*os.path.split(step.output), printed.getvalue().encode())
    words = respell(Selection(**answer).words(), "select", as_keys=True)
    click.echo(printable(f"{words} The figures are in {step.output}."))


def _as_selected(fit: PipelineStep, select: PipelineStep) -> PipelineStep:
    """Fill in the clusters, and the axes if they were swept, unless [fit] names its own."""
    answer = json.loads(Path(select.output).read_bytes())
    chosen = {"clusters": answer["best_k"]}
    if "axes" in select.table:
        chosen["axes"] = answer["best_m"]
    return replace(fit, table=chosen | fit.table)


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def _stamp(path: str) -> str | None:
    """Sum up the names, sizes and times of the files at a path; None if there are none."""
    if is_url(path):
        return _digest(path)
    listing = []
    for ending in ("", PARTIAL):
        top = path + ending
        below = (os.path.join(at, name) for at, _, names in os.walk(top) for name in names)
        for file in below if os.path.isdir(top) else [top] if os.path.lexists(top) else []:
            if not files.LITTER.fullmatch(os.path.basename(file)):
                status = os.stat(file, follow_symlinks=os.path.exists(file))
                listing.append((file[len(path) :], status.st_size, status.st_mtime_ns))
    return _digest(sorted(listing)) if listing else None
