"""Read the nodes' groups, and the thresholds of nodes and groups."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from datamodules.errors import some, suggestion
from datamodules.groups import TOTAL, Groups
from datamodules.readers.cells.numbers import holds_numbers, read_numbers
from datamodules.readers.graphs.edge_tables import read_node_table
from datamodules.readers.ids import match_ids
from datamodules.readers.opening.files import Given, open_source
from datamodules.readers.options import FileOptions
from datamodules.readers.table import Table


def read_groups(source: Given, nodes: Sequence[str], options: FileOptions | None = None) -> Groups:
    """From a table of node and group, with one more column for each higher level. The word "total" needs none."""
    if isinstance(source, str) and source == TOTAL:
        return Groups()
    opened = open_source(source, FileOptions.like(options or FileOptions()))
    table, first = read_node_table(opened, nodes)
    columns = [column for column in range(first + 1, table.width) if table.labels(column)[1] != [""]]
    if not (columns := columns or [column for column in range(first) if table.labels(column)[1] != [""]]):
        raise opened.error("There is no column of groups.", "Give a table with the columns node,group.", "header")
    members = np.array(nodes, object)[_places(table, first, nodes, "node")]
    below, taken, levels = members, dict.fromkeys(nodes, "a node") | {TOTAL: "the sum of all nodes"}, {}
    for number, column in enumerate(columns, 1):
        codes, names = table.labels(column)
        labels, level = np.array(names, object)[codes], list(table.keys)[column] if table.headed else f"level {number}"
        if name := next((name for name in names if name in taken), None):
            row = int(np.argmax(labels == name))
            raise table.error(f"The group {name!r} is named like {taken[name]}.", "Rename the group.", row, column)
        _require_one_spelling(table, column, names, codes)
        for lower in (members, below):
            _require_one_group(table, column, lower, labels)
        below, levels[f"level {number}" if level == TOTAL else level] = labels, labels
        taken |= {name: f"a group of the column {table.name(column)}" for name in names if name}
    unique = np.unique(members, return_index=True)[1]
    return Groups(tuple(members[unique]), tuple((level, tuple(labels[unique])) for level, labels in levels.items()))


def _require_one_spelling(table: Table, column: int, names: list[str], codes: np.ndarray) -> None:
    plain = pd.Series(names, dtype=str).str.normalize("NFKC").str.casefold().str.rstrip(".")
    if (again := plain.duplicated()).any():
        alike = some([name for name, same in zip(names, plain == plain[again.idxmax()], strict=True) if same])
        row = int(np.argmax(codes == again.idxmax()))
        raise table.error(f"The groups {alike} look like one.", "Spell them alike, or rename one.", row, column)


def _require_one_group(table: Table, column: int, lower: np.ndarray, labels: np.ndarray) -> None:
    first = pd.Series(labels).groupby(lower).transform("first").to_numpy()
    if (differs := (first != labels) & (lower != "")).any():
        row = int(differs.argmax())
        cause = f"{lower[row]!r} is in two groups of one level: {some([first[row], labels[row]])}."
        raise table.error(
            cause, "Keep one. Each further column holds a higher level of the one before it.", row, column
        )


def read_thresholds(source: Given, names: Sequence[str], channels: Sequence[str]) -> np.ndarray:
    """float64 `[name, channel]`, NaN where there is none, from a table of node, optionally channel, and threshold."""
    opened = open_source(source, FileOptions())
    table, node = read_node_table(opened, names)
    channel = next(iter(table.named("channel")), None)
    columns = [each for each in range(table.width) if each not in (node, channel)]
    if len(columns := table.named("threshold", columns) or [x for x in columns if holds_numbers(table, x)]) != 1:
        fix = "Give a table with the columns node,threshold."
        raise opened.error("It is not evident which one column holds the thresholds.", fix, "header")
    if channel is None and len(channels) > 1:
        fix = f"Add a column `channel`, with one of {some(channels)} in each row."
        raise opened.error(
            "The series has several channels, and this table does not say which it means.", fix, "header"
        )
    rows, values = _places(table, node, names, "node or group"), read_numbers(table, columns)[:, 0]
    of_channel = np.zeros_like(rows) if channel is None else _places(table, channel, channels, "channel")
    found = np.full((len(names), len(channels)), np.nan)
    known = ~np.isnan(values)
    found[rows[known], of_channel[known]] = values[known]
    if (differs := known & (found[rows, of_channel] != values)).any():
        row = int(differs.argmax())
        raise table.error(f"{names[rows[row]]!r} is listed twice, with different thresholds.", "Keep one.", row)
    return found


def _places(table: Table, column: int, known: Sequence[str], what: str) -> np.ndarray:
    """Each row's place among some names."""
    codes, ids = table.labels(column, what)
    if ((places := match_ids(ids, known, table.source.name)) < 0).any():
        name = ids[unknown := int(places.argmin())]
        fix = f"{suggestion(name, known)}Correct it, or delete the row."
        raise table.error(f"The series has no {what} {name!r}.", fix, int(np.argmax(codes == unknown)), column)
    return places[codes]
