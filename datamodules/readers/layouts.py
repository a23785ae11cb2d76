"""Give each column of a series' table its role: wide tables have a column a node, long ones a row a node."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from datamodules.errors import some
from datamodules.readers.cells.numbers import holds_numbers, looks_like_number, read_numbers
from datamodules.readers.cells.times import TIME, find_time_columns, holds_dates, read_times
from datamodules.readers.ids import listed, loose_id, positions
from datamodules.readers.options import SeriesOptions
from datamodules.readers.table import Table
from datamodules.readers.tables.header import TOTAL
from datamodules.readers.tables.series_header import NODE
from datamodules.readers.timegrid.fill import Readings
from datamodules.series import natural_order

_RUN = r"(trajectory|traj|run|episode|simulation|sim|scenario|trial|rollout|sample|experiment)_?(id|name|no|index)?"
_CHANNEL = r"channel|variable|metric|feature|measure|measurement|parameter|quantity|signal|indicator"
_ROW_NUMBER = r"|index|idx|id|row|row_?(id|number|names?)|no|nr|level_0"
_CALENDAR = r"year|quarter|month|week|day|hour|minute|weekday|day_?of_?(week|year)|dow|(is_)?(weekend|holiday)"
_PLACE = r"lat|latitude|lon|lng|long|longitude"
_WITH_UNIT = r"[$€£<>~] ?-?[\d.,]+|-?[\d.,]+( \D{1,6}|mph|km/h|kph|°.?)"
_FLUVIEW = {"region_type", "region", "year", "week"}


def table_readings(table: Table, options: SeriesOptions) -> Readings:
    """Read a table whose header has been found."""
    clock = find_time_columns(table, options)
    rest = [column for column in range(table.width) if column not in clock.values()]
    if not clock and (counter := _step_counter(table, options)) is not None:
        clock = {"time": rest.pop(rest.index(counter))}
    times = read_times(table, clock, options) if clock else None
    if clock:
        table.source.note(f"Times are in column {' and '.join(map(table.name, clock.values()))}.")
    moments = np.arange(len(table)) if times is None else pd.factorize(times)[0]
    run_of = channel_of = None
    runs: tuple[str, ...] = ()
    channels: list[str] = []
    if (column := _run_column(table, rest, options)) is not None:
        rest.remove(column)
        codes, names = table.labels(column, "trajectory")
        order = natural_order(names)
        run_of, runs = np.argsort(order)[codes], tuple(names[i] for i in order)
        moments = _pairs(moments, run_of)
        table.source.note(f"Column {table.name(column)} tells {len(runs):,} trajectories apart.")
    if (channel := _channel_column(table, rest, options)) is not None:
        rest.remove(channel)
        channel_of, channels = table.labels(channel, "channel")
        moments = _pairs(moments, channel_of)
    node = None if table.transposed else _node_column(table, rest, moments, options)
    if node is None:
        values, nodes = _wide(table, rest, options)
        if times is None and run_of is None and len(table.empty_rows):
            values = _with_empty_rows(table, values)
        return Readings(values, times, nodes, ("value",), table.place, run_of=run_of, runs=runs)
    if times is None:
        raise table.source.error("No column of times is evident.", "Name it with --data.time_column.", "header")
    if options.node_column is None and (TIME.fullmatch(table.words[node]) or table.words[node] in ("slot", "interval")):
        cause = f"Column {table.name(node)} seems to hold a part of the time, in a form that cannot be read."
        fix = "Write times of day as 06:30, or join them with the dates. If it holds node ids, set --data.node_column."
        raise table.source.error(cause, fix, "header")
    rest.remove(node)
    node_of, nodes = _node_ids(table, node, moments)
    columns = _value_columns(table, rest, options, long=True)
    if channel_of is None or len(columns) > 1:
        channel_of, channels = None, _names(table, columns) if table.names else ["value"] * len(columns)
    if len(set(channels)) < len(channels):
        raise table.source.error("The value columns need distinct names.", "Add or correct the header.", "header")
    table.source.note(f"A long table: node ids in column {table.name(node)}, and the channels {some(channels, 10)}.")
    values = read_numbers(table, columns, _missing(table, options), np.float32)
    return Readings(values, times, nodes, tuple(channels), table.place, node_of, channel_of, run_of, runs)


def _with_empty_rows(table: Table, values: np.ndarray) -> np.ndarray:
    """Where rows are dated by their order, a row of empty cells is a step with no readings."""
    before = np.searchsorted(table.lines, table.empty_rows)
    before = before[(before > 0) & (before < len(table))]
    if len(before):
        table.source.note(f"Took {len(before):,} rows of empty cells as steps with no readings.")
    return np.insert(values, before, np.nan, axis=0)


def _pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Codes from 0 for the distinct pairs of two codes."""
    return pd.factorize(first.astype(np.int64) * (int(second.max()) + 1) + second)[0]


