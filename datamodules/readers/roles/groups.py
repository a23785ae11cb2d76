"""Find the columns that say which trajectory and which channel a row is of."""

import re

import numpy as np

from datamodules.readers import names
from datamodules.readers.cells.numbers import holds_numbers
from datamodules.readers.roles.keys import could_be_ids
from datamodules.readers.roles.verdicts import REPEATS, Role, Roles, Verdict, count, pairs


def find_trajectory(roles: Roles) -> None:
    table = roles.table
    if not roles.having(Role.TRAJECTORY) and roles.across is None:
        for column in roles.named(names.RUN):
            if 2 * len(labels := table.labels(column)[1]) <= max(2, len(table)) and could_be_ids(labels):
                roles.verdicts[column] = Verdict(Role.TRAJECTORY)
                break
    for column in roles.having(Role.TRAJECTORY):
        roles.moments = pairs(roles.moments, table.labels(column, "trajectory")[0])


def find_channel(roles: Roles) -> None:
    """A column such as `variable`, beside another that names the node; or a file's name, if its columns do that."""
    if not roles.having(Role.CHANNEL) and not roles.options.events:
        column = _named_channel(roles)
        if (column := _file_channel(roles) if column is None else column) is not None:
            roles.verdicts[column] = Verdict(Role.CHANNEL)
    for column in roles.having(Role.CHANNEL):
        roles.moments = pairs(roles.moments, roles.table.labels(column, "channel")[0])


def _named_channel(roles: Roles) -> int | None:
    table, found = roles.table, roles.named(names.CHANNEL_LIKE)
    nodes = (roles.having(Role.NODE) or roles.named(names.NODE)) if found else []
    if (
        found
        and not (nodes or table.added)
        and names.CHANNEL.fullmatch(table.words[found[0]])
        and not holds_numbers(table, found[0])
    ):
        several = len(table) >= REPEATS * count(pairs(roles.moments, table.labels(found[0])[0]))
        return found[0] if several and not roles.across else None  # some other column must name the nodes
    for column in sorted(found, key=lambda column: holds_numbers(table, column)) if nodes or table.added else ():
        if names.CHANNEL.fullmatch(table.words[column]) and not holds_numbers(table, column) and not roles.across:
            return column
        codes, labels = table.labels(column)
        rows = roles.moments
        for node in nodes:
            rows = pairs(rows, table.labels(node)[0])
        several = count(pairs(rows, codes)) >= REPEATS * count(rows)  # a node has several of them at one time
        if several and "" not in labels and could_be_ids(labels) and len(labels) <= 2 * np.bincount(rows).max() + 20:
            return column
    return None


def _file_channel(roles: Roles) -> int | None:
    """Files with columns such as 773869 and 767541, or s1 and s2, are wide tables of one channel each."""
    table, free = roles.table, roles.free
    if not table.added or roles.having(Role.NODE) or len(free) < 3 or not roles.repeats:
        return None
    shapes = {names.shape_of(table.words[column]) for column in free}
    files = [column for name in (names.FILE_LABEL, names.FILE) for column in roles.named(name)]
    if len(shapes) > 1 or "0" not in shapes.pop() or not files:
        return None
    labels = table.labels(files[0])[1]
    return files[0] if len(labels) > 1 and not any(re.search(r"\d\d|^$|\d$", label) for label in labels) else None
