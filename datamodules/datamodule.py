"""The LightningDataModule: from settings to source and target batches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from lightning.pytorch import LightningDataModule

from datamodules.batch import Edges
from datamodules.conform import conform_series, respell, trained_graph
from datamodules.errors import UserError, some
from datamodules.graph import Graph
from datamodules.info import DataInfo
from datamodules.loaders import InOrder, Shuffled
from datamodules.needs import Needs
from datamodules.origins import Plan, plan_windows, require_windows
from datamodules.readers.options import Trained
from datamodules.readings import Readings, fill_gaps, moments
from datamodules.series import Series
from datamodules.settings import DataSettings
from datamodules.splits.base import SOURCE
from datamodules.windows import Extra, Windows


@dataclass(frozen=True, eq=False)
class Prepared:
    """A loaded series with its plan. `series.values` is `readings.values`: the one copy, without gaps."""

    series: Series
    graph: Graph
    readings: Readings
    plan: Plan
    info: DataInfo


@dataclass(kw_only=True, eq=False)
class NetworkDataModule(DataSettings, LightningDataModule):
    """A series on a network, as batches of its source and target domains."""

    def __post_init__(self) -> None:
        LightningDataModule.__init__(self)
        super().__post_init__()
        self.needs = Needs()
        self.trained_on: DataInfo | None = None  # set where a checkpoint's model is to read this data
        self.reuse_graph = False  # whether that checkpoint's graph stands in for a file of links
        self._prepared: Prepared | None = None

    @property
    def prepared(self) -> Prepared:
        """The data, loaded on first use."""
        if self._prepared is None:
            self._prepared = self._prepare()
        return self._prepared

    def load(self, regular: bool = True, trained: Trained | None = None) -> tuple[Series, Graph]:
        if self.trained_on is not None:  # its days off hold unless the settings name others
            self.days_off = self.trained_on.days_off
        return super().load(regular, trained or self.trained_on)

    def meet(self, needs: Needs) -> None:
        """Supply what a model and its callbacks ask for, in the windows and loaders that are made from now on."""
        self.needs = needs

    def conform(self, series: Series, graph: Graph) -> tuple[Series, Graph]:
        """The data as a trained model needs it."""
        if self.trained_on is None:
            return series, graph
        series, graph = respell(series, graph, self.trained_on, self.title)
        if self.reuse_graph:
            graph = trained_graph(series.nodes, self.trained_on, self)
        return conform_series(series, self.trained_on, self), graph

    def train_windows(self) -> Windows:
        """The windows to learn from. They cannot read a target domain."""
        plan = self.prepared.plan
        source = plan.partition
        return self._windows(plan.train, source.source_nodes, source.withheld, self.needs.extras, source.train)

    def domain_windows(self, *names: str) -> Windows:
        """The windows of domains that cover the same nodes."""
        plan = self.prepared.plan
        domains = {name: plan.domains[name] for name in names}
        withheld = plan.partition.withheld if names == (SOURCE,) else None
        origins = np.unique(np.concatenate(list(domains.values())))
        extras = [*self.needs.extras, *self.needs.evaluation_extras]
        return self._windows(origins, plan.partition.domains[names[0]].nodes, withheld, extras, domains=domains)

    def in_order(self, windows: Windows) -> InOrder:
        """A loader of global batches in time order."""
        return InOrder(windows, self.batch_size * (self.trainer.world_size if self.trainer else 1))

    def train_dataloader(self) -> Shuffled:
        require_windows(self.prepared.plan, self.prepared.series, self, training=True)
        if (trainer := self.trainer) is None:
            return Shuffled(self.train_windows(), self.batch_size, lambda: 0, sampler=self.needs.sampler)
        return Shuffled(
            self.train_windows(),
            self.batch_size,
            lambda: trainer.current_epoch,
            trainer.global_rank,
            trainer.world_size,
            self.needs.sampler,
        )

    def val_dataloader(self) -> InOrder:
        return self.in_order(self.domain_windows(SOURCE))

    def test_dataloader(self) -> list[InOrder]:
        """The source, then one pass over the targets of each set of nodes, however much they overlap."""
        groups: dict[bytes | None, list[str]] = {}
        for name, domain in self.prepared.plan.partition.targets.items():
            groups.setdefault(None if domain.nodes is None else domain.nodes.tobytes(), []).append(name)
        return [self.val_dataloader(), *(self.in_order(self.domain_windows(*names)) for names in groups.values())]

    def _windows(
        self,
        origins: np.ndarray,
        nodes: np.ndarray | None,
        withheld: np.ndarray | None,
        extras: Sequence[Extra],
        usable: np.ndarray | None = None,
        domains: dict[str, np.ndarray] | None = None,
    ) -> Windows:
        data = self.prepared
        return Windows(
            *(data.series, data.readings, data.graph, origins, self.history, self.horizon),
            nodes=nodes,
            withheld=withheld,
            usable=usable,
            domains=domains,
            extras=extras,
            require_last_input=self.require_last_input,
            days_off=self.days_off,
        )

    def _prepare(self) -> Prepared:
        series, graph = self.conform(*self.load())
        if self.trained_on is not None and self.split is not None:
            self.split = self.split.for_trained(self.trained_on.nodes, series)
        plan = plan_windows(series, graph, self)
        require_windows(plan, series, self, training=False)
        info = self._describe(series, graph, plan)
        default = fallback_values(series.nodes, self.trained_on or info)
        readings = fill_gaps(series.values, self.missing, series.run_start, plan.partition.withheld, default)
        return Prepared(replace(series, values=readings.values), graph, readings, plan, info)

    def _describe(self, series: Series, graph: Graph, plan: Plan) -> DataInfo:
        if (nodes := plan.partition.source_nodes) is not None:
            series, graph = series.select_nodes(nodes), graph.select_nodes(nodes)
        found = moments(series.values, self.missing, plan.partition.train)
        if blank := [name for name, count in zip(series.channels, found.count.sum(0), strict=True) if count == 0]:
            raise UserError(
                f"every training value of {some(blank)} is missing",
                "check --data.missing, or choose a --data.split whose source has readings",
                file=self.title,
            )
        mean, std = found.pooled()
        statistics = (mean, np.where(std > 0, std, 1), np.where(found.count > 0, found.mean, mean), found.std)
        mean_, std_, node_mean, node_std = (torch.tensor(each, dtype=torch.float32) for each in statistics)
        attributes = {name: torch.tensor(each, dtype=torch.float32) for name, each in series.attributes.items()}
        task = (series.nodes, series.channels, self.history, self.horizon, series.frequency)
        return DataInfo(*task, Edges.of(graph), mean_, std_, node_mean, node_std, attributes, days_off=self.days_off)


def fallback_values(nodes: tuple[str, ...], info: DataInfo) -> np.ndarray:
    """What stands in for a node's readings before its first: its training mean, or all nodes' for a new node."""
    return info.for_nodes(info.node_mean, info.mean, nodes).numpy()
