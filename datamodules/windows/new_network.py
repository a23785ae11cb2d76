"""A `SeriesStore` on a network that has gained or lost nodes and links."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from datamodules.batch import Edges
from datamodules.errors import UserError, some
from datamodules.graph import Graph
from datamodules.info import DataInfo
from datamodules.readers.graph import read_graph
from datamodules.readers.ids import listed, match_ids
from datamodules.series import natural_order
from datamodules.settings import DataSettings
from datamodules.stored.new_nodes import changes_in_words, require_no_misspelling
from datamodules.windows.series_store import SeriesStore


def on_network(
    store: SeriesStore, named: Sequence[str], settings: DataSettings, info: DataInfo
) -> tuple[SeriesStore, list[str], list[str]]:
    """The store with the nodes that a table has `named`, and the settings' nodes, links and groups.

    What has not changed stays the same object. It comes with notes and warnings.
    """
    old, meant, notes, warnings = store.frame.nodes, settings.changed_nodes(), list[str](), list[str]()
    if named != old or meant:
        nodes = _nodes(old, named, settings, info)
        if nodes != old:
            store = replace(store.for_model(info, nodes), graph=_carried(store.graph, old, nodes, info))
            warnings += changes_in_words(nodes, old, meant)
    if settings.edges is not None:
        given = read_graph(settings.edges, store.frame.nodes, replace(settings, partial_graph=True))
        given = given if settings.nearest is None else given.nearest(settings.nearest)
        graph = _joined(store.graph, given.undirected() if settings.undirected else given)
        if not (graph.index.equal(store.graph.index) and graph.weight.equal(store.graph.weight)):
            store, notes, warnings = replace(store, graph=graph), [*given.notes], [*warnings, *given.warnings]
    if settings.groups is not None or settings.rates or store.frame.nodes != old:
        frame = settings.with_groups(store.frame, (*info.nodes, *old))
        store, notes = replace(store, frame=replace(frame, notes=())), [*notes, *frame.notes]
    return store, notes, warnings


def _nodes(old: tuple[str, ...], named: Sequence[str], settings: DataSettings, info: DataInfo) -> tuple[str, ...]:
    known, meant = tuple(dict.fromkeys([*old, *info.nodes])), settings.changed_nodes()
    spelt = [known[i] if i >= 0 else name for name, i in zip(named, match_ids(named, known), strict=True)]
    require_no_misspelling(spelt, known, meant, settings.title)
    if len(new := {*spelt} - {*known, *meant}) > len(old):
        fix = "check that they are of this network, and name them in --data.new_nodes"
        raise UserError(f"there are more new nodes than known ones: {some(sorted(new))}", fix, file=settings.title)
    nodes = list({*old, *spelt, *listed(settings.new_nodes)} - {*listed(settings.closed_nodes)})
    if not nodes:
        raise UserError("every node would be closed", "name fewer in --data.closed_nodes")
    return old if {*nodes} == {*old} else tuple(nodes[index] for index in natural_order(nodes))


def _carried(graph: Edges, old: tuple[str, ...], nodes: tuple[str, ...], info: DataInfo) -> Edges:
    """The links among the nodes that stay. A node of training that returns gets its links back."""
    parts, returns = [], ~np.isin(np.array(nodes, object), np.array(old, object))
    for links, names in ((info.graph, info.nodes), (graph, old)):
        ends = match_ids(names, nodes)[links.index.cpu().numpy()]
        kept = (ends >= 0).all(0) & (returns[ends].any(0) | (links is graph))
        parts.append(Graph.from_edges(len(nodes), ends[0, kept], ends[1, kept], links.weight.cpu().numpy()[kept]))
    return _joined(Edges.of(parts[0]), parts[1])


def _joined(graph: Edges, more: Graph) -> Edges:
    """A link that both have takes its weight from `more`."""
    ends, count = graph.index.numpy(), graph.num_nodes
    kept = ~np.isin(ends[0] * count + ends[1], more.edge_index[0] * count + more.edge_index[1])
    weight = np.concatenate([graph.weight.numpy()[kept], more.weight])
    source, target = np.concatenate([ends[:, kept], more.edge_index], 1)
    return Edges.of(Graph.from_edges(count, source, target, weight))
