"""Links from adjacency matrices, and from edges saved as arrays."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from datamodules.readers.cells.numbers import holds_numbers, is_missing, looks_like_number, read_numbers
from datamodules.readers.graphs.links import Links
from datamodules.readers.ids import clean_id, loose_id, match_ids, positions, word
from datamodules.readers.opening.arrays import NODE_KEYS, as_floats, as_ids, pop_vector
from datamodules.readers.options import GraphOptions
from datamodules.readers.source import Source
from datamodules.readers.table import Table
from datamodules.readers.tables.header import set_header

_DISTANCE = r"cost|dist|distances?|length|len|km|m|met(er|re)s|kilomet(er|re)s|miles|mi|(travel_?)?time|duration"
_WEIGHT = r"weights?|w|similarity|strength|affinity|proximity"


def meaning_of(name: str) -> str | None:
    """Whether a name such as cost, distance_km or edge_weight says what its numbers are."""
    words = word(name).split("_")
    if {"inverse", "inv", "per"} & set(words):
        return None
    distance, weight = (any(re.fullmatch(pattern, part) for part in words) for pattern in (_DISTANCE, _WEIGHT))
    return None if distance == weight else "distance" if distance else "weight"


def table_matrix(table: Table, nodes: Sequence[str], options: GraphOptions) -> Links | None:
    """The table's links, if it is a matrix with labels on both sides, on one, or on none."""
    raw = table.names is None  # then the first row may be labels or numbers
    if table.width < 2 or not raw < len(table) <= 4 * table.width + 20:
        return None

    def are_labels(cells: list[str]) -> bool:
        if len(set(cells)) < len(cells) or not all(cells):
            return False
        return 2 * (match_ids(cells, nodes, table.source.name) >= 0).sum() > min(len(cells), len(nodes))

    if table.width > 3:  # the labels may come last, and so may remarks
        below, last = table.rows(slice(int(raw), None)), table.width - 1
        if are_labels(_ids(below, last)) and not are_labels(_ids(below, 0)):
            table = table.select([last, *range(last)])
        elif not holds_numbers(below, last) and table.width == len(below) + 2:
            table = table.select(range(last))
    below = table.rows(slice(int(raw), None))
    if not all(holds_numbers(below, column) for column in range(1, min(4, table.width))):
        return None
    top, side = table.names or [clean_id(cell) for cell in table.head(1)[0]], _ids(below, 0)
    if raw and table.ragged.get(table.lines[0]) == table.width - 1:  # R leaves out the corner
        top = ["", *top[:-1]]
    maybe_list = options.edge_layout != "matrix" and table.width <= 3 and _has_two_id_columns(table, nodes)
    square = len(set(top[1:])) == len(side) == table.width - 1
    same = square and set(map(loose_id, top[1:])) == set(map(loose_id, side))
    has_corner = not looks_like_number(top[0]) or (len(table) != len(nodes) and table.width > 3)
    if has_corner and (same or (len(side) > 1 and not maybe_list and are_labels(top[1:]) and are_labels(side))):
        return _labelled(table, True, options, side, top[1:], meaning_of(top[0]))
    if len(below) == table.width and holds_numbers(below, 0) and not maybe_list:
        if tuple(top) == positions(table.width) and not are_labels(top):  # as pandas numbers unnamed columns
            return _labelled(table, True, options)
        if are_labels(top) or (table.width > 3 and len(set(top)) == len(top)):
            return _labelled(table, True, options, top, top)
    if not raw or not all(looks_like_number(cell) or is_missing(cell) for cell in top[1:]):
        return None
    if len(table) == table.width - 1 and not maybe_list and are_labels(side := [top[0], *side]):
        return _labelled(table, False, options, side, side)
    if len(table) != table.width or not (looks_like_number(top[0]) or is_missing(top[0])):
        return None
    if maybe_list:
        rows = table.head(table.width)
        if table.width != len(nodes) or len({row[i] for i, row in enumerate(rows)}) > 1:
            return None  # a matrix has one value along its diagonal
        if table.width == 3 and all(row[0] != row[1] for row in rows):
            fix = "Set --data.edge_layout list or --data.edge_layout matrix."
            raise table.error("This table could be an edge list or an adjacency matrix.", fix, 0)
    return _labelled(table, False, options)


def _ids(table: Table, column: int) -> list[str]:
    codes, labels = table.labels(column)
    return [labels[code] for code in codes]


def _has_two_id_columns(table: Table, nodes: Sequence[str]) -> bool:
    return all((match_ids(table.labels(column)[1], nodes) >= 0).mean() > 0.5 for column in (0, 1))


def _labelled(
    table: Table,
    headed: bool,
    options: GraphOptions,
    rows: Sequence[str] = (),
    columns: Sequence[str] = (),
    meaning: str | None = None,
) -> Links:
    table = table if table.names else set_header(table, 0 if headed else None, int(headed))
    first = table.width - len(columns) if columns else 0
    matrix = read_numbers(table, range(first, table.width), infinite=True)

    def place(row: int, column: int) -> str:
        return table.place(row, first + column)

    if not rows:
        return matrix_links(table.source, matrix, len(matrix), meaning, options, place)
    if len(rows) < len(columns) and set(rows) < set(columns):
        fix = "Export the matrix again, or add the missing rows."
        raise table.error(f"The matrix ends after {len(rows)} of {len(columns)} rows: it looks truncated.", fix, -1)
    for names in (rows, columns):
        as_ids(table.source, np.array(names, dtype=object), "node")
    found = match_ids(columns, rows, table.source.name)
    ids = [*rows, *(name for name, index in zip(columns, found, strict=True) if index < 0)]
    found[found < 0] = np.arange(len(rows), len(ids))
    return matrix_links(table.source, matrix, ids, meaning, options, place, found)


