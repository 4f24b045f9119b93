"""From the keys of a TOML table to a command's words. The command's own options are the schema."""

import json
from collections.abc import Collection, Mapping
from typing import Any

import click

from typoclass.cli.spelling import flag_of, options_of, switch
from typoclass.errors import InputError, suggestion

#: Options that the pipeline gives by itself.
MANAGED = ("overwrite", "resume", "json")
#: Options that take text on the command line, where a bare number is as natural.
_NUMBER_OR_TEXT = ("clusters", "axes", "sheet", "memory-limit")
_LISTS = ("COLS", "DIMS")


def unknown(what: str, word: str, known: Collection[str]) -> InputError:
    """Refuse a word, with the nearest known one or else all of them."""
    hint = suggestion(word, known)
    return InputError(f"{what}{hint if hint != '.' else '; choose from ' + ', '.join(known) + '.'}")


def words_of(command: click.Command, table: Mapping[str, Any]) -> list[str]:
    """Return the options as they would be typed, if every key is known and of the right type."""
    options = {k: option for k, option in options_of(command).items() if k not in MANAGED}
    spellings = {
        flag.lstrip("-"): key
        for key, option in options.items()
        for flag in (*option.opts, *option.secondary_opts)
    }
    words = []
    for key, value in table.items():
        problem = f"[{command.name}] has no key {key!r}"
        if key in MANAGED:
            raise InputError(f"{problem}, as the pipeline decides that itself; leave it out.")
        if key not in options:
            raise unknown(problem, spellings.get(key, key), options)
        words += _words(options[key], key, value, f"{command.name}.{key}")
    return words


def _words(option: click.Option, key: str, value: Any, where: str) -> list[str]:
    flag = flag_of(option)
    if option.is_flag:
        require(isinstance(value, bool), where, "true or false", value)
        return switch(option, value)
    if key == "option":
        require(isinstance(value, dict), where, "a table, such as { shrinkage = 0.1 }", value)
        value = [f"{name}={each}" for name, each in value.items()]
    values = value if option.multiple and isinstance(value, list) else [value]
    return [word for each in values for word in (flag, _text(option, key, each, where))]


def _text(option: click.Option, key: str, value: Any, where: str) -> str:
    kind = type(value)  # not isinstance, to which true is a whole number
    if isinstance(option.type, click.types.IntParamType):
        require(kind is int, where, "a whole number", value)
    elif isinstance(option.type, click.types.FloatParamType):
        require(kind in (int, float), where, "a number", value)
    elif option.metavar in _LISTS:
        require(kind is str or is_texts(value), where, "a name or a list of names", value)
        return ",".join(value) if kind is list else str(value)
    else:
        fits = kind is str or (kind is int and key in _NUMBER_OR_TEXT)
        require(fits, where, "text in quotes", value)
    return str(value)


def is_texts(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, str) for v in value)


def require(holds: bool, where: str, wanted: str, value: Any) -> None:
    if not holds:
        shown = json.dumps(value, default=str, ensure_ascii=False)
        raise InputError(f"{where} must be {wanted}, not {shown}.")
