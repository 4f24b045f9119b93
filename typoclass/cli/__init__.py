"""The command line. Each command imports the library only when it runs, to keep --help quick."""

import atexit
import gc
from typing import Any

import click

from typoclass.cli.demo import demo
from typoclass.cli.export import export
from typoclass.cli.fit import fit
from typoclass.cli.inspect import inspect
from typoclass.cli.predict import predict
from typoclass.cli.report import report
from typoclass.cli.run import run
from typoclass.cli.select import select
from typoclass.cli.show import show
from typoclass.cli.signals import stopping_cleanly
from typoclass.cli.spelling import respell
from typoclass.cli.stores import generate, import_
from typoclass.errors import InputError, RunError


class Failure(click.ClickException):
    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__("".join(c if c.isprintable() else " " for c in respell(message)))
        self.exit_code = exit_code  # type: ignore[misc]


class Commands(click.Group):
    """Turns the errors that a user can act on into one sentence and an exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        # The imports make a million lasting objects, which the collector need not walk so often,
        # nor at all on the way out.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        try:
            with stopping_cleanly():
                return super().invoke(ctx)
        except InputError as error:
            raise Failure(str(error), 2) from error
        except BrokenPipeError:
            raise
        except (RunError, OSError) as error:
            raise Failure(str(error), 1) from error
        except MemoryError as error:
            raise Failure("Memory ran out; lower --block-size or --workers.", 1) from error


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="typoclass", prog_name="typoclass")
def main() -> None:
    """Find the groups of rows in which variables relate differently.

    Try `typoclass demo` first.
    """


for command in (fit, select, show, report, predict, export, import_, inspect, generate, run, demo):
    main.add_command(command)
