import pytest

from datamodules.errors import UserError
from datamodules.splits.origins import Origins
from datamodules.splits.seasons import Seasons
from tests.support import data_module, tiny_series

DAILY = tiny_series(steps=60, frequency="1D", start="2020-06-01")


def plan_of(series, split, history=5, horizon=7):
    return data_module(series, split=split, history=history, horizon=horizon).prepared.plan


def test_seasons_assign_a_window_by_the_month_of_its_target():
    series = tiny_series(steps=208, frequency="7D")
    plan = plan_of(series, Seasons(), history=20, horizon=1)
    assert set(series.times[plan.domains["spring_fall"] + 1].month) == {3, 4, 5, 9, 10, 11}
    assert set(series.times[plan.train + 1].month) == {12, 1, 2, 6, 7, 8}
    assert plan.train.max() < plan.domains["source"].min()
    assert plan.partition.train.sum() / plan.partition.validation.sum() == pytest.approx(5 / 2, rel=0.03)


@pytest.mark.parametrize("months", [(), (0, 1), (13,), tuple(range(1, 13))])
def test_seasons_refuse_months_that_leave_nothing(months):
    with pytest.raises(UserError, match="months"):
        Seasons(months)


@pytest.mark.parametrize("origins", [["2020-07-24", "2020-07-13", "2020-07-14"], "2020-07-24, 2020-07-13,2020-07-14"])
def test_each_origin_is_one_window_named_by_its_first_day(origins):
    plan = plan_of(DAILY, Origins(origins, validation_windows=2))
    first_days = {name: list(DAILY.times[o + 1].strftime("%Y-%m-%d")) for name, o in plan.domains.items()}
    days = ("2020-07-13", "2020-07-14", "2020-07-24")
    assert first_days == {"source": ["2020-07-05", "2020-07-06"]} | {day: [day] for day in days}
    assert f"{DAILY.times[plan.train.max() + 7]:%Y-%m-%d}" == "2020-07-04"


def test_an_origin_may_have_a_time_of_day():
    assert plan_of(tiny_series(), Origins("2024-01-08 06:00")).domains["2024-01-08 06:00:00"].tolist() == [4 * 24 + 5]


@pytest.mark.parametrize(
    ("origins", "message"),
    [
        ([], "no date"),
        (["07/08/2020"], "is no date"),
        (["2020-07-25"], "cannot be scored"),
        (["2020-06-05"], "leaves no source"),
        (["2020-06-10"], "'source' is empty"),
        (["2020-07-13 06:00"], "no step at"),
    ],
)
def test_unusable_origins_are_explained(origins, message):
    with pytest.raises(UserError, match=message):
        plan_of(DAILY, Origins(origins))
