"""Tell a log of events, such as trips, from readings that are taken at every step."""

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.readers import names
from datamodules.readers.cells.numbers import holds_numbers
from datamodules.readers.cells.times import holds_dates
from datamodules.readers.roles.time_choice import is_uneven, start_and_durations
from datamodules.readers.roles.verdicts import REPEATS, Role, Roles, Verdict, count, pairs
from datamodules.readers.source import flag

_STEPS = {"15min": 900, "1h": 3600, "1D": 86_400, "7D": 604_800}


def find_event_columns(roles: Roles) -> None:
    """With `--data.events`: an event counts where and when it starts, unless the flags name other columns."""
    table, options = roles.table, roles.options
    if options.frequency is None:
        raise table.source.error("--data.events needs the step to count in.", "Add --data.frequency, such as 1h.")
    dated = [column for column in roles.free if holds_dates(table, column)]
    if options.time_column is None and len(dated) > 1:
        start = start_and_durations(roles, dated)[0] if len(dated) == 2 else None
        named = [column for column in dated if "start" in table.words[column]]
        column = (named or dated)[0] if start is None else start
        fix = f"If that is right, set {flag('time_column', table.title(column))}; if not, name another."
        roles.verdicts[column] = Verdict(
            Role.TIME, "is one of several columns of times", start is not None or bool(named), fix
        )
    if not roles.having(Role.NODE) and (places := _places(roles)):
        fix = f"If that is right, set {flag('node_column', table.title(places[0]))}; if not, name another."
        sure = len(places) == 1 or bool(names.START.fullmatch(table.words[places[0]]))
        roles.verdicts[places[0]] = Verdict(Role.NODE, "is one of several columns of places", sure, fix)


def _places(roles: Roles) -> list[int]:
    """The columns that could say where an event took place: those of its start, of a node, or else of text."""
    table = roles.table
    columns = roles.having(Role.NODE) + roles.free
    coordinates = table.named(names.LATITUDE) + table.named(names.LONGITUDE)
    named = [i for i in table.named(names.START) + table.named(names.NODE) if i in columns and i not in coordinates]

    def recurring(columns: list[int]) -> list[int]:
        found = [column for column in dict.fromkeys(columns) if not holds_dates(table, column)]
        return [column for column in found if 1 < len(table.labels(column)[1]) < len(table) / REPEATS]

    return recurring(named) or recurring([column for column in sorted(columns) if not holds_numbers(table, column)])


def refuse_events(roles: Roles) -> None:
    """Stop at a table whose rows are scattered in time and look like events. If only scattered, prepare advice."""
    table, options, times = roles.table, roles.options, roles.times
    if not isinstance(times, pd.DatetimeIndex) or roles.across or roles.known or options.events is not None:
        return
    nodes = np.zeros(len(table), np.int64) if roles.node_of is None else roles.node_of
    distinct = count(roles.moments if roles.node_of is None else pairs(roles.moments, nodes)) / len(table)
    uneven = is_uneven(times[nodes == np.bincount(nodes).argmax()])
    scattered = uneven or distinct < 0.95
    if not scattered and (roles.having(Role.READING) or any(holds_numbers(table, i) for i in roles.free)):
        return
    start = _start(roles)
    ends = [column for column in table.named(names.END) if not holds_dates(table, column)]
    trips = start is not None or (bool(ends and table.named(names.START)) and (uneven or not options.snap))
    numbered = any(len(table.labels(column)[1]) == len(table) for column in roles.named(names.ID))
    listing = (numbered and (uneven or distinct < 0.7)) or (uneven and distinct < 0.95)
    flags = _counting_flags(roles, times, start)
    if (
        options.values is None
        and scattered
        and (trips or (listing and not options.snap and options.duplicates == "error"))
    ):
        fix = f"Count the events in each step: {flags}. If the rows are readings, set --data.events false."
        raise UserError("This looks like a log of events, with a row for each.", fix, file=table.source.name)
    roles.advice = f"{roles.advice} If this is a log of events, count them: {flags}.".strip()


def _counting_flags(roles: Roles, times: pd.DatetimeIndex, start: int | None) -> str:
    """Flags that count the rows, in the shortest step that has an event for each node on average."""
    table, places = roles.table, _places(roles)
    nodes, span = len(table.labels(places[0])[1]) if places else 1, (times.max() - times.min()).total_seconds()
    least = 86_400 if times.is_normalized else 0
    fitting = (name for name, size in _STEPS.items() if size >= least and len(table) >= nodes * (span // size + 1))
    flags = [f"--data.events true --data.frequency {next(fitting, '7D')}"]
    flags += [flag("node_column", table.title(column)) for column in places[:1]]
    return " ".join(flags + ([] if start is None else [flag("time_column", table.title(start))]))


def _start(roles: Roles) -> int | None:
    """The earlier of two columns of times, if the rows last for many different durations."""
    table = roles.table
    dated = [column for column in range(table.width) if holds_dates(table, column)][:2]
    if len(dated) < 2 or roles.clock.get("time") not in dated or any("updat" in table.words[i] for i in dated):
        return None
    start, durations = start_and_durations(roles, dated)
    return start if durations >= 10 else None
