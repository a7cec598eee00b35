"""The analysis file. Every later release must open what this module writes."""

import os
import re
import secrets
import tomllib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from ..design import check_arithmetic
from ..diagnostics import DesignError, ManualStep, format_literal, prefix_errors, suggest_names
from ..io import MissingFileError, decode_text
from ..options import AnalysisSpec
from ..options.compatibility import is_applicable_option
from ..options.types import thaw_value
from ..reporting.output_files import parse_output_path, read_existing_file

FORMAT_VERSION = 2
SUFFIX = ".toml"

_TABLES = ("data", "analysis")
_DATA_GROUPS = ("file", "reading")
_MAX_FILE_BYTES = 1_000_000
_OUTPUT_FLAGS = ("report", "csv", "save", "overwrite")
_NETWORK_PATH = re.compile(r"[A-Za-z][\w+.-]+:[/\\]|[/\\]{2}|[/\\]\?\?[/\\]")
"""The start of a URL, a UNC path or a Windows object path."""

FORMAT_1_DEFAULTS = frozendict(assume="mcar", covariance="pooled")
"""What a file of format 1 means by omitting these keys."""
_DEFAULTS_BY_TEST = frozendict(rank=frozendict(hypothesis="distribution"))
"""Defaults that differ between the tests, and so are not in the option's declaration."""


def format_toml(values: Mapping[str, Any]) -> str:
    """Return the content of an analysis file with these options, by name."""
    document: dict[str, Any] = {"format": FORMAT_VERSION}
    for name, value in values.items():
        document.setdefault(_get_table_name(name), {})[name] = thaw_value(value)
    return tomli_w.dumps(document)


def read_options(path: Path, ignored_keys: Collection[str] = ()) -> dict[str, Any]:
    """Return `parse_toml` of a file."""
    fields = {"path": str(path)}
    if not path.exists():
        raise MissingFileError("file-not-found", f"There is no such file: {path}", fields=fields)
    if not path.is_file() or path.stat().st_size > _MAX_FILE_BYTES:
        remedy = f"give the {SUFFIX} file that holds the analysis"
        raise _build_format_error(f"{str(path)!r} is not an analysis file.", remedy, **fields)
    with prefix_errors(f"{path.name}: "):
        return parse_toml(path.read_bytes(), ignored_keys)


def parse_toml(content: str | bytes, ignored_keys: Collection[str] = ()) -> dict[str, Any]:
    """Return the validated options of an analysis file. None can run code or contact a server."""
    document = _load_document(content)
    version = document.pop("format", None)
    _check_format_version(version)
    declarations, values = AnalysisSpec.get_declarations(), {}
    for table_name, table in document.items():
        _check_table(table_name, table)
        for name, value in table.items():
            _check_key_location(name, table_name)
            if name not in ignored_keys:
                values[name] = declarations[name].validate(value)
    check_portable(values)
    return _migrate_format_1(values, ignored_keys) if version == 1 else values


def _migrate_format_1(values: Mapping[str, Any], ignored_keys: Collection[str]) -> dict[str, Any]:
    """State the defaults that differ in format 2, so that the file keeps its analysis."""
    defaults = select_for_test(FORMAT_1_DEFAULTS, values.get("test"))
    return {name: value for name, value in defaults.items() if name not in ignored_keys} | dict(
        values
    )


def check_portable(values: Mapping[str, Any]) -> None:
    """Raise for what would be unsafe in a file from others: Python code, or a network path."""
    if "formula" in values:
        check_arithmetic(values["formula"])
    if is_network_path(path := values.get("file")):
        raise DesignError(
            code="network-path",
            message=f"An analysis file cannot name the network path {path!r} as its data file.",
            remedies=[
                ManualStep(
                    "remove the key 'file', and give the data file when you run the analysis"
                ),
                ManualStep("store the analysis file beside the data, and use a relative path"),
            ],
            fields={"path": path},
        )


def is_network_path(path: str | None) -> bool:
    return path is not None and _NETWORK_PATH.match(path) is not None


def check_key(name: str) -> None:
    """Raise "unknown-option" unless `name` is a key of an analysis."""
    declarations = AnalysisSpec.get_declarations()
    if name in declarations:
        return
    # By spelling alone, "control" would be taken for "contrast".
    synonyms = {"control": "reference"} | {d.keyword: d.name for d in declarations.values()}
    if name in _OUTPUT_FLAGS:
        hint = " An analysis never says where to write; give that when you run it."
    else:
        hint = (
            suggest_names(name, declarations)
            if name not in synonyms
            else f" Did you mean {synonyms[name]!r}?"
        )
    raise DesignError(
        code="unknown-option",
        message=f"An analysis has no key {name!r}.{hint}",
        remedies=[ManualStep("correct the key, or remove it")],
        fields={"option": name},
    )


def ensure_seed[Spec: AnalysisSpec](spec: Spec, path: Path | None = None) -> Spec:
    """Return `spec` with a seed: its own, that of the analysis file at `path`, or a random one."""
    seed = spec.seed
    if seed is None and path is not None:
        with suppress(DesignError):
            seed = parse_toml(read_existing_file(path), ignored_keys=["file"]).get("seed")
    return replace(spec, seed=secrets.randbits(31) if seed is None else seed)


