"""Turn a row with a column for each time into a row for each time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import UserError, some
from datamodules.readers.cells.times import from_numbers, from_texts
from datamodules.readers.cells.times_of_day import DAY_SECONDS, slot_times
from datamodules.readers.ids import listed, match_ids
from datamodules.readers.reshape.readings import Readings
from datamodules.readers.roles.verdicts import Across, Roles
from datamodules.readers.timegrid.zones import skipped


def spread(roles: Roles, across: Across, readings: Readings) -> Readings:
    """Readings with a row for each cell of `across`. Here `--data.values` chooses among the nodes."""
    if roles.options.values is not None:
        wanted = listed(roles.options.values, readings.nodes)
        if (found := match_ids(wanted, readings.nodes)).min() < 0:
            cause = f"The times run across, and no node is named {wanted[found.argmin()]!r}."
            fix = f"Set --data.values to some of {some(readings.nodes)}, or set --data.times_across false."
            raise roles.table.source.error(cause, fix)
        node_of = match_ids(readings.nodes, nodes := tuple(readings.nodes[i] for i in dict.fromkeys(found)))[
            readings.node_of
        ]
        readings = replace(readings, node_of=node_of, nodes=nodes).take(np.flatnonzero(node_of >= 0))
    rows, width = len(readings.values), len(across.steps)
    roles.table.source.check_cells(rows * width, 64)
    cells, steps = readings.split(width), np.tile(np.arange(width), rows)
    if across.kind == "dates":
        return replace(cells, times=_dates(roles, across)[steps])
    return _within_rows(roles, across, cells, across.steps[steps])


def _dates(roles: Roles, across: Across) -> pd.Index:
    table, texts = roles.table, across.steps.tolist()

    def complain(cause: str, fix: str, index: int) -> UserError:
        return table.source.error(cause, fix, f"header, column {across.columns[index] + 1}")

    if all(text.isdecimal() for text in texts) and "%" not in (roles.options.time_format or ""):
        return from_numbers(
            table.source, np.array(texts, float), "year" if len(texts[0]) == 4 else "date", roles.options, complain
        )
    return from_texts(table.source, texts, roles.options, complain)


def _within_rows(roles: Roles, across: Across, cells: Readings, steps: np.ndarray) -> Readings:
    """Add each cell's part to its row's day, month or year."""
    days = pd.DatetimeIndex(cells.times).normalize()
    blank = np.isnan(cells.values).all(axis=1)
    if across.kind == "months":
        months = days.tz_localize(None).to_numpy().astype("datetime64[M]") + steps.astype("timedelta64[M]")
        return replace(cells, times=pd.DatetimeIndex(months.astype("datetime64[us]")))
    if across.kind == "days":
        real = np.flatnonzero(steps < days.days_in_month)
        return replace(cells, times=days + pd.to_timedelta(steps, "D")).take(real)
    if across.kind == "seconds":
        return replace(cells, times=days + pd.to_timedelta(steps, "s"))
    spare, zone = steps >= DAY_SECONDS // across.length, roles.options.timezone
    if zone is not None and days.tz is None:  # a short day leaves some of its columns blank
        spare |= days.isin(days[skipped(days + pd.to_timedelta(steps * across.length + 1, "s"), zone)])
    real = np.flatnonzero(~(spare & blank))
    cells = cells.take(real)

    def complain(cause: str, fix: str, row: int) -> UserError:
        return roles.table.source.error(cause, fix, cells.where(row))

    return replace(cells, times=slot_times(days[real], steps[real], across.length, across.ending, zone, complain))
