"""Links from shapes, in GeoJSON or in a LibCity .geo table: regions by their borders, and points by distance."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from datamodules.readers.graphs.coordinates import coordinate_links
from datamodules.readers.graphs.edge_tables import id_column, table_links
from datamodules.readers.graphs.links import Links
from datamodules.readers.ids import word
from datamodules.readers.names import END, START
from datamodules.readers.options import GraphOptions
from datamodules.readers.source import Source
from datamodules.readers.table import Table
from datamodules.readers.tables.header import set_header
from datamodules.readers.tables.records import read_records

_REGIONS = {"Polygon", "MultiPolygon"}
_KINDS = {kind.casefold(): kind for kind in ("Point", "LineString", *_REGIONS)}


def geojson_links(source: Source, document: Any, nodes: Sequence[str], options: GraphOptions) -> Links:
    """Each feature is joined to the series by its id or the property that names the most nodes."""
    with source.parsing("GeoJSON file"):
        features = document if isinstance(document, list) else document.get("features", [document])
        features = [feature for feature in features if feature.get("geometry")]
        shapes = [feature["geometry"] | {"type": str(feature["geometry"]["type"])} for feature in features]
        records = [_record(feature) for feature in features]
    if not features:
        raise source.error("The GeoJSON holds no shapes.", "Export the regions again.")
    table = read_records(source, records, "(top)")
    return _links(replace(table, unit="feature"), shapes, nodes, options)


def _record(feature: dict[str, Any]) -> dict[str, Any]:
    fields = (feature.get("properties") or {}).items()
    return {"id": feature.get("id")} | {"property id" if name == "id" else name: cell for name, cell in fields}


def shape_table_links(table: Table, nodes: Sequence[str], options: GraphOptions) -> Links | None:
    """The links of a table with the columns `type` and `coordinates`, which hold shapes as GeoJSON writes them."""
    if table.width < 3 or not {"type", "coordinates"} <= set(map(word, table.names or table.head(1)[0])):
        return None
    table = table if table.names else set_header(table, 0, 1)
    columns = table.find_all(["type", "coordinates"], "edge_columns")
    if table.named(START) and table.named(END):
        return None
    with table.source.parsing("table of shapes"):
        rows = table.select(columns).head(len(table))
        shapes = [
            {"type": _KINDS.get(word(kind).replace("_", ""), kind), "coordinates": json.loads(cell or "[]")}
            for kind, cell in rows
        ]
    others = table.select([column for column in range(table.width) if column not in columns])
    return _links(others, shapes, nodes, options)


def _links(table: Table, shapes: list[Any], nodes: Sequence[str], options: GraphOptions) -> Links:
    source, kinds = table.source, {shape["type"] for shape in shapes}
    directed = table.named(f"{START.pattern}|source|u|init_node") and table.named(f"{END.pattern}|target|v|term_node")
    if kinds <= {"LineString", "MultiLineString"} and (options.edge_columns or directed):
        return table_links(table, nodes, options)
    chosen = table.find_all(options.edge_columns, "edge_columns")
    node = chosen[0] if chosen else id_column(table, list(range(table.width)), nodes)
    if kinds == {"Point"}:
        with source.parsing("list of points"):
            points = np.array([(shape["coordinates"] or [np.nan] * 2)[:2] for shape in shapes], np.float64)
            on_earth = not (np.abs(points) > (360, 90)).any()
            axes = [pa.chunked_array([points[:, axis]]) for axis in ((1, 0) if on_earth else (0, 1))]
        names = [table.title(node), *(("latitude", "longitude") if on_earth else ("x", "y"))]
        table = replace(table, columns=[table.columns[node], *axes], names=names)
        return coordinate_links(table, 0, [1, 2], on_earth, nodes, options)
    if not kinds & _REGIONS:
        cause = f"The shapes are of the type {' and '.join(sorted(kinds))[:80]}, and name no two ends."
        raise source.error(cause, "Give regions, points, or lines with the properties from and to.")
    codes, ids = table.labels(node)
    rows = np.flatnonzero([shape["type"] in _REGIONS and ids[codes[row]] != "" for row, shape in enumerate(shapes)])
    source.note(f"Regions named by {table.name(node)}: two are linked if they share a border, not just a corner.")
    if len(rows) < len(shapes):
        source.note(f"Left out {len(shapes) - len(rows):,} shapes that have no id or are no regions.")
    ends = codes[rows[_borders(source, [shapes[row] for row in rows])]]
    return Links(ids, ends, None, None, lambda edge: "shapes")


def _borders(source: Source, shapes: list[Any]) -> np.ndarray:
    """`[2, edge]`, both ways: the regions that touch along a line, or overlap as carelessly drawn neighbours do."""
    import shapely

    with source.parsing("set of regions"):
        regions = np.array([shapely.geometry.shape(shape) for shape in shapes], object)
        if not np.isfinite(shapely.get_coordinates(regions)).all():
            raise ValueError("a coordinate is not a number")
        valid = shapely.make_valid(shapely.force_2d(regions))
        tree, found = shapely.STRtree(valid), [np.empty((2, 0), np.int64)]
        compared = 0
        for index, region in enumerate(valid):
            near = tree.query(region, "intersects")
            near = near[near > index]
            source.check_unpacked(100 * (compared := compared + len(near)), source.size)  # all may lie on one another
            near = near[shapely.length(shapely.intersection(region, valid[near])) > 0]
            found.append(np.stack([np.full(len(near), index), near]))
    ends = np.concatenate(found, axis=1)
    return np.concatenate([ends, ends[::-1]], axis=1)
