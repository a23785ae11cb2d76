"""The `DataInfo` of a task, from its training rows alone."""

from dataclasses import replace

import numpy as np
import torch

from datamodules.batch import Edges
from datamodules.covariates.statistics import describe_covariates
from datamodules.errors import UserError, some
from datamodules.graph import Graph
from datamodules.info import DataInfo
from datamodules.readings import moments
from datamodules.schema import Schema
from datamodules.series import Series
from datamodules.settings import DataSettings
from datamodules.stored.learnt import with_steps
from datamodules.time.trained_zone import zone_name
from datamodules.windows.origins import WindowPlan


def describe(series: Series, graph: Graph, plan: WindowPlan, settings: DataSettings, renew: bool) -> DataInfo:
    """What a model is built for. With `renew`, the statistics of a trained model's covariates are taken anew."""
    if (nodes := plan.partition.source_nodes) is not None:
        series, graph = series.select_nodes(nodes), graph.select_nodes(nodes)
    found = moments(series.values, settings.missing, plan.partition.train)
    if blank := [name for name, count in zip(series.channels, found.count.sum(0), strict=True) if count == 0]:
        raise UserError(
            f"every training value of {some(blank)} is missing",
            "check --data.missing, or choose a --data.split whose source has readings",
            file=settings.title,
        )
    mean, std = found.pooled()
    statistics = (mean, np.where(std > 0, std, 1), np.where(found.count > 0, found.mean, mean), found.std)
    mean_, std_, node_mean, node_std = (torch.tensor(each, dtype=torch.float32) for each in statistics)
    attributes = {name: torch.tensor(each, dtype=torch.float32) for name, each in series.attributes.items()}
    task = (series.nodes, series.channels, settings.history, settings.horizon, series.frequency)
    covariates = describe_covariates(series, plan.partition.train, renew=renew)
    inputs = {"days_off": settings.days_off, "covariates": covariates, "zone": zone_name(series)}
    info = DataInfo(*task, Edges.of(graph), mean_, std_, node_mean, node_std, attributes, **inputs)  # type: ignore[arg-type]
    info = replace(info, offset=None if series.offset is None else torch.from_numpy(series.offset))
    schema = settings.schema or Schema.of(series.nodes, series.channels, series.frequency)
    info = replace(info, schema=replace(schema, channels=series.channels))
    return with_steps(info, series, plan.partition)
