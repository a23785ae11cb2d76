"""Gather a series' covariates from its own columns, their files, the holidays and the nodes' attributes."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.covariates.cells import as_categories, read_cells
from datamodules.covariates.codes import without_codes
from datamodules.covariates.covariate import NO_EVENT, Covariate
from datamodules.covariates.files import CovariateFile, read_covariates
from datamodules.covariates.merge import by_valid_time, merged
from datamodules.covariates.options import CovariateOptions, TrainedWithCovariates, Wanted
from datamodules.covariates.static import as_static, read_static, remembered
from datamodules.errors import UserError, some
from datamodules.readers.ids import listed
from datamodules.readers.series import SeriesFile
from datamodules.series import Series
from datamodules.tables import as_table, each_table
from datamodules.time.clock import step_seconds
from datamodules.time.days_off import DaysOff


def with_own_columns(file: SeriesFile, options: CovariateOptions, wanted: Wanted) -> Series:
    """The file's series, with those of its columns that are named as covariates."""
    series, table, found = file.series, file.table, []
    written = listed(options.na_values), file.schema.layout.decimal
    for name in wanted.kinds if table is not None else ():
        assert table is not None
        if table.matching(name):
            cells, categories = read_cells(table, [table.find(name, "past")], name, wanted, *written)
            values = file.on_grid(cells[:, 0])
            found.append(_on_grid(name, values, series, values.shape[1] > 1, categories))
    notes = series.notes if table is None else tuple(table.source.notes)
    return replace(series, covariates=tuple(found), notes=notes) if found else series


def with_covariates(
    series: Series,
    options: CovariateOptions,
    trained: TrainedWithCovariates | None,
    offered: tuple[Path | None, Path | None] = (None, None),
) -> Series:
    """The series with every covariate that the flags or a trained model ask for, and without them as channels.

    `offered` are a dataset's own tables by time and by node, of which only named columns are used.
    """
    wanted = Wanted.of(options, trained)
    series = from_channels(series, wanted)
    files, order = [], schema.layout.clock.order if (schema := getattr(options, "schema", None)) else None
    for table in each_table(as_table(options.covariates, "covariates")):
        files.append(read_covariates(table, series, options, wanted, order))
        order = files[-1].order or order
    if options.static is not None:
        files.append(read_static(options.static, series.nodes, options, wanted))
    given = [each for each in series.covariates if not each.implied]
    own = [*given, *(each for file in files if not file.nameless for each in file.covariates)]
    own += _named(files, wanted, [each.name for each in own])
    lacking = {name: kind for name, kind in wanted.kinds.items() if name not in {each.name for each in own}}
    own += [each for each in _offered(series, options, replace(wanted, kinds=lacking), offered) if each.name in lacking]
    notes, warnings = ([text for file in files for text in getattr(file, part)] for part in ("notes", "warnings"))
    found: dict[str, Covariate] = {}
    for each in own:
        named = each.name in (*wanted.kinds, *wanted.categorical, *(options.covariate_fill or ()))
        if each.name in wanted.kinds or (wanted.trained is None and (named or not _says_nothing(each))):
            remarks = warnings if each.name in [column.name for column in given] else notes
            each = _typed(without_codes(each, options, wanted, notes), wanted)
            found[each.name] = merged(found[each.name], each, series, remarks) if each.name in found else each
    if both := [name for name in found if name in (*series.channels, *series.nodes)]:
        warnings.append(
            f"{some(both)} is a covariate, and the series has readings of that name too, which are forecast and "
            "scored. If they should not be, name it in --data.past or --data.future; otherwise rename one."
        )
    for each in (*(each for each in series.covariates if each.implied), *_attributes(series, trained)):
        found.setdefault(each.name, replace(each, implied=each.name not in wanted.kinds))
    for name, info in (wanted.trained or {}).items():
        if info.kind == "static" and trained is not None:
            stored = remembered(info, trained.nodes)
            found[name] = merged(stored, found[name], series, []) if name in found else stored
    wanted.require_found(list(found), [] if trained else list(options.covariate_fill or ()))
    covariates = tuple(settled(found[name], options, wanted) for name in sorted(found))
    return replace(series, covariates=covariates, notes=(*series.notes, *notes), warnings=(*series.warnings, *warnings))


def with_holidays(series: Series, days_off: DaysOff, horizon: int) -> Series:
    """The series with the covariate "holiday", which is 1 on each holiday until well past its horizon."""
    if days_off.holidays is None or not series.dated:
        return series
    margin, wall = _holiday_margin(series, horizon), series.times.tz_localize(None)
    days = pd.date_range((wall.min() - margin).normalize(), wall.max() + margin)
    holiday = Covariate("holiday", "future", days_off.is_holiday(days).astype(np.float32)[:, None], days, "1D")
    return replace(series, covariates=(*series.covariates, replace(holiday, implied=True)))


def lists_holidays(series: Series, days_off: DaysOff, horizon: int) -> bool:
    """Whether the series has the holidays as far ahead as `with_holidays` would give them."""
    if days_off.holidays is None or not series.dated:
        return True
    end = series.times[-1].tz_localize(None) + _holiday_margin(series, horizon)
    own = (each.times for each in series.covariates if each.name == "holiday" and each.times is not None)
    return any(times[-1].tz_localize(None) >= end for times in own)


