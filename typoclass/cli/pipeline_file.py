"""Read a pipeline's file into steps, and refuse it whole if any part is wrong.

The commands' own options are the schema of its tables.
"""

import glob
import json
import os
import tomllib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import click

from typoclass.cli.analysis_options import Analysis, read_arguments
from typoclass.cli.spelling import is_given, option_words, options_of, respell
from typoclass.core.settings import Settings
from typoclass.errors import InputError, suggestion
from typoclass.results.formats import ENDINGS, FORMATS
from typoclass.storage.locations import expand_home, is_url
from typoclass.tables.inputs import expand
from typoclass.updating import is_path

JOURNAL = "pipeline.json"
#: What each step writes by default.
OUTPUTS = {
    "import": "data.zarr",
    "generate": "data.zarr",
    "select": "select.json",
    "fit": "result.zarr",
    "report": "report.html",
    "export": "labels.csv",
}
#: Options that the pipeline gives by itself.
_MANAGED = ("overwrite", "resume", "json")
#: Options that take text on the command line, where a bare number is as natural.
_NUMBER_OR_TEXT = ("clusters", "axes", "sheet", "memory-limit")
_FRACTION_OR_TEXT = ("tails", "prior")
_LISTS = ("COLS", "DIMS")
#: Options that take NAME=VALUE pairs, each with an example.
_TABLES = {"option": "{ shrinkage = 0.1 }", "reference": '{ region = "south" }'}


@dataclass(frozen=True)
class PipelineStep:
    """A command, with its options as keys, what it reads, and the one path that it writes."""

    command: click.Command
    table: dict[str, Any]
    arguments: list[str]
    inputs: list[str]
    output: str

    def context(self, *flags: str) -> click.Context:
        """Parse the step's words as the command line would."""
        name = str(self.command.name)
        words = [*_words_of(self.command, self.table), *flags, "--", *self.arguments]
        try:
            return self.command.make_context(name, words, click.get_current_context())
        except click.BadParameter as error:
            keys = (k for k, option in options_of(self.command).items() if option is error.param)
            reason = error.message or "it is missing; add it."
            raise InputError(f"{name}.{next(keys, 'data')}: {reason}") from None


@dataclass(frozen=True)
class Pipeline:
    """The steps by name, in the order in which they run, and the folder that they write in."""

    folder: str
    steps: dict[str, PipelineStep] = field(default_factory=dict)


def read_pipeline(
    file: str, changes: Sequence[str], folder: str | None, commands: Mapping[str, click.Command]
) -> Pipeline:
    """Return the checked plan of a file, after changes of the form TABLE.KEY=VALUE."""
    document = _load(file)
    for change in changes:
        _change(document, change)
    try:
        _check_outline(document, list(commands))
        base = os.path.dirname(file)
        default = _beside(base, document.get("output-dir", f"out/{Path(file).stem}"))
        plan = Pipeline(folder or default)
        if is_url(plan.folder):
            raise InputError("A pipeline writes to a local folder; give output-dir a path.")
        _add_steps(plan, document, base, commands)
        _check_steps(plan)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    return plan


