"""Give the role of node to the columns of a key, and say how sure that is."""

import re
from dataclasses import replace

import pandas as pd

from datamodules.errors import some
from datamodules.readers import names
from datamodules.readers.cells.numbers import holds_numbers
from datamodules.readers.cells.time_parts import part_numbers
from datamodules.readers.cells.times import holds_clock
from datamodules.readers.cells.times_of_day import slot_length
from datamodules.readers.ids import match_ids
from datamodules.readers.roles.keys import (
    Key,
    complete_key,
    files_overlap,
    find_candidates,
    first_key,
    is_id_name,
    key_of,
)
from datamodules.readers.roles.verdicts import Role, Roles, Verdict, count
from datamodules.readers.source import flag
from datamodules.readers.tables.selection import blank_share, fill_down, note_filled


def find_nodes(roles: Roles) -> None:
    """Find the columns that make up a node's id, if the table has a row for each node."""
    table = roles.table
    if roles.trained_wide:
        return
    if roles.is_fluview and not roles.having(Role.NODE):
        kind, region = (table.words.index(name) for name in ("region_type", "region"))
        roles.verdicts[kind if table.labels(region)[1] == ["X"] else region] = Verdict(Role.NODE)
    given, candidates = roles.having(Role.NODE), find_candidates(roles)
    _fill_blanks(roles, given or candidates)
    key = key_of(roles, tuple(given)) if given else first_key(roles, candidates)
    if key is None:
        _doubt_periods(roles)
        return
    whole = complete_key(roles, key, candidates)
    if given:
        roles.advice = "" if whole is key else f"If they are different nodes, set {_flag(roles, whole)}."
    elif roles.options.duplicates != "error" and whole is not key:
        # The flag may be meant to merge what the further columns tell apart, unless repeats remain even with them.
        trained = roles.trained_nodes and match_ids(table.labels(key.columns[0])[1], roles.trained_nodes).min() >= 0
        key, other = (key, whole) if trained or whole.apart == len(table) else (whole, key)
        doubt = _doubt(
            roles, key, "has several rows for one id and time, which were merged", f"set {_flag(roles, other)}"
        )
        roles.verdicts |= dict.fromkeys(key.columns, doubt)
    else:
        key = _with_place(roles, whole)
        roles.verdicts |= {column: _verdict(roles, key, column) for column in key.columns}
    roles.node_of = key.codes


def _fill_blanks(roles: Roles, columns: list[int]) -> None:
    """Blank ids mean "as above" if that tells apart rows that are otherwise the same."""
    table, forced = roles.table, roles.options.fill_down
    labels = [i for i in columns if i in roles.verdicts or is_id_name(roles, i) or not holds_numbers(table, i)]
    if blank := [column for column in labels if blank_share(table, column) > (0 if forced else 0.25)]:
        filled = replace(roles, table=fill_down(table, blank))
        if forced or key_of(filled, tuple(labels)).apart > key_of(roles, tuple(labels)).apart:
            roles.table = filled.table
            note_filled(table, blank)


def _with_place(roles: Roles, key: Key) -> Key:
    """The number of a lane or an instrument is only half an id, even in a file of one site."""
    table = roles.table
    if all(names.NODE_PART.fullmatch(table.words[i]) and holds_numbers(table, i) for i in key.columns):
        for column in roles.named(names.NODE):
            if len(labels := table.labels(column)[1]) == 1 and labels[0]:
                return key._replace(columns=tuple(sorted((column, *key.columns))))
    return key


def _flag(roles: Roles, key: Key) -> str:
    return flag("node_column", map(roles.table.title, key.columns))


def _doubt(roles: Roles, key: Key, reason: str, otherwise: str) -> Verdict:
    return Verdict(Role.NODE, reason, False, f"If that is right, set {_flag(roles, key)}; if not, {otherwise}.")


def _verdict(roles: Roles, key: Key, column: int) -> Verdict:
    table, word, title = roles.table, roles.table.words[column], roles.table.title(column)
    labels = table.labels(column)[1]
    if roles.clock and (names.TIME.fullmatch(word) or word in ("slot", "interval") or holds_clock(table, column)):
        cause = f"Column {table.name(column)} seems to hold a part of the time, in a form that cannot be read."
        fix = "Write times of day as 06:30, or join them with the dates. If it holds node ids, set --data.node_column."
        raise table.source.error(cause, fix, "header")
    totals = [label for label in labels if names.TOTAL.fullmatch(label.casefold()) or label.casefold() == "all"]
    if totals and len(key.columns) > 1:
        reason = f"has rows of {totals[0]!r}, which may sum up others"
        return _doubt(roles, key, reason, f"set {flag('where', f'{title}!={totals[0]}')}")
    if roles.is_added(column) and len(key.columns) == 1 and len(roles.free) > max(3, 2 * len(labels)):
        return _doubt(roles, key, "could also name the channels of wide tables", f"set {flag('channel_column', title)}")
    if is_id_name(roles, column):
        return Verdict(Role.NODE)
    if _could_divide_days(roles, column):
        time = flag("time_column", [*map(table.title, roles.clock.values()), title])
        return _doubt(roles, key, "could also number the hours or periods of each day", f"set {time}")
    if len(key.columns) > 1 and roles.clock:
        otherwise = f"set {flag('channel_column', title)}, or choose one of {some(labels, 3)} with --data.where"
        return _doubt(roles, key, "is only a part of them, and could also name channels", otherwise)
    shapes = {re.sub(r"\d{3,}", "#", table.words[other]) for other in roles.free if other != column}
    if len(roles.free) > 3 and len(shapes) == 1 and not roles.across:
        return _doubt(
            roles, key, "could also name the channels of a wide table", f"set {flag('channel_column', title)}"
        )
    if key.apart < 0.3 * count(roles.moments) * len(labels) and not roles.across:
        return _doubt(roles, key, "has most of them at few of the times", "name another column")
    return Verdict(Role.NODE)


def _could_divide_days(roles: Roles, column: int) -> bool:
    times = roles.times
    if not isinstance(times, pd.DatetimeIndex) or roles.across or len(roles.table.labels(column)[1]) > 300:
        return False
    numbers = part_numbers(roles.table, column)
    return bool(slot_length(numbers)) and times.is_normalized


def _doubt_periods(roles: Roles) -> None:
    """Files that name no node follow one another in time. Their names may say otherwise."""
    files = list(filter(roles.is_added, roles.named(names.FILE)))
    if files and not files_overlap(roles):
        labels = roles.table.labels((roles.named(names.FILE_LABEL) or files)[0])[1]
        if len({re.sub(r"[\d\W_]+", "", label) for label in labels}) > 1:
            doubt = f"Took the files {some(labels, 3)} as periods of one series, since they share few times."
            fix = "If that is right, set --data.ignore file. If each is a node, set --data.node_column file."
            roles.table.source.warn(doubt, fix)
