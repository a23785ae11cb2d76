"""Rule 3: the key is the smallest set of label columns that makes (time, key) unique.

Names say which of its columns are of trajectories and channels. The others make up a node's id.
"""

import re
from typing import NamedTuple

import numpy as np

from datamodules.errors import some
from datamodules.readers import names
from datamodules.readers.cells.numbers import holds_numbers
from datamodules.readers.cells.times import holds_clock, holds_dates
from datamodules.readers.cells.times_of_day import part_numbers, slot_length
from datamodules.readers.ids import clean_id, match_ids
from datamodules.readers.infer.survey import REPEATS, Survey
from datamodules.readers.table import Table, count, pairs
from datamodules.readers.tables.selection import blank_share

_MOST_COLUMNS, _MOST_PARTS = 50, 6
_OF_FILES = f"{names.FILE}|{names.FILE_LABEL}|{names.FOLDER}"


class Key(NamedTuple):
    """Some columns, how many nodes they name, and how many rows they tell apart together with the time."""

    columns: tuple[int, ...]
    nodes: int
    apart: int


def key_of(survey: Survey, columns: tuple[int, ...]) -> Key:
    codes = survey.codes(columns)
    timed = survey.layout.clock.columns or survey.layout.across  # otherwise each node's rows are counted
    return Key(columns, count(codes), count(pairs(survey.moments, codes)) if timed else len(codes))


def find_trajectory(survey: Survey) -> list[int]:
    labels = {column: survey.table.labels(column)[1] for column in survey.named(names.RUN)}
    return [i for i, runs in labels.items() if 2 * len(runs) <= max(2, len(survey.table)) and _whole(runs)][:1]


def find_channel(survey: Survey) -> list[int]:
    """A column such as `variable`, where others name the nodes; or the files' names, if their columns do that."""
    table, nodes = survey.table, survey.having("node") or survey.named(names.NODE)
    for column in sorted(survey.named(names.CHANNEL_LIKE), key=lambda column: holds_numbers(table, column)):
        labels, rows = table.labels(column)[1], survey.codes(nodes, survey.moments)
        plain = names.CHANNEL.fullmatch(table.words[column]) and not holds_numbers(table, column)
        apart, placed = count(survey.codes([column], rows)), bool(nodes or table.added)
        if plain and not survey.layout.across and (placed or len(table) >= REPEATS * apart):
            return [column]
        several = apart >= REPEATS * count(rows) and len(labels) <= 2 * np.bincount(rows).max() + 20
        if placed and several and "" not in labels and _whole(labels):
            return [column]
    files = survey.named(names.FILE_LABEL) + survey.named(names.FILE) if table.added else []
    if not files or survey.having("node") or len(survey.free) < 3 or not survey.repeats:
        return []
    labels, shapes = table.labels(files[0])[1], {names.shape_of(table.words[column]) for column in survey.free}
    numbered = len(shapes) == 1 and "0" in shapes.pop()  # as 773869 and 767541 are, or s1 and s2
    return files[:1] if numbered and len(labels) > 1 and not any(re.search(r"\d\d|^$|\d$", x) for x in labels) else []


def blank_ids(survey: Survey) -> list[int]:
    """The columns whose blanks mean "as above": that tells apart rows which are otherwise the same."""
    table, forced, given = survey.table, survey.flags.fill_down, survey.having("node")
    labels = given or [i for i in label_columns(survey) if _has_id_name(table, i) or not holds_numbers(table, i)]
    blank = [column for column in labels if blank_share(table, column) > (0 if forced else 0.25)]
    if not blank or forced:
        return blank
    return blank if key_of(survey, tuple(labels)).apart < key_of(survey.with_filled(blank), tuple(labels)).apart else []