def _load(file: str) -> dict[str, Any]:
    try:
        return tomllib.loads(Path(file).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{file} cannot be read ({error.strerror}); check the path.") from None
    except ValueError as error:
        raise InputError(f"{file} is not TOML ({error}); correct its syntax.") from None


def _change(document: dict[str, Any], change: str) -> None:
    path, equals, text = (part.strip() for part in change.partition("="))
    *tables, key = path.split(".")
    table: Any = document
    for name in tables:
        table = table.setdefault(name, {}) if isinstance(table, dict) else None
    if not (equals and isinstance(table, dict)):
        raise InputError(f"--set takes TABLE.KEY=VALUE, such as fit.clusters=3, not {change!r}.")
    try:
        table[key] = tomllib.loads(f"value = {text}")["value"]
    except ValueError:  # the shell has taken the quotes
        table[key] = text


def _check_outline(document: dict[str, Any], steps: list[str]) -> None:
    for key, value in document.items():
        if key in steps:
            _require(isinstance(value, dict), key, f"a table, headed [{key}]", value)
        elif key == "data":
            _require(isinstance(value, str) or _is_texts(value), key, "a path or a list", value)
        elif key == "output-dir":
            _require(isinstance(value, str), key, "a path", value)
        elif isinstance(value, dict):
            raise _unknown(f"There is no table [{key}]", key, steps)
        else:
            raise _unknown(f"There is no key {key!r} above the tables", key, ["data", "output-dir"])
    if "generate" in document and ("data" in document or "import" in document):
        raise InputError("[generate] makes the data; leave out data and [import].")
    if "generate" not in document and "data" not in document:
        raise InputError('No data is named; put data = "PATH" above the tables, or add [generate].')
    if "fit" not in document:
        raise InputError("There is no [fit]; add one that names the columns.")


def _beside(base: str, path: str) -> str:
    """Return a path of the file's as seen from the working directory."""
    if is_url(path):
        return path
    joined = os.path.join(base, expand_home(path))
    tidy = os.path.normpath(joined)
    return tidy if os.path.realpath(tidy) == os.path.realpath(joined) else joined


def _data(base: str, named: str | list[str]) -> list[str]:
    paths = []
    for each in [named] if isinstance(named, str) else named:
        path = _beside(base, each)
        if not (is_url(path) or os.path.exists(path) or glob.has_magic(each)):
            raise InputError(f"{path} does not exist; give data relative to the pipeline.")
        paths.append(path)
    return expand(paths)


def _add_steps(
    plan: Pipeline, document: dict[str, Any], base: str, commands: Mapping[str, click.Command]
) -> None:
    """Wire each step to the outputs of those before it."""
    tables = {name: dict(document[name]) for name in commands if name in document}
    outputs = {name: _output(plan, name, table) for name, table in tables.items()}
    data = _data(base, document["data"]) if "data" in document else []
    fit, result = tables["fit"], outputs["fit"]
    _words_of(commands["fit"], fit)  # first, so that a key's fault is not laid on a step it is lent
    for table in tables.values():
        if os.path.isfile(file := _beside(base, str(table.get("scheduler", "")))):
            table["scheduler"] = file
        if os.path.isfile(file := _beside(base, str(table.get("column-weights", "")))):
            table["column-weights"] = file
        if isinstance(table.get("join"), str):
            table["join"] = _beside(base, table["join"])
    start = [_beside(base, fit["init"])] if is_path(fit.get("init", "auto")) else []

    for name, table in tables.items():
        command, output = commands[name], outputs[name]
        if name in ("import", "generate"):
            arguments, inputs, data = [*data, output], data, [output]
        elif name == "select":
            shared = options_of(command).keys() - {"clusters"}
            table = {key: fit[key] for key in fit if key in shared} | table
            arguments = inputs = data
        elif name == "fit":
            table = table | {"output": output} | ({"init": start[0]} if start else {})
            arguments, inputs = data, [*data, *start]
        else:
            table["output"] = output
            arguments = inputs = [result]
            if name == "export" and _wants_data(table):
                reading = options_of(commands["import"])
                table = {key: fit[key] for key in fit if key in reading} | table | {"data": data}
                inputs = [result, *data]
        if isinstance(table.get("join"), str):
            inputs = [*inputs, *_data("", table["join"])]
        plan.steps[name] = PipelineStep(command, table, arguments, inputs, output)


def _output(plan: Pipeline, name: str, table: dict[str, Any]) -> str:
    output = table.pop("output", OUTPUTS[name])
    plain = isinstance(output, str) and output == Path(output).name and output.strip(".") != ""
    _require(plain, f"{name}.output", "a file's name, with no folder", output)
    return os.path.join(plan.folder, output)


def _wants_data(export: dict[str, Any]) -> bool:
    wanted = export.pop("data", "id" in export or export.get("memberships") is True)
    _require(isinstance(wanted, bool), "export.data", "true or false", wanted)
    return bool(wanted)


def _check_steps(plan: Pipeline) -> None:
    """Find now what a command would refuse without reading the data."""
    plan.steps["fit"].context()  # first, as [select] borrows its keys
    taken = {JOURNAL}
    for name, step in plan.steps.items():
        output = Path(step.output)
        if output.name in taken:
            raise InputError(f"{name}.output is {output.name}, which is taken; choose another.")
        taken.add(output.name)
        if name == "export" and output.suffix.lower() not in ENDINGS:
            raise InputError(f"export.output has no known format; end it in {FORMATS}.")
        context = step.context()
        if name == "select" and plan.steps["fit"].table.get("counts"):
            raise InputError(
                "[select] cannot choose the clusters of a table of counts; give fit.clusters "
                "instead."
            )
        if name in ("select", "fit"):
            try:
                _check_analysis(context)
            except InputError as error:
                raise InputError(respell(str(error), name, as_keys=True)) from None


def _check_analysis(context: click.Context) -> None:
    if not is_path(context.params.get("init")):
        read_arguments(context, context.params)
        return
    # The result is not opened yet, so allow for any model and criterion that it may bring.
    given: dict[str, Any] = context.params | {"init": "result"}
    if not is_given(context, "criterion"):
        given["criterion"] = "mixture"
    Settings(**{f.name: given[f.name] for f in fields(Settings) if f.name in given})
    analysis = Analysis.taken_from(given)
    if not analysis.x or is_given(context, "model_name"):
        analysis.require_columns(analysis.model().n_sets)


def _words_of(command: click.Command, table: Mapping[str, Any]) -> list[str]:
    """Return the options as they would be typed, if every key is known and of the right type."""
    options = {k: option for k, option in options_of(command).items() if k not in _MANAGED}
    spellings = {
        flag.lstrip("-"): key
        for key, option in options.items()
        for flag in (*option.opts, *option.secondary_opts)
    }
    words = []
    for key, value in table.items():
        problem = f"[{command.name}] has no key {key!r}"
        if key in _MANAGED:
            raise InputError(f"{problem}, as the pipeline decides that itself; leave it out.")
        if key not in options:
            raise _unknown(problem, spellings.get(key, key), options)
        words += _words(options[key], key, value, f"{command.name}.{key}")
    return words


def _words(option: click.Option, key: str, value: Any, where: str) -> list[str]:
    if (key, value) == ("trim", "auto"):
        return []
    if option.is_flag:
        _require(isinstance(value, bool), where, "true or false", value)
        return option_words(option, value)
    if key in _TABLES:
        _require(isinstance(value, dict), where, f"a table, such as {_TABLES[key]}", value)
        return option_words(option, value)
    values = value if option.multiple and isinstance(value, list) else [value]
    return option_words(option, [_text(option, key, each, where) for each in values])


def _text(option: click.Option, key: str, value: Any, where: str) -> str:
    kind = type(value)  # not isinstance, to which true is a whole number
    if isinstance(option.type, click.types.IntParamType):
        _require(kind is int, where, "a whole number", value)
    elif isinstance(option.type, click.types.FloatParamType):
        _require(kind in (int, float), where, "a number", value)
    elif key == "reduce":
        sizes = value if kind is list else [value]
        fits = all(type(each) in (int, float, str) for each in sizes)
        _require(fits, where, "a number, or a list with one for each set", value)
        return ",".join(map(str, sizes))
    elif key in _FRACTION_OR_TEXT:
        _require(kind in (int, float, str), where, "a number, or a word in quotes", value)
    elif option.metavar in _LISTS:
        _require(kind is str or _is_texts(value), where, "a name or a list of names", value)
        return ",".join(value) if kind is list else str(value)
    else:
        fits = kind is str or (kind is int and key in _NUMBER_OR_TEXT)
        _require(fits, where, "text in quotes", value)
    return str(value)


def _is_texts(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, str) for v in value)


def _require(holds: bool, where: str, wanted: str, value: Any) -> None:
    if not holds:
        shown = json.dumps(value, default=str, ensure_ascii=False)
        raise InputError(f"{where} must be {wanted}, not {shown}.")


def _unknown(what: str, word: str, known: Collection[str]) -> InputError:
    """Refuse a word, with the nearest known one or else all of them."""
    hint = suggestion(word, known)
    return InputError(f"{what}{hint if hint != '.' else '; choose from ' + ', '.join(known) + '.'}")
