"""Which columns are readings, and what is said where that is ambiguous."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from datamodules.errors import UserError
from datamodules.readers.series import read_series, read_series_file
from datamodules.schema import Schema
from datamodules.settings import DataSettings


def by_node(long, *values):
    return long.station.map(dict(zip(("Ash", "Elm", "Oak"), values, strict=True)))


SPARE_IN_LONG = {
    "PTID": lambda long: by_node(long, 61757, 61754, 61760),
    "Einwohner": lambda long: by_node(long, 5000, np.nan, 7000),
    "SITE_LATITUDE": lambda long: by_node(long, 40.1, 40.2, 40.3),
    "AREA_CODE": lambda long: 41620,
    "record_id": lambda long: long.index * 7 + 3,
    "No": lambda long: long.index + 1,
    "flow_flag": lambda long: long.index % 3,
    "QC": lambda long: long.index % 2,
    "Jahr": lambda long: 2024,
    "epoch": lambda long: long.time.astype("datetime64[s]").astype(int),
    "blank": lambda long: np.nan,
    "road": lambda long: by_node(long, "5", "Main Street", "Main Street"),
}


@pytest.mark.parametrize("name", SPARE_IN_LONG)
def test_spare_columns_of_a_long_table_are_no_channels(read, same, wide, long, name):
    long.insert(0, name, SPARE_IN_LONG[name](long))
    same(read(long.to_csv(index=False)), wide)
    same(read(long), wide)


@pytest.mark.parametrize("name", ["Ash-status", "Elm (quality)", "Oak_qc", "flag", "SITE_LATITUDE", "basin_code"])
def test_spare_columns_of_a_wide_table_are_no_nodes(read, same, wide, name):
    cells = 7 if name[0] in "Sb" else np.arange(72) % 3
    same(read(wide.assign(**{name: cells}).to_csv()), wide)


def test_readings_with_misleading_names_stay(read, same, wide, long):
    named = wide.set_axis(["Flag Street", "Quality Road", "Madrid"], axis=1).assign(dead=0)
    same(read(named), named)
    series = read(long.assign(NO=long.flow * 2, air_quality=long.flow % 300, covid=long.flow % 77))
    assert (series.channels, series.warnings) == (("flow", "NO", "air_quality", "covid"), ())


@pytest.mark.parametrize("nodes", [["AL", "OK", "ID"], ["Main St", "State St", "Bus ID"]])
def test_names_of_places_are_no_roles(read, same, wide, nodes):
    frame = wide.assign(Elm=wide.Elm % 3, Oak=np.arange(72) * 5).set_axis(nodes, axis=1)
    same(read(frame), frame)


def test_a_1_that_comes_and_goes_is_a_reading(read, long):
    series = read(long.assign(fog=np.where(long.flow > 600, 1, np.nan), urban=by_node(long, 1, np.nan, 1)).to_csv())
    assert (series.channels, len(series.warnings)) == (("flow", "fog"), 1)


def test_one_gauge_is_one_node(read, wide):
    frame = wide[["Ash"]].reset_index().assign(agency="X", site_no="0123", Ash_cd="A")
    assert (read(frame.to_csv(index=False)).nodes, read(frame).channels) == (("0123",), ("Ash",))


@pytest.mark.parametrize("layout", ["wide", "long", "across"])
@pytest.mark.parametrize("rounded", [False, True])
def test_exact_total_is_no_node(read, same, wide, layout, rounded):
    wide = wide + 1000.4 * rounded
    frame = wide.assign(GRID=wide.sum(axis=1)).round()
    shaped = {"wide": frame, "long": frame.rename_axis(columns="zone").stack().rename("load"), "across": frame.T}
    text = shaped[layout].to_csv()
    same(read(text), wide.round())
    same(read(text, keep="GRID"), frame)


AMBIGUOUS_IN_WIDE = {
    "nearly a total": lambda wide: wide.sum(axis=1) * 1.005,
    "a subtotal": lambda wide: wide.Elm + wide.Oak,
    "the hour, or a reading": lambda wide: wide.index.hour,
    "stuck or an attribute": lambda wide: 312,
}


@pytest.mark.parametrize("kind", AMBIGUOUS_IN_WIDE)
def test_ambiguous_node_is_kept_and_either_flag_settles_it(read, settle, same, wide, kind):
    frame = wide.assign(**{"Far, away": AMBIGUOUS_IN_WIDE[kind](wide)})
    same(series := read(frame), frame, warnings=1)
    same(settle(frame, series.warnings[0], "If that is right"), frame)
    same(settle(frame, series.warnings[0], "if not"), wide)


@pytest.mark.parametrize(
    ("name", "cells"), [("snow", 0), ("quality", np.arange(216) % 101), ("zone", np.arange(216) % 5)]
)
def test_ambiguous_channel_is_left_out_and_either_flag_settles_it(read, settle, same, wide, long, name, cells):
    frame = long.assign(**{name: cells})
    same(series := read(frame), wide, warnings=1)
    same(settle(frame, series.warnings[0], "If that is right"), wide)
    kept = settle(frame, series.warnings[0], "if not")
    assert (kept.channels, kept.warnings) == (("flow", name), ())


def test_near_total_in_one_channel_is_ambiguous(read, wide):
    frame = wide.assign(Nation=wide.sum(axis=1) + np.arange(72) % 9).rename_axis(columns="region").stack().to_frame("n")
    assert "'Nation'" in read(frame.assign(rate=frame.n % 17)).warnings[0]


def test_nodes_in_proportion_are_no_total(read, same, wide):
    frame = wide.assign(Elm=2 * wide.Ash, Oak=3 * wide.Ash)
    same(read(frame), frame, warnings=1)


def test_time_of_sending_is_not_the_time(read, same, wide, long):
    same(read(long.assign(timestamp=long.time + pd.to_timedelta(long.flow, "s")).rename(columns={"time": "t0"})), wide)


def test_total_of_channels(read, write, long):
    frame = long.assign(bikes=long.flow % 50, all=long.flow + long.flow % 50)
    assert (read(frame).channels, len(read(frame).warnings)) == (("flow", "bikes"), 1)
    series, _ = DataSettings(series=str(write(frame.to_csv(index=False))), channels="all").load()
    assert (series.channels, series.warnings) == (("all",), ())


@pytest.mark.parametrize("code", [-1, -9999, -99.9])
def test_lone_code_is_an_outage(read, settle, same, wide, code):
    down = np.random.default_rng(1).random(wide.shape) < 0.1
    coded = wide.mask(down, code)
    same(series := read(coded.to_csv()), wide.mask(down), warnings=1)
    same(settle(coded, series.warnings[0], "if it is a reading"), coded)
    assert settle(coded, series.warnings[0]).warnings == ()
    same(read(coded, missing=0, outage_codes=True), wide.mask(down))


def test_negative_readings_are_no_outages(read, same, wide):
    same(read(wide - 100), wide - 100)
    frost = pd.DataFrame({"a": np.rint(6 + 7 * np.sin(np.arange(72) / 5) ** 1).clip(-1)}, wide.index)
    frost.iloc[np.flatnonzero(frost.a == -1)[1:], 0] = 0
    same(read(frost), frost)


def test_a_trained_model_keeps_its_columns(wide, long, tmp_path):
    frame = wide.assign(total=wide.sum(axis=1), Ash_status=0, site_no=5)
    assert read_series(frame, stored=Schema.of(tuple(frame), ("value",), "1h")).nodes == tuple(frame)
    model = Schema.of(tuple(wide), ("PTID", "flow", "rain"), "1h")
    series = read_series(long.assign(PTID=by_node(long, 1, 2, 3), rain=0), stored=model)
    assert (series.nodes, set(series.channels), series.warnings) == (model.nodes, set(model.channels), ())
    (bare := tmp_path / "bare.csv").write_text(wide.to_csv(header=False))
    assert read_series(bare, stored=Schema.of(("0", "1", "2"), ("value",), "1h")).dated
    few = wide.assign(GRID=wide.sum(axis=1))[:2]
    assert read_series(few, stored=Schema.of(tuple(wide), ("value",), "1h")).nodes == tuple(wide)


def test_a_caller_fixes_roles_and_gets_columns_back(wide, long):
    frame = long.assign(rain=long.flow / 4, sky=np.where(long.flow > 400, "sun", "fog"), lanes=by_node(long, 1, 2, 3))
    file = read_series_file(frame.drop(0).sample(frac=1, random_state=0), covariates=["rain"])
    expected = wide[list(file.series.nodes)].astype(float)
    expected.loc[wide.index[0], "Ash"] = np.nan
    assert (file.series.channels, file.schema.layout.roles["lanes"]) == (("flow",), "attribute")
    assert_array_equal(file.column("rain"), expected / 4)
    assert_array_equal(file.column("sky")[1:], np.where(expected > 400, "sun", "fog")[1:])
    alone = read_series_file(frame[["time", "sky"]][:72], covariates=["sky"])
    assert_array_equal(alone.column("sky")[:, 0], frame.sky[:72])


def test_coordinates_in_the_series_can_give_the_graph(write, long):
    path = str(write(long.assign(lat=by_node(long, 40, 40.1, 41), lon=-3).to_csv(index=False)))
    assert DataSettings(series=path).load()[1].num_edges == 0
    for flags in ({"edge_layout": "coordinates"}, {"edges": path}):
        graph = DataSettings(series=path, neighbours=1, **flags).load()[1]
        assert (graph.edge_index.tolist(), graph.coordinates[2].tolist()) == ([[0, 1, 2], [1, 0, 1]], [41, -3])


def test_text_among_readings_names_its_fixes(read, settle, same, wide):
    text = wide.astype(object).mask(wide % 9 == 0, "Ice").to_csv()
    with pytest.raises(UserError) as caught:
        read(text)
    same(settle(text, caught.value), wide.mask(wide % 9 == 0))


def test_wrong_names_in_flags(read, wide):
    for flags in ({"keep": "Fir"}, {"ignore": "Fir"}, {"where": "Fir=1"}, {"channel_column": "Fir"}):
        with pytest.raises(UserError, match=r"(?s)'Fir'.*'Ash'"):
            read(wide, **flags)
    with pytest.raises(UserError, match="two roles"):
        read(wide, keep="Ash", ignore="Ash")
