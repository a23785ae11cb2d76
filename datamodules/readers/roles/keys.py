"""Search for a key: the columns that tell apart the rows of one time."""

import re
from typing import NamedTuple

import numpy as np

from datamodules.readers import names
from datamodules.readers.cells.numbers import holds_numbers, looks_like_number
from datamodules.readers.cells.times import holds_dates
from datamodules.readers.ids import clean_id, match_ids
from datamodules.readers.roles.verdicts import REPEATS, Roles, count, pairs

_MOST_COLUMNS = 50
_MOST_PARTS = 6


class Key(NamedTuple):
    """Columns that could name the nodes, each row's node by them, and how many rows that tells apart."""

    columns: tuple[int, ...]
    codes: np.ndarray
    apart: int


def key_of(roles: Roles, columns: tuple[int, ...]) -> Key:
    codes = roles.table.labels(columns[0])[0]
    for column in columns[1:]:
        codes = pairs(codes, roles.table.labels(column)[0])
    if not roles.clock and not roles.across:  # the rows of each node are counted
        return Key(columns, codes, len(codes))
    return Key(columns, codes, count(pairs(roles.moments, codes)))


def could_be_ids(labels: list[str]) -> bool:
    return not any(re.fullmatch(r"-?\d*\.\d+", label) for label in labels)


def is_id_name(roles: Roles, column: int) -> bool:
    patterns = names.NODE, names.NODE_PART, names.ID, names.LABEL
    return roles.is_added(column) or any(pattern.fullmatch(roles.table.words[column]) for pattern in patterns)


def find_candidates(roles: Roles) -> list[int]:
    """The columns that could hold ids, the likeliest first."""
    table, free = roles.table, roles.free
    ranks = dict.fromkeys(roles.named(names.NODE), 0)
    for column in free[:_MOST_COLUMNS] if roles.repeats or roles.across else ():
        if column in ranks or names.is_status_name(table.words[column], sure=True) or holds_dates(table, column):
            continue
        if not holds_numbers(table, column, roles.missing):
            ranks[column] = 1
        elif is_id_name(roles, column):
            ranks[column] = 2
        elif column == free[0] or (roles.across and roles.clock) or _has_labels(roles, column):
            ranks[column] = 3
    if table.added and not files_overlap(roles):
        ranks |= dict.fromkeys(
            filter(roles.is_added, roles.named(f"{names.FILE}|{names.FILE_LABEL}|{names.FOLDER}")), 4
        )
    numeric = {column: rank < 4 and holds_numbers(table, column) for column, rank in ranks.items()}
    return sorted(ranks, key=lambda column: (ranks[column], not table.words[column].endswith("id"), numeric[column]))


def _has_labels(roles: Roles, column: int) -> bool:
    """Whether a column with numbers in it has as few values as a time has rows, or is mostly text."""
    cells = roles.table.columns[column][:5000].unique().drop_null()
    if len(cells) <= np.bincount(roles.moments).max():
        return could_be_ids([clean_id(cell) for cell in cells.to_pylist()])
    texts = [str(cell) for cell in cells[:500].to_pylist()]
    return 2 * sum(bool(re.search(r"[^\W\d]{2}|^[^\W\d]", text)) for text in texts) > max(2, len(texts))


def files_overlap(roles: Roles) -> bool:
    """Whether a folder's files share times and hold the same cells there, as successive exports do."""
    if not roles.clock or roles.across:
        return False
    rows = roles.moments
    for column in [column for column in roles.free if not names.ROW_NUMBER.fullmatch(roles.table.words[column])][:5]:
        rows = pairs(rows, roles.table.distinct(column)[0])
    return count(rows) < len(rows) and count(rows) <= 1.02 * count(roles.moments)


