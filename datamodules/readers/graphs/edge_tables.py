"""Tell what a table of links holds (an edge list, a matrix or coordinates), and give its columns their roles."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.readers.cells.numbers import holds_numbers, looks_like_number, read_numbers
from datamodules.readers.graphs.coordinates import coordinate_links
from datamodules.readers.graphs.links import Links
from datamodules.readers.graphs.matrices import meaning_of, table_matrix
from datamodules.readers.ids import match_ids, positions, word
from datamodules.readers.names import LATITUDE, LONGITUDE
from datamodules.readers.options import GraphOptions
from datamodules.readers.source import Source, flag
from datamodules.readers.table import Table
from datamodules.readers.tables.find import read_table
from datamodules.readers.tables.fixed_formats import TNTP_LINK
from datamodules.readers.tables.header import choose_header, drop_margins, set_header
from datamodules.readers.tables.selection import blank_share, fill_down, note_filled

_FROM = r"(\w+_)?(from|source|src|origin|orig|start|upstream|sender|von|init)(node|sensor|station|id|_\w+)?|u|i"
_TO = r"(\w+_)?(to|target|tgt|dst|dest|destination|end|downstream|receiver|nach|term)(node|sensor|station|id|_\w+)?|v|j"
_LATITUDE, _LONGITUDE = LATITUDE.pattern, LONGITUDE.pattern
_X, _Y = r"x|(pos_|coord_)x|x_(coord|m|km)|easting", r"y|(pos_|coord_)y|y_(coord|m|km)|northing"
_ROW_NUMBER = r"|index|idx|row|(edge|link|rel)_?(id)?|id|no"
_KNOWN = re.compile("|".join((_FROM, _TO, _LATITUDE, _LONGITUDE, _X, _Y, "weight|cost|distance")))


def table_links(table: Table, nodes: Sequence[str], options: GraphOptions) -> Links:
    """The links in a table of any of the three kinds."""
    layout = options.edge_layout
    header = table.names or table.head(1)[0]
    unknown = [word(cell) for cell, index in zip(header, match_ids(header, nodes), strict=True) if index < 0]
    listing = sum(bool(_KNOWN.fullmatch(name)) for name in unknown) > 1 and table.width < 30
    if layout == "matrix" or (layout is None and options.edge_columns is None and not listing):
        if links := table_matrix(table, nodes, options):
            return links
        labelled = any((match_ids(list(set(row)), nodes) >= 0).sum() > 3 for row in [header, *table.head(3)])
        numbered = all(map(looks_like_number, header))
        wide = table.width > 6 or (table.width == len(nodes) > 3 and numbered)
        wide = wide and all(holds_numbers(table, i) for i in range(1, table.width))
        if layout == "matrix" or wide or (labelled and not numbered):
            cause = f"These {len(table)} rows of {table.width} cells are no square matrix. They may be truncated."
            raise table.source.error(cause, "Give each node a row and a column, or set --data.edge_layout list.")
    table = _with_header(table, nodes)
    chosen = table.find_all(options.edge_columns, "edge_columns")
    if not chosen and set(TNTP_LINK) <= set(table.words):
        chosen = table.find_all(TNTP_LINK, "edge_columns")
    if chosen and len(chosen) not in ((3,) if layout == "coordinates" else (2, 3)):
        fix = "Give from,to[,value] or id,latitude,longitude."
        raise UserError(f"--data.edge_columns names {len(chosen)} columns.", fix)
    on_earth = table.named(_LATITUDE)[:1] + table.named(_LONGITUDE)[:1]
    planar = table.named(_X)[:1] + table.named(_Y)[:1]
    axes = on_earth if len(on_earth) == 2 else planar + table.named("z") if len(planar) == 2 else []
    directed = table.named(_FROM) and table.named(_TO)
    located = axes and (set(chosen[1:]) == set(axes) if chosen else not directed)
    if layout == "coordinates" or (layout is None and located):
        return _coordinates(table, chosen, axes, len(on_earth) == 2 or not axes, nodes, options)
    return _edge_list(table, chosen, nodes, options)


def read_node_table(source: Source, nodes: Sequence[str]) -> tuple[Table, int]:
    """A table with a row for each node, and its column of ids."""
    table = _with_header(drop_margins(read_table(source)), nodes)
    return table, id_column(table, list(range(table.width)), nodes)


def _with_header(table: Table, nodes: Sequence[str]) -> Table:
    """Set the header of a table whose rows start with node ids: the first rows that hold neither ids nor numbers."""
    if table.names is not None:
        return replace(table, names=None) if tuple(table.names) == positions(table.width) else table
    top = table.head(10)
    numbered = any(looks_like_number(cell) for cell in top[-1])
    known = [sum(bool(_KNOWN.fullmatch(word(cell))) for cell in row) for row in top]

    def is_data(row: int) -> bool:
        named = (match_ids(top[row], nodes) >= 0).sum()
        if known[row] > named and max(known[:row], default=0) < 2:
            return False
        return named > 0 or any(map(looks_like_number, top[row])) or (row > 0 and not numbered)

    count = next((row for row in range(len(top)) if is_data(row)), len(top))
    header, start = choose_header(table, top[:count], _KNOWN.fullmatch) if count else (None, 0)
    return set_header(table, header, start)


def id_column(table: Table, columns: list[int], nodes: Sequence[str]) -> int:
    """The column that names the most nodes; of equals, one that is not just a row number."""
    words = table.words

    def merit(column: int) -> tuple[int, bool]:
        found = match_ids(table.labels(column)[1], nodes, table.source.name)
        counter = table.names is not None and words[column] in ("", "index", "idx", "row")
        return len(set(found[found >= 0])), not counter

    return columns[0] if len(columns) == 1 else max(columns, key=merit)


def _coordinates(
    table: Table, chosen: list[int], axes: list[int], on_earth: bool, nodes: Sequence[str], options: GraphOptions
) -> Links:
    if chosen:
        axes = axes if set(axes) == set(chosen[1:]) else chosen[1:]
        return coordinate_links(table, chosen[0], axes, on_earth, nodes, options)
    if not axes:
        if table.width not in (2, 3):
            fix = "Name the id, the latitude and the longitude, as in --data.edge_columns 1,2,3."
            raise table.source.error("It is not evident which columns hold the coordinates.", fix, "header")
        axes = [table.width - 2, table.width - 1]
    others = [column for column in range(table.width) if column not in axes]
    return coordinate_links(table, id_column(table, others, nodes) if others else None, axes, on_earth, nodes, options)


def _edge_list(table: Table, chosen: list[int], nodes: Sequence[str], options: GraphOptions) -> Links:
    start, end = chosen[:2] or _find_ends(table, nodes)
    if options.fill_down or (blank_share(table, start) and table.columns[start].null_count > 1):  # one may be a slip
        note_filled(table, filled := [start, end] if options.fill_down else [start])
        table = fill_down(table, filled)
    value = chosen[2] if len(chosen) == 3 else None
    if not chosen and options.edge_values != "ignore":
        value = _find_values(table, [start, end])
    (first, first_ids), (second, second_ids) = (table.labels(column, "node id") for column in (start, end))
    codes, ids = pd.factorize(np.array(first_ids + second_ids, dtype=object))
    ends = np.stack([codes[first], codes[len(first_ids) + second]])
    if not chosen:
        _refuse_neighbour_lists(table, [start, end] if value is None else [start, end, value], nodes)
    valued = "" if value is None else f", with numbers in column {table.name(value)}"
    table.source.note(f"An edge list from column {table.name(start)} to column {table.name(end)}{valued}.")
    if value is None or options.edge_values == "ignore":
        return Links(list(ids), ends, None, None, table.place)
    values = read_numbers(table, [value], infinite=True)[:, 0]
    meaning = meaning_of(table.names[value]) if table.names else None
    return Links(list(ids), ends, values, meaning, lambda row: table.place(row, value))


def _without_other_ids(table: Table, ends: list[int], others: list[int]) -> list[int]:
    """Leave out two columns that name the same ends in another way, such as codes beside names."""
    if len(others) != 2 or table.names is not None:
        return others
    cells = [np.array(labels, object)[codes] for codes, labels in map(table.labels, (*ends, *others))]
    names = pd.DataFrame({"id": np.concatenate(cells[:2]), "other": np.concatenate(cells[2:])})
    names = names[names.other != ""].drop_duplicates()
    one_to_one = len(names) <= 1.01 * names.nunique().min()
    return [] if one_to_one and len(names) < 1.5 * len(table) else others


def _refuse_neighbour_lists(table: Table, used: list[int], nodes: Sequence[str]) -> None:
    """Reading only two cells of such a row would lose links or weights."""
    known, fix = set(nodes), "Write one edge a line: from,to[,weight]. Or name the columns with --data.edge_columns."
    for name in (name for name in table.labels(used[1])[1] if name not in known):
        parts = re.findall(r"[^,;|\s\[\]']+", name)
        if len(parts) > 1 and known.issuperset(parts):
            raise table.source.error(f"The cell {name!r} lists several nodes.", fix, f"column {table.name(used[1])}")
    for column in range(table.width):
        if table.names is None and column not in used and not holds_numbers(table, column):
            cells = table.labels(column)[1]
            if known.intersection(cells) or any(cell.startswith("{'") for cell in cells):
                raise table.error("The rows hold more than two nodes and a number.", fix, 0, column)


def _find_ends(table: Table, nodes: Sequence[str]) -> list[int]:
    if table.width < 2:
        raise table.error("An edge list needs two columns of node ids.", "Write one edge a line: from,to.", 0)
    starts, ends = table.named(_FROM), table.named(_TO)
    starts, ends = [i for i in starts if i not in ends], [i for i in ends if i not in starts]
    if starts and ends:
        return [id_column(table, starts, nodes), id_column(table, ends, nodes)]
    columns = list(range(table.width))
    if table.names:
        columns = [i for i in columns if not meaning_of(table.names[i])]
        if len(columns) > 2 and re.fullmatch(_ROW_NUMBER, table.words[0]) and len(table.labels(0)[1]) == len(table):
            columns = columns[1:]
    labels = {column: table.labels(column)[1] for column in columns[:10]}
    named = [column for column, ids in labels.items() if (match_ids(ids, nodes, table.source.name) >= 0).any()]
    columns = named[:2] if len(named) > 1 else columns[:2]
    fractions = [i for i in columns if any(re.fullmatch(r"-?\d+[.,]\d+", name) for name in labels[i][:20])]
    if len(columns) < 2 or (fractions and len(named) < 2):
        fix = "Name them, as in --data.edge_columns 1,2. For rows of id,lat,lon, set --data.edge_layout coordinates."
        raise table.error("It is not evident which two columns hold node ids.", fix, 0)
    words = table.words
    numbered = re.fullmatch(r"(.*)[2b] \1[1a]", f"{words[columns[0]]} {words[columns[1]]}")  # node2,node1
    return columns[::-1] if numbered or columns[0] in ends or columns[1] in starts else columns


def _find_values(table: Table, ends: list[int]) -> int | None:
    others = _without_other_ids(table, ends, [column for column in range(table.width) if column not in ends])
    words = table.words
    named = [column for column in others if table.names and meaning_of(table.names[column])]
    if table.names:
        described = "|".join((_ROW_NUMBER, _FROM, _TO, _LATITUDE, _LONGITUDE))
        others = [i for i in others if not re.fullmatch(described, words[i]) or (not table.names[i] and i > 0)]
    found = named or [i for i in others if holds_numbers(table, i) and table.labels(i)[1] != [""]]
    if len(found) > 1:
        cause = f"Several columns hold numbers for the edges: {', '.join(map(table.name, found[:5]))}."
        choices = (flag("edge_columns", map(table.title, [*ends, column])) for column in found[:5])
        raise table.source.error(cause, f"Choose with {' or '.join(choices)}.", "header")
    if left := [column for column in others if column not in found and table.labels(column)[1] != [""]]:
        table.source.note(f"Left out the edges' columns {', '.join(map(table.name, left[:10]))}.")
    return found[0] if found else None
