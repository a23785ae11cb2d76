"""The daily job: `predict` with a state, a file of alarms and the day's page."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

from callbacks.output.forecast_table import ForecastSink, joined
from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.machine.outputs import require_kind, require_no_input
from datamodules.tables import TableLike
from lightning_app.predict.outputs import write_alarms
from lightning_app.predict.predictor import Predictor
from lightning_app.predict.state_file import is_state, state_lock
from lightning_app.predict.weights import Weights
from lightning_app.report.day import require_day_page, write_day_page
from lightning_app.run.options import PredictOptions

_SHOWN = 5


def open_predictor(model: Any, state: str | Path, series: TableLike = None, **options: Any) -> Predictor:
    """The Predictor of a state, after the rows of `series`, or else one that starts from them. Nothing is saved."""
    if Path(state).is_file() and Path(state).stat().st_size:
        return Predictor.load(state, model, series, **options)
    return Predictor.start(model, series, **options)


def run_daily(
    weights: Weights, data: NetworkDataModule, options: PredictOptions, sinks: Sequence[ForecastSink]
) -> tuple[list[str], list[str]]:
    """Move a state on, write the forecast and the other outputs, and return notes and warnings.

    The state is saved first. A job that fails after that can be run again, since known rows change nothing.
    """
    if options.backtest or options.at is not None or options.irregular:
        cause = "--state and --report are for the forecast from the last row, at whole steps"
        raise UserError(cause, "leave out --backtest, --at and --irregular")
    state, inputs = Path(options.state) if options.state else None, [*data.input_files(), str(weights.path)]
    if options.report:
        require_day_page(Path(options.report), inputs, options.overwrite)
    with state_lock(state) if state else nullcontext(), joined(sinks):
        if state is not None:
            require_no_input(state, inputs, "--state")
            if not options.overwrite:
                require_kind(state, "state", is_state, "--state")
        live = Predictor.of_command(weights, data, options, state if state and is_state(state) else None)
        forecast = live.forecast(sinks)
        if state is not None:
            live.save(state, options.overwrite)
        if options.alarms:
            write_alarms(Path(options.alarms), [live.alarms])
        if options.report:
            write_day_page(Path(options.report), live, forecast)
    return [*forecast.attrs["notes"], *_alarm_notes(live)], forecast.attrs["warnings"]


def _alarm_notes(live: Predictor) -> list[str]:
    """The worst alarms of the last 24 hours, or of the last step."""
    alarms, dated = live.alarms, isinstance(live.origin, pd.Timestamp)
    alarms = alarms[alarms.time > live.origin - pd.Timedelta(days=1) if dated else alarms.time == live.origin]
    if not len(alarms := alarms.sort_values("severity", ascending=False).drop_duplicates(["node", "kind"])):
        return []
    notes = [f"Shift monitor: {len(alarms):,} new or lasting alarms at {alarms.node.nunique():,} nodes. The worst:"]
    return notes + [f"  {alarm.kind}: node {alarm.node}, at {alarm.time}" for alarm in alarms.head(_SHOWN).itertuples()]
