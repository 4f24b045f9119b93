"""Spell the settings that a message names in backticks as flags, or as a pipeline's keys."""

import ast
import json
import re
import shlex
from contextlib import suppress
from typing import Any

import click

#: The commands by name. This is the group's own table, which it fills.
COMMANDS: dict[str, click.Command] = {}
#: Python's names that are neither the name of a click parameter nor that of its flag.
_ALIASES = {
    "fit_table": "counts",
    "keep_sample": "sample",
    "method": "describe_method",
    "random_state": "seed",
    "sample_weight": "weights",
    "sep": "separator",
    "X": "x",
}
# What is in quotes is the user's own text, and is passed over.
_MENTION = re.compile(
    r"""(?<!\w)(?:'[^']*'|"[^"]*")(?!\w)"""
    r"|(?P<with>\bwith )?`(?P<name>\w+)(?:=(?P<value>[^`]+))?`"
)


def flag_of(option: click.Option) -> str:
    return max(option.opts, key=len)


def options_of(command: click.Command) -> dict[str, click.Option]:
    """Return a command's options by a pipeline's key: the long name, less any "no-"."""
    options = (each for each in command.params if isinstance(each, click.Option))
    return {flag_of(each).lstrip("-").removeprefix("no-"): each for each in options}


def option_words(option: click.Option, value: Any) -> list[str]:
    """Return the words that give an option this value; none if it is enough to leave it out."""
    flag = flag_of(option)
    if option.is_flag:
        return [flag] if bool(value) != flag.startswith("--no-") else option.secondary_opts[:1]
    if isinstance(value, dict):
        value = [f"{name}={each}" for name, each in value.items()]
    values = [str(each) for each in (value if isinstance(value, list | tuple) else [value])]
    return [
        word
        for each in (values if option.multiple else [",".join(values)])
        for word in (flag, each)
    ]


def is_given(context: click.Context, name: str) -> bool:
    return context.get_parameter_source(name) is not click.core.ParameterSource.DEFAULT


def as_argument(path: str) -> str:
    """Keep a path from being read as an option."""
    return f"./{path}" if path.startswith("-") and path != "-" else path


def command_line(context: click.Context, /, **changed: Any) -> str:
    """Return a running command for a POSIX shell, with other values; None leaves an option out."""
    words = ["typoclass", str(context.command.name)]
    values = {k: v for k, v in context.params.items() if is_given(context, k)} | changed
    for each in context.command.params:
        if (value := values.get(str(each.name))) is None:
            continue
        if not isinstance(each, click.Option):
            words += map(as_argument, [value] if isinstance(value, str) else value)
        elif each.is_flag:
            words += [flag_of(each)] if value else each.secondary_opts[:1]
        else:
            words += option_words(each, value)
    return printable(shlex.join(words))


def respell(message: str, command: str | None = None, *, as_keys: bool = False) -> str:
    """Respell a message of a command: by default the running one, which may be a pipeline's step.

    A word that is no setting stays as it is.
    """
    if command is None and (context := click.get_current_context(silent=True)):
        command = context.invoked_subcommand or context.command.name
        as_keys = context.parent is not None and context.parent.command.name == "run"

    def spelled(mention: re.Match[str]) -> str:
        name, value = mention["name"], mention["value"]
        if not name or not (setting := _find(name, command)):
            return mention[0]
        with suppress(ValueError, SyntaxError, TypeError):
            value = value and ast.literal_eval(value)
        table, key, option = setting
        of_model = key == "option" and name not in (key, option.name)
        if as_keys and key == "overwrite":
            words = f"--redo {table}"
        elif as_keys and key != "resume":
            words = f"{table}.{key}.{name}" if of_model else f"{table}.{key}"
            if value is not None:
                words += f" = {json.dumps(value, default=str, ensure_ascii=False)}"
        elif of_model:
            words = shlex.join(option_words(option, name if value is None else f"{name}={value}"))
        elif value is None:
            words = flag_of(option)
        elif not (words := shlex.join(option_words(option, value))):
            return ("without " if mention["with"] else "no ") + flag_of(option)
        return (mention["with"] or "") + words

    return _MENTION.sub(spelled, message)


def _find(name: str, command: str | None) -> tuple[str, str, click.Option] | None:
    """Return the command, key and option for a setting; this command's own, if it has one."""
    wanted = {name, "rows"} if name == "n_rows" else {_ALIASES.get(name, name)}
    for table in (command or "fit", "fit", "export", *COMMANDS):
        if table in COMMANDS and table != "run":
            for key, option in options_of(COMMANDS[table]).items():
                if wanted & {option.name, key.replace("-", "_")}:
                    return table, key, option
    from typoclass.models.entry_points import BUILT_IN
    from typoclass.models.registry import make_model

    if any(name in make_model(model, {}).options() for model in BUILT_IN):
        return _find("option", command)
    return None


def note(message: str, heading: str = "Note") -> None:
    """Tell the user, unless the running command has already."""
    if context := click.get_current_context(silent=True):
        said = context.meta.setdefault("typoclass.said", set())
        if (context, message) in said:
            return
        said.add((context, message))
    click.echo(f"{heading}: {printable(respell(message))}", err=True)


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
