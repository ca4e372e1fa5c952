"""Find the function that a config names."""

import contextlib
import importlib
import importlib.util
import inspect
import pathlib
import sys
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

from pdjax.cli.output import Refused
from pdjax.core.checks import suggest


def _from_file(path: pathlib.Path) -> ModuleType:
    if not path.is_file():
        raise Refused(f"There is no file {path}. Paths start from the config's folder.")
    # Its own name could hide an installed module's, as `random.py` would.
    spec = importlib.util.spec_from_file_location(f"_pdjax_config_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _from_name(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise Refused(f"There is no module {name!r}. For a file, write its `.py`.") from error


@contextlib.contextmanager
def named_function(
    key: str, reference: str, folder: pathlib.Path
) -> Iterator[tuple[Callable[..., Any], str]]:
    """The function for "module:function" or "file.py:function", and a name valid from anywhere.

    A file is found from `folder`. Meanwhile its neighbours can be imported.
    """
    source, _, name = reference.rpartition(":")
    is_file = source.endswith(".py")
    if not all(part.isidentifier() for part in [name, *([] if is_file else source.split("."))]):
        raise Refused(
            f'`{key}` must be "module:function" or "file.py:function"; got {reference!r}.'
        )
    path = (folder / source.replace("\\", "/")).resolve()
    searched = [str(path.parent)] if is_file else [str(folder.resolve()), str(pathlib.Path.cwd())]
    sys.path.extend(searched)
    importlib.invalidate_caches()
    try:
        module = _from_file(path) if is_file else _from_name(source)
        function = getattr(module, name, None)
        if not callable(function):
            own = [word for word, value in vars(module).items() if inspect.isfunction(value)]
            raise Refused(f"`{key}`: {source} has no function {name!r}. {suggest(name, own)}")
        yield function, f"{path.as_posix()}:{name}" if is_file else reference
    finally:
        for entry in searched:
            sys.path.remove(entry)
