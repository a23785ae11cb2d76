"""Read a network's links."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import UserError, some
from datamodules.graph import Graph
from datamodules.readers.graphs.edge_tables import table_links
from datamodules.readers.graphs.links import Links, to_graph, warn_of_coverage
from datamodules.readers.graphs.matrices import array_links
from datamodules.readers.graphs.shapes import geojson_links, shape_table_links
from datamodules.readers.ids import word
from datamodules.readers.names import LATITUDE, LONGITUDE
from datamodules.readers.opening.files import Given, open_source
from datamodules.readers.opening.json_text import is_geojson, read_json
from datamodules.readers.options import GraphOptions
from datamodules.readers.series import SeriesFile
from datamodules.readers.source import Source
from datamodules.readers.table import Table
from datamodules.readers.tables.find import read_contents
from datamodules.readers.tables.header import drop_margins
from datamodules.series import natural_order


def read_graph(source: Given | None, nodes: Sequence[str], options: GraphOptions | None = None) -> Graph:
    """The graph over `nodes`, given in the series file's order. Without a source it is a grid, or has no edges."""
    options = options or GraphOptions()
    if options.grid is not None:
        if source is not None:
            raise UserError("Both a grid and a file of edges are given.", "Leave out --data.grid or --data.edges.")
        return _grid(nodes, options.grid, options.grid_diagonals)
    if source is None:
        return Graph.empty(len(nodes))
    opened = open_source(source, GraphOptions.like(options), "edge_key")  # so that no message names a series' flag
    links = _links(opened, nodes, options)
    graph = to_graph(opened, links, nodes, options)
    if not graph.num_edges:
        warn_of_coverage(opened, "No edge links two of the series' nodes.")
    elif graph.undirected().num_edges == 2 * graph.num_edges:
        opened.note("No edge has its reverse. If the links go both ways, set --data.undirected true.")
    return replace(graph, notes=tuple(opened.notes), warnings=tuple(opened.warnings), coordinates=links.coordinates)


def read_coordinates(source: Given, nodes: Sequence[str], options: GraphOptions | None = None) -> np.ndarray:
    """The places of `nodes` in a file of coordinates, as `Graph.coordinates` holds them."""
    coordinates = read_graph(source, nodes, options).coordinates
    if coordinates is None:
        raise UserError("The file holds no coordinates.", "Give a table of id,latitude,longitude.", file=source)
    return coordinates


def graph_from_series(file: SeriesFile, options: GraphOptions) -> Graph | None:
    """Each node linked to its nearest, if the series itself has columns of latitude and longitude."""
    words = {name: word(name) for name in file.columns}
    axes = [next((name for name in words if axis.fullmatch(words[name])), None) for axis in (LATITUDE, LONGITUDE)]
    columns = [file.column(name) for name in axes if name is not None]
    if len(columns) < 2 or any(cells.dtype == object or cells.shape[1] != len(file.series.nodes) for cells in columns):
        return None
    latitude, longitude = (pd.DataFrame(cells).ffill().iloc[-1] for cells in columns)
    places = pd.DataFrame({"id": file.series.nodes, "latitude": latitude, "longitude": longitude})
    options = GraphOptions.like(options, edge_columns=None, edge_positions_from=None)
    return read_graph(places, file.series.nodes, options)


def _links(source: Source, nodes: Sequence[str], options: GraphOptions) -> Links:
    document = read_json(source) if source.kind == "json" else None
    if is_geojson(document):
        return geojson_links(source, document, nodes, options)
    if not isinstance(contents := read_contents(source, document), Table):
        return array_links(source, contents, nodes, options)
    table = drop_margins(contents)
    return shape_table_links(table, nodes, options) or table_links(table, nodes, options)


def _grid(nodes: Sequence[str], shape: str, diagonals: bool) -> Graph:
    found = re.fullmatch(r"\s*(\d+)\s*[xX,*\u00d7]\s*(\d+)\s*", str(shape))
    if not found or int(found[1]) * int(found[2]) != len(nodes):
        fix = f"Set --data.grid to ROWSxCOLUMNS, whose product is {len(nodes)}."
        raise UserError(f"The grid {shape!r} does not have one cell for each of the {len(nodes)} nodes.", fix)
    order = natural_order(nodes)
    graph = Graph.grid(int(found[1]), int(found[2]), diagonals).select_nodes(np.argsort(order))
    ids = some([nodes[index] for index in order], 3)
    return replace(graph, notes=(f"A {found[1]} x {found[2]} grid, filled row by row with the sorted ids: {ids}.",))