def parse_analysis_path(path: object) -> Path:
    """Return the output path of an analysis file, or raise."""
    output_path = parse_output_path(path)
    if output_path.suffix.lower() != SUFFIX:
        raise DesignError(
            code="unknown-output-format",
            message=f"The name of an analysis file must end in {SUFFIX}; got {output_path.name!r}.",
            fields={"path": output_path.name},
        )
    return output_path


def format_relative_path(path: Path, directory: Path) -> str:
    """Return how an analysis file in `directory` names `path`, on any operating system."""
    # Only the directories are resolved, so that a symbolic link to the data stays a link.
    absolute_path = path.parent.resolve() / path.name
    try:
        return Path(os.path.relpath(absolute_path, directory.resolve())).as_posix()
    except ValueError:
        # It is on another drive. Resolving would turn a mapped drive into a network path.
        return path.absolute().as_posix()


def _load_document(content: str | bytes) -> dict[str, Any]:
    try:
        text = decode_text(content, "analysis") if isinstance(content, bytes) else content
    except DesignError:
        raise _build_format_error("The analysis file is not text.", "save it as UTF-8") from None
    try:
        return tomllib.loads(text.removeprefix("\ufeff"))
    except (ValueError, RecursionError) as error:
        remedy = 'write each line as key = value, with text in straight quotes, as in "mar"'
        if "\\" in text:
            remedy += ", and each backslash of a Windows path as /"
        raise _build_format_error(
            f"The analysis file is not valid TOML: {error}.", remedy
        ) from None


def _check_format_version(version: Any) -> None:
    if type(version) is not int or version < 1:
        found = "none" if version is None else format_literal(version)
        raise _build_format_error(
            f"An analysis file must start with its format number; got {found}.",
            f"make the first line: format = {FORMAT_VERSION}",
            key="format",
        )
    if version > FORMAT_VERSION:
        raise DesignError(
            code="newer-analysis-format",
            message=f"The analysis has format {version}, and this release reads up to format "
            f"{FORMAT_VERSION}.",
            remedies=[
                ManualStep('upgrade: run "pip install ." in an updated clone of the repository')
            ],
            fields={"format": version},
        )


def _check_table(name: str, table: Any) -> None:
    is_table = isinstance(table, Mapping)
    if name in _TABLES and not is_table:
        remedy = f"write [{name}] on its own line, with its keys below"
        raise _build_format_error(f"{name!r} must be a table of keys.", remedy, key=name)
    if name not in _TABLES:
        if is_table and name not in AnalysisSpec.get_declarations():
            message = f"An analysis has no table {name!r}.{suggest_names(name, _TABLES)}"
            raise _build_format_error(message, "put its keys under [data] or [analysis]", key=name)
        _check_key_location(name, None)


def _check_key_location(name: str, table_name: str | None) -> None:
    check_key(name)
    if table_name != (expected := _get_table_name(name)):
        message = f"The key {name!r} belongs to the table [{expected}]."
        raise _build_format_error(message, "move it there", key=name, table=expected)


def _get_table_name(key: str) -> str:
    return "data" if AnalysisSpec.get_declarations()[key].group in _DATA_GROUPS else "analysis"


def _build_format_error(message: str, remedy: str, **fields: str) -> DesignError:
    return DesignError("invalid-analysis-file", message, [ManualStep(remedy)], fields)


def get_explicit_options(spec: AnalysisSpec) -> dict[str, Any]:
    """Return the specified options and every default that applies to them, in declaration order."""
    values = _list_defaults(spec) | spec.get_specified()
    return {name: values[name] for name in spec.get_declarations() if name in values}


def select_for_test(values: Mapping[str, Any], test: str | None) -> dict[str, Any]:
    """Return the options among `values` that `test` accepts."""
    declarations = AnalysisSpec.get_declarations()
    return {name: value for name, value in values.items() if declarations[name].is_for_test(test)}


def list_stale_defaults(spec: AnalysisSpec, new_test: str | None) -> list[str]:
    """Return the options that only state a default of `spec.test`, and not of `new_test`.

    A change of the test removes them, since the file specified them, and not its author.
    """
    if (new_test or "rank") == (spec.test or "rank"):
        return []
    defaults, accepted = _list_defaults(spec), select_for_test(spec.get_specified(), new_test)
    return [
        name
        for name, value in spec.get_specified().items()
        if (value == defaults.get(name) and name != "test")
        or (value == FORMAT_1_DEFAULTS.get(name) and name not in accepted)
    ]


def _list_defaults(spec: AnalysisSpec) -> dict[str, Any]:
    defaults = {
        name: declaration.default
        for name, declaration in spec.get_declarations().items()
        if declaration.default is not None and is_applicable_option(spec, name)
    }
    return defaults | dict(_DEFAULTS_BY_TEST.get(spec.test or "rank", {}))
