"""What a run chose, and what it cost."""

import dataclasses
from typing import Any, Self


class Diagnostics:
    """A base for dataclasses whose fields can be read by key too, as `dict(diagnostics)` does."""

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Self:
        """The diagnostics in a file. A field that it lacks has its default, or is None."""
        names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
        found = {name: saved.get(name, getattr(cls, name, None)) for name in names}
        return cls(**found | {"notes": tuple(saved["notes"])})

    @classmethod
    def blank(cls) -> Self:
        """Those of a run with nothing chosen, and nothing counted."""
        counts = {field.name: 0 for field in dataclasses.fields(cls) if field.type is int}  # type: ignore[arg-type]
        return cls.from_saved(counts | {"certified": False, "notes": ()})

    def keys(self) -> list[str]:
        """The names of the fields."""
        return [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]

    def __getitem__(self, name: str) -> Any:
        if name not in self.keys():
            raise KeyError(name)
        return getattr(self, name)

    def __contains__(self, name: str) -> bool:
        return name in self.keys()