def matrix_links(
    source: Source,
    matrix: np.ndarray,
    ids: Sequence[str] | int,
    meaning: str | None,
    options: GraphOptions,
    place: Callable[[int, int], str] = lambda row, column: f"entry [{row}, {column}]",
    column_ids: np.ndarray | None = None,
) -> Links:
    """The links from rows to columns. Zeros and blanks are no link, and so is an infinite distance."""
    source.note(f"An adjacency matrix of {matrix.shape[0]:,} x {matrix.shape[1]:,}, linking rows to columns.")
    rows, columns = np.nonzero((matrix != 0) & ~np.isnan(matrix))
    if (options.edge_values or meaning) in ("distance", "ignore"):
        finite = matrix[rows, columns] != np.inf
        rows, columns = rows[finite], columns[finite]
    ends = np.stack([rows, columns if column_ids is None else column_ids[columns]])
    values = matrix[rows, columns].astype(np.float64)
    loops = ends[0] == ends[1]
    count = min(matrix.shape)
    # No node is at a distance from itself; and distances would neither stop at 1 nor be 0 between two nodes.
    if loops.sum() > count / 2 or (values.max(initial=0) <= 1 and (~loops).sum() < matrix.size - count):
        meaning = meaning or "weight"
    return Links(ids, ends, values, meaning, lambda edge: place(rows[edge], columns[edge]))


def array_links(source: Source, arrays: dict[str, Any], nodes: Sequence[str], options: GraphOptions) -> Links:
    """A dense or SciPy sparse matrix, DCRNN's (ids, index, matrix), or an array of edges."""
    if {"format", "shape", "data"} <= arrays.keys():
        return _sparse_links(source, arrays)
    labels = pop_vector(arrays, NODE_KEYS)
    if labels is None and source.kind == "pickle" and len(arrays) > 1:
        labels = pop_vector(arrays, "0")
    weights = pop_vector(arrays, r"(edge_)?(weights?|attr)")
    names = [name for name, array in arrays.items() if array.ndim == 2]
    key = None if source.kind == "json" else options.edge_key
    name = source.choose(names, key, "two-dimensional array")
    array = as_floats(source, arrays[name], name, np.float64)
    ids = None if labels is None else as_ids(source, labels, "node")
    square = array.shape[0] == array.shape[1]
    if square and options.edge_layout != "list" and name != "edge_index":
        if ids is not None and len(ids) != len(array):
            raise source.error(f"There are {len(ids)} ids for {len(array)} rows.", "Give one id for each row.")
        meaning = "weight" if source.kind == "pickle" and ids else meaning_of(name)
        unnamed = tuple(nodes) == positions(len(nodes)) and len(array) == len(nodes)
        if ids is None or (unnamed and (match_ids(ids, nodes) < 0).all()):  # the series has no ids to join by
            return matrix_links(source, array, len(array), meaning, options)
        return matrix_links(source, array, ids, meaning, options)
    edges = array if len(array) == 2 and (name == "edge_index" or array.shape[1] > 3) else array.T
    count = len(nodes) if ids is None else len(ids)
    if len(edges) not in (2, 3) or not np.isin(edges[:2], np.arange(count)).all():
        cause = f"An array of shape {array.shape} is no square matrix, nor edges between positions 0 to {count - 1}."
        raise source.error(cause, "Save a square matrix, or a CSV file of from,to,weight.", f"array {name!r}")
    if weights is not None and len(weights) != edges.shape[1]:
        raise source.error(f"There are {len(weights)} weights for {edges.shape[1]} edges.", "Give one for each edge.")
    values, meaning = edges[2] if len(edges) > 2 else None, None
    if weights is not None:
        values, meaning = as_floats(source, weights, "weights", np.float64), "weight"
    return Links(ids or count, edges[:2].astype(np.int64), values, meaning, lambda edge: f"edge {edge}")


def _sparse_links(source: Source, arrays: dict[str, Any]) -> Links:
    import scipy.sparse

    with source.parsing("SciPy sparse matrix"), source.stream() as stream:
        stored = scipy.sparse.load_npz(stream)
        if hasattr(stored, "check_format"):
            stored.check_format()
        matrix = stored.tocoo()
    if len(set(matrix.shape)) != 1 or matrix.ndim != 2:
        raise source.error(f"The matrix has the shape {matrix.shape}.", "Save a square one.")
    values = as_floats(source, matrix.data, "data", np.float64)
    meaning = "weight" if values.max(initial=0) <= 1 or (matrix.row == matrix.col).sum() > matrix.shape[0] / 2 else None
    ends = np.stack([matrix.row, matrix.col]).astype(np.int64)
    return Links(int(matrix.shape[0]), ends, values, meaning, lambda edge: f"entry {ends[:, edge].tolist()}")
