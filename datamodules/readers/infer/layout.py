"""The roles of a table's columns, by five rules.

1. A flag wins, and then a stored schema.
2. The time is the column, or set of columns, that parses completely. Headers that parse as times are melted.
3. The key is the smallest set of label columns that makes (time, key) unique.
4. Another column is an attribute if it is constant for each node, a reading if it is numeric and tells no time, and
   otherwise unused.
5. Names only break ties. A tie that remains, and would change the numbers, is an error with a flag for each reading.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import some
from datamodules.readers import names
from datamodules.readers.cells.headers import melted, time_groups
from datamodules.readers.cells.numbers import decimal_mark, holds_numbers
from datamodules.readers.ids import listed, match_ids
from datamodules.readers.infer import clock, key
from datamodules.readers.infer.columns import find_validity, judge_columns
from datamodules.readers.infer.events import counting_flags, find_place, refuse_events
from datamodules.readers.infer.survey import Survey
from datamodules.readers.infer.time_columns import find_time
from datamodules.readers.options import SeriesOptions
from datamodules.readers.table import Table
from datamodules.readers.tables.selection import blank_share, note_filled
from datamodules.schema import KEY_ROLES, Clock, Layout, Role, Schema

Roles = dict[str, Role]
_KEY_FLAGS: dict[str, Role] = {"node_column": "node", "channel_column": "channel", "trajectory_column": "trajectory"}
_FLUVIEW = {"region_type", "region", "year", "week"}


def infer_layout(table: Table, flags: SeriesOptions, stored: Schema | None, covariates: Collection[str] = ()) -> Layout:
    """The role of every column, and how its cells are written. The columns of `covariates` are no readings."""
    old = stored.layout if stored is not None and fits(table, flags, stored.layout) else None
    survey = infer_keys(table, flags, stored, covariates)
    layout, chosen = survey.layout, flags.values is not None and not survey.layout.across
    if chosen:
        readings = [survey.keys[column] for column in table.find_all(flags.values, "values")]
        roles: Roles = {name: role for name, role in layout.roles.items() if role != "reading"}
        survey = survey.but(roles=_claim(table, roles, dict.fromkeys(readings, "reading"), "values", old is None))
    elif _FLUVIEW.issubset(table.words) and not layout.having("reading"):
        cause = f"This FluView export holds several measures: {some(map(table.title, survey.free), 20)}."
        raise table.source.error(cause, "Choose with --data.values, such as --data.values ILITOTAL.", "header")
    if chosen or layout.events or (old is not None and (old.having("node") or old.across)):
        if survey.free and not chosen and not layout.events:
            table.source.note(f"Left out {some(map(table.title, survey.free), 10)}, which training did not have.")
        survey = survey.given("unused", survey.free)
    else:  # in a wide table, a new column may be a new node
        roles = layout.roles | judge_columns(survey)
        survey = survey.but(roles={name: roles[name] for name in table.keys if name in roles})
    if not (survey.having("reading", "covariate") or layout.across or layout.events):
        fix = "Check that the table has a column of times and columns of numbers, or name them with --data.values."
        fix += f" If it is a log of events, count them: {found}." if (found := counting_flags(survey)) else ""
        raise table.error("No column holds readings.", fix, 0)
    if stored is None and flags.times_across is None and not layout.across and not chosen:
        _refuse_hidden_times(survey)
    survey = survey.but(validity=find_validity(survey) if old is None else _kept_validity(table, flags, old))
    _describe(survey)
    return with_decimal(survey, stored)


def _refuse_hidden_times(survey: Survey) -> None:
    """Refuse a table whose columns could be times that the header does not spell."""
    table, times, width = survey.table, survey.times, len(survey.having("reading"))
    ids = [i for i in table.named(names.NODE) if times is None and not holds_numbers(table, i)]
    years = time_groups(table, "years", survey.having("reading")).get("", [])
    within = table.named(f"{names.PARTS['month']}|{names.DATED}", survey.having("time"))
    if len(years) == width > 2 and within and not isinstance(times, pd.DatetimeIndex):
        cause, such_as = f"The columns could be years, with their parts in column {table.name(within[0])}.", "2024-01"
    elif survey.having("node"):
        return
    elif not table.headed and width in (24, 48, 96) and getattr(times, "is_normalized", False):
        cause, such_as = f"The {width} columns of readings could be nodes, or the times of each day.", "00:00"
    elif ids and width > 2 and len(table.labels(ids[0])[1]) == len(table) > 2 and survey.flags.start is None:
        cause, such_as = f"Each row is of another {table.name(ids[0])}, and no times are evident.", "2024-01"
    else:
        return
    fix = f"If the columns are times, give each a whole time as its name, such as {such_as}. If not, set"
    raise table.source.error(cause, f"{fix} --data.times_across false.")


def infer_keys(table: Table, flags: SeriesOptions, stored: Schema | None, covariates: Collection[str] = ()) -> Survey:
    """The roles that say which time, trajectory, channel and node a row is of, and those that flags give."""
    if flags.events and flags.frequency is None and not (stored and stored.grid.frequency):
        raise table.source.error("--data.events needs the step to count in.", "Add --data.frequency, such as 1h.")
    given = _given_roles(table, flags, covariates)
    missing = (*listed(flags.na_values), *"X" * _FLUVIEW.issubset(table.words))
    if stored is not None and fits(table, flags, old := stored.layout):
        roles = {name: role for name, role in old.roles.items() if name in table.keys} | given
        filled = () if flags.fill_down is False else old.filled
        survey = Survey(table, flags, replace(old, roles=roles, na_values=missing, filled=filled, validity={}))
        survey = survey.with_filled(survey.having(*KEY_ROLES) if flags.fill_down else ())  # type: ignore[arg-type]
        survey = survey.but(clock=clock.infer_clock(survey, old.clock))
        return survey.but(clock=replace(survey.layout.clock, zone=clock.find_zone_of(survey) or old.clock.zone))
    if stored is not None and stored.layout.having("time", "node"):
        table.source.note("The columns are not those of training, so their roles are found anew.")
    wide = _known_nodes(table, flags, stored)
    known = wide or [name for name in (stored.channels if stored and table.headed else ()) if name in table.keys]
    readings: Roles = dict.fromkeys(known, "reading")
    layout = Layout(readings | given, events=bool(flags.events), na_values=missing)
    survey = _with_time(Survey(table, flags, layout), stored.layout.clock.order if stored else None, not known)
    if not flags.events and not survey.having("trajectory") and not survey.layout.across:
        survey = survey.given("trajectory", key.find_trajectory(survey))
    if not flags.events and not survey.having("channel"):
        survey = survey.given("channel", key.find_channel(survey))
    survey = survey if wide else _with_nodes(survey, stored.nodes if stored else ())
    if not known:
        refuse_events(survey)
    return survey


def fits(table: Table, flags: SeriesOptions, layout: Layout) -> bool:
    """Whether a table has a stored layout's keys and readings, and no flag names other keys. Nodes may come and go."""
    readings, columns = layout.having("reading"), table.keys
    if not (layout.roles or layout.across) or not columns.keys() >= {*layout.having(*KEY_ROLES), *layout.filled}:
        return False
    for option, role in {"time_column": "time", **_KEY_FLAGS}.items():
        named = set(table.find_all(getattr(flags, option), option))
        if named and named != set(table.at(layout.having(role))):
            return False
    if flags.events not in (None, layout.events) or flags.times_across not in (None, bool(layout.across)):
        return False
    if layout.across:
        return len(melted(table, layout)) == len(layout.groups)
    if not table.headed or not layout.clock.columns:  # nothing else would show that a column is new
        return columns.keys() - table.added == layout.roles.keys() - table.added
    return columns.keys() >= set(readings) if layout.having("node") else not columns.keys().isdisjoint(readings)


