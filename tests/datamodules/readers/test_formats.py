"""JSON, GeoJSON, TNTP and GHCN files, and the refusal of other formats by name."""

import json
import math

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from datamodules.errors import UserError
from datamodules.settings import DataSettings


def records(frame):
    return frame.astype({"time": str}).to_dict("records")


JSON = {
    "records": lambda wide, long: json.dumps(records(long), indent=1),
    "wide records": lambda wide, long: json.dumps(records(wide.reset_index())).encode("utf-16"),
    "lines": lambda wide, long: long.to_json(orient="records", lines=True, date_format="iso"),
    "wrapped": lambda wide, long: json.dumps({"units": [{"flow": "1/h"}], "response": {"n": 3, "data": records(long)}}),
    "fenced": lambda wide, long: f"```json\n// flows\n{json.dumps(records(long))}\n```\n",
    "in a function call": lambda wide, long: f"show({json.dumps({'rows': records(long)})});",
    "after metadata": lambda wide, long: json.dumps([{"page": 1}, records(long)]),
    "nested fields": lambda wide, long: json.dumps([{"type": "x", "fields": row} for row in records(long)]),
    "nested lists": lambda wide, long: json.dumps(
        [{"station": name, "data": records(rows[["time", "flow"]])} for name, rows in long.groupby("station")]
    ),
    "in one summary": lambda wide, long: json.dumps(
        [{"unit": "MW", "peak": 899, "hours": records(wide.reset_index())}]
    ),
    "keyed by node": lambda wide, long: json.dumps(
        {n: records(r[["time", "flow"]]) for n, r in long.groupby("station")}
    ),
    "columns": lambda wide, long: json.dumps(
        {"lat": 1, "hourly": wide.reset_index().astype({"time": str}).to_dict("list")}
    ),
    "rows": lambda wide, long: json.dumps([list(long), *long.astype(str).to_numpy().tolist()]),
    **{
        f"pandas' {orient}": lambda wide, long, orient=orient: wide.to_json(orient=orient, date_format="iso")
        for orient in ("split", "index", "columns", "table")
    },
}


@pytest.mark.parametrize("form", JSON)
def test_json_tables(read, same, wide, long, form):
    same(read(JSON[form](wide, long)), wide)


def test_several_json_lists(read, settle, same, wide, long):
    text = json.dumps({"actual": records(long), "planned": records(long[["time", "flow"]])})
    with pytest.raises(UserError, match="'actual', 'planned'") as caught:
        read(text)
    same(settle(text, caught.value), wide)


def test_json_limits(read, long):
    for text in ("[" * 100_000, '{"a":' * 70 + "1" + "}" * 70):
        with pytest.raises(UserError, match="max_depth"):
            read(text)
    with pytest.raises(UserError, match="too deeply"):
        read("[" * 100_000, max_depth=10**6)
    assert len(read(json.dumps(records(long.assign(remark='\\"' + "[" * 99))))) == 72
    for flag in ("max_cells", "max_bytes", "max_columns"):
        with pytest.raises(UserError, match=flag):
            read(json.dumps(records(long)), **{flag: 2})
    with pytest.raises(UserError, match="max_expansion"):
        read(json.dumps([{f"k{i}": 1} for i in range(20_000)]))
    with pytest.raises(UserError, match="max_expansion"):
        read(json.dumps([{"site": "x" * 100_000, "y" * 100_000: [{"n": 1}] * 5000}]))
    with pytest.raises(UserError, match=r"line 1: .*truncated"):
        read(json.dumps(records(long))[:-9])


VALUES, EDGES = [[1, 2, 3], [4, 5, 7]], [[0, 1], [2, 1]]
TEMPORAL = {
    "FX": {"edges": EDGES, "node_ids": {"c": 2, "a": 0, "b": 1}, "FX": VALUES},
    "block": {"edges": EDGES, "weights": [1, 1], "block": VALUES},
    "steps": {"edges": EDGES, "weights": [1, 1], "time_periods": 2, "0": {"y": VALUES[0]}, "1": {"y": VALUES[1]}},
    "changing": {
        "time_periods": 2,
        "y": VALUES,
        "edge_mapping": {"edge_index": {"1": [[0, 2]], "0": EDGES}, "edge_weight": {"1": [1], "0": [1, 1]}},
    },
    "nodes and links": {
        "nodes": [{"id": 10 + i, "y": list(y)} for i, y in enumerate(zip(*VALUES, strict=True))],
        "links": [{"source": 10 + a, "target": 10 + b, "weight": 1} for a, b in EDGES],
    },
}