def _missing(table: Table, options: SeriesOptions) -> list[str]:
    return listed(options.na_values) + ["X"] * (set(table.words) >= _FLUVIEW)


def _counts_rows(table: Table, column: int) -> bool:
    cells = pd.to_numeric(table.columns[column].to_pandas(), errors="coerce")
    return bool((cells.is_unique or not table.words[column]) and (cells % 1 == 0).all())


def _step_counter(table: Table, options: SeriesOptions) -> int | None:
    """Without a time column, a first column that counts the rows gives the steps."""
    if table.names is None or table.width < 2:
        return None
    if not table.names[0] or (re.fullmatch(_ROW_NUMBER, table.words[0]) and _counts_rows(table, 0)):
        return 0
    if not holds_numbers(table, 0, listed(options.na_values)) and not NODE.fullmatch(table.words[0]):
        if options.start is None and options.node_column is None:
            return 0  # dates in an unknown spelling: reading them gives the message
    elif len(table) > 3 and options.values is None:
        head = table.rows(slice(50))
        gaps = [np.diff(pd.to_numeric(head.columns[i].to_pandas(), errors="coerce").astype(float)) for i in (0, 1)]
        even = [bool(gap[0] > 0 and np.allclose(gap, gap[0], rtol=1e-6, atol=0)) for gap in gaps]
        if even == [True, False]:
            cause = f"Column {table.name(0)} rises evenly, so it could hold times or a node's readings."
            fix = "If times, name it with --data.time_column. If not, list the nodes' columns in --data.values."
            raise table.source.error(cause, fix, "header")
    return None


def _run_column(table: Table, rest: list[int], options: SeriesOptions) -> int | None:
    if options.trajectory_column is not None:
        return _free(table, rest, options.trajectory_column, "trajectory_column")
    taken = [table.find(name, "node_column") for name in [options.node_column] if name and not table.transposed]
    for column in table.named(_RUN):
        if column in rest and column not in taken:
            names = table.labels(column)[1]
            if 2 * len(names) <= max(2, len(table)) and not any(re.fullmatch(r"-?\d*\.\d+", name) for name in names):
                return column
    return None


def _channel_column(table: Table, rest: list[int], options: SeriesOptions) -> int | None:
    """A column such as `variable` that says which channel a row is of, beside another that names the node."""
    nodes = [table.find(options.node_column, "node_column")] if options.node_column and not table.transposed else []
    nodes = nodes or [column for column in table.named(NODE) if column in rest]
    found = [column for column in table.named(_CHANNEL) if column in rest and column not in nodes]
    return next((column for column in found if nodes and not holds_numbers(table, column)), None)


def _free(table: Table, rest: list[int], name: str, flag: str) -> int:
    column = table.find(name, flag)
    if column not in rest:
        cause = f"Column {table.name(column)} already holds the times or ids."
        raise table.source.error(cause, f"Set --data.{flag} to another, or name the --data.time_column.", "header")
    return column


def _node_column(table: Table, rest: list[int], moments: np.ndarray, options: SeriesOptions) -> int | None:
    """The column that tells apart the rows of one time, if the table is long."""
    if options.node_column is not None:
        return _free(table, rest, options.node_column, "node_column")
    if set(table.words) >= _FLUVIEW:
        region = table.words.index("region")
        return table.words.index("region_type") if table.labels(region)[1] == ["X"] else region
    count = int(moments.max()) + 1
    repeats = len(table) >= 1.3 * count
    named = [column for column in table.named(NODE) if column in rest]
    texts = [column for column in rest[:50] if repeats and not holds_numbers(table, column, _missing(table, options))]
    most = int(np.bincount(moments).max())

    def score(column: int) -> tuple[int, int] | None:
        """How many rows the column tells apart, and with how many ids; None if it cannot hold ids."""
        codes, names = table.labels(column)
        apart, numeric = int(_pairs(moments, codes).max()) + 1, any(map(looks_like_number, names))
        whole = all(name.lstrip("-").isdecimal() for name in names)
        if column in named:  # it may have one node only, or nodes whose times all differ
            called_id = re.fullmatch(r".+(id|name|code)|node|sensor|station", table.words[column])
            alone = not repeats and names != [""] and (not numeric or (whole and called_id))
            fits = alone or (repeats and apart > count)
        else:
            fits = apart > count and (not numeric or (whole and len(names) <= 2 * most and apart > 0.9 * len(table)))
        recurs = len(names) <= max(most, len(table) / 1.3)
        return (apart, len(names)) if fits and recurs else None

    for candidates in (named + [i for i in texts if i not in named], rest[:1] if repeats and len(rest) > 1 else []):
        if found := {column: merit for column in candidates if (merit := score(column))}:
            return _best_node_column(table, found)
    return None


