"""Read, check and write the TOML files of `pdjax run`."""

import codecs
import collections.abc
import dataclasses
import inspect
import json
import pathlib
import re
import tomllib
import types
import typing
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pdjax
from pdjax.cli.output import Refused
from pdjax.core.checks import suggest

_KEYS = {
    "model": str,
    "experiment": str,
    "sampler": str,
    "seed": int,
    "precision": str,
    "arguments": dict,
    "options": dict,
    "versions": dict,
}
_CHOICES = {"sampler": ["sample", "scale"], "precision": ["float32", "float64"]}
_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "a string",
    list: "an array",
    dict: "a table",
}
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@dataclasses.dataclass(frozen=True)
class Config:
    """A checked file. It has either `model` and `sampler`, or `experiment`."""

    model: str | None = None
    experiment: str | None = None
    sampler: str | None = None
    seed: int = 0
    precision: str = "float32"
    arguments: dict[str, Any] = dataclasses.field(default_factory=dict)
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    versions: dict[str, Any] = dataclasses.field(default_factory=dict)


def checked_seed(seed: int) -> int:
    """`seed`, if JAX takes all of its bits in either precision."""
    if not 0 <= seed < 2**32:
        raise Refused(f"`seed` must be from 0 to {2**32 - 1}; got {seed}.")
    return seed


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise Refused(f"Line {line} is not valid {encoding}. Save the file as UTF-8.") from error
    return re.sub("\r+\n|\r", "\n", text.lstrip("\ufeff"))


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.rstrip().split("\n")[int(place[1]) - 1 :][:1] if place else []
        shown = "".join(line).strip()[:200]
        hint = " Write paths with / in place of \\." if "\\" in shown else ""
        hint += " Use straight quotes." if re.search("[‘’“”]", shown) else ""
        hint += " Replace its non-breaking space." if "\xa0" in "".join(line) else ""
        raise Refused(f"Not valid TOML: {error}.{hint}\n    {shown}".rstrip()) from error


def _alternatives(kind: Any) -> list[Any]:
    is_union = typing.get_origin(kind) in (typing.Union, types.UnionType)
    return [one for one in (typing.get_args(kind) if is_union else [kind]) if one is not type(None)]


def _plain(kind: Any) -> Any:
    """The TOML type that an annotation asks for, if it is one."""
    origin = typing.get_origin(kind) or kind
    return list if origin in (tuple, collections.abc.Sequence) else origin


def _check_type(name: str, value: Any, kind: Any) -> None:
    """Refuse a value that an annotation rules out. One that TOML cannot express allows all."""
    kinds = _alternatives(kind)
    if not kinds or not all(
        isinstance(_plain(one), type) and _plain(one) in _WORDS for one in kinds
    ):
        return
    for one in kinds:
        if type(value) is _plain(one) or (type(value) is int and one is float):
            if type(value) is list and len(inner := typing.get_args(one)) == 1:
                for index, element in enumerate(value):
                    _check_type(f"{name}[{index}]", element, inner[0])
            return
    wanted = " or ".join(_WORDS[_plain(one)] for one in kinds)
    raise Refused(f"`{name}` must be {wanted}; got {_toml(value)}.")


def _parameters(sampler: str) -> set[str]:
    return set(inspect.signature(getattr(pdjax, sampler)).parameters) - {"target", "key"}


def _check_key(section: str, name: str, valid: Iterable[str]) -> None:
    if name in (valid := list(valid)):
        return
    hint = suggest(name, valid) if valid else "This table takes none."
    if section and name in _KEYS:
        hint = f"`{name}` belongs at the top of the file, before any [table]."
    elif not section and any(name in _parameters(sampler) for sampler in _CHOICES["sampler"]):
        hint = f"`{name}` belongs under [options]."
    raise Refused(f"Unknown key `{section}{name}`. {hint}")


def resolve(
    section: str, given: dict[str, Any], function: Callable[..., Any], supplied: Sequence[str] = ()
) -> dict[str, Any]:
    """A table checked against `function`'s parameters, with the defaults that TOML can hold.

    `supplied` are the parameters that the command fills in itself.
    """
    every = inspect.signature(function).parameters.values()
    named = {
        one.name: one
        for one in every
        if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY) and one.name not in supplied
    }
    takes_any = any(one.kind is one.VAR_KEYWORD for one in every)
    if not takes_any and not set(supplied) <= {one.name for one in every}:
        raise Refused(f"The function must take {' and '.join(f'`{name}`' for name in supplied)}.")
    try:
        kinds = typing.get_type_hints(function)
    except (NameError, TypeError):
        kinds = {}
    for name, value in given.items():
        if name in supplied or not takes_any:
            _check_key(f"{section}.", name, named)
        # An untyped default of 1 may well stand for any number.
        default = type(named[name].default) if name in named else None
        guess = float if default is int else default if default in (bool, float, str) else Any
        _check_type(f"{section}.{name}", value, kinds.get(name, guess))
    for name, one in named.items():
        if one.default is one.empty and name not in given:
            raise Refused(f"`{section}.{name}` is missing, and has no default.")
    defaults = {name: one.default for name, one in named.items()}
    return {name: v for name, v in defaults.items() if type(v) in (bool, int, float, str)} | given


def read(path: pathlib.Path) -> Config:
    """The config in a file of any Unicode encoding and line ending."""
    try:
        table = _parse(_decode(path.read_bytes()))
    except OSError as error:
        raise Refused(f"Cannot read it: {error.strerror}.") from error
    for name, value in table.items():
        _check_key("", name, _KEYS)
        _check_type(name, value, _KEYS[name])
        if name in _CHOICES and value not in _CHOICES[name]:
            raise Refused(f"Unknown `{name}` {value!r}. {suggest(value, _CHOICES[name])}")
    if ("model" in table) == ("experiment" in table):
        raise Refused('Give one of `model` and `experiment`, such as model = "file.py:function".')
    if "model" in table:
        table.setdefault("sampler", "sample")
    elif stray := [name for name in ("sampler", "options") if name in table]:
        raise Refused(f"`{stray[0]}` goes with `model`. An experiment takes [arguments] only.")
    checked_seed(table.get("seed", 0))
    return Config(**table)


def _toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)


def _toml(value: Any) -> str:
    if isinstance(value, bool | str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_toml_key(k)} = {_toml(v)}' for k, v in value.items())}}}"
    return str(value)


def as_text(config: Config) -> str:
    """TOML that `read` turns back into `config`."""
    lines = []
    for name, value in vars(config).items():
        if isinstance(value, dict) and value:
            lines += ["", f"[{name}]", *(f"{_toml_key(k)} = {_toml(v)}" for k, v in value.items())]
        elif value is not None and not isinstance(value, dict):
            lines.append(f"{name} = {_toml(value)}")
    return "\n".join(lines) + "\n"
