"""What `predict` needs of covariates: an origin at the last reading, and their values around it."""

from dataclasses import replace

import numpy as np

from datamodules.covariates.covariate import Covariate
from datamodules.covariates.options import fill_flag
from datamodules.covariates.wild import bounded
from datamodules.errors import UserError, some
from datamodules.readings import blocks
from datamodules.series import Series
from datamodules.windows.gather import Windows

_BLOCK_CELLS = 1 << 21


def without_blank_end(series: Series) -> Series:
    """The series up to each trajectory's last reading. Later rows may hold future covariates, which are kept."""
    starts = np.zeros(1, int) if series.trajectories is None else series.trajectories.starts
    ends = np.append(starts[1:], len(series)) - 1
    if not np.isnan(series.values[ends]).all((1, 2)).any():
        return series
    filled = np.concatenate([~np.isnan(series.values[block]).all((1, 2)) for block in blocks(series.values)])
    steps = np.arange(len(series))
    last = np.maximum.reduceat(np.where(filled, steps, -1), starts)
    last = np.where(last < 0, ends, last)
    if (kept := steps <= np.repeat(last, ends - starts + 1)).all():
        return series
    runs = series.trajectories and replace(series.trajectories, starts=np.cumsum(kept)[starts] - 1)
    note = (
        f"{(~kept).sum():,} steps at the end have no reading, so the forecast starts from the last that has one, "
        f"at {series.times[last[-1]]}."
    )
    rows = kept if runs else slice(last[0] + 1)
    changed = {"values": series.values[rows], "times": series.times[rows], "notes": (*series.notes, note)}
    return replace(series, trajectories=runs, **changed)


def require_covariates(windows: Windows, wanted: np.ndarray, steps: int, backtest: bool) -> None:
    """Refuse to forecast `steps` from the `wanted` origins without a covariate. Warn where one is old, new or wild.

    A backtest goes as far as its future covariates do, and masks their gaps as `test` does.
    """
    inputs = [each for each in windows.covariates.inputs if each.kind != "static"]
    for covariate in (each for each in inputs if each.fill != "mask"):
        if backtest:
            _end_where_known(windows, covariate, steps)
            continue
        _require_history(windows, covariate, wanted)
        if covariate.kind == "future":
            _require_future(windows, covariate, wanted, steps)
    origins = windows.origins if backtest else wanted
    windows.warnings += [*new_categories(windows, origins), *_cut_back(windows, origins)]