def _known_nodes(table: Table, flags: SeriesOptions, stored: Schema | None) -> list[str]:
    """The columns of a wide table that are named after most of a stored schema's nodes."""
    if stored is None or not table.headed or flags.node_column is not None:
        return []
    keys, found = list(table.keys), np.flatnonzero(match_ids(table.names or [], stored.nodes) >= 0).tolist()
    for column in set(table.named(names.NODE)).difference(found):  # nodes 1 to 20 are not the hours beside them
        if len(labels := table.labels(column)[1]) > 1 and match_ids(labels, stored.nodes).min() >= 0:
            return []
    return [keys[column] for column in found] if 2 * len(found) > len(stored.nodes) else []


def _given_roles(table: Table, flags: SeriesOptions, covariates: Collection[str]) -> Roles:
    """A name in `keep` or `ignore` may be a node's, and that of a covariate may be in another file."""
    keys, roles = list(table.keys), Roles()
    named: list[tuple[str, Role, list[str]]] = [("past", "covariate", list(covariates))]
    named += [("keep", "reading", listed(flags.keep, keys)), ("ignore", "unused", listed(flags.ignore, keys))]
    for option, role, given in named:
        roles = _claim(table, roles, {keys[i]: role for name in given for i in table.matching(name)}, option)
    for option, role in _KEY_FLAGS.items():
        roles = _claim(table, roles, {keys[i]: role for i in table.find_all(getattr(flags, option), option)}, option)
    channels: Roles = {name: "reading" for name in flags.named_channels() if name in table.keys}
    return channels | roles


