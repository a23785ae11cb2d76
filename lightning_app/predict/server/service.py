"""A Predictor that is never ahead of its state file, and the bodies of the server's answers."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.machine.export import as_text
from datamodules.readers.opening.kinds import find_kind
from datamodules.readers.options import FileOptions
from datamodules.readers.source import Source
from lightning_app.predict.predictor import Predictor
from lightning_app.predict.server.gate import Refusal
from lightning_app.report.day import day_page
from lightning_app.report.day_figures import Day

CSV, JSON = "text/csv", "application/json"


class Service:
    """Takes rows and gives answers. Calls must come one at a time, except for `health` and `ready`.

    Args:
        live: The Predictor, as it is saved at `state`.
        state: Its file, whose lock the caller holds.
        reopen: Loads that file.

    Attributes:
        health: The body of /health.
    """

    def __init__(self, live: Predictor, state: Path, reopen: Callable[[], Predictor]) -> None:
        self._live: Predictor | None = live
        self._state, self._reopen = state, reopen
        self._publish(live)

    def take(self, table: str, body: bytes) -> bytes:
        """Add posted "readings" or "covariates". When it returns, they are on disk. When it fails, nothing changes."""
        live, posted = self._saved(), self._state.with_name(f".{self._state.name}.posted")
        self._live = None  # until it is known to equal the file again
        try:
            _require_text(body)
            posted.write_bytes(body)
            try:
                alarms = live.update(posted) if table == "readings" else live.update(None, covariates=posted)
            finally:
                posted.unlink()
        except UserError as error:
            self._live = live
            raise Refusal(422, error.cause, error.fix, error.place) from None
        except OSError as error:
            raise _unwritten(error.strerror) from None
        try:
            live.save(self._state)
        except UserError as error:
            raise _unwritten(error.cause) from None
        self._live = live
        self._publish(live)
        remarks = {name: alarms.attrs.get(name, []) for name in ("notes", "warnings")}
        return _json({"origin": _time(live.origin), "alarms": _records(alarms)} | remarks)

    def ready(self, name: str, media: str) -> bytes | None:
        """A view that has been made since the last rows."""
        return self._views.get((name, media))

    def view(self, name: str, media: str) -> bytes:
        """The "forecast" or the "alarms" as CSV or JSON, or the "page"."""
        if (name, media) not in self._views:
            if name == "page":
                self._views[name, media] = self._page().encode()
            else:
                table = self._forecast() if name == "forecast" else self._saved().alarms
                self._views[name, media] = _csv(table) if media == CSV else _json(_records(table))
        return self._views[name, media]

    def _saved(self) -> Predictor:
        self._live = self._live or self._reopen()
        return self._live

    def _publish(self, live: Predictor) -> None:
        self._views: dict[tuple[str, str], bytes] = {}
        self.health = _json(
            {"status": "ok", "model": live.title, "origin": _time(live.origin), "nodes": len(live.nodes)}
        )

    def _forecast(self) -> pd.DataFrame:
        try:
            return self._saved().forecast()
        except UserError as error:
            raise Refusal(409, error.cause, error.fix, error.place) from None

    def _page(self) -> str:
        live, forecast = self._saved(), None
        try:
            warnings = (forecast := live.forecast()).attrs.get("warnings", [])
        except UserError as error:
            warnings = [f"There is no forecast: {error}"]
        return day_page(Day(live.recent(), forecast, live.alarms, live.rates), live.title, warnings)


def _require_text(body: bytes) -> None:
    """The readers go by a file's contents, and an archive would unpack past the limit on a body."""
    if find_kind(Source("the body", FileOptions(), content=body), "") not in ("text", "json"):
        raise UserError("the body is an archive or another binary file", "post the rows as plain CSV or JSON")


def _unwritten(cause: str | None) -> Refusal:
    return Refusal(507, f"the rows were not stored: {cause}", "free some space beside the state, and post them again")


def _csv(table: pd.DataFrame) -> bytes:
    names = table.select_dtypes(include=["object", "string", "category"])
    return table.assign(**{name: names[name].map(as_text) for name in names}).to_csv(index=False).encode()


def _json(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [dict(zip(table, row, strict=True)) for row in zip(*(_cells(table[name]) for name in table), strict=True)]


def _cells(column: pd.Series) -> list[Any]:
    if column.dtype.kind == "M":
        positions, times = pd.factorize(column)
        return np.array([_time(time) for time in times], object)[positions].tolist()
    if column.dtype.kind == "f":  # through text, so that a float32 has the digits that the CSV file shows
        values = column.to_numpy().astype(str).astype(float)
        return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
    return column.tolist()


def _time(time: Any) -> str | float:
    return time.isoformat() if isinstance(time, pd.Timestamp) else np.asarray(time).item()
