"""The base of every object that compiled code takes as an argument."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field of a `Part` that is compiled in, and so must be hashable."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Part:
    """Each subclass is a frozen dataclass and a pytree.

    Its fields are data: new numbers compile nothing, and are never stale.
    """

    def __init_subclass__(cls) -> None:
        made: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(made)
        fixed = [field.name for field in fields if field.metadata.get("static")]
        data = [field.name for field in fields if field.name not in fixed]

        def flatten(part: Any) -> Any:
            return [getattr(part, n) for n in data], tuple(getattr(part, n) for n in fixed)

        def with_keys(part: Any) -> Any:
            children, meta = flatten(part)
            return [*zip(map(jax.tree_util.GetAttrKey, data), children, strict=True)], meta

        def unflatten(meta: Any, children: Any) -> Any:
            return made(**dict(zip([*fixed, *data], [*meta, *children], strict=True)))

        # Under `register_dataclass`, JAX takes two classes with like fields for the same
        # structure, and may run the code that it compiled for one on the other.
        jax.tree_util.register_pytree_with_keys(made, with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]
