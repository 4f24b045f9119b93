"""The command line. Each command imports the library only when it runs, to keep --help quick."""

import atexit
import gc
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import click

from typoclass.cli.data_commands import generate, import_, inspect
from typoclass.cli.demo import demo
from typoclass.cli.fit_command import fit
from typoclass.cli.result_commands import export, predict, report, show
from typoclass.cli.select_command import select
from typoclass.cli.spelling import COMMANDS, note, printable, respell
from typoclass.errors import InputError, RunError, TypoclassWarning
from typoclass.version import __version__

_STEPS = ("import", "generate", "select", "fit", "report", "export")


class Failure(click.ClickException):
    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__("".join(c if c.isprintable() else " " for c in respell(message)))
        self.exit_code = exit_code  # type: ignore[misc]


@contextmanager
def _warnings_as_notes() -> Iterator[None]:
    usual, once = warnings.showwarning, cache(note)

    def show(message: Warning | str, category: type[Warning], *more: Any, **named: Any) -> None:
        if issubclass(category, TypoclassWarning):
            once(str(message))
        else:
            usual(message, category, *more, **named)

    warnings.showwarning = show
    try:
        yield
    finally:
        warnings.showwarning = usual


class Commands(click.Group):
    """Turns the errors that a user can act on into one sentence and an exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        # The imports make a million lasting objects, which the collector need not walk so often,
        # nor at all on the way out.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        # SIGTERM unwinds as Ctrl-C does.
        in_charge = threading.current_thread() is threading.main_thread()
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_charge else None
        try:
            with _warnings_as_notes():
                return super().invoke(ctx)
        except KeyboardInterrupt:
            raise Failure("Stopped.", 1) from None
        except InputError as error:
            raise Failure(str(error), 2) from error
        except BrokenPipeError:
            raise
        except (RunError, OSError) as error:
            raise Failure(str(error), 1) from error
        except MemoryError as error:
            raise Failure("Memory ran out; lower --block-size or --workers.", 1) from error
        finally:
            if previous is not None:
                signal.signal(signal.SIGTERM, previous)


@click.group(
    cls=Commands, commands=COMMANDS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, prog_name="typoclass")
def main() -> None:
    """Find the groups of rows in which variables relate differently.

    Try `typoclass demo` first.
    """


@click.command()
@click.argument("file")
@click.option("--output-dir", metavar="FOLDER", help="Where to write [as FILE says].")
@click.option(
    "--set", "changes", metavar="TABLE.KEY=VALUE", multiple=True, help="Change a key; repeatable."
)
@click.option("--redo", type=click.Choice(_STEPS), help="Do this step afresh, even if finished.")
@click.option("--check", is_flag=True, help="Check FILE, and run nothing.")
def run(
    file: str, output_dir: str | None, changes: tuple[str, ...], redo: str | None, check: bool
) -> None:
    """Import, select, fit, report and export as the TOML file FILE says.

    Each table of FILE is a command, and its keys are that command's long options. Finished steps
    are skipped, and an unfinished fit is resumed.

    \b
    typoclass run pipelines/penguins.toml --set fit.clusters=2
    """
    from typoclass.cli.pipeline import run_pipeline
    from typoclass.cli.pipeline_file import read_pipeline

    plan = read_pipeline(file, changes, output_dir, {name: main.commands[name] for name in _STEPS})
    if redo and redo not in plan.steps:
        raise InputError(f"{file} has no [{redo}] to redo; choose from {', '.join(plan.steps)}.")
    if check:
        click.echo(printable(f"{file} is in order: {', '.join(plan.steps)}, into {plan.folder}."))
    else:
        run_pipeline(plan, redo)


for command in (fit, select, show, report, predict, export, import_, inspect, generate, run, demo):
    main.add_command(command)
