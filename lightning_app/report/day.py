"""The day's page, for `predict --report` and the server. It is one file, which fetches nothing.

The headline figures and the tables are HTML. A script draws the charts, and only those of the nodes that are shown.
"""

import base64
import hashlib
import math
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd
from jinja2 import Environment, FileSystemLoader, StrictUndefined, Template

from datamodules.errors import UserError
from datamodules.machine.outputs import require_kind, require_no_input
from datamodules.machine.storage import write_text
from lightning_app.report.day_figures import Day

MOST_VALUES = 2_000_000  # in the nodes' charts, which is 11 MB
_MARK = b'<meta name="generator" content="Shiftcast day page">'
_LISTED_ALARMS, _LISTED_SURPRISES, _LISTED_GROUPS = 200, 8, 200
_LEAST_RISK = 0.01
_UNUSUAL = 5  # the total's error is marked at so many times its median


class Live(Protocol):
    """What the page reads of a Predictor."""

    @property
    def title(self) -> str: ...

    @property
    def alarms(self) -> pd.DataFrame: ...

    @property
    def rates(self) -> tuple[str, ...]: ...

    def recent(self) -> pd.DataFrame: ...

    def forecast(self) -> pd.DataFrame: ...


def require_day_page(path: Path, inputs: Iterable[str | Path], overwrite: bool = False) -> None:
    """Refuse a `--report` that is an input, or that holds anything but an earlier day's page."""
    require_no_input(path, inputs, "--report")
    if path.is_dir():
        raise UserError("is a folder", "give --report a file's name, such as today.html", file=path)
    if not overwrite:
        require_kind(path, "day's page", _is_day_page, "--report")


def write_day_page(path: Path, live: Live, forecast: pd.DataFrame | None = None) -> None:
    """Write a Predictor's page, whole or not at all. A `forecast` that is at hand spares a forward pass."""
    forecast = live.forecast() if forecast is None else forecast
    day = Day(live.recent(), forecast, live.alarms, live.rates)
    write_text(path, day_page(day, live.title, forecast.attrs.get("warnings", ())))


def day_page(day: Day, title: str, warnings: Sequence[str] = ()) -> str:
    """The page's HTML."""
    times, ticks = _labels(day.times.append(day.times_ahead))
    channels = list(day.series.unique("channel"))
    totals = [day.total(channel) for channel in channels]
    coverages = [day.coverage(channel) for channel in channels]
    drawn = _most_notable(day)
    lines = np.concatenate([day.readings, day.expected, *day.bounds, *day.fan])[:, drawn].T
    kinds = day.todays_alarms.groupby("series").kind.agg(list).to_dict()
    charts = {
        "times": times,
        "ticks": ticks,
        "past": len(day.times),
        "tick_steps": [1, 7, 14, 21, 28] if day.today == len(day.times) - 1 else [1, 3, 6, 12, 24, 48],
        "shares": [_percent(share) for share in day.fan_shares],
        "aim": day.aim,
        "series": [
            [i, *map(str, day.series[i]), kinds.get(i, []) + ["no sensor"] * (day.series[i][0] in day.without_sensor)]
            for i in drawn.tolist()
        ],
        "values": base64.b64encode(lines.astype("<f4").tobytes()).decode(),
        "channels": [
            {"name": str(name), "coverage": coverage.tolist()} | {key: _listed(x) for key, x in total.items()}
            for name, total, coverage in zip(channels, totals, coverages, strict=True)
        ],
    }
    now = len(day.times) - 1
    return _template().render(
        title=title,
        warnings=warnings,
        now=times[now],
        period=times[now] if day.today == now else f"{times[day.today]} to {times[now]}",
        day=day,
        times=times,
        nodes=len(day.series.unique("node")),
        channels=[_headlines(day, *each) for each in zip(channels, totals, coverages, strict=True)],
        charts=charts,
    )


