"""Reading further rows and covariates into a `SeriesStore`, by the schema of training."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from datamodules.covariates.covariate import Covariate
from datamodules.covariates.kept import same_values
from datamodules.covariates.load import (
    from_channels,
    lists_holidays,
    settled,
    with_covariates,
    with_holidays,
    with_own_columns,
)
from datamodules.covariates.merge import merged
from datamodules.covariates.options import Wanted
from datamodules.errors import UserError
from datamodules.info import DataInfo
from datamodules.readers.series import read_series_file
from datamodules.series import Series
from datamodules.settings import DataSettings
from datamodules.stored.conform import conform_series
from datamodules.stored.magnitudes import require_computable_covariates, require_computable_readings
from datamodules.windows.new_network import on_network
from datamodules.windows.series_store import SeriesStore, require_one_series

_SPARE_STEPS = 32  # for which the holidays are listed in advance


class Received(NamedTuple):
    """A store after some tables.

    Attributes:
        store: It may hold more rows than it needs.
        revised: Whether anything changed that the forecast from the earlier store's last row could read.
        notes: Sentences for the user, as are the `warnings`.
    """

    store: SeriesStore
    revised: bool
    notes: list[str]
    warnings: list[str]


def receive(store: SeriesStore, settings: DataSettings, info: DataInfo, keep: int, fitted: bool = True) -> Received:
    """Add the tables that `settings` name, and their new and closed nodes.

    `fitted` says that the store's covariates have been matched to this model and these settings before.
    """
    wanted, steps, old_store = Wanted.of(settings, info), np.zeros(0, int), store
    rows = None if settings.series is None else _read(store, settings, info, wanted)
    store, notes, warnings = on_network(store, rows.nodes if rows else store.frame.nodes, settings, info)
    new, fitted = store, fitted and store.frame.nodes == old_store.frame.nodes
    columns: tuple[Covariate, ...] = ()
    if rows is not None:
        new, steps = store.append(rows, settings.missing, keep, settings.max_gap)
        columns, notes, warnings = rows.covariates, [*notes, *rows.notes], [*warnings, *rows.warnings]
        if old := int((new.places(rows.times) < 0).sum()) if len(steps) < len(rows) else 0:
            sentence = f"Left out {old:,} steps before {new.frame.times[0]}, which is as far back as the state goes."
            (warnings if old == len(rows) else notes).append(sentence)
        if late := int((steps < store.last_step).sum()):
            notes.append(f"Took new or revised readings for {late:,} earlier step{'s' * (late > 1)}.")
    revised = bool((steps <= store.last_step).any())
    if not store.frame.covariates and not info.covariates and store.days_off.holidays is None:
        return Received(new, revised, notes, warnings)
    unchanged = fitted and not columns and settings.covariates is None and new.first_step == store.first_step
    if unchanged and lists_holidays(new.frame, store.days_off, info.horizon):
        return Received(new, revised, notes, warnings)
    series = with_holidays(replace(new.series, covariates=columns), store.days_off, info.horizon + _SPARE_STEPS)
    # The kept ones stand in for any that these tables lack.
    kept = new.with_covariates(store.frame.covariates).frame.covariates
    known = {each.name: each for each in kept if each.name in wanted.kinds}
    series = replace(series, covariates=(*series.covariates, *(replace(x, implied=True) for x in known.values())))
    series = with_covariates(series, settings, info)
    found = [_joined(known.get(each.name), each, series, settings, wanted) for each in series.covariates]
    new = new.with_covariates(tuple(found))
    require_computable_covariates(new.frame)
    changed = [x for x in new.frame.covariates if x.name in known and not same_values(known[x.name], x)]
    return Received(new, revised or bool(changed), [*notes, *series.notes], [*warnings, *series.warnings])


def _read(store: SeriesStore, settings: DataSettings, info: DataInfo, wanted: Wanted) -> Series:
    assert settings.series is not None
    schema = info.schema and replace(info.schema, grid=replace(info.schema.grid, sparse=True))
    file = read_series_file(settings.series, settings, True, schema, wanted.kinds)
    rows, layout = from_channels(with_own_columns(file, settings, wanted), wanted), file.schema.layout
    require_one_series(rows, settings.title)
    timeless = not (layout.clock.columns or layout.across or rows.dated or store.frame.dated)
    if timeless and settings.start is None and rows.times[-1] < store.frame.times[-1]:
        raise UserError(
            "has no column of times, so its rows cannot be told from earlier ones",
            "give the whole table each time, or add a column that numbers the steps",
            file=settings.title,
        )
    by_node = {each.name for each in info.covariates if each.per_node and layout.having("node")}
    # In the rows of one node, a covariate of each node looks like one of the network.
    own = tuple(replace(each, nodes=rows.nodes) if each.name in by_node else each for each in rows.covariates)
    rows = conform_series(replace(rows, covariates=own), info, settings)
    require_computable_readings(rows, info, settings.missing, settings.title)
    return rows


def _joined(old: Covariate | None, new: Covariate, series: Series, settings: DataSettings, wanted: Wanted) -> Covariate:
    if old is None or same_values(old, new):
        return new
    both = merged(old, replace(new, frequency=old.frequency), series, [])
    return settled(replace(both, schemas=()), settings, wanted)
