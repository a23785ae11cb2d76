"""Read one fixed value for each node."""

from collections.abc import Sequence

import numpy as np

from datamodules.errors import some
from datamodules.readers.cells.numbers import holds_numbers, read_numbers
from datamodules.readers.graphs.edge_tables import read_node_table
from datamodules.readers.ids import match_ids
from datamodules.readers.opening.files import Given, open_source
from datamodules.readers.options import FileOptions

_FIX = "Give a table with two columns: node id and value."


def read_node_values(source: Given, nodes: Sequence[str], options: FileOptions | None = None) -> np.ndarray:
    """The float64 value of each of `nodes`, from a table of node and value that may list other nodes too."""
    opened = open_source(source, options or FileOptions())
    table, node = read_node_table(opened, nodes)
    columns = [column for column in range(table.width) if column != node and holds_numbers(table, column)]
    columns = [column for column in columns if table.labels(column)[1] != [""]]
    for names in ("population|pop|value", ".+"):
        columns = table.named(names, columns) or columns
    if len(columns) != 1:
        raise opened.error("It is not evident which one column holds the values.", _FIX, "header")
    codes, ids = table.labels(node)
    node_of = match_ids(ids, nodes, opened.name)[codes]
    table, node_of = table.rows(np.flatnonzero(node_of >= 0)), node_of[node_of >= 0]
    numbers = read_numbers(table, columns)[:, 0]
    values = np.full(len(nodes), np.nan)
    for row in np.flatnonzero(~np.isnan(numbers)).tolist():
        if abs(values[node_of[row]] - numbers[row]) > 0:
            raise table.error(f"Node {nodes[node_of[row]]!r} is listed twice, with different values.", "Keep one.", row)
        values[node_of[row]] = numbers[row]
    if absent := [name for name, value in zip(nodes, values, strict=True) if np.isnan(value)]:
        raise opened.error(f"There is no value for {some(absent)}.", "Add a row for each node.", "node ids")
    return values