def first_key(roles: Roles, candidates: list[int]) -> Key | None:
    """The one column that tells most rows apart with the fewest ids. Of equals, the earliest candidate."""
    table = roles.table
    keys = [key for column in candidates if _fits(roles, key := key_of(roles, (column,)))]
    if roles.trained_nodes:
        keys = [
            key for key in keys if match_ids(table.labels(key.columns[0])[1], roles.trained_nodes).min() >= 0
        ] or keys
    if not keys:
        return None

    def merit(key: Key) -> tuple[int, bool, bool, int]:
        return -key.apart, roles.is_added(key.columns[0]), "" in table.labels(key.columns[0])[1], count(key.codes)

    best = min(keys, key=merit)
    rivals = [
        key for key in keys if merit(key) == merit(best) and count(pairs(key.codes, best.codes)) > count(best.codes)
    ]
    if rivals and best.apart == len(table) and not names.NODE.fullmatch(table.words[best.columns[0]]):
        found = ", ".join(table.name(key.columns[0]) for key in [best, *rivals[:4]])
        cause = f"Several columns could hold the node ids: {found}."
        raise table.source.error(cause, "Choose with --data.node_column.", "header")
    return best


def _fits(roles: Roles, key: Key) -> bool:
    """Whether one column behaves as node ids do. The less its name says, the more its cells must show."""
    table, column = roles.table, key.columns[0]
    labels, times, most = table.labels(column)[1], count(roles.moments), int(np.bincount(roles.moments).max())
    if roles.is_added(column):
        return key.apart > 1.05 * times or (not roles.clock and len(labels) > 1)
    numeric = 2 * sum(map(looks_like_number, labels[:1000])) > len(labels[:1000])
    if labels == [""] or (numeric and not could_be_ids(labels) and not names.NODE.fullmatch(table.words[column])):
        return False
    if roles.across and not roles.clock:
        return True
    if len(labels) > max(most, len(table) / REPEATS):
        return False
    if names.NODE.fullmatch(table.words[column]) and not roles.repeats:  # one node, or nodes whose times all differ
        return not numeric or (
            could_be_ids(labels) and bool(names.CALLED_ID.fullmatch(table.words[column]) or roles.across)
        )
    if numeric and not is_id_name(roles, column):
        return key.apart > max(times, 0.9 * len(table) * (roles.across is None)) and len(labels) <= 2 * most
    if numeric and not (names.NODE.fullmatch(table.words[column]) or names.ID.fullmatch(table.words[column])):
        return key.apart > times and len(labels) <= 2 * most
    return key.apart > times


def complete_key(roles: Roles, key: Key, candidates: list[int]) -> Key:
    """The key with the further columns that its rows need to be told apart; or the same key."""
    first = key
    while key.apart < len(roles.table) and len(key.columns) < _MOST_PARTS:
        longer = (key_of(roles, (*key.columns, column)) for column in candidates if column not in key.columns)
        helpful = [other for other in longer if _helps(roles, key, other)]
        if not helpful:
            break
        key = min(helpful, key=lambda other: (-other.apart, count(other.codes)))
    if key is first:
        return key
    for column in key.columns:
        rest = tuple(other for other in key.columns if other != column)
        if rest and (shorter := key_of(roles, rest)).apart == key.apart:
            key = shorter
    return key._replace(columns=tuple(sorted(key.columns)))


def _helps(roles: Roles, key: Key, longer: Key) -> bool:
    """Whether one more column resolves many of the repeats, and still leaves nodes that recur."""
    rows, nodes, column = len(roles.table), count(longer.codes), longer.columns[-1]
    recur = nodes <= 2 * np.bincount(roles.moments).max() or (is_id_name(roles, column) and nodes <= rows / REPEATS)
    could_be_read = not roles.across and not is_id_name(roles, column) and holds_numbers(roles.table, column)
    resolves = longer.apart - key.apart > (0.95 if could_be_read else 0.1) * (rows - key.apart)
    return bool(recur and resolves and could_be_ids(roles.table.labels(column)[1]))
