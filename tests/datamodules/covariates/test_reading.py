"""Covariates from their files to a batch."""

import re
import shlex
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal

from datamodules.covariates.covariate import Covariate
from datamodules.covariates.prediction import without_blank_end
from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.readings import Readings
from datamodules.splits.subgraph import Subgraph
from datamodules.time.clock import HOLIDAY
from datamodules.windows.gather import Windows
from tests.support import data_module, tiny_series

TIMES, NODES = pd.date_range("2024-01-01", periods=60, name="time"), ["a", "b", "c"]
FLOW = pd.DataFrame(np.random.default_rng(0).uniform(5, 9, (60, 3)).round(2), TIMES, NODES)
RAIN = pd.DataFrame(np.arange(180.0).reshape(60, 3) / 2, TIMES, NODES)
LONG = pd.DataFrame({"flow": FLOW.stack(), "rain": RAIN.stack()}).rename_axis(["time", "node"]).reset_index()
SKY = pd.DataFrame({"sky": np.resize(["sun", "sun", "fog"], 60)}, TIMES)


def module(series=FLOW, **flags):
    """Each table goes through a CSV file."""
    for name, table in {"series": series, **flags}.items():
        flags[name] = table
        if isinstance(table, pd.DataFrame):
            flags[name] = f"{name}.csv"
            table.to_csv(flags[name], index=not isinstance(table.index, pd.RangeIndex))
    return NetworkDataModule(history=3, horizon=2, **flags)


def at(data, *origins):
    return data.domain_windows("overall").batch(np.array(origins)).covariates


