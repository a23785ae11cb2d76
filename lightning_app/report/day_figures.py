"""The numbers on the day's page: the total, today's alarms, surprises and coverage."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from datamodules.groups import TOTAL

_FEWEST_ERRORS = 3  # with fewer, a node's usual error is its usual change from step to step
_MOST_BANDS = 3
_KEY = ["node", "channel"]


@dataclass(frozen=True, eq=False)
class Day:
    """The latest steps and the forecast. Arrays are `[step, series]`, with a series for each node and channel.

    Args:
        recent: time, node, channel and reading, with the forecast and quantiles that were made one step before.
        forecast: A forecast table, or None where no forecast can be made.
        alarms: time, node, channel, kind and severity, with a row for each step under an alarm.
        rates: The channels that do not add up. Their "total" is a mean.
    """

    recent: pd.DataFrame
    forecast: pd.DataFrame | None
    alarms: pd.DataFrame
    rates: Sequence[str] = ()

    @cached_property
    def series(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_frame(self.recent[_KEY].drop_duplicates())

    @cached_property
    def times(self) -> pd.Index:
        return pd.Index(self.recent.time.unique()).sort_values()

    @cached_property
    def times_ahead(self) -> pd.Index:
        return self.times[:0] if self.forecast is None else pd.Index(self.forecast.time.unique()).sort_values()

    @cached_property
    def today(self) -> int:
        """The first step of the last 24 hours, which is the last step where steps are longer or have no dates."""
        if not isinstance(self.times, pd.DatetimeIndex):
            return len(self.times) - 1
        clock = self.times.tz_localize(None)  # a day of 23 hours is a day
        return int(np.argmax(clock > clock[-1] - pd.Timedelta(days=1)))

    @cached_property
    def readings(self) -> np.ndarray:
        return self._array(self.recent, self.times, ["reading"])[0]

    @cached_property
    def expected(self) -> np.ndarray:
        return self._array(self.recent, self.times, ["forecast"])[0]

    @cached_property
    def bounds(self) -> np.ndarray:
        """The ends `[2, step, series]` of the widest interval that was given for each reading."""
        if bands := _bands(self.recent):
            return self._array(self.recent, self.times, list(bands[0]))
        return np.full((2, *self.readings.shape), np.nan)

    @property
    def aim(self) -> float | None:
        """The share of the readings that `bounds` should hold."""
        return next(map(_share, _bands(self.recent)), None)

    @cached_property
    def fan(self) -> np.ndarray:
        """The forecast, then the two ends of each interval from the widest inwards: `[line, step ahead, series]`."""
        if self.forecast is None:
            return np.empty((1, 0, len(self.series)))
        ends = [end for band in _bands(self.forecast) for end in band]
        return self._array(self.forecast, self.times_ahead, ["forecast", *ends])

    @property
    def fan_shares(self) -> list[float]:
        return [] if self.forecast is None else [_share(band) for band in _bands(self.forecast)]

    def total(self, channel: str) -> dict[str, np.ndarray]:
        """Sums over the nodes that have a recent reading. They have a "fan" where the forecast's table has their total.

        A missing reading would look like a fall. Its forecast stands in for it, or else the node's nearest reading,
        and "filled" counts those at each step.
        """
        own = self.of_channel(channel) & ~np.isnan(self.readings).all(0)
        readings, expected = self.readings[:, own], self.expected[:, own]
        missing, nearest = np.isnan(readings), pd.DataFrame(readings).ffill().bfill().to_numpy()
        whole = np.where(missing, np.where(np.isnan(expected), nearest, expected), readings)
        share, sums = np.nan if not own.any() else 1 / own.sum() if channel in self.rates else 1, self.sums(channel)
        rows = sums[(sums.node == TOTAL) & (own == self.of_channel(channel)).all()]
        return {
            "nodes": own.sum(),
            "readings": np.where(missing.all(1), np.nan, share * whole.sum(1)),
            "filled": missing.sum(1),
            "expected": share * expected.sum(1),
            "forecast": share * self.fan[0][:, own].sum(1),
            "fan": np.array([rows[list(band)].to_numpy(float).T for band in _bands(rows) if len(rows)]),
        }

    def sums(self, channel: str) -> pd.DataFrame:
        """The forecast's rows for groups. "low" and "high" are the ends of the widest interval, or NaN."""
        rows = self._ahead(channel)
        rows, ends = rows[~rows.node.isin(self.series.unique("node"))], next(iter(_bands(rows)), ("low", "high"))
        return rows.assign(**dict(zip(("low", "high"), rows.reindex(columns=ends).to_numpy(float).T, strict=True)))

    def risks(self, channel: str) -> pd.DataFrame | None:
        """For each node and group with a threshold, its likeliest step and its chance by the last, highest first."""
        if "p_exceed" not in (rows := self._ahead(channel)):
            return None
        rows = rows.dropna(subset="p_exceed").assign(by=lambda x: x.groupby("node").p_exceed_by.transform("max"))
        rows = rows.sort_values(["by", "p_exceed"], ascending=False, kind="stable").drop_duplicates("node")
        return rows.assign(series=self.series.get_indexer(pd.MultiIndex.from_frame(rows[_KEY])))

    @cached_property
    def without_sensor(self) -> set[str]:
        return (
            set() if self.forecast is None or "sensor" not in self.forecast else {*self.forecast.query("~sensor").node}
        )

    def _ahead(self, channel: str) -> pd.DataFrame:
        rows = pd.DataFrame(columns=[*_KEY, "time", "forecast"]) if self.forecast is None else self.forecast
        return rows[rows.channel == channel]

    def total_errors(self, channel: str) -> np.ndarray:
        """By what share each step's total exceeds its forecast, over the nodes that have both."""
        errors, expected = (x[:, self.of_channel(channel)] for x in (self.readings - self.expected, self.expected))
        sums = np.where(np.isnan(errors), 0, expected).sum(1)
        return np.nansum(errors, 1) / np.where(sums > 0, sums, np.nan)

    def coverage(self, channel: str) -> np.ndarray:
        """How many readings fell below, inside and above their intervals: `[3, step]`."""
        readings, (low, high) = self.readings[:, (own := self.of_channel(channel))], self.bounds[..., own]
        return np.stack([readings < low, (readings >= low) & (readings <= high), readings > high]).sum(2)

    @cached_property
    def surprises(self) -> pd.DataFrame:
        """Each series' largest error of today: its "step", and its signed "size" in units of the usual error."""
        errors = pd.DataFrame(self.readings - self.expected)
        earlier, changes = errors[: self.today].abs(), pd.DataFrame(self.readings).diff().abs()
        usual = earlier.mean().where(earlier.count() >= _FEWEST_ERRORS, changes.mean())
        # A node that has been constant would otherwise come first with any change at all.
        floor = 0.05 * usual.where(usual > 0).groupby(self.series.get_level_values("channel")).transform("median")
        usual = np.fmax(usual, floor)
        sizes = (errors[self.today :] / usual.where(usual > 0)).dropna(axis="columns", how="all")
        step = sizes.abs().idxmax().astype(int)
        size = sizes.to_numpy()[step - self.today, np.arange(len(step))]
        table = pd.DataFrame({"step": step, "size": size})
        return table[table["size"] != 0].sort_values("size", key=abs, ascending=False, kind="stable")

    @cached_property
    def todays_alarms(self) -> pd.DataFrame:
        """For each series and kind: today's highest "severity", and the step "since" which it has lasted.

        "new" ones began today. They come first, and then the most severe.
        """
        alarms = self.alarms.assign(step=self.times.get_indexer(self.alarms.time)).query("step >= 0")
        alarms = alarms.sort_values("step", kind="stable")
        key = [*_KEY, "kind"]
        begins = alarms.groupby(key, observed=True).step.diff() != 1
        alarms["since"] = alarms.assign(since=alarms.step.where(begins, 0)).groupby(key, observed=True).since.cummax()
        groups = alarms[alarms.step >= self.today].groupby(key, as_index=False, observed=True)
        found = groups.agg(severity=("severity", "max"), since=("since", "min"))
        found["series"] = self.series.get_indexer(pd.MultiIndex.from_frame(found[_KEY]))  # -1 for a covariate or group
        found["new"] = found.since >= self.today
        return found.sort_values(["new", "severity"], ascending=False, kind="stable")

    def of_channel(self, channel: str) -> np.ndarray:
        return np.asarray(self.series.get_level_values("channel") == channel)

    def _array(self, table: pd.DataFrame, times: pd.Index, columns: list[str]) -> np.ndarray:
        values = np.full((len(columns), len(times), len(self.series)), np.nan)
        series = self.series.get_indexer(pd.MultiIndex.from_frame(table[_KEY]))
        table, series = table[series >= 0], series[series >= 0]  # the others are groups
        values[:, times.get_indexer(table.time), series] = table[columns].to_numpy(float).T
        return values


def _bands(table: pd.DataFrame) -> list[tuple[str, str]]:
    """Quantile columns in pairs, from the widest inwards. Of many, the widest, the narrowest and one between."""
    names = sorted((name for name in table if re.fullmatch(r"q\d[\d.e-]*", name)), key=lambda name: float(name[1:]))
    pairs = [(names[i], names[-1 - i]) for i in range(len(names) // 2)]
    return [pairs[i] for i in np.linspace(0, len(pairs) - 1, min(len(pairs), _MOST_BANDS)).astype(int)]


def _share(band: tuple[str, str]) -> float:
    return round(float(band[1][1:]) - float(band[0][1:]), 9)
