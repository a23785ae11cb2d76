"""Tell a log of events, such as trips, from readings that are taken at every step."""

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.readers import names
from datamodules.readers.cells.numbers import holds_numbers
from datamodules.readers.cells.times import holds_dates
from datamodules.readers.roles.time_columns import start_and_durations
from datamodules.readers.roles.verdicts import Role, Roles, Verdict, count, pairs
from datamodules.readers.source import flag

_STEPS = {"15min": 900, "1h": 3600, "1D": 86_400, "7D": 604_800}


def find_event_columns(roles: Roles) -> None:
    """With `--data.events`: an event counts where and when it starts, unless the flags name other columns."""
    table, options = roles.table, roles.options
    if options.frequency is None:
        raise table.source.error("--data.events needs the step to count in.", "Add --data.frequency, such as 1h.")
    dated = [column for column in roles.free if holds_dates(table, column)]
    if options.time_column is None and len(dated) > 1:
        fix = f"If that is right, set {flag('time_column', table.title(dated[0]))}; if not, name another."
        starts = bool(names.START.fullmatch(table.words[dated[0]])) or "start" in table.words[dated[0]]
        roles.verdicts[dated[0]] = Verdict(Role.TIME, "is the first of several columns of times", starts, fix)
    if not roles.having(Role.NODE) and (places := _places(roles)):
        fix = f"If that is right, set {flag('node_column', table.title(places[0]))}; if not, name another."
        sure = len(places) == 1 or bool(names.START.fullmatch(table.words[places[0]]))
        roles.verdicts[places[0]] = Verdict(Role.NODE, "is the first of several columns of places", sure, fix)


def _places(roles: Roles) -> list[int]:
    """The columns that could say where an event took place, those of its start first."""
    table = roles.table
    columns = [column for column, verdict in roles.verdicts.items() if verdict.role == Role.NODE] + roles.free
    coordinates = table.named(names.LATITUDE) + table.named(names.LONGITUDE)
    found = [
        i
        for pattern in (names.START, names.NODE)
        for i in table.named(pattern)
        if i in columns and i not in coordinates
    ]
    return [i for i in dict.fromkeys(found) if not holds_dates(table, i) and len(table.labels(i)[1]) < len(table) / 1.3]


def refuse_events(roles: Roles) -> None:
    """Stop at a table whose rows are scattered in time and look like events. If only scattered, prepare advice."""
    table, options, times = roles.table, roles.options, roles.times
    if not isinstance(times, pd.DatetimeIndex) or roles.across or roles.known or options.events is not None:
        return
    rows = roles.moments if roles.node_of is None else pairs(roles.moments, roles.node_of)
    repeated = count(rows) < 0.95 * len(table)
    uneven = _is_uneven(times if roles.node_of is None else times[roles.node_of == np.bincount(roles.node_of).argmax()])
    if not (repeated or uneven or (roles.node_of is not None and _is_uneven(times))) and any(
        holds_numbers(table, i) for i in roles.free
    ):
        return
    places, start = _places(roles), _start(roles)
    nodes = len(table.labels(places[0])[1]) if places else 1
    span = (times.max() - times.min()).total_seconds()
    step = next((name for name, seconds in _STEPS.items() if len(table) >= nodes * (span // seconds + 1)), "7D")
    flags = f"--data.events true --data.frequency {step}"
    flags += f" {flag('node_column', table.title(places[0]))}" if places else ""
    flags += f" {flag('time_column', table.title(start))}" if start is not None else ""
    ends = [column for column in table.named(names.END) if not holds_dates(table, column)]
    trips = start is not None or (bool(ends) and bool(table.named(names.START)) and (uneven or not options.snap))
    numbered = any(len(table.labels(i)[1]) == len(table) for i in table.named(names.ID) if i in roles.free)
    if options.values is None and (repeated or uneven) and (trips or (numbered and uneven and not options.snap)):
        fix = f"Count the events in each step: {flags}. If the rows are readings, set --data.events false."
        raise UserError("This looks like a log of events, with a row for each.", fix, file=table.source.name)
    roles.advice = f"{roles.advice} If this is a log of events, count them: {flags}.".strip()


def _is_uneven(times: pd.DatetimeIndex) -> bool:
    """Whether fewer than half of the gaps between times are about the median one."""
    gaps = np.diff(np.unique(times.asi8))
    return len(gaps) >= 10 and bool(np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.2) < 0.5)


def _start(roles: Roles) -> int | None:
    """The earlier of two columns of times, if the rows last for many different durations."""
    table = roles.table
    dated = [column for column in range(table.width) if holds_dates(table, column)][:2]
    if len(dated) < 2 or roles.clock.get("time") not in dated or any("updat" in table.words[i] for i in dated):
        return None
    start, durations = start_and_durations(roles, dated)
    return start if durations >= 10 else None
