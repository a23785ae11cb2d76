"""The LightningDataModule: from settings to source and target batches."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, Literal, Self

import numpy as np
from lightning.pytorch import LightningDataModule

from datamodules.covariates.options import TrainedWithCovariates
from datamodules.covariates.prediction import require_covariates
from datamodules.covariates.statistics import with_infos
from datamodules.describe import describe
from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.groups import TOTAL
from datamodules.info import DataInfo
from datamodules.offsets import blur_of, with_offsets
from datamodules.readings import Readings, fill_gaps
from datamodules.series import Series
from datamodules.settings import DataSettings
from datamodules.splits.base import SOURCE, Split
from datamodules.splits.derived import Unseen
from datamodules.stored.arguments import plain_items
from datamodules.stored.checkpoint_file import read_checkpoint_file
from datamodules.stored.conform import conform_series, respell, trained_graph
from datamodules.stored.learnt import first_step
from datamodules.stored.new_nodes import require_no_misspelling
from datamodules.stored.rebuild import rebuild
from datamodules.stored.settings import restored_settings
from datamodules.tables import TABLES, TableLike, as_table, each_table, in_memory, map_tables
from datamodules.windows.batch_size import Unset, windows_in_budget
from datamodules.windows.gather import Extra, Windows
from datamodules.windows.latest import Request, latest_windows
from datamodules.windows.loaders import InOrder, Shuffled
from datamodules.windows.needs import Needs
from datamodules.windows.node_samples import NodeSamples
from datamodules.windows.origins import WindowPlan, plan_windows, require_windows

Purpose = Literal["training", "relearning", "scoring"]


@dataclass(frozen=True, eq=False)
class Prepared:
    """A loaded series with its plan. `series.values` is `readings.values`: the one copy, without gaps."""

    series: Series
    graph: Graph
    readings: Readings
    plan: WindowPlan
    info: DataInfo


@dataclass(kw_only=True, eq=False)
class NetworkDataModule(DataSettings, LightningDataModule):
    """A series on a network, as batches of its source and target domains.

    Its arguments are the `--data.*` flags. Those that name files of data also take tables and arrays.
    """

    if TYPE_CHECKING:  # the flags stay paths
        series: TableLike = None
        edges: TableLike = None
        population: TableLike = None
        covariates: TableLike = None
        static: TableLike = None
        groups: TableLike = None
        batch_size: int = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        LightningDataModule.__init__(self)
        for name, value in vars(self).items():
            if name in TABLES:
                setattr(self, name, as_table(value, name))
            elif isinstance(value, np.generic):
                setattr(self, name, value.item())
        if not isinstance(self.split, Split | None):
            raise UserError(f"`split` is {self.split!r}", "give an object, such as shiftcast.WeekdayWeekend()")
        self._given: dict[str, Any] = {
            "split": self.split,
            "dataset": self.dataset,
        }  # before a name is looked up or a split adapted
        super().__post_init__()
        if self.batch_size is None or isinstance(self.batch_size, Unset):
            self.batch_size = Unset(self.max_batch_size)
        self.batch_notes: dict[str, str] = {}  # what to tell the user, for each use whose batches were made smaller
        self.needs, self.request = Needs(), Request()
        self._trained_on: DataInfo | None = None
        self._purpose: Purpose = "training"
        self.split_is_stored = False  # whether the split was chosen for another table, that of training
        self._keeps_trained_graph = False
        self._prepared: Prepared | None = None

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: str | Path | IO[bytes], **settings: Any) -> Self:  # type: ignore[override]
        """The data module of a checkpoint. `settings`, such as a new `series`, replace the stored ones."""
        return cls.restored(read_checkpoint_file(checkpoint_path), checkpoint_path, **settings)

    @classmethod
    def restored(cls, checkpoint: dict[str, Any], origin: object, /, **settings: Any) -> Self:
        """The same from a checkpoint's contents. What described a replaced input is left out."""
        replaced = [name for name, value in settings.items() if value is not None]
        kept, lost_edges = restored_settings(checkpoint["shiftcast"], replaced)
        data = rebuild(cls, kept, origin, **settings)
        if lost_edges:
            data.keep_trained_graph()
        return data

    def config(self) -> dict[str, Any]:
        """The settings as a config's `data` section, valid from any folder. Tables in memory are left out."""
        settings = {each.name: getattr(self, each.name) for each in fields(self)} | self._given
        settings |= {name: None for name in TABLES if in_memory(settings[name])}
        settings |= {"batch_size": None} if isinstance(self.batch_size, Unset) else {}
        paths = [*TABLES, "root", *(["holidays"] if self.holidays and Path(self.holidays).is_file() else [])]
        absolute = {name: map_tables(settings[name] or None, lambda path: Path(path).absolute()) for name in paths}
        return plain_items(settings | absolute | ({"groups": TOTAL} if str(settings["groups"]) == TOTAL else {}))[0]

    def input_files(self) -> list[str]:
        """The files, folders and patterns that the data is read from."""
        named = [each for name in (*TABLES, "holidays") for each in each_table(getattr(self, name))]
        return [each for each in named if isinstance(each, str)]

    @property
    def title(self) -> str:
        return super().title if isinstance(self.series, str | None) else "table"

    @property
    def prepared(self) -> Prepared:
        """The data, loaded on first use."""
        if self._prepared is None:
            self._prepared = self._prepare()
        return self._prepared

    def meet(self, needs: Needs) -> None:
        """Supply what a model and its callbacks ask for, in the windows and loaders that are made from now on."""
        self.needs, info = needs, needs.trained_on
        read_for = self._trained_on or (self._prepared and self._prepared.info)
        if info is self._trained_on or (info and read_for and info.equals(read_for, statistics=False)):
            return
        self._trained_on, self._prepared, self.split = info, None, self._given["split"]

    def prepare_for(self, purpose: Purpose) -> None:
        """Say what a trained model is to do with the data.

        In "training" it keeps the split and the model's statistics, and in "relearning" it takes the statistics anew.
        In "scoring" its domains hold only rows that the weights never learnt from.
        """
        if purpose != self._purpose and self._trained_on is not None:
            self._prepared, self.split = None, self._given["split"]
        self._purpose = purpose

    @property
    def named_split(self) -> Split | None:
        """The split as it was given."""
        return self._given["split"]

    def with_split(self, split: Split) -> Self:
        """The same data, read in the same way, under another split."""
        data = replace(self, split=split)
        data._trained_on, data._keeps_trained_graph = self._trained_on, self._keeps_trained_graph
        return data

    def keep_trained_graph(self) -> None:
        """Use a trained model's own links, even where a dataset brings others."""
        self._keeps_trained_graph = True

    def ask(
        self,
        backtest: bool = False,
        at: str | float | list[str | float] | None = None,
        irregular: bool = False,
        lead_in: int | None = None,
    ) -> Self:
        """Say what to forecast, as `predict`'s flags of these names do: `trainer.predict(model, data.ask(...))`."""
        self.request = Request(backtest, at, irregular, lead_in)
        return self

    def load(self, regular: bool = True, trained: TrainedWithCovariates | None = None) -> tuple[Series, Graph]:
        """The series and its graph, as a trained model needs them if there is one."""
        if (info := self._trained_on) is None:
            series, graph = super().load(regular, trained)
            return with_offsets(series, self.missing), graph
        self.days_off = info.days_off  # they hold unless the settings name others
        series, graph = respell(*super().load(regular, trained or info), info, self.title)
        unlinked = self.series is not None and self.edges is None and self.grid is None and not graph.num_edges
        if self._keeps_trained_graph or (unlinked and info.graph.weight.numel()):
            graph = trained_graph(series.nodes, info, self)
        known = None if self._purpose == "relearning" else info.offsets_for(series.nodes)
        return with_offsets(conform_series(series, info, self), self.missing, known), graph

    def train_windows(self) -> Windows:
        """The windows to learn from. They cannot read a target domain."""
        plan = self.prepared.plan
        source = plan.partition
        return self._windows(plan.train, source.source_nodes, source.withheld, self.needs.extras, source.train)

    def plain_train_windows(self, most_nodes: int | None = None) -> Windows:
        """The same without the model's extras, and optionally over a fixed random sample of the nodes."""
        plan = self.prepared.plan
        source, nodes = plan.partition, plan.partition.source_nodes
        if most_nodes is not None and most_nodes < self.prepared.info.num_nodes:
            among = len(self.prepared.series.nodes) if nodes is None else nodes
            nodes = np.sort(np.random.default_rng(0).choice(among, most_nodes, replace=False))
        return self._windows(plan.train, nodes, source.withheld, (), source.train)

    def domain_windows(self, *names: str) -> Windows:
        """The windows of domains that cover the same nodes."""
        plan = self.prepared.plan
        domains = {name: plan.domains[name] for name in names}
        withheld = plan.partition.withheld if names == (SOURCE,) else None
        origins = np.unique(np.concatenate(list(domains.values())))
        extras = self.needs.all_extras
        learnt = plan.partition.train & ~np.any([plan.partition.domains[name].steps for name in names], axis=0)
        first = self._trained_on and first_step(self._trained_on, self.prepared.series)
        nodes = plan.partition.domains[names[0]].nodes
        return self._windows(origins, nodes, withheld, extras, domains=domains, learnt=learnt, first_step=first)

    def batch_size_for(self, windows: Windows, nodes: int | None = None, ranks: int = 1, use: str | None = None) -> int:
        """The user's `batch_size`, or else as many of these windows as fit the budget, up to `max_batch_size`.

        Args:
            windows: The windows that batches will come from.
            nodes: How many nodes a batch has, where that is a sample of them.
            ranks: How many devices' shares one process holds at once.
            use: The key in `batch_notes` under which to note a smaller size.
        """
        if not isinstance(self.batch_size, Unset):
            return self.batch_size
        size = min(self.max_batch_size, max(1, windows_in_budget(windows, nodes) // ranks))
        if use is not None and size < min(self.max_batch_size, len(windows)):
            self.batch_notes[use] = (
                f"To fit in memory with {nodes or len(windows.nodes):,} nodes, {use} takes {size} "
                f"window{'s' * (size > 1)} at a time, not {self.max_batch_size}. --data.batch_size sets another number."
            )
        return size

    def in_order(self, windows: Windows) -> InOrder:
        """A loader of global batches in time order."""
        ranks = self.trainer.world_size if self.trainer else 1
        size = ranks * self.batch_size_for(windows, ranks=ranks, use="forecasting")
        return InOrder(windows, size, device=self.trainer.strategy.root_device if self.trainer else None)

    def train_dataloader(self) -> Shuffled:
        require_windows(self.prepared.plan, self.prepared.series, self, training=True)
        windows, trainer = self.train_windows(), self.trainer
        count = self.needs.sampled_nodes
        samples = NodeSamples(windows, count, self.needs.companions) if count else None
        size = self.batch_size_for(windows, samples.size if samples else None, use="training")
        loader = Shuffled(windows, size, lambda: 0, sampler=self.needs.sampler, samples=samples)
        if trainer is None:
            return loader
        loader.rank, loader.ranks, loader.device = trainer.global_rank, trainer.world_size, trainer.strategy.root_device
        return replace(loader, epoch=lambda: trainer.current_epoch)

    def val_dataloader(self) -> InOrder:
        return self.in_order(self.domain_windows(SOURCE))

    def test_dataloader(self) -> list[InOrder]:
        """The source, then one pass over the targets of each set of nodes, however much they overlap."""
        groups: dict[bytes | None, list[str]] = {}
        for name, domain in self.prepared.plan.partition.targets.items():
            groups.setdefault(None if domain.nodes is None else domain.nodes.tobytes(), []).append(name)
        source = [self.val_dataloader()] if SOURCE in self.prepared.plan.domains else []
        return [*source, *(self.in_order(self.domain_windows(*names)) for names in groups.values())]

    def load_latest(self) -> tuple[Series, Graph]:
        """The series to forecast from, and its graph."""
        info, horizon = self.needs.trained_on or self.prepared.info, self.horizon
        self.horizon = max(horizon, info.horizon)  # a shorter forecast is the start of the model's own
        try:
            return self.load(regular=not self.request.irregular)
        finally:
            self.horizon = horizon

    def predict_dataloader(
        self, loaded: tuple[Series, Graph] | None = None, covariates_required: bool = True
    ) -> InOrder:
        """The windows that `ask` chose: by default the latest."""
        info, (series, graph) = self.needs.trained_on or self.prepared.info, loaded or self.load_latest()
        windows = latest_windows(series, graph, info, self, self.request, self.needs)
        if covariates_required:
            require_covariates(windows, windows.origins, self.horizon, self.request.backtest)
        self.batch_notes = {}
        loader = self.in_order(windows)
        windows.notes += tuple(self.batch_notes.values())
        return loader

    def _windows(
        self,
        origins: np.ndarray,
        nodes: np.ndarray | None,
        withheld: np.ndarray | None,
        extras: Sequence[Extra],
        usable: np.ndarray | None = None,
        **others: Any,
    ) -> Windows:
        data = self.prepared
        return Windows(
            *(data.series, data.readings, data.graph, origins, self.history, self.horizon),
            nodes=nodes,
            withheld=withheld,
            usable=usable,
            extras=extras,
            require_last_input=self.require_last_input,
            days_off=self.days_off,
            **others,
        )

    def _prepare(self) -> Prepared:
        series, graph = self.load()
        if series.blurred:
            raise UserError(*blur_of(series), file=self.title)
        if self._trained_on is not None and self.split is not None:
            self.split = self.split.for_trained(self._trained_on.nodes, series)
        split, trained = self.split, self._trained_on
        if trained is not None and self._purpose == "scoring":
            require_no_misspelling(series.nodes, trained.nodes, self.changed_nodes(), self.title)
            split = Unseen(split, trained, self.missing, chosen=split is not None and not self.split_is_stored)
        plan = plan_windows(series, graph, self, split)
        require_windows(plan, series, self, training=False)
        if trained is not None and plan.partition.partial and not len(plan.train):
            info = replace(trained, statistics={})
        else:
            info = describe(series, graph, plan, self, renew=self._purpose == "relearning")
        series = with_infos(series, info.covariates)
        default = (info if trained is None or self._purpose == "relearning" else trained).fallback_values(series.nodes)
        readings = fill_gaps(series.values, self.missing, series.run_start, plan.partition.withheld, default)
        series = replace(series, values=readings.values, notes=(*series.notes, *plan.notes))
        series = replace(series, warnings=(*series.warnings, *plan.partition.warnings))
        return Prepared(series, graph, readings, plan, info)
