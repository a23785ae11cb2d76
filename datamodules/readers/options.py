"""The flags that say how to read a user's files. Each field is a `--data.<name>` flag."""

from dataclasses import dataclass, fields
from typing import Any, Literal, Self


@dataclass(kw_only=True, eq=False)
class FileOptions:
    """How to read any file."""

    encoding: str | None = None
    """The code page of text files that are not Unicode, such as cp1250."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark of files whose numbers, such as 1,234, do not show it."""
    short_rows: bool | None = None
    """Whether rows with too few fields have left out empty last cells (true), or are damaged (false)."""
    fill_down: bool | None = None
    """Whether a blank id or date means the same as the one above."""
    max_bytes: int = 200_000_000_000
    """The largest size of a file or folder, once unpacked."""
    max_expansion: float = 200.0
    """How many times its own size a compressed file may unpack to, past its first 64 MB."""
    max_columns: int = 100_000
    """The most columns that a text or JSON table may have."""
    max_cells: int = 20_000_000_000
    """The most values (steps x nodes x channels) that a file may hold."""
    max_depth: int = 64
    """How deeply a JSON file may nest its lists and objects."""

    @classmethod
    def like(cls, options: "FileOptions", **changes: Any) -> Self:
        """This class's flags as a subclass's object has them, with some changed."""
        return cls(**{option.name: getattr(options, option.name) for option in fields(cls)} | changes)


@dataclass(kw_only=True, eq=False)
class SeriesOptions(FileOptions):
    """How to read a table of readings."""

    time_column: str | None = None
    """The column of times, where it is not evident; or those of the date and the time of day, with a comma between."""
    node_column: list[str] | str | None = None
    """The column of node ids in a long table, or the columns that make up an id, where that is not evident."""
    channel_column: str | None = None
    """The column that says which channel a row is of, where it is not evident."""
    trajectory_column: str | None = None
    """The column that names independent runs, where it is not evident."""
    values: list[str] | str | None = None
    """The columns to read: the channels of a long table, or the nodes of a wide one."""
    keep: list[str] | str | None = None
    """Columns or nodes that are readings, though they look like ids, attributes, status or totals."""
    ignore: list[str] | str | None = None
    """Columns or nodes to leave out."""
    where: list[str] | str | None = None
    """Read only the rows that meet these conditions, such as sex=T, unit!=PC or state=Ohio|Iowa."""
    times_across: bool | None = None
    """Whether numbered columns are the times of each row's day or month (true), or nodes or channels (false)."""
    events: bool | None = None
    """Whether each row is an event, to be counted in its step of `frequency`."""
    start: str | None = None
    """The time of the first row, for files that hold no dates."""
    frequency: str | float | None = None
    """The time between rows, such as 5min, 1h, 7D or MS; a plain number for numeric times."""
    header_row: int | None = None
    """The line that holds the column names, counted from 1; 0 if there is none."""
    key: str | None = None
    """The sheet, HDF key, array, JSON list or archive member to read, in a file with several."""
    axes: str | None = None
    """The axes of an array, such as node,time or trajectory,time,node."""
    na_values: list[str] | str | None = None
    """More texts that stand for a missing reading."""
    missing: float | None = None
    """A value that means "no reading", besides blanks: 0 for most speed sensors."""
    outage_codes: bool | None = None
    """Whether a lone code, such as -1 among counts or -9999, is an outage (true) or a reading (false)."""
    day_first: bool | None = None
    """Whether 01/02/2024 is 1 February (true) or 2 January (false)."""
    time_format: str | None = None
    """How times are written: a strptime pattern, or number, excel, epiweek, isoweek, unix_s, _ms, _us or _ns."""
    day_starts: int | None = None
    """The hour at which each date's rows begin, where those after midnight stand under the date before."""
    timezone: str | None = None
    """The network's time zone, such as America/Los_Angeles."""
    duplicates: Literal["error", "first", "last", "mean", "sum"] = "error"
    """What to do with different readings for one node and time."""
    snap: bool = False
    """Move each time back to the start of its step of `frequency`."""
    max_gap: int | None = None
    """The longest run of missing steps. By default, gaps that look like a mistyped date are refused."""

    def named_channels(self) -> list[str]:
        """The channels that other settings ask for. Columns of these names are readings."""
        return []


@dataclass(kw_only=True, eq=False)
class GraphOptions(FileOptions):
    """How to read a file of links."""

    edge_values: Literal["weight", "distance", "ignore"] | None = None
    """What the edges' numbers are: weights (larger is closer), distances, or of no use."""
    edge_columns: list[str] | str | None = None
    """The columns from,to[,value] of an edge list, or id,latitude,longitude of coordinates."""
    edge_layout: Literal["list", "matrix", "coordinates"] | None = None
    """What the edges file holds, where it is not evident."""
    edge_key: str | None = None
    """The sheet, array, JSON list or archive member that holds the edges, in a file with several."""
    edge_positions_from: int | None = None
    """Set to 0 or 1 if the edges name the series' columns by position, counted from that number."""
    edge_duplicates: Literal["error", "min", "max", "mean", "sum"] = "error"
    """What to do with an edge that is listed with different numbers."""
    partial_graph: bool = False
    """Accept without a warning a graph and a series that each name nodes which the other lacks."""
    kernel_width: float | None = None
    """The distance at which a weight falls to 1/e. By default, the distances' root mean square."""
    neighbours: int = 8
    """How many nearest nodes each node is linked to, when the edges file holds coordinates."""
    grid: str | None = None
    """Link the nodes as a grid of ROWSxCOLUMNS, such as 16x8, instead of reading edges."""
    grid_diagonals: bool = False
    """Link a grid's cells with 8 neighbours instead of 4."""
