"""The naive forecasts that the scoreboard and the online ensemble share."""

from dataclasses import replace
from weakref import WeakKeyDictionary

from torch import Tensor

from datamodules.batch import Batch, Lagged
from datamodules.datamodule import NetworkDataModule, Prepared
from datamodules.info import DataInfo
from models.baselines.naive import Drift, ExponentialSmoothing, LinearExtrapolation, Persistence
from models.baselines.recurring import DampedGrowth, RollingMedian, SeasonalNaive
from models.baselines.seasonal_median import SeasonalMedian
from models.forecaster import Forecaster
from models.layers.cycles import calendar_periods

_LARGE_GRAPH, _SAMPLED_NODES = 10_000, 2_000  # so many nodes of a large graph choose the settings that all share

_fitted: WeakKeyDictionary[Prepared, dict[str, Forecaster]] = WeakKeyDictionary()
_medians: WeakKeyDictionary[Lagged, Tensor] = WeakKeyDictionary()


def fitted_baselines(data: NetworkDataModule) -> dict[str, Forecaster]:
    """The baselines that stand beside every score, by name. They are fitted once for each loading of the data."""
    if data.prepared not in _fitted:
        _fitted[data.prepared] = _fit(data)
    return _fitted[data.prepared]


def _fit(data: NetworkDataModule) -> dict[str, Forecaster]:
    info, train = data.prepared.info, data.plain_train_windows()
    if data.prepared.plan.partition.partial and not len(train):  # a table of targets alone
        return {type(each).__name__: each for each in fixed_baselines(info)}
    sample = train if info.num_nodes <= _LARGE_GRAPH else data.plain_train_windows(_SAMPLED_NODES)
    steady = SeasonalMedian if info.step_seconds else LinearExtrapolation
    kinds = (Persistence, Drift, ExponentialSmoothing, steady, SeasonalNaive, RollingMedian, DampedGrowth)
    baselines: dict[str, Forecaster] = {
        kind.__name__: kind().learn_statistics(info, sample if kind.transferable else train) for kind in kinds
    }
    if (periods := calendar_periods(info.frequency)).keys() >= {"day", "week"}:
        # A shift can make the other of the two cycles the better guide.
        other = "week" if baselines["SeasonalNaive"].info.statistics["period"] == round(periods["day"]) else "day"
        baselines[f"SeasonalNaive ({other})"] = SeasonalNaive(round(periods[other])).learn_statistics(info, sample)
    return baselines


def fixed_baselines(info: DataInfo) -> list[Forecaster]:
    """Naive forecasts with fixed settings, so that they need no training data."""
    naive: list[Forecaster] = [Persistence(), DampedGrowth(damping=0.6, factor=1.0)]
    if periods := calendar_periods(info.frequency):
        shortest = round(min(periods.values()))
        naive += [SeasonalNaive(shortest), RollingMedian(round(periods.get("week", shortest)))]
    else:  # without a rolling median, nothing would average out noise
        naive.append(ExponentialSmoothing(alpha=0.15))
    for each in naive:
        each.configure(replace(info, statistics={}))
    return naive


def naive_forecast(baseline: Forecaster, batch: Batch) -> Tensor:
    """A baseline's forecast. A median of the same cycles is taken once for a batch, whoever asks for it."""
    if not isinstance(baseline, RollingMedian):
        return baseline(batch.inputs())
    if (lags := batch.lagged[baseline.extras()[0].name]) not in _medians:
        _medians[lags] = baseline(batch.inputs())
    return _medians[lags]
