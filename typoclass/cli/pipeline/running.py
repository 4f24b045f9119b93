"""Run the steps of a plan that are out of date, by way of the commands themselves."""

import io
import json
import os
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path

import click

from typoclass.cli.pipeline.journal import JOURNAL, Journal, digest, stamp
from typoclass.cli.pipeline.plan import Plan, Step
from typoclass.cli.reading import note, printable
from typoclass.cli.spelling import respell
from typoclass.diagnostics.selection import Candidate, Selection
from typoclass.errors import InputError, RunError
from typoclass.storage import files, lock
from typoclass.storage.locations import is_url, reporting

#: Keys that change no output, and paths, for which stamps stand.
_NOT_IN_RECIPE = ("scheduler", "workers", "quiet", "output", "data")


def carry_out(plan: Plan, redo: str | None = None) -> None:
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


def _update(name: str, step: Step, journal: Journal, afresh: bool) -> None:
    settings = {key: value for key, value in step.table.items() if key not in _NOT_IN_RECIPE}
    recipe = digest([name, settings, [stamp(path) for path in step.inputs]])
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


def _invoke(step: Step, *flags: str) -> None:
    with step.context(*flags) as context:
        step.command.invoke(context)


def _select(step: Step) -> None:
    """Keep the JSON that the command prints."""
    with redirect_stdout(io.StringIO()) as printed:
        _invoke(step, "--json")
    answer = json.loads(printed.getvalue())
    answer["candidates"] = tuple(Candidate(**each) for each in answer["candidates"])
    files.put_bytes(*os.path.split(step.output), printed.getvalue().encode())
    words = respell(Selection(**answer).words(), "select", as_keys=True)
    click.echo(printable(f"{words} The figures are in {step.output}."))


def _as_selected(fit: Step, select: Step) -> Step:
    """Fill in the clusters, and the axes if they were swept, unless [fit] names its own."""
    answer = json.loads(Path(select.output).read_bytes())
    chosen = {"clusters": answer["best_k"]}
    if "axes" in select.table:
        chosen["axes"] = answer["best_m"]
    return replace(fit, table=chosen | fit.table)