def _holiday_margin(series: Series, horizon: int) -> pd.Timedelta:
    return pd.Timedelta(days=8 + 2 * (horizon + 1) * (step_seconds(series.frequency) or 0) // 86_400)


def _on_grid(
    name: str, values: np.ndarray, series: Series, by_node: bool, categories: tuple[str, ...] | None = None
) -> Covariate:
    nodes = series.nodes if by_node else None
    return Covariate(name, "past", values, series.times, series.frequency, nodes, categories, series.trajectories)


def from_channels(series: Series, wanted: Wanted) -> Series:
    """Channels that are named as covariates, where the layout has no column for each."""
    names = wanted.spell(series.channels) if wanted.kinds else ()
    if not (moved := [i for i, name in enumerate(names) if name in wanted.kinds]):
        return series
    if len(moved) == len(names):
        raise UserError("every channel is named as a covariate", "leave the one to forecast out of the flags")
    found = [_on_grid(names[i], np.array(series.values[..., i]), series, len(series.nodes) > 1) for i in moved]
    rest = series.select_channels(np.delete(np.arange(len(names)), moved))
    return replace(rest, covariates=(*series.covariates, *found))


def _named(files: list[CovariateFile], wanted: Wanted, taken: Sequence[str]) -> list[Covariate]:
    """The covariates that only their files' names name. If one name is asked for and not found, it is theirs."""
    nameless = [each for file in files if file.nameless for each in file.covariates]
    timed = [name for name, kind in wanted.kinds.items() if kind != "static"]
    free = [name for name in timed if name not in (*taken, *(each.name for each in nameless))] or timed
    strays = [each for each in nameless if each.name not in wanted.kinds]
    if len(free) == 1 and (wanted.trained is not None or (len(strays) == 1 and free[0] not in taken)):
        known = wanted.trained is not None or free[0] not in [each.name for each in nameless]
        return [replace(each, name=free[0]) if known and each in strays else each for each in nameless]
    return nameless


def _offered(
    series: Series, options: CovariateOptions, wanted: Wanted, tables: tuple[Path | None, Path | None]
) -> list[Covariate]:
    plain, found = CovariateOptions(static_columns=options.static_columns), []
    if tables[0] is not None and wanted.kinds:
        found += read_covariates(tables[0], series, plain, wanted).covariates
    if tables[1] is not None and "static" in wanted.kinds.values():
        found += read_static(tables[1], series.nodes, plain, wanted).covariates
    return found


def _attributes(series: Series, trained: TrainedWithCovariates | None) -> list[Covariate]:
    """The nodes' attributes, such as their population, as static covariates."""
    return [
        Covariate(name, "static", np.asarray(values).astype(np.float32)[None], nodes=owner.nodes)
        for owner in (series, trained)
        if owner is not None
        for name, values in owner.attributes.items()
    ]


def _says_nothing(covariate: Covariate) -> bool:
    """Whether it is empty, or has the same remark in every row. In a list of events, a row says something itself."""
    blank = np.isnan(covariate.values)
    every_row = not blank.any() and (covariate.times is None or covariate.frequency is not None)
    return bool(blank.all()) or (every_row and len(covariate.categories or ()) == 1)


def _typed(covariate: Covariate, wanted: Wanted) -> Covariate:
    """With its kind, as categories if it is named so, and held once if all nodes share its values."""
    info, kind = wanted.info(covariate.name), wanted.kinds.get(covariate.name, covariate.kind)
    if covariate.categories is None and wanted.is_categorical(covariate.name):
        values, categories = as_categories(covariate.values)
        covariate = replace(covariate, values=values, categories=categories)
    if kind == "static":
        return covariate if covariate.kind == "static" else as_static(covariate)
    values = covariate.values
    if values.shape[1] > 1 and not (info and info.per_node):
        low, several = np.fmin.reduce(values, axis=1), (~np.isnan(values)).sum(1) > 1
        if 2 * several.sum() > (~np.isnan(low)).sum() and not (low < np.fmax.reduce(values, axis=1)).any():
            return replace(covariate, kind=kind, values=low[:, None], nodes=None)
    return replace(covariate, kind=kind, values=np.ascontiguousarray(values))


def settled(covariate: Covariate, options: CovariateOptions, wanted: Wanted) -> Covariate:
    """With its kind, its filling and what the model knows of it."""
    fill = (options.covariate_fill or {}).get(covariate.name)
    if covariate.issued is not None:
        if fill == "hold":
            fix = "list a value for each valid time, and leave out --data.covariate_fill"
            raise UserError(f"the covariate {covariate.name!r} has issue times, so its values cannot be held", fix)
        covariate = by_valid_time(covariate)
    elif (info := wanted.info(covariate.name)) and info.issue_column:
        raise UserError(
            f"the model was fitted on issues of {covariate.name!r}, and these values have no issue times",
            f"add the column {info.issue_column!r}, with the time at which each row became known",
        )
    if fill == "hold":
        table, runs = pd.DataFrame(covariate.values), covariate.trajectories
        run = np.searchsorted(runs.starts if runs else [0], table.index, "right")
        covariate = replace(covariate, values=table.groupby(run).ffill().to_numpy(np.float32))
    if fill == "zero" and covariate.categories is not None and NO_EVENT not in covariate.categories:
        covariate = replace(covariate, categories=(*covariate.categories, NO_EVENT))
    kind = wanted.kinds.get(covariate.name, covariate.kind)
    return replace(covariate, kind=kind, fill=fill, mark=options.time_marks, info=wanted.info(covariate.name))