def _parts(windows: Windows, covariate: Covariate, origins: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The origins in parts that fit in memory, and the offsets at which a model reads the covariate."""
    offsets = np.arange(1 - windows.history, 1 + windows.horizon * (covariate.kind == "future"))
    return np.array_split(origins, 1 + len(origins) * len(offsets) * len(windows.nodes) // _BLOCK_CELLS), offsets


def _cut_back(windows: Windows, origins: np.ndarray) -> list[str]:
    """A warning for each covariate that these windows read cut back to its bounds, with the value that is cut most."""
    warnings = []
    for covariate in windows.covariates.inputs:
        if (info := covariate.info) is None or not info.bounds:
            continue
        (parts, offsets), largest, found = _parts(windows, covariate, origins), 0.0, ""
        timed = covariate.kind != "static"
        for part in parts if timed else [origins[:1]]:
            given = windows.covariates.read(covariate.name, part, offsets if timed else offsets[-1:])
            read = bounded(given, info, windows.history)
            if read is not given and (cut := np.nan_to_num(np.abs(given - read))).max() > largest:
                origin, step, node = at = np.unravel_index(cut.argmax(), cut.shape)
                when = f" at {_times(windows, part[[origin]], offsets[[step]], np.ones((1, 1), bool))}" * timed
                where = f" for the node {windows.nodes[node]!r}" * info.per_node
                largest, found = cut.max(), f"{given[at]:g}{when}{where}, which is read as {read[at]:.4g}"
        if found:
            warnings.append(
                f"The covariate {covariate.name!r} is {found}, since it ran from {info.usual[0]:.4g} to "
                f"{info.usual[1]:.4g} in training. Correct it, or fit on data that hold such values."
            )
    return warnings


def new_categories(windows: Windows, origins: np.ndarray) -> list[str]:
    """A warning for each covariate that has categories in these windows that training did not see."""
    warnings = []
    for covariate in windows.covariates.inputs:
        if covariate.categories is None or covariate.info is None or sum(covariate.info.shares) < 1 - 1e-6:
            continue
        parts, offsets = _parts(windows, covariate, origins)
        codes: set[float] = set()
        for part in parts:
            known, own = (windows.covariates.read(covariate.name, part, offsets, each) for each in (True, False))
            codes.update(np.unique(own[known < 0]).tolist())
        if codes:
            warnings.append(
                f"Training never saw the category {some(covariate.categories[int(code)] for code in sorted(codes))} "
                f"of the covariate {covariate.name!r}, so it counts as an average one. Use one of "
                f"{some(covariate.info.categories or (), 10)}, or fit on data that hold it."
            )
    return warnings


def _missing(windows: Windows, covariate: Covariate, origins: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """bool `[origin, offset, node or 1]`. A node that had no value in training needs none."""
    missing = np.isnan(windows.covariates.read(covariate.name, origins, offsets))
    if covariate.nodes is not None and covariate.info is not None:
        missing &= ~np.isin(windows.nodes, covariate.info.absent)
    return missing


def _times(windows: Windows, origins: np.ndarray, offsets: np.ndarray, chosen: np.ndarray) -> str:
    timeline = windows.covariates.timeline
    places = timeline.places(origins, offsets)[chosen]
    if len(places) <= 4:
        return ", ".join(str(timeline.time(place)) for place in places)
    return f"{len(places):,} steps from {timeline.time(places[0])} to {timeline.time(places[-1])}"


def _require_history(windows: Windows, covariate: Covariate, origins: np.ndarray) -> None:
    offsets = np.arange(1 - windows.history, 1)
    blank = np.isnan(windows.covariates.read(covariate.name, origins, offsets)).all(2)
    if (empty := blank.all(1)).any():
        raise UserError(
            f"the covariate {covariate.name!r} has no value for the model's history: "
            f"{_times(windows, origins, offsets, blank & empty[:, None])}",
            "give its values for those times with --data.covariates, which takes a list of files; to forecast "
            f"without them, set {fill_flag(covariate.name, 'mask')}",
        )
    if (stale := blank[:, ::-1].cumprod(1)[:, ::-1] > 0).any():
        warning = f"The covariate {covariate.name!r} has no value for {_times(windows, origins, offsets, stale)}"
        windows.warnings.append(f"{warning}, so its last is carried forward. Add its latest values.")


def _require_future(windows: Windows, covariate: Covariate, origins: np.ndarray, steps: int) -> None:
    offsets = np.arange(1, steps + 1)
    if (missing := _missing(windows, covariate, origins, offsets)).any():
        lacking = missing.any((0, 1))
        where = "" if lacking.all() else f" at the nodes {some(np.array(windows.nodes)[lacking])}"
        if covariate.issued is not None:
            where += f", in the issues known at {windows.times[origins[-1]]},"
        raise UserError(
            f"the future covariate {covariate.name!r} has no value{where} for "
            f"{_times(windows, origins, offsets, missing.sum(2) > 0)}",
            "add those times to the file of --data.covariates, or to the series as rows whose readings are blank; "
            f"to forecast without them, set {fill_flag(covariate.name, 'mask')}",
        )


def _end_where_known(windows: Windows, covariate: Covariate, steps: int) -> None:
    origins, future = windows.origins, covariate.kind == "future"
    if not len(origins):
        return
    offset, size = np.array([steps * future]), 1 + len(origins) * len(windows.nodes) // _BLOCK_CELLS
    parts = (windows.covariates.read(covariate.name, part, offset) for part in np.array_split(origins, size))
    known = np.concatenate([~np.isnan(values).all((1, 2)) for values in parts])
    if future and not known.any() and getattr(windows, "left_out", None):  # it ended among the rows of training
        windows.origins = origins[:0]
        return
    if not known.any():
        _require_history(windows, covariate, origins[-1:])
    if future and not known.any():
        _require_future(windows, covariate, origins[-1:], steps)
    if future and not known[-1]:
        windows.origins = origins[: len(known) - known[::-1].argmax()]
        windows.notes += (
            f"The backtest ends at the origin {windows.times[windows.origins[-1]]}, since the future covariate "
            f"{covariate.name!r} goes no further.",
        )