def find_nodes(survey: Survey, known: tuple[str, ...]) -> tuple[int, ...]:
    """The columns of a node's id, if the table has a row for each node. A column of `known` ids comes first."""
    table, candidates = survey.table, label_columns(survey)
    if known:
        candidates.sort(key=lambda column: bool(match_ids(table.labels(column)[1], known).min() < 0))
    if not (keys := grown(survey, Key((), 1, count(survey.moments)), candidates)):
        return _sole_node(survey, candidates)
    first, key = keys[0], _pruned(survey, keys[-1])
    if survey.flags.duplicates != "error" and len(keys) > 1:
        # The flag may be meant to merge what the further columns tell apart, unless repeats remain even with them.
        trained = known and match_ids(table.labels(first.columns[0])[1], known).min() >= 0
        key, other = (first, key) if trained or key.apart == len(table) else (key, first)
        taken, otherwise = (survey.flag("node_column", each.columns) for each in (key, other))
        table.source.warn("Merged rows of one id and time.", f"If that is right, set {taken}; if not, {otherwise}.")
        return key.columns
    for column in key.columns:
        _warn_of_id(survey, key, column)
    if all(names.NODE_PART.fullmatch(table.words[i]) and holds_numbers(table, i) for i in key.columns):
        places = [i for i in survey.named(names.NODE) if len(labels := table.labels(i)[1]) == 1 and labels[0]]
        return tuple(sorted((*places[:1], *key.columns)))  # a lane's number is half an id, even in a file of one site
    return key.columns


def _whole(labels: list[str]) -> bool:
    return not any(re.fullmatch(r"-?\d*\.\d+", label) for label in labels)


def _has_id_name(table: Table, column: int) -> bool:
    patterns = names.NODE, names.NODE_PART, names.ID, names.LABEL
    return table.is_added(column) or any(pattern.fullmatch(table.words[column]) for pattern in patterns)


def label_columns(survey: Survey) -> list[int]:
    """The columns that could hold ids: of text or of whole numbers. Those that are named so come first."""
    table, ranks = survey.table, dict.fromkeys(survey.named(names.NODE), 0)
    for column in survey.free[:_MOST_COLUMNS] if survey.repeats or survey.layout.across else ():
        if column in ranks or names.is_status_name(table.words[column], True) or holds_dates(table, column):
            continue
        if not holds_numbers(table, column, survey.layout.na_values):
            ranks[column] = 1
        elif _whole([clean_id(cell) for cell in table.columns[column][:2000].unique().drop_null().to_pylist()]):
            ranks[column] = 2 if _has_id_name(table, column) else 3
    if table.added and not _files_overlap(survey):
        ranks |= {column: 4 for column in survey.named(_OF_FILES) if table.is_added(column)}
    numeric = {column: rank < 4 and holds_numbers(table, column) for column, rank in ranks.items()}
    return sorted(ranks, key=lambda column: (ranks[column], not table.words[column].endswith("id"), numeric[column]))


def _files_overlap(survey: Survey) -> bool:
    """Whether a folder's files share times and hold the same cells there, as successive exports do."""
    if not survey.layout.clock.columns or survey.layout.across:
        return False
    rows = survey.moments
    for column in [column for column in survey.free if not names.ROW_NUMBER.fullmatch(survey.table.words[column])][:5]:
        rows = pairs(rows, survey.table.distinct(column)[0])
    return count(rows) < len(rows) and count(rows) <= 1.02 * count(survey.moments)


def grown(survey: Survey, key: Key, candidates: list[int]) -> list[Key]:
    """Ever longer keys. Each adds the column that tells most rows apart, with the fewest ids; of equals, the first."""
    table, found = survey.table, list[Key]()
    while key.apart < len(table) and len(key.columns) < _MOST_PARTS:
        longer = []
        for column in (column for column in candidates if column not in key.columns):
            if _helps(survey, key, each := key_of(survey, (*key.columns, column))):
                longer.append(((-each.apart, table.is_added(column), "" in table.labels(column)[1], each.nodes), each))
                if each.apart == len(table) and names.NODE.fullmatch(table.words[column]) and each.nodes <= survey.most:
                    break
        if not (best := [each for merit, each in longer if merit == min(longer)[0]]):
            break
        key, *equal = best
        rivals = [each for each in equal if count(survey.codes(each.columns + key.columns)) > key.nodes]
        if rivals and not found and key.apart == len(table) and not names.NODE.fullmatch(table.words[key.columns[-1]]):
            fix = " or ".join(survey.flag("node_column", each.columns) for each in [key, *rivals[:4]])
            raise table.source.error("Several columns could hold the node ids.", f"Choose with {fix}.", "header")
        found.append(key)
    return found