LAYOUTS = {
    "long": {"covariates": LONG.drop(columns="flow").sample(frac=1, random_state=0)},
    "wide": {"covariates": RAIN[["c", "a", "b"]]},
    "dates across": {"covariates": RAIN.T.rename_axis(index="node", columns=None)},
    "variable and value": {"covariates": LONG.melt(["time", "node"], "rain")},
    "series' column": {"series": LONG},
    "series' channel": {"series": LONG.melt(["time", "node"])},
    "array": {"covariates": RAIN.to_numpy()[..., None], "series": FLOW.set_axis(["0", "1", "2"], axis=1)},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_batch(layout):
    dating = {"covariate_options": {"start": "2024-01-01", "frequency": "1D"}} if layout == "array" else {}
    data = module(**LAYOUTS[layout], **dating, future="rain")
    assert (data.prepared.info.num_channels, data.prepared.series.warnings) == (1, ())
    assert_array_equal(at(data, 50)["rain"].values[0], RAIN[48:53])


def test_a_covariate_is_past_unless_named_and_several_files_may_hold_them():
    RAIN.to_csv("rain.csv")
    SKY.assign(price=np.arange(60) * 0.5).to_csv("town.csv")
    found = at(module(covariates="rain.csv,town.csv", future=["price"]), 50, 51)
    shapes = {name: (each.kind, *each.values.shape) for name, each in found.items()}
    assert shapes == {"price": ("future", 2, 5, 1), "rain": ("past", 2, 3, 3), "sky": ("past", 2, 3, 1)}


def test_statistics_and_categories_come_from_the_training_steps_and_nodes_alone():
    sky = SKY.sky.where(np.arange(60) < 45, "hail")
    data = module(covariates=[RAIN.stack().rename("rain").rename_axis(["time", "node"]), sky])
    rain, known = data.prepared.info.covariates
    assert (rain.mean, rain.std) == pytest.approx((RAIN[:36].to_numpy().mean(), RAIN[:36].to_numpy().std()))
    assert (known.categories, known.shares) == (("sun", "fog"), pytest.approx((2 / 3, 1 / 3)))
    assert at(data, 45)["sky"].values.flatten().tolist() == [0, 1, -1]

    facts = pd.DataFrame({"id": [f"n{i}" for i in range(5)], "size": 2.0 ** np.arange(5)})
    data = data_module(static=facts, split=Subgraph(seen=3, unseen=5))
    assert data.prepared.info.covariates[0].mean == pytest.approx(
        facts.set_index("id")["size"][list(data.prepared.info.nodes)].mean()
    )


def test_a_gap_is_masked_and_carried_forward_within_its_window():
    rain = RAIN % 40
    rain.iloc[49, 0] = rain.iloc[48, 1] = -9999
    data = module(covariates=rain.drop(TIMES[50]), past="rain")
    found = at(data, 50)["rain"]
    assert found.mask[0].tolist() == [[True, False, True], [False, True, True], [False] * 3]
    assert found.values[0, :, 0].tolist() == [rain.a.iloc[48]] * 3
    assert found.values[0, 0, 1] == pytest.approx(data.prepared.info.covariates[0].mean)
    assert any("5 missing (2.8%), first at 2024-02-18" in note for note in data.prepared.series.notes)


def test_unknown_and_absent_nodes_are_named():
    table = LONG.drop(columns="flow").replace({"node": {"a": "A", "c": "zz"}})
    data = module(covariates=table)
    lacking, unknown = data.prepared.series.warnings
    assert "no value for the nodes 'c'" in lacking
    assert "'zz' are no nodes" in unknown
    assert at(data, 50)["rain"].mask[0, 0].tolist() == [True, True, False]
    with pytest.raises(UserError, match=r"None of the ids .*'xa'.*\n.*--data.covariate_options.where node=xa"):
        module(covariates=table.assign(node="x" + LONG.node)).load()
    one_station = module(covariates=SKY.assign(station="ORD")).prepared.info.covariates
    assert [(each.name, each.per_node) for each in one_station] == [("sky", False)]


def test_a_text_cell_is_refused_with_fixes_that_work():
    table = pd.DataFrame({"rain": RAIN.a.astype(object)})
    table.iloc[7] = "trace"
    with pytest.raises(UserError, match=r"covariates.csv, line 9, column 'rain': 'trace' is not a number") as error:
        module(covariates=table).load()
    assert "--data.covariate_options.na_values trace" in error.value.fix
    assert "--data.categorical rain" in error.value.fix
    assert not at(module(covariates=table, covariate_options={"na_values": "trace"}), 7)["rain"].mask[0, -1]
    assert "trace" in module(covariates=table, categorical="rain").load()[0].covariates[0].categories


def test_truth_values_are_numbers_and_a_blank_among_rare_events_is_no_event():
    step = np.arange(60)
    table = pd.DataFrame({"open": step % 2 == 0, "name": np.where(step % 10, "", "fair"), "code": step % 3}, TIMES)
    data = module(covariates=table, categorical="code")
    assert [each.categories for each in data.prepared.info.covariates] == [("0", "1", "2"), ("", "fair"), None]
    assert all(each.mask.all() for each in at(data, 50).values())
    assert at(data, 50)["open"].values.flatten().tolist() == [1, 0, 1]


def test_static_covariates_come_from_a_table_or_from_a_column():
    sites = pd.DataFrame({"name": ["Cam", "Ash", "Bay"], "id": ["c", "a", "b"], "area": [3, 1, 2], "soil": list("xxy")})
    data = module(static=sites.assign(fips=["01", "02", "US"]))
    found = at(data, 50, 51)
    assert {name: each.values[1, 0].tolist() for name, each in found.items()} == {"area": [1, 2, 3], "soil": [0, 1, 0]}
    column = module(LONG.drop(columns="rain").assign(area=np.resize([1, 2, 3], 180)), static_columns="area")
    assert column.prepared.info.covariates == data.prepared.info.covariates[:1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"covariates": SKY, "future": "snow"}, "no covariate 'snow': the files hold 'sky'"),
        ({"covariates": SKY, "future": "sky", "past": "sky"}, "as past and as future"),
        ({"series": LONG, "static_columns": "rain"}, "changes over time at node 'a'"),
        ({"static": "area"}, "--data.static_columns area"),
        ({"static": pd.DataFrame({"id": ["a", "a"], "area": [1, 2]})}, "line 3: Node 'a' is listed twice"),
        ({"static": pd.DataFrame({"id": ["x", "y"], "area": [1, 2]})}, "No column holds the series' node ids"),
        ({"covariates": SKY[50:]}, "no value for the training steps from 2024-01-01"),
        ({"covariates": pd.DataFrame({"step": range(60), "x": RAIN.a.to_numpy()})}, "Its times are plain numbers"),
        ({"covariates": SKY, "covariate_options": {"day_first": "maybe"}}, "give true or false"),
        ({"covariates": SKY, "covariate_options": {"zone": "UTC"}}, "has no flag 'zone'"),
    ],
)
def test_a_mistake_is_named(flags, message):
    with pytest.raises(UserError, match=message):
        module(**flags).train_windows()


def test_a_covariate_that_is_forecast_too_gets_a_warning_and_an_empty_column_is_left_out():
    series = module(FLOW.assign(wind=RAIN.a), covariates=pd.DataFrame({"wind": RAIN.a, "snow": np.nan})).load()[0]
    assert [(each.name, each.nodes) for each in series.covariates] == [("wind", None)]
    assert "name it in --data.past" in series.warnings[-1]


def test_a_few_events_are_not_taken_for_long_steps():
    events = pd.DataFrame({"name": list("wxyz")}, TIMES[[3, 20, 39, 57]])
    data = module(covariates=events, future="name", covariate_fill={"name": "mask"})
    assert at(data, 38)["name"].mask.flatten().tolist() == [0, 0, 0, 1, 0]


