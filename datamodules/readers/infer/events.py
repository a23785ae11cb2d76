"""Tell a log of events, such as trips, from readings that are taken at every step."""

import numpy as np
import pandas as pd

from datamodules.readers import names
from datamodules.readers.cells.numbers import holds_numbers
from datamodules.readers.cells.times import holds_dates
from datamodules.readers.infer.survey import REPEATS, Survey
from datamodules.readers.infer.time_columns import first_times, is_uneven
from datamodules.readers.table import count

_STEPS = {"15min": 900, "1h": 3600, "1D": 86_400, "7D": 604_800}


def find_place(survey: Survey) -> list[int]:
    """The column that says where an event took place: that of its start, of a node, or else one of text."""
    table, columns = survey.table, sorted(survey.having("node") + survey.free)
    coordinates = table.named(names.LATITUDE) + table.named(names.LONGITUDE)
    named = [i for i in table.named(names.START, columns) + table.named(names.NODE, columns) if i not in coordinates]
    texts = (column for column in columns if not holds_numbers(table, column))
    places = (column for group in (named, texts) for column in group if not holds_dates(table, column))
    return next(([column] for column in places if 1 < len(table.labels(column)[1]) < len(table) / REPEATS), [])


def counting_flags(survey: Survey) -> str | None:
    """The flags that count the rows, in the shortest step that has an event for each node on average."""
    times = survey.times
    if not isinstance(times, pd.DatetimeIndex) or survey.layout.across or survey.flags.events is not None:
        return None
    place, span = find_place(survey), (times.max() - times.min()).total_seconds()
    each, least = len(times) / count(survey.codes(place)), 86_400 * times.is_normalized
    step = next((name for name, size in _STEPS.items() if size >= least and each >= span // size + 1), "7D")
    return f"--data.events true --data.frequency {step} {survey.flag('node_column', place) * len(place)}".strip()


def refuse_events(survey: Survey) -> None:
    """Stop at rows that are scattered in time, if they are trips or a numbered list."""
    table, flags, times = survey.table, survey.flags, survey.times
    if not isinstance(times, pd.DatetimeIndex) or flags.events is not None or flags.values or survey.layout.across:
        return
    nodes = survey.codes(survey.having("node"))
    uneven = is_uneven(times.asi8[nodes == np.bincount(nodes).argmax()])
    if (distinct := count(survey.codes(survey.having("node"), survey.moments)) / len(table)) >= 0.95 and not uneven:
        return
    ends = [i for i in survey.free if holds_dates(table, i) and "updat" not in table.words[i]][:1]
    ticks = [each for column in (*ends, survey.having("time")[0]) if (each := first_times(survey, column)) is not None]
    lasting = len(ticks) == 2 and len(np.unique(ticks[0] - ticks[1])) >= 10  # for many different durations
    places = table.named(names.START) and any(not holds_dates(table, column) for column in table.named(names.END))
    numbered = any(len(table.labels(column)[1]) == len(table) for column in survey.named(names.ID))
    listing = (numbered and (uneven or distinct < 0.7)) or (uneven and distinct < 0.95)
    trips = lasting or (places and (uneven or not flags.snap))
    if trips or (listing and not flags.snap and flags.duplicates == "error"):
        fix = f"Count the events in each step: {counting_flags(survey)}. If they are readings, set --data.events false."
        raise table.source.error("This looks like a log of events, with a row for each.", fix)
