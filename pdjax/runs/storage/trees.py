"""A user's pytree as plain data, with its structure and names, and back."""

import collections
import dataclasses
import keyword
import sys
from typing import Any

import jax
import numpy as np

_PLAIN = {dict: "dict", collections.OrderedDict: "ordered", list: "list", tuple: "tuple"}


def _key(key: Any) -> Any:
    if isinstance(key, tuple):
        return [_key(part) for part in key]
    key = key.item() if isinstance(key, np.generic) else key
    return key if key is None or type(key) in (str, int, float, bool) else str(key)


def _unkey(key: Any) -> Any:
    return tuple(map(_unkey, key)) if isinstance(key, list) else key


def pack_tree(tree: Any) -> Any:
    """`tree` as something that `storage.write` takes."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        return np.asarray(tree)
    named, _ = jax.tree_util.tree_flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    kind: Any = type(tree)
    return {
        "type": _PLAIN.get(kind, "dict" if isinstance(tree, collections.defaultdict) else "class"),
        "class": None if kind in _PLAIN else [kind.__module__, kind.__qualname__],
        "keys": [
            _key(
                next(getattr(step, name) for name in ("key", "name", "idx") if hasattr(step, name))
            )
            for (step,), _ in named
        ],
        "children": [pack_tree(child) for _, child in named],
    }


def _instance(module: str, name: str, parts: dict[Any, Any]) -> Any:
    """The user's own class if the program has it, and else a stand-in with the same names.

    A file never causes an import, and can name only a named tuple or a pytree dataclass.
    """
    found: Any = sys.modules.get(module)
    for step in name.split("."):
        found = getattr(found, "__dict__", {}).get(step)
    if isinstance(found, type) and jax.tree_util.is_tree_node(found):
        if issubclass(found, tuple) and getattr(found, "_fields", None) == tuple(parts):
            return tuple.__new__(found, parts.values())
        fields = dataclasses.fields(found) if dataclasses.is_dataclass(found) else ()
        if fields and {field.name for field in fields} == parts.keys():
            instance: Any = object.__new__(found)
            for field, value in parts.items():
                object.__setattr__(instance, field, value)
            return instance
    words = [name.rpartition(".")[2], *parts]
    valid = all(str(word).isidentifier() and not keyword.iskeyword(word) for word in words)
    if valid and not any(field.startswith("_") for field in parts):
        return collections.namedtuple(words[0], words[1:])(*parts.values())
    return collections.OrderedDict(parts)


def unpack_tree(packed: Any) -> Any:
    """The pytree that `pack_tree` was given, with NumPy arrays."""
    if not isinstance(packed, dict):
        return packed
    children = [unpack_tree(child) for child in packed["children"]]
    if packed["type"] in ("list", "tuple"):
        return children if packed["type"] == "list" else tuple(children)
    parts = dict(zip(map(_unkey, packed["keys"]), children, strict=True))
    if packed["type"] == "class":
        module, name = packed["class"]
        return _instance(module, name, parts)
    return parts if packed["type"] == "dict" else collections.OrderedDict(parts)


def on_device(tree: Any) -> Any:
    """`tree` with JAX arrays, except where JAX's present precision would round them."""
    return jax.tree.map(
        lambda x: jax.device_put(x) if jax.dtypes.canonicalize_dtype(x.dtype) == x.dtype else x,
        tree,
    )
