import numpy as np
import pandas as pd
import pytest

from datamodules.errors import UserError
from datamodules.splits.chronological import Chronological
from datamodules.splits.date_ranges import DateRanges
from datamodules.splits.weekday_weekend import WeekdayWeekend
from tests.support import data_module, tiny_series


def target_times(data, origins):
    return data.prepared.series.times[(origins[:, None] + np.arange(1, data.horizon + 1)).ravel()]


def test_a_window_belongs_to_the_domain_of_all_its_targets_whatever_its_history():
    short, long = (data_module(split=WeekdayWeekend(), history=history, horizon=3) for history in (1, 12))
    weekend = long.prepared.plan.domains["weekend"]
    assert np.array_equal(short.prepared.plan.domains["weekend"], weekend)
    assert len(weekend) == 48 - 2
    assert (target_times(long, weekend).day_of_week >= 5).all()


@pytest.mark.parametrize(("keep", "touches"), [(False, False), (True, True)])
def test_training_histories_stay_out_of_the_weekend_unless_kept(keep, touches):
    data = data_module(split=WeekdayWeekend(keep_history=keep))
    history = data.prepared.plan.train[:, None] - np.arange(12)
    assert (data.prepared.series.times[history.ravel()].day_of_week >= 5).any() == touches


def test_validation_is_the_last_quarter_of_the_source():
    plan = data_module(split=WeekdayWeekend()).prepared.plan
    assert plan.train.max() < plan.domains["source"].min()
    assert (plan.partition.train.sum(), plan.partition.validation.sum()) == (90, 30)


def test_an_hour_band_of_consecutive_weekdays_with_scores_by_weekend_hour():
    split = WeekdayWeekend(hours=(22, 2), days=3, first_day=1, by_hour=True)
    data = data_module(tiny_series(steps=24 * 14), split=split, history=1)
    plan = data.prepared.plan
    times = target_times(data, np.append(plan.train, plan.domains["source"]))
    assert set(times.hour) == {22, 23, 0, 1}
    assert set(times.day) == {5, 8, 9}
    assert set(target_times(data, plan.domains["weekend_07"]).hour) == {7}
    assert sum(len(plan.domains[f"weekend_{hour:02}"]) for hour in range(24)) == len(plan.domains["weekend"]) == 96


def test_successive_seeds_draw_every_run_of_weekdays_once(monkeypatch):
    series, split = tiny_series(steps=24 * 8), WeekdayWeekend(days=3, first_day="random")

    def days(seed):
        monkeypatch.setenv("PL_GLOBAL_SEED", str(seed))
        partition = split.partition(series, None, 1)
        return tuple(series.times[partition.train | partition.validation].day.unique())

    assert sorted(map(days, range(4))) == [(4, 5, 8), (5, 8, 9), (8, 9, 10), (9, 10, 11)]
    assert days(5) == days(1)
    with pytest.raises(UserError, match="needs a length"):
        WeekdayWeekend(first_day="random")
    with pytest.raises(UserError, match="has 6 weekdays"):
        WeekdayWeekend(days=7, first_day="random").partition(series, None, 1)


def test_calendar_splits_use_local_time():
    series = tiny_series(start=pd.Timestamp("2024-01-04", tz="America/Los_Angeles"))
    data = data_module(series, split=WeekdayWeekend())
    first = target_times(data, data.prepared.plan.domains["weekend"])[0]
    assert (first.day_name(), first.hour) == ("Saturday", 0)


def test_chronological_cuts_sixty_ten_and_three_tens():
    partition = data_module(tiny_series(steps=200), split=Chronological()).prepared.plan.partition
    spans = {name: tuple(np.flatnonzero(domain.steps)[[0, -1]]) for name, domain in partition.domains.items()}
    assert partition.train.sum() == 120
    assert spans == {
        "source": (120, 139),
        "test0": (140, 159),
        "test1": (160, 179),
        "test2": (180, 199),
        "overall": (140, 199),
    }


def test_a_date_range_includes_its_last_day_and_never_trains():
    split = DateRanges({"storm": ("2024-01-06", "2024-01-07")}, source=[("2024-01-04", "2024-01-09 11:00")])
    partition = data_module(split=split).prepared.plan.partition
    assert partition.targets["storm"].steps.sum() == 48
    assert (partition.train | partition.validation).sum() == 48 + 36


@pytest.mark.parametrize(
    ("split", "cause"),
    [
        (DateRanges({"storm": ("2030-01-01", "2030-01-02")}), "'storm' is empty"),
        (DateRanges({"storm": ("01/02/2024", "01/03/2024")}), "no range of dates"),
        (WeekdayWeekend(days=12), "has 5 weekdays"),
    ],
)
def test_an_impossible_split_is_refused(split, cause):
    with pytest.raises(UserError, match=cause):
        data_module(split=split).train_dataloader()
