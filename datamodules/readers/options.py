"""The flags that say how to read a user's files. Each field is a `--data.<name>` flag."""

from dataclasses import dataclass


@dataclass(kw_only=True, eq=False)
class SeriesOptions:
    """How to read a table of readings."""

    time_column: str | None = None
    """The column of times, where it is not evident."""
    node_column: str | None = None
    """The column of node ids in a long table, where it is not evident."""
    values: list[str] | str | None = None
    """The value columns of a long table. Each becomes a channel."""
    start: str | None = None
    """The time of the first row, for files that hold no times."""
    frequency: str | None = None
    """The time between rows, such as 5min, 1h or 7D."""


@dataclass(kw_only=True, eq=False)
class GraphOptions:
    """How to read a file of links."""