def _claim(table: Table, roles: Roles, more: Roles, option: str, strict: bool = True) -> Roles:
    for name, role in more.items():
        if strict and roles.get(name, role) != role:
            cause = f"Column {name!r} is named for two roles: {roles[name]} and {role}."
            raise table.source.error(cause, f"Set --data.{option} to another column.", "header")
    return {name: role for name, role in roles.items() if name not in more} | more


def _with_time(survey: Survey, likely_order: str | None, may_melt: bool) -> Survey:
    table, flags = survey.table, survey.flags
    survey = clock.with_dates_across(survey)
    parts = {} if survey.layout.across else find_time(survey)
    columns = {part: survey.keys[column] for part, column in parts.items()}
    hinted = {name: role for name, role in survey.layout.roles.items() if may_melt or name not in columns.values()}
    survey = survey.but(roles=_claim(table, hinted, dict.fromkeys(columns.values(), "time"), "time_column"))
    survey = survey.with_filled(i for i in parts.values() if blank_share(table, i) > (0 if flags.fill_down else 0.39))
    survey = survey.but(clock=clock.infer_clock(survey, Clock(columns), likely_order))
    survey = survey.but(clock=clock.with_times_of_day(survey))
    survey = survey.but(clock=replace(survey.layout.clock, zone=clock.find_zone_of(survey)))
    if may_melt and not (survey.layout.across or flags.events or flags.times_across is False):
        survey = clock.with_parts_across(survey)
    if may_melt and flags.times_across and not survey.layout.across:
        fix = "Name the columns 00:00, 01:00, ..., give each row one date, or leave out --data.times_across."
        raise table.source.error("No columns are named as the parts of each row's day.", fix, "header")
    return survey


def _with_nodes(survey: Survey, known: tuple[str, ...]) -> Survey:
    table, layout = survey.table, survey.layout
    if layout.events:
        return survey if layout.having("node") else survey.given("node", find_place(survey))
    if _FLUVIEW.issubset(table.words) and not layout.having("node"):  # its national rows have no region
        kind, region = (table.words.index(name) for name in ("region_type", "region"))
        survey = survey.given("node", [kind if table.labels(region)[1] == ["X"] else region])
    survey = survey.with_filled(key.blank_ids(survey))
    if not survey.having("node"):
        survey = survey.given("node", key.find_nodes(survey, known))
    if not layout.clock.columns and survey.having("node") and not (layout.across or table.added):
        raise table.source.error("No column of times is evident.", "Name it with --data.time_column.", "header")
    if layout.across and not layout.clock.columns and not survey.having("node") and survey.repeats:
        cause = "The dates run across the header, and it is not evident which column holds the node ids."
        raise table.source.error(cause, "Name it with --data.node_column.", "header")
    return survey


def _kept_validity(table: Table, flags: SeriesOptions, old: Layout) -> dict[str, str]:
    ignored = listed(flags.ignore, table.keys)
    return {marks: marked for marks, marked in old.validity.items() if marks in table.keys and marks not in ignored}


def with_decimal(survey: Survey, stored: Schema | None) -> Layout:
    """The layout with the decimal mark of its readings. A stored one holds for tables with the same separator."""
    table, layout, old = survey.table, survey.layout, stored.layout if stored else Layout()
    mark = old.decimal if old.separator == table.delimiter and survey.flags.decimal is None else None
    columns = [column for group in melted(table, layout).values() for _, column in group] + survey.having("reading")
    if (mark := mark or decimal_mark(table, columns, layout.na_values)) == "comma":
        table.source.note("Numbers have a decimal comma.")
    return replace(layout, decimal=mark, separator=table.delimiter)


def _describe(survey: Survey) -> None:
    table, layout, note = survey.table, survey.layout, survey.table.source.note
    if layout.filled:
        note_filled(table, table.at(layout.filled))
    if layout.clock.columns:
        note(f"Times are in column {' and '.join(map(table.name, table.at(list(layout.clock.columns.values()))))}.")
    if zone := layout.clock.zone:
        note(f"The file gives the zone of its times as {zone}.")
    for group in list(melted(table, layout).values())[:1]:
        note(f"The columns {table.name(group[0][1])} to {table.name(group[-1][1])} are times.")
    if ids := " and ".join(map(table.name, survey.having("node"))):
        note(f"A long table, with node ids in column {ids}.")
    elif not layout.across and not layout.events:
        note("A wide table, with a column of readings for each node.")
