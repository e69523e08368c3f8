"""pandas tables that print every column, in significant digits. Import this late, as pandas loads slowly."""

from typing import Any

import pandas

_MOST_COLUMNS = 30  # only a table with a column for each sub-system or trajectory has more


def _display() -> Any:
    """Significant digits instead of decimals, unless the user has set a format, and no column left out."""
    return pandas.option_context(
        *("display.float_format", pandas.get_option("display.float_format") or "{:.7g}".format),
        *("display.max_columns", max(pandas.get_option("display.max_columns") or 0, _MOST_COLUMNS)),
        *("display.max_colwidth", None),
        *("display.html.use_mathjax", False),  # a $ in a name is not mathematics
    )


class Column(pandas.Series):
    @property
    def _constructor(self) -> type:
        return Column

    @property
    def _constructor_expanddim(self) -> type:
        return Table

    def to_string(self, *arguments: Any, **keywords: Any) -> Any:
        with _display():
            return super().to_string(*arguments, **keywords)


class Table(pandas.DataFrame):
    @property
    def _constructor(self) -> type:
        return Table

    @property
    def _constructor_sliced(self) -> type:
        return Column

    def to_string(self, *arguments: Any, **keywords: Any) -> Any:
        with _display():
            return super().to_string(*arguments, **keywords)

    def __repr__(self) -> str:
        with _display():
            return super().__repr__()

    def _repr_html_(self) -> Any:
        with _display():
            return super()._repr_html_()