def _best_node_column(table: Table, found: dict[int, tuple[int, int]]) -> int:
    most = max(apart for apart, _ in found.values())
    fewest = min(size for apart, size in found.values() if apart == most)
    best = [column for column, score in found.items() if score == (most, fewest)]
    for pattern in (NODE, r".*id"):
        best = [column for column in best if column in table.named(pattern)] or best
    best = [column for column in best if not holds_numbers(table, column)] or best
    if len(best) > 1:
        cause = f"Several columns could hold the node ids: {', '.join(map(table.name, best[:5]))}."
        raise table.source.error(cause, "Choose with --data.node_column.", "header")
    return best[0]


def _node_ids(table: Table, column: int, moments: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's node. Spellings such as Ohio and OHIO are one node, unless they share a time."""
    codes, names = table.labels(column, "node id")
    spellings = defaultdict(list)
    for code, name in enumerate(names):
        spellings[loose_id(name)].append(code)
    target, counts = np.arange(len(names)), np.bincount(codes)
    for group in (group for group in spellings.values() if len(group) > 1):
        rows = np.isin(codes, group)
        if _pairs(moments[rows], codes[rows]).max() + 1 == len(np.unique(moments[rows])):
            target[group] = usual = max(group, key=lambda code: (counts[code], names[code]))
            table.source.note(f"Took {some(names[code] for code in group)} as one node, {names[usual]!r}.")
    codes, kept = pd.factorize(target[codes])
    return codes, tuple(names[code] for code in kept)


def _names(table: Table, columns: list[int]) -> list[str]:
    names = [(table.names or [])[column] for column in columns]
    if "" in names:
        cause = f"Column {columns[names.index('')] + 1} has values and no name."
        raise table.source.error(cause, "Name it in the header, or delete it.", "header")
    return names


def _value_columns(table: Table, rest: list[int], options: SeriesOptions, long: bool) -> list[int]:
    if options.values is not None:
        whole = isinstance(options.values, str) and options.values in (table.names or [])
        return [_free(table, rest, name, "values") for name in listed([options.values] if whole else options.values)]
    words, missing = table.words, _missing(table, options)
    if set(words) >= _FLUVIEW:
        names = some(((table.names or [])[column] for column in rest if words[column] not in _FLUVIEW), 20)
        cause = f"This FluView export holds several measures: {names}."
        raise table.source.error(cause, "Choose with --data.values, such as --data.values ILITOTAL.", "header")

    def is_reading(column: int) -> bool:
        if holds_dates(table, column):
            return False
        if not holds_numbers(table, column, missing):  # numbers with units are readings, and get their message
            return bool(re.fullmatch(_WITH_UNIT, table.cell(0, column)))
        if table.names is None or table.transposed:
            return True
        if re.fullmatch(_ROW_NUMBER, words[column]) and column == 0 and _counts_rows(table, column):
            return False
        if not table.names[column]:
            return table.labels(column)[1] != [""]
        describes_node = long and (NODE.fullmatch(words[column]) or re.fullmatch(_PLACE, words[column]))
        return not (describes_node or re.fullmatch(_CALENDAR, words[column]))

    columns = [column for column in rest if is_reading(column)]
    if not columns:
        fix = "Check that the table has a column of times and columns of numbers, or name them with --data.values."
        raise table.source.error("No column holds readings.", fix, table.place(0, rest[-1] if rest else None))
    if left := sorted(set(rest) - set(columns)):
        table.source.note(f"Left out columns that hold no readings: {', '.join(map(table.name, left[:10]))}.")
    return columns


def _wide(table: Table, rest: list[int], options: SeriesOptions) -> tuple[np.ndarray, tuple[str, ...]]:
    columns = _value_columns(table, rest, options, long=False)
    names = _names(table, columns) if table.names else list(positions(len(columns)))
    values = read_numbers(table, columns, _missing(table, options), np.float32)
    words = table.words
    keep: dict[str, int] = {}
    for index, name in enumerate(names):
        if name in keep and not np.array_equal(values[:, index], values[:, keep[name]], equal_nan=True):
            cause = f"Columns {columns[keep[name]] + 1} and {columns[index] + 1} are both named {name!r}, and differ."
            raise table.source.error(cause, "Rename or delete one of them.", "header")
        if name in keep:
            table.source.note(f"Left out a copy of column {name!r}.")
        elif TOTAL.fullmatch(words[columns[index]]) and options.values is None and _sums_others(values, index):
            table.source.note(f"Left out column {name!r}, which sums up the others.")
        else:
            keep[name] = index
    table.source.note(f"A wide table: {len(keep):,} columns of readings, one for each node.")
    return (values if len(keep) == len(names) else values.take(list(keep.values()), axis=1)), tuple(keep)


def _sums_others(values: np.ndarray, index: int) -> bool:
    column = np.nan_to_num(values[:, index])
    total = np.nansum(values, axis=1) - column
    mean = total / np.maximum(1, np.isfinite(values).sum(axis=1) - 1)
    return values.shape[1] > 2 and any(np.allclose(column, summary, rtol=0.01) for summary in (total, mean))