def _helps(survey: Survey, key: Key, longer: Key) -> bool:
    """Whether one more column resolves repeats, and leaves nodes that recur.

    The less its name and its cells say, the more it must resolve: a column of numbers could be a reading.
    """
    table, column, rows = survey.table, longer.columns[-1], len(survey.table)
    unsure = not (_has_id_name(table, column) or survey.layout.across) and holds_numbers(table, column)
    if unsure and len(table.labels(column)[1]) > survey.most * (2 if column in survey.free[:1] else 1):
        return False
    share = 0.9 if unsure else 0.1 if key.columns else 0
    least = 0.05 * key.apart if table.is_added(column) and not key.columns else share * (rows - key.apart)
    recur = longer.nodes <= survey.most * (2 if key.columns else 1)
    recur |= longer.nodes <= (min(rows / REPEATS, 2 * survey.most) if unsure else rows / REPEATS)
    return recur and longer.apart - key.apart > least and bool(survey.repeats or table.is_added(column) or key.columns)


def _pruned(survey: Survey, key: Key) -> Key:
    """A key without the columns that later ones made needless, in the table's order."""
    for column in key.columns:
        rest = tuple(other for other in key.columns if other != column)
        key = shorter if rest and (shorter := key_of(survey, rest)).apart == key.apart else key
    return key._replace(columns=tuple(sorted(key.columns)))


def _sole_node(survey: Survey, candidates: list[int]) -> tuple[int, ...]:
    """Where no time has two rows, a column may still name the one node, or nodes whose times all differ."""
    table, layout = survey.table, survey.layout
    for column in () if survey.repeats else candidates:
        labels, word = table.labels(column)[1], table.words[column]
        if not layout.clock.columns and (layout.across or (table.is_added(column) and len(labels) > 1)):
            return (column,)  # the one row has its own dates, or each file its own steps
        called = _whole(labels) and (layout.across or names.CALLED_ID.fullmatch(word))
        recur = labels != [""] and len(labels) <= max(1, len(table) / REPEATS)
        if recur and names.NODE.fullmatch(word) and (called or not holds_numbers(table, column)):
            return (column,)
    before = not table.headed and survey.free[:1] == [0] and min(survey.having("time"), default=0) > 0
    if before and len(table.labels(0)[1]) == 1 < len(table) and table.cell(0, 0).isdecimal():
        return (0,)  # a number that stands before the time in every row
    files = [column for column in survey.named(names.FILE) if column in candidates and table.is_added(column)]
    labels = table.labels((survey.named(names.FILE_LABEL) or files)[0])[1] if files else []
    if len({re.sub(r"[\d\W_]+", "", label) for label in labels}) > 1:
        warning = f"Took the files {some(labels, 3)} as periods of one series, since they share few times."
        fix = "If that is right, set --data.ignore file. If each is a node, set --data.node_column file."
        table.source.warn(warning, fix)
    return ()


def _warn_of_id(survey: Survey, key: Key, column: int) -> None:
    """Refuse a column of the key that could be a part of the time, and warn of one that could name channels."""
    table, clock = survey.table, survey.layout.clock
    word, labels, as_nodes = table.words[column], table.labels(column)[1], survey.flag("node_column", key.columns)
    timed = names.TIME.fullmatch(word) or re.fullmatch(f"slot|interval|{names.PARTS['hour']}", word)
    if (clock.columns or survey.layout.across) and (timed or holds_clock(table, column)):
        cause = f"Column {table.name(column)} seems to hold a part of the time, in a form that cannot be read."
        fix = f"Write times of day as 06:30, or join them with the dates. If it holds node ids, set {as_nodes}."
        raise table.source.error(cause, fix, "header")
    named, others = _has_id_name(table, column), [table.words[other] for other in survey.free if other != column]
    days = list(clock.columns)[-1:] in (["time"], ["day"]) and getattr(survey.times, "is_normalized", False)
    if days and not named and not survey.layout.across and slot_length(part_numbers(table, column)):
        as_time = survey.flag("time_column", [*survey.having("time"), column])
        cause = f"Column {table.name(column)} could hold node ids, or number the hours or periods of each day."
        raise table.source.error(cause, f"If it is the time, set {as_time}; if not, {as_nodes}.", "header")
    if table.is_added(column):
        wide = len(key.columns) == 1 and len(others) > max(3, 2 * len(labels))
    else:
        shapes = {re.sub(r"\d{3,}", "#", other) for other in others}
        wide = len(others) > 2 and len(shapes) == 1 and not (named or survey.layout.across)
    if wide or (not named and len(key.columns) > 1 and clock.columns):
        warning = f"Took {table.name(column)} as node ids, though its {some(labels, 3)} could also name channels."
        fix = f"If that is right, set {as_nodes}; if not, {survey.flag('channel_column', [column])}."
        table.source.warn(warning, fix)