def _headlines(day: Day, channel: str, total: dict[str, np.ndarray], coverage: np.ndarray) -> dict[str, Any]:
    """What the page says of one channel. The alarms of covariates stand with every channel."""
    own, alarms = day.of_channel(channel), day.todays_alarms
    alarms = alarms[(alarms.channel == channel) | (alarms.series < 0)]
    surprises = day.surprises[own[day.surprises.index.to_numpy(int)]].head(_LISTED_SURPRISES)
    errors = day.total_errors(channel)
    at_nodes, sums, risks = alarms[alarms.series >= 0], day.sums(channel), day.risks(channel)
    first, last = (sums[sums.time == time].to_dict("records") for time in (sums.time.min(), sums.time.max()))
    return {
        "name": channel,
        "total": total,
        "word": "mean" if channel in day.rates else "total",
        "groups": sorted(zip(first, last, strict=True), key=lambda pair: -pair[0]["forecast"])[:_LISTED_GROUPS],
        "risks": None if risks is None else risks[risks.by >= _LEAST_RISK].head(_LISTED_ALARMS).to_dict("records"),
        "silent": int(own.sum() - total["nodes"]),
        "unread": int(np.isnan(day.readings[-1, own]).sum()),
        "error": errors[-1],
        "unusual": abs(errors[-1]) > _UNUSUAL * pd.Series(np.abs(errors[:-1])).dropna().median(),
        "alarms": alarms.head(_LISTED_ALARMS).to_dict("records"),
        "unlisted": max(len(alarms) - _LISTED_ALARMS, 0),
        "kinds": alarms.kind.astype(str).value_counts().to_dict(),
        "alarmed": at_nodes.node.nunique(),
        "newly_alarmed": int(at_nodes.groupby("node", observed=True).new.all().sum()),
        "surprises": list(surprises.itertuples(name=None)),
        "covered_today": _inside(coverage[:, day.today :]),
        "covered": _inside(coverage),
        "scored_steps": int(coverage.any(0).sum()),
    }


def _most_notable(day: Day) -> np.ndarray:
    """As many series as the page has room for: those under an alarm first, and then the most surprising."""
    size = day.surprises["size"].abs().reindex(range(len(day.series)), fill_value=0)
    order = np.lexsort((-size, ~size.index.isin(day.todays_alarms.series)))
    return order[: MOST_VALUES // (4 * len(day.times) + day.fan[..., 0].size)]


def _labels(times: pd.Index) -> tuple[list[str], list[str]]:
    """Each time in full, and as an axis shows it."""
    if not isinstance(times, pd.DatetimeIndex):
        return [f"Step {time}" for time in times], [str(time) for time in times]
    clock, span = times.tz_localize(None), times[-1] - times[0]
    if (clock == clock.normalize()).all():
        full, short = "%a %d %b %Y", "%b %Y" if span > pd.Timedelta(days=700) else "%d %b"
    else:
        hour = "%H:%M:%S" if clock.second.any() else "%H:%M"
        full, short = f"%a %d %b %Y, {hour}", f"%a {hour}" if span > pd.Timedelta(days=1) else hour
    return list(times.strftime(full)), list(times.strftime(short))


def _inside(coverage: np.ndarray) -> float:
    return coverage[1].sum() / coverage.sum() if coverage.any() else math.nan


def _listed(values: np.ndarray) -> Any:
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]


def _amount(value: float) -> str:
    """Whole numbers from 1,000 on, and 4 digits below that, as the script writes them."""
    return "n/a" if not math.isfinite(value) else f"{value:,.0f}" if abs(value) >= 999.95 else f"{value:.4g}"


def _percent(share: float) -> str:
    return "n/a" if math.isnan(share) else f"{round(100 * share, 1):g}%"


def _chance(share: float) -> str:
    """In whole percent, and never certain."""
    return "under 1%" if share < 0.005 else "over 99%" if share > 0.995 else f"{share:.0%}"


def _is_day_page(path: Path) -> bool:
    with path.open("rb") as file:
        return _MARK in file.read(500)


@cache
def _template() -> Template:
    pages = Environment(loader=FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=StrictUndefined)
    pages.filters |= {"amount": _amount, "percent": _percent, "chance": _chance}
    pages.filters["digest"] = lambda text: base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
    pages.tests["known"] = math.isfinite
    return pages.get_template("day.html.jinja")
