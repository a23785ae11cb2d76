"""Checks that new data suits a trained model."""

from dataclasses import replace

import numpy as np

from datamodules.errors import UserError, some
from datamodules.graph import Graph
from datamodules.info import DataInfo
from datamodules.readers.ids import match_ids
from datamodules.series import Series, natural_order
from datamodules.settings import DataSettings, select_channels
from datamodules.time.clock import step_seconds
from datamodules.time.timetable import timetable_of
from datamodules.time.trained_zone import in_trained_zone


def respell(series: Series, graph: Graph, info: DataInfo, title: str) -> tuple[Series, Graph]:
    """Give the nodes the model's ids where they differ in spelling alone, as after a spreadsheet made 7 of 007."""
    if series.nodes == info.nodes:
        return series, graph
    found = match_ids(series.nodes, info.nodes, title)
    nodes = tuple(info.nodes[i] if i >= 0 else node for i, node in zip(found, series.nodes, strict=True))
    if len(set(nodes)) < len(nodes):
        return series, graph
    order = natural_order(nodes)
    return replace(series, nodes=nodes).select_nodes(order), graph.select_nodes(order)


def conform_series(series: Series, info: DataInfo, settings: DataSettings) -> Series:
    """The series with the model's channels, zone and attributes, if it has the model's frequency and window."""
    if (settings.history, settings.horizon) != (info.history, info.horizon):
        raise UserError(
            f"the model was built for {info.history} steps in and {info.horizon} out",
            f"leave out --data.history and --data.horizon (in Python, give history={info.history}, "
            f"horizon={info.horizon}), or fit a model with the new values. Only `predict` takes a shorter horizon",
        )
    ours, theirs = (step_seconds(each) or float(each) for each in (info.frequency, series.frequency))
    alike = series.dated == isinstance(info.frequency, str) and np.isclose(ours, theirs, rtol=1e-4, atol=0)
    if not alike or timetable_of(info.frequency) != timetable_of(series.frequency):
        raise UserError(
            f"its frequency is {series.frequency}, and the model was trained at {info.frequency}",
            f"resample the readings to {info.frequency}, or fit a model on them",
            file=settings.title,
        )
    if len(series.channels) == len(info.channels) == 1 and "value" in (*series.channels, *info.channels):
        series = replace(series, channels=info.channels)  # a wide table does not name its channel
    if series.nodes == info.nodes or not set(series.nodes).isdisjoint(
        info.nodes
    ):  # another network keeps its own clock
        series = in_trained_zone(series, info.zone)
    if series.nodes == info.nodes:
        known = {name: values.numpy() for name, values in info.attributes.items()}
        series = replace(series, attributes=known | series.attributes)
    return select_channels(series, list(info.channels))


def node_difference(nodes: tuple[str, ...], info: DataInfo) -> str:
    """How some nodes differ from the model's, in words."""
    ours, theirs = set(info.nodes), set(nodes)
    unknown, absent = [n for n in nodes if n not in ours], [n for n in info.nodes if n not in theirs]
    parts = [f"has nodes that the model does not know ({some(unknown)})"] if unknown else []
    return " and ".join(parts + ([f"lacks the nodes {some(absent)}"] if absent else []))


def trained_graph(nodes: tuple[str, ...], info: DataInfo, settings: DataSettings) -> Graph:
    """The checkpoint's own links among these nodes, for a series that comes without any. New nodes get none."""
    if nodes == info.nodes:
        return Graph(info.num_nodes, info.graph.index.numpy(), info.graph.weight.numpy())
    position = {node: i for i, node in enumerate(nodes)}
    places = np.array([position.get(node, -1) for node in info.nodes])
    if (places < 0).all():
        raise UserError(
            f"the series {node_difference(nodes, info)}",
            "give the model's own nodes, blank if need be; for another network, give its --data.edges",
            file=settings.title,
        )
    ends = places[info.graph.index.numpy()]
    kept = (ends >= 0).all(0)
    graph = Graph.from_edges(len(nodes), ends[0, kept], ends[1, kept], info.graph.weight.numpy()[kept])
    new = sorted(position.keys() - set(info.nodes), key=position.__getitem__)
    warning = f"The model's graph has no links for the new nodes {some(new)}. To link them, give --data.edges."
    return replace(graph, warnings=(warning,) if new else ())
