"""The one place that gives a table's columns their roles, in the order that the evidence depends on."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from datamodules.readers.cells.times import read_times
from datamodules.readers.ids import listed, match_ids, positions
from datamodules.readers.names import NODE
from datamodules.readers.options import SeriesOptions, Trained
from datamodules.readers.roles.across import find_dates_across, find_times_across, names_times_of_day
from datamodules.readers.roles.events import find_event_columns, refuse_events
from datamodules.readers.roles.groups import find_channel, find_trajectory
from datamodules.readers.roles.nodes import find_nodes
from datamodules.readers.roles.readings import find_readings
from datamodules.readers.roles.time_columns import find_time_columns
from datamodules.readers.roles.verdicts import Role, Roles, Verdict
from datamodules.readers.table import Table


def assign_roles(
    table: Table, options: SeriesOptions, trained: Trained | None = None, fixed: Mapping[str, Role] | None = None
) -> Roles:
    """Every column's role: as `fixed`, the flags or a trained model give it, and otherwise from evidence.

    A role that the evidence leaves in doubt becomes a warning, and one that it cannot give is an error.
    """
    roles = find_keys(table, options, trained, fixed)
    find_readings(roles)
    roles.report({table.title(column): verdict for column, verdict in sorted(roles.verdicts.items())})
    return roles


def find_keys(
    table: Table, options: SeriesOptions, trained: Trained | None = None, fixed: Mapping[str, Role] | None = None
) -> Roles:
    """The roles of the columns that say which time, trajectory, channel and node a row is of."""
    roles = Roles(table, options)
    _give_named_roles(roles, trained, fixed or {})
    if options.events:
        find_event_columns(roles)
    else:
        find_dates_across(roles)
    if roles.across is None:
        find_time_columns(roles)
    if roles.clock:
        roles.times = read_times(roles.table, roles.clock, options, divided=names_times_of_day(roles))
        roles.moments = pd.factorize(roles.times)[0]
        table.source.note(f"Times are in column {' and '.join(map(table.name, roles.clock.values()))}.")
    else:
        roles.moments = np.zeros(len(table), np.int64) if roles.across else np.arange(len(table))
    if not options.events:
        find_times_across(roles)
        find_trajectory(roles)
    find_channel(roles)
    if not options.events:
        find_nodes(roles)
        refuse_events(roles)
    return roles


def _give_named_roles(roles: Roles, trained: Trained | None, fixed: Mapping[str, Role]) -> None:
    table, options = roles.table, roles.options
    names = table.names or list(positions(table.width))
    if trained is not None:
        roles.trained_nodes = trained.nodes
        named = tuple(names) != positions(table.width)  # without a header, only the readings are numbered
        wide = np.flatnonzero(match_ids(names, trained.nodes) >= 0).tolist()
        roles.trained_wide = named and 2 * len(wide) > len(trained.nodes) and options.node_column is None
        for column in set(table.named(NODE)).difference(wide) if roles.trained_wide else ():
            labels = table.labels(column)[1]  # nodes 1 to 20 are not the hours 1 to 24 beside them
            roles.trained_wide &= len(labels) < 2 or bool(match_ids(labels, trained.nodes).min() < 0)
        if named:
            roles.known = set(wide if roles.trained_wide else np.flatnonzero(np.isin(names, trained.channels)).tolist())
        roles.verdicts |= dict.fromkeys(sorted(roles.known), Verdict(Role.READING))
    if wanted := set(options.named_channels()):
        roles.verdicts |= {column: Verdict(Role.READING) for column, name in enumerate(names) if name in wanted}
    for name, role in fixed.items():
        for column in table.matching(name):  # the name may be that of another file's column
            roles.claim(column, role, "values")
    for option, role in (("keep", Role.READING), ("ignore", Role.UNUSED)):
        for name in listed(getattr(options, option), names):
            for column in table.matching(name):  # a name that is no column's may be a node's, and is checked later
                roles.claim(column, role, option)
    for option, role in (
        ("node_column", Role.NODE),
        ("channel_column", Role.CHANNEL),
        ("trajectory_column", Role.TRAJECTORY),
    ):
        for column in table.find_all(getattr(options, option), option):
            roles.claim(column, role, option)