@pytest.mark.parametrize("name", ["school holiday", "pm2.5", "it's (on)"])
def test_a_sparse_covariate_is_refused_with_flags_to_paste(shiftcast, name):
    FLOW.to_csv("flow.csv")
    pd.DataFrame({name: [1, 2, 1, 3]}, TIMES[[3, 20, 39, 57]]).to_csv("events.csv")
    command = "inspect", "--data.series=flow.csv", "--data.covariates=events.csv"
    pasted = re.search(r"set (.*?); if only changes", " ".join(shiftcast(*command, status=2).split()))[1]
    assert "no gaps" in shiftcast(*command, *shlex.split(pasted))


def test_spellings_of_a_category_are_one_and_a_remark_or_a_price_is_none():
    table = SKY.assign(remark="checked")
    table.iloc[:2, 0] = "SUN", "Sun."
    assert [(each.name, each.categories) for each in module(covariates=table).load()[0].covariates] == [
        ("sky", ("fog", "sun"))
    ]
    with pytest.raises(UserError, match="not a number"):
        module(covariates=pd.DataFrame({"price": [f"${day}.5" for day in range(60)]}, TIMES)).load()


def test_a_future_copy_of_the_target_gets_a_warning_and_a_shared_trend_does_not():
    noise = np.random.default_rng(1).normal(size=(2, 180))
    copy = module(LONG.assign(rain=3 * LONG.flow + 0.1 * noise[0]), future="rain").load()[0]
    assert "'rain' all but equals the target 'flow'" in copy.warnings[0]
    total = module(covariates=FLOW.sum(axis=1).to_frame("load"), future="load").load()[0]
    assert "all but equals" in total.warnings[0]
    walk = LONG.assign(flow=LONG.rain + 0.1 * noise[0], rain=LONG.rain + 3 * noise[1])
    assert module(walk, future="rain").load()[0].warnings == ()


def test_holidays_and_population_travel_as_covariates_and_keep_their_own_places():
    people = pd.DataFrame({"id": NODES, "population": [10, 20, 30]})
    data = module(holidays="US", population=people)
    batch = data.train_windows().batch(np.array([13, 14]))  # Martin Luther King Day is the 15th
    calendar = torch.cat([batch.history_calendar, batch.query_calendar], 1)[..., HOLIDAY]
    assert calendar.sum() == 2
    assert_array_equal(batch.covariates["holiday"].values[..., 0], calendar)
    assert_array_equal(batch.covariates["population"].values[:, 0], batch.extras["population"])
    assert data.prepared.info.covariates == ()
    named = module(holidays="US", future="holiday", static=people).prepared.info
    assert [(each.name, each.kind) for each in named.covariates] == [("holiday", "future"), ("population", "static")]


def test_trajectories_keep_their_own_covariates():
    rows = pd.DataFrame({"run": np.repeat(["r1", "r2"], 8), "t": [*range(8)] * 2, "a": np.arange(16) % 5 + 0.5})
    rows = rows.assign(push=np.arange(16.0), a=rows.a.where(rows.t < 6))
    series, graph = module(rows, future="push").load()
    cut = without_blank_end(series)
    windows = Windows(cut, Readings(cut.values, cut.values > 0), graph, np.array([5, 11]), 3, 2)
    assert windows.batch(windows.origins).covariates["push"].values[..., 0].tolist() == [
        [3, 4, 5, 6, 7],
        [11, 12, 13, 14, 15],
    ]


def test_a_network_wide_column_of_a_long_table_is_held_once():
    data = module(LONG.assign(rain=np.repeat(np.arange(60) / 2, 3)), past="rain")
    assert data.prepared.series.covariates[0].values.shape == (60, 1)


def test_memory_grows_with_a_covariates_own_size():
    series = tiny_series(steps=2000, nodes=500)
    hourly = Covariate("wind", "future", series.values[:, 0].copy() ** 3 % 7, series.times, "1h")
    daily = Covariate("rain", "past", series.values[::24, :, 0].copy(), series.times[::24], "1D", series.nodes)

    def held(*covariates):
        tracemalloc.start()
        data = data_module(replace(series, covariates=covariates))
        windows = [data.train_windows(), data.domain_windows("overall")]
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return size, windows[0].sample(4)

    (without, _), (size, batch) = held(), held(hourly, daily)
    assert size - without < 0.05 * series.values.nbytes  # a copy for each node or step would add 1
    assert batch.covariates["wind"].values.shape == (4, 13, 1)


def test_rows_of_covariates_keep_their_categories_and_dates_are_no_values():
    rows = SKY.assign(sea=SKY.sky.replace("sun", "calm")).T.rename_axis(index="what", columns=None)
    assert all("fog" in each.categories for each in module(covariates=rows).load()[0].covariates)
    days = pd.DataFrame({year: ["Monday, March 27", f"Friday, July {year % 7 + 20}"] for year in (2022, 2023, 2024)})
    days.index = ["Fair", "Regatta"]
    with pytest.raises(UserError, match=r"(?s)cells hold dates.*--data\.holidays covariates\.csv"):
        module(covariates=days).load()
