"""`typoclass run`."""

import click

STEPS = ("import", "generate", "select", "fit", "report", "export")


@click.command()
@click.argument("file")
@click.option("--output-dir", metavar="FOLDER", help="Where to write [as FILE says].")
@click.option(
    "--set", "changes", metavar="TABLE.KEY=VALUE", multiple=True, help="Change a key; repeatable."
)
@click.option("--redo", type=click.Choice(STEPS), help="Do this step afresh, even if finished.")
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
    from typoclass.cli.pipeline.plan import read_plan
    from typoclass.cli.pipeline.running import carry_out
    from typoclass.cli.reading import printable
    from typoclass.errors import InputError

    group = click.get_current_context().find_root().command
    assert isinstance(group, click.Group)
    plan = read_plan(file, changes, output_dir, {name: group.commands[name] for name in STEPS})
    if redo and redo not in plan.steps:
        raise InputError(f"{file} has no [{redo}] to redo; choose from {', '.join(plan.steps)}.")
    if check:
        click.echo(printable(f"{file} is in order: {', '.join(plan.steps)}, into {plan.folder}."))
    else:
        carry_out(plan, redo)
