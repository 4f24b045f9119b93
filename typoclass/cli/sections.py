"""Help in which the options are grouped by purpose."""

import click

#: Options that are in no section are on reading files, and come last.
SECTIONS = {
    "Common options": "-x -y --model --clusters --criterion --output --describe --json --help",
    "The rows and columns": "--set --categorical --numeric --weights --groups --concomitant "
    "--time --markov --sequence --counts",
    "The clusters' shape": "--axes --covariance-type --tails --prior --trim --min-cluster-size "
    "--center",
    "Regression": "--family --zero-inflated --offset --trials --shared --gate --reference "
    "--errors --confidence",
    "Other models": "--ridge --add-constant --scale --metric --option",
    "Thousands of columns": "--reduce --standardize --column-weights",
    "Starts, stopping and checks": "--seed --n-init --init --max-passes --tol --schedule "
    "--no-check --check-rows --stability --describe-method",
    "Running": "--overwrite --resume --no-sample --memory-limit --scheduler --workers "
    "--block-size --wave-size --quiet",
}
READING = "Reading files"


class SectionedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {
            each.opts[-1]: record
            for each in self.get_params(ctx)
            if isinstance(each, click.Option) and (record := each.get_help_record(ctx))
        }
        sections = {
            title: [records.pop(flag) for flag in flags.split() if flag in records]
            for title, flags in SECTIONS.items()
        }
        for title, rows in (sections | {READING: [*records.values()]}).items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)
