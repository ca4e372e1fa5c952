"""A table of posterior summaries that prints well and needs no data-frame library."""

import html
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

_MOST_PRINTED = 60


def _one_line(name: str) -> str:
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in name)


def _as_text(name: str) -> str:
    """A name that a spreadsheet will not run as a formula."""
    return "'" * name.lstrip().startswith(tuple("=+-@")) + _one_line(name)


def _cell(column: str, value: float, spread: float) -> str:
    if column.startswith("ess"):
        return f"{value:,.0f}"
    if column == "r_hat":
        return f"{value:.3f}"
    # Enough digits to tell a location from its neighbours, however narrow the posterior.
    wide = np.isfinite(value) and 0 < spread < abs(value)
    extra = int(np.ceil(np.log10(abs(value)) - np.log10(spread))) if wide else 0
    return f"{value:.{min(3 + extra, 16)}g}"


class Summary(Mapping[str, np.ndarray]):
    """One row for each scalar of the position, and one array for each column.

    `summary["mean"]` is a column, in the order of `summary.names`. `summary.row(name)` is a row.
    """

    def __init__(self, names: Sequence[str], columns: Mapping[str, Any]) -> None:
        self.names = list(names)
        self._columns = {name: np.asarray(values, np.float64) for name, values in columns.items()}

    def __getitem__(self, column: str) -> np.ndarray:
        return self._columns[column]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def row(self, name: str) -> dict[str, float]:
        """Every column's value for one name."""
        if name not in self.names:
            raise KeyError(f"No row is named {name!r}. The first are {self.names[:5]}.")
        return {column: float(values[self.names.index(name)]) for column, values in self.items()}

    def to_pandas(self) -> Any:
        """The table as a pandas data frame, indexed by name.

        So that it stays text in a CSV file, a name that starts like a formula gains a leading
        apostrophe, and control characters are escaped.
        """
        import pandas

        return pandas.DataFrame(self._columns, index=[*map(_as_text, self.names)])

    def _lines(self) -> list[list[str]]:
        spread = self._columns.get("sd", np.zeros(len(self.names)))
        lines = [["", *self]]
        for index, name in enumerate(self.names[:_MOST_PRINTED]):
            cells = (_cell(key, self[key][index], spread[index]) for key in self)
            lines.append([_one_line(name), *cells])
        if len(self.names) > _MOST_PRINTED:
            lines.append([f"… {len(self.names) - _MOST_PRINTED:,} more", *[""] * len(self)])
        return lines

    def __repr__(self) -> str:
        lines = self._lines()
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        return "\n".join(
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for name, *cells in lines
        )

    def _repr_html_(self) -> str:
        rows = ("".join(f"<td>{html.escape(cell)}</td>" for cell in line) for line in self._lines())
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"
