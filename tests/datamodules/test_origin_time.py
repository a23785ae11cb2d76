from dataclasses import replace

import pandas as pd
import pytest

from datamodules.errors import UserError
from tests.support import data_module, tiny_series


def origins(start, time, **settings):
    series = tiny_series(24 * 20, start=start)
    series = replace(series, times=pd.date_range(start, periods=len(series), freq="h", tz="Europe/Berlin"))
    plan = data_module(series, origin_time=time, **settings).prepared.plan
    return series.times[plan.domains["overall"]].strftime("%d %H:%M%z").tolist()


def test_one_origin_a_day_keeps_its_local_time_through_both_clock_changes():
    assert origins("2024-10-11", "09:00", stride=24)[1:3] == ["26 09:00+0200", "27 09:00+0100"]
    assert origins("2024-10-11", "02:00")[1:4] == ["26 02:00+0200", "27 02:00+0200", "28 02:00+0100"]
    assert origins("2024-03-15", "02:00")[1:4] == ["30 02:00+0100", "31 03:00+0200", "01 02:00+0200"]


@pytest.mark.parametrize(("time", "cause"), [("9am", "such as 09:00"), ("09:30", "no step of the series")])
def test_a_time_that_no_origin_has_is_refused(time, cause):
    with pytest.raises(UserError, match=cause):
        origins("2024-10-11", time)