@pytest.mark.parametrize("form", TEMPORAL)
def test_pyg_temporal(write, form):
    series, graph = DataSettings(series=str(write(json.dumps(TEMPORAL[form]), "set.json"))).load()
    assert (series.values[..., 0].tolist(), graph.edge_index.T.tolist()) == (VALUES, EDGES)
    assert (graph.warnings, any("first step" in note for note in graph.notes)) == ((), form == "changing")


def box(x, y, width=1):
    return [[[x, y], [x + width, y], [x + width, y + 1], [x, y + 1], [x, y]]]


def geojson(kind, shapes):
    features = [
        {
            "type": "Feature",
            "id": i,
            "properties": {"area": 2, "name": name},
            "geometry": {"type": kind, "coordinates": shape},
        }
        for i, (name, shape) in enumerate(shapes.items())
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def test_regions_are_linked_by_borders_not_corners(read, links):
    # b shares a part of a's top side, with no vertex in common. c touches a at a corner. An island of d touches c.
    shapes = {"a": [box(0, 0, 3)], "b": [box(1, 1)], "c": [box(3, 1)], "d": [box(9, 9), box(4, 1)]}
    assert set(links(geojson("MultiPolygon", shapes))) == {("a", "b"), ("b", "a"), ("c", "d"), ("d", "c")}
    with pytest.raises(UserError, match=r"--data\.edges"):
        read(geojson("MultiPolygon", shapes))


def test_other_json_graphs(links):
    points = geojson("Point", {"a": [179.9, 80], "b": [-179.9, 80], "c": [170, 80]})
    assert set(links(points, neighbours=1)) == {("a", "b"), ("b", "a"), ("c", "a")}
    network = {"nodes": [{"id": name} for name in "abcd"], "links": [{"source": "a", "target": "b", "weight": 0.5}]}
    assert links(json.dumps(network)) == links('[{"from": "a", "to": "b", "weight": 0.5}]') == {("a", "b"): 0.5}
    with pytest.raises(UserError, match="LineString"):
        links(geojson("LineString", {"a": [[0, 0], [1, 1]]}))


def test_tntp(links):
    text = "<NUMBER OF LINKS> 2\n<END OF METADATA>\n\n~ \tInit node\tTerm node\tCapacity\tLength\tFree Flow Time\t;\n"
    text += "\t1\t2\t900\t3\t8\t;\n 2  3 900 4 9;\n"
    assert links(text, "123") == pytest.approx({("1", "2"): math.exp(-9 / 12.5), ("2", "3"): math.exp(-16 / 12.5)})
    assert links(text, "123", edge_columns="1,2,capacity", edge_values="weight") == {("1", "2"): 900, ("2", "3"): 900}
    with pytest.raises(UserError, match="truncated"):
        links(text.replace("> 2", "> 3"), "123")
    assert len(links("Node\tX\tY\t;\n1\t0.5\t0\t;\n2\t0.5\t1\t;\n", "123")) == 2


def test_adjacency_list_whose_blanks_repeat(links):
    text = '"Ash, X"\t01\t"Ash, X"\t01\n\t\t"Elm, X"\t02\n"Elm, X"\t02\t"Ash, X"\t01\n\t\t"Elm, X"\t02\n'
    assert set(links(text, ("01", "02"))) == {("01", "02"), ("02", "01")}
    assert set(links(text, ("Ash, X", "Elm, X"))) == {("Ash, X", "Elm, X"), ("Elm, X", "Ash, X")}


def test_ghcn(read):
    days = "".join(f"{day:5}  7" if day != 3 else "-9999   " for day in range(1, 32))
    series = read(f"XXC00000001202302TMAX{days}\nXXC00000001202302PRCP{days}\n")
    assert (series.nodes, series.channels, len(series)) == (("XXC00000001",), ("TMAX", "PRCP"), 28)
    assert_array_equal(series.values[:4, 0, 0], [1, 2, np.nan, 4])


FOREIGN = {
    "XML": b'<?xml version="1.0"?>\n<GL_MarketDocument>',
    "GraphML": b'<?xml version="1.0"?>\n<graphml>',
    "TopoJSON": b'{"type": "Topology", "arcs": []}',
    "JSON-stat": b'{"dimension": {}, "value": []}',
    "shapefile": b"\0\0\x27\x0a" + bytes(30),
    "GRIB": b"GRIB\0\0\0\x02",
    "NetCDF": b"CDF\x05\0\0",
    "trips between zones": b"<NUMBER OF ZONES> 2\n<TOTAL OD FLOW> 1\n",
    "tsf": b"# Monash\n@relation Traffic\n",
}


@pytest.mark.parametrize("name", FOREIGN)
def test_other_formats_are_named(read, links, name):
    for reader in (read, links):
        with pytest.raises(UserError, match=f"This is .*{name}"):
            reader(FOREIGN[name])
