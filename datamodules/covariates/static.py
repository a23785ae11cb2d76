"""Static covariates: a table with a row for each node, or a column that never changes within a node."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.covariates.cells import read_cells
from datamodules.covariates.covariate import Covariate, CovariateInfo
from datamodules.covariates.files import CovariateFile
from datamodules.covariates.options import CovariateOptions, Wanted
from datamodules.errors import UserError, some
from datamodules.readers.cells.times import holds_dates
from datamodules.readers.graphs.edge_tables import read_node_table
from datamodules.readers.ids import listed, match_ids
from datamodules.readers.names import ID, ROW_NUMBER
from datamodules.readers.opening.files import Given, open_source
from datamodules.readers.source import flag
from datamodules.readers.table import Table

_NAME = re.compile(r"(\w+_)?(name|label|title|description)(_\w+)?")
_FEW_NODES = 6  # so few may each have a category of their own by chance


def read_static(given: Given, nodes: tuple[str, ...], settings: CovariateOptions, wanted: Wanted) -> CovariateFile:
    """The columns of a table of nodes. Those that only name the nodes are left out."""
    if isinstance(given, str) and not Path(given).suffix and not Path(given).expanduser().exists():
        fix = f"give a file with a row for each node; to name columns, use {flag('static_columns', given)}"
        raise UserError(f"--data.static {given} is no file", fix)
    source = open_source(given, settings)
    table, key = read_node_table(source, nodes)
    codes, ids = table.labels(key)
    if not (match_ids(ids, nodes, source.name) >= 0).any():
        cause = f"No column holds the series' node ids, such as {some(nodes, 3)}."
        raise source.error(cause, "Add a column of ids, spelt as in the series.", "node ids")
    chosen = wanted.trained is not None or settings.static_columns is not None
    names = wanted.spell([table.title(column) for column in range(table.width)])
    covariates, idle = [], []
    for column, name in enumerate(names):
        if column == key or (chosen and name not in wanted.kinds):
            continue
        if wanted.kinds.get(name, "static") != "static":
            fix = f"Leave it out of --data.{wanted.kinds[name]}, or give its values by time in --data.covariates."
            raise source.error(f"{name!r} is in the table of static covariates.", fix)
        numbering = table.names and ROW_NUMBER.fullmatch(table.words[column])
        coding = ID.fullmatch(table.words[column]) and len(table.labels(column)[1]) == len(table)
        if not chosen and (holds_dates(table, column) or numbering or coding):
            idle.append(name)
            continue
        values, categories = read_cells(table, [column], name, wanted, listed(settings.na_values))
        if not chosen and _only_names(table, column, values[:, 0], categories is not None):
            idle.append(name)
            continue
        by_node = _one_each(table, name, values[:, 0], codes, ids)
        covariates.append(Covariate(name, "static", by_node[None], nodes=tuple(ids), categories=categories))
    if not covariates and not chosen:
        raise source.error("No column holds a fact about the nodes.", "Add one, or name one in --data.static_columns.")
    if idle:
        source.note(f"Left out {some(idle, 10)}, as names, dates or blanks. To use one, set --data.static_columns.")
    return CovariateFile(covariates, [f"{Path(source.name).name}: {note}" for note in source.notes], source.warnings)


def as_static(covariate: Covariate) -> Covariate:
    """A covariate by time that never changes within a node, as one row."""
    low, high = np.fmin.reduce(covariate.values), np.fmax.reduce(covariate.values)
    if (changes := low < high).any():
        where = f" at node {covariate.nodes[changes.argmax()]!r}" if covariate.nodes else ""
        raise UserError(
            f"{covariate.name!r} is named as static, and changes over time{where}",
            "name it in --data.past or --data.future, not in --data.static_columns",
        )
    return replace(
        covariate, kind="static", values=low[None], times=None, frequency=None, trajectories=None, issued=None
    )


def remembered(info: CovariateInfo, nodes: tuple[str, ...]) -> Covariate:
    """A static covariate as a checkpoint holds it, for the model's own `nodes`."""
    values, categories = np.array([info.node_values], np.float32), info.categories
    if categories is not None and (values < 0).any():
        values[values < 0], categories = len(categories), (*categories, "(other)")
    return Covariate(info.name, "static", values, nodes=nodes, categories=categories)


def _only_names(table: Table, column: int, values: np.ndarray, text: bool) -> bool:
    known, word = values[~np.isnan(values)], table.words[column]
    distinct = len(np.unique(known))
    if text and _NAME.fullmatch(word):
        return distinct > 0.9 * len(known)
    return distinct == len(known) and (not distinct or bool(ID.fullmatch(word)) or (text and distinct > _FEW_NODES))


def _one_each(table: Table, name: str, values: np.ndarray, codes: np.ndarray, ids: list[str]) -> np.ndarray:
    first = pd.Series(values).groupby(codes).first().to_numpy(np.float32)
    if len(differing := np.flatnonzero(np.abs(values - first[codes]) > 0)):
        cause = f"Node {ids[codes[differing[0]]]!r} is listed twice, with different values of {name!r}."
        raise table.error(cause, "Keep one row. If it changes over time, use --data.covariates.", int(differing[0]))
    return first
