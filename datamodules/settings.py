"""The `--data.*` flags, and loading what they name. Nothing here imports torch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from datamodules.covariates.checks import with_remarks
from datamodules.covariates.load import with_covariates, with_holidays, with_own_columns
from datamodules.covariates.options import CovariateOptions, TrainedWithCovariates, Wanted
from datamodules.datasets.base import Dataset, dataset_class
from datamodules.errors import UserError, some
from datamodules.graph import Graph
from datamodules.groups import require_summable
from datamodules.limits import require_within_limits
from datamodules.machine.storage import data_root
from datamodules.readers.attributes import read_node_values
from datamodules.readers.graph import graph_from_series, read_graph
from datamodules.readers.groups import read_groups
from datamodules.readers.ids import listed, match_ids
from datamodules.readers.options import GraphOptions
from datamodules.readers.series import read_series_file
from datamodules.schema import Schema
from datamodules.series import Series, natural_order
from datamodules.splits.base import Split
from datamodules.time.days_off import DaysOff


@dataclass(kw_only=True, eq=False)
class DataSettings(GraphOptions, CovariateOptions):
    """Which data to use, and how to cut it into domains and windows."""

    series: str | None = None
    """A file of readings."""
    edges: str | None = None
    """A file of links: an edge list, an adjacency matrix or coordinates."""
    dataset: Dataset | str | None = None
    """A named dataset, in place of the two files. `shiftcast list` names them."""
    root: str | None = None
    """The folder of named datasets. By default $SHIFTCAST_DATA, else the user's cache folder."""
    split: Split | None = None
    """The rule that divides source from targets. By default Chronological."""
    history: int = 12
    """How many steps a model sees."""
    horizon: int = 1
    """How many steps it forecasts."""
    stride: int = 1
    """Score one window in this many. Training uses all."""
    origin_time: str | None = None
    """In place of a stride, score one window a day: the one that ends at this local time, such as 09:00."""
    batch_size: int | None = None
    """Windows in a batch, on each device. By default `max_batch_size`, or fewer where the graph is large."""
    max_batch_size: int = 64
    """The most windows in a batch that is sized to the graph."""
    channels: list[str] | str | None = None
    """Use these channels alone."""
    population: str | None = None
    """A table of node and population, for epidemic models."""
    groups: str | None = None
    """A table of node and group, and any higher levels, whose sums to forecast too. The word total gives that alone."""
    rates: list[str] | str | bool = False
    """Channels that do not add up over nodes, such as a speed or a price, or true for all. They are never summed."""
    new_nodes: list[str] | str | None = None
    """Nodes to forecast though the series lacks them, from their neighbours; or new ones with names like known ones."""
    closed_nodes: list[str] | str | None = None
    """Nodes to drop from the series and from a state."""
    undirected: bool = False
    """Use every link in both directions."""
    nearest: int | None = None
    """Keep each node's k heaviest outgoing links."""
    require_last_input: bool = False
    """Neither train on nor score a value whose node's last input is missing."""
    holidays: str | None = None
    """The holidays: a country such as US, a country and region such as US-IL, or a file of dates."""
    weekend: list[str] | str | None = None
    """The days of the weekend, such as Friday,Saturday. By default Saturday and Sunday."""

    def __post_init__(self) -> None:
        require_within_limits(self)
        if isinstance(self.dataset, str):
            self.dataset = dataset_class(self.dataset)()
        if self.missing is None and self.dataset is not None:
            self.missing = self.dataset.missing
        self.days_off = DaysOff()  # complete once the data is loaded
        self.schema: Schema | None = None  # of the series' file, once that is read

    @property
    def title(self) -> str:
        """A short name for the data, which says so if it is simulated."""
        if self.series is not None or not isinstance(self.dataset, Dataset):
            return Path(self.series or "data").name
        unsaid = self.dataset.simulated and "simulated" not in self.dataset.name
        return self.dataset.name + (" (simulated)" if unsaid else "")

    def load(self, regular: bool = True, trained: TrainedWithCovariates | None = None) -> tuple[Series, Graph]:
        """The series and its graph, with nodes sorted by id so that the files' order never matters."""
        graph = None
        if self.series is not None:
            series, graph = self._read_file(self.series, regular, trained)
        elif isinstance(self.dataset, Dataset):
            series, graph = self.dataset.load(data_root(self.root))
        else:
            raise UserError("no data is named", "give --data.series FILE, --data.dataset NAME or --config PRESET")
        series = series.with_blank_nodes(listed(self.new_nodes))
        if graph is not None and graph.num_nodes < len(series.nodes):
            graph = replace(graph, num_nodes=len(series.nodes), coordinates=None)
        if graph is None or (self.edges is not None and self.series is None):
            graph = read_graph(self.edges, series.nodes, self)
        return self.arrange(series, graph, trained)

    def _read_file(
        self, path: str, regular: bool, trained: TrainedWithCovariates | None
    ) -> tuple[Series, Graph | None]:
        """The series, and the graph if that comes from the same file."""
        wanted = Wanted.of(self, trained)
        file = read_series_file(path, self, regular, trained.schema if trained else None, wanted.kinds)
        self.schema = file.schema
        file = replace(file, series=with_own_columns(file, self, wanted))
        if file.has_links and self.edges is None and self.grid is None:
            return file.series, read_graph(path, file.series.nodes, self)
        same = isinstance(self.edges, str) and isinstance(path, str) and Path(self.edges) == Path(path)
        asked = self.edges is None and self.grid is None and self.edge_layout == "coordinates"
        if trained is not None and asked and set(file.series.nodes) <= set(trained.nodes):
            return file.series, None  # the model has its graph
        graph = graph_from_series(file, self) if asked or (same and self.edge_key is None) else None
        if graph is None and asked and trained is None:
            cause = "the series has no columns of latitude and longitude for its nodes"
            raise UserError(cause, "give a file of coordinates with --data.edges", file=self.title)
        return file.series, graph

    def changed_nodes(self) -> set[str]:
        """Those that the user has said are new or closed."""
        return {*listed(self.new_nodes), *listed(self.closed_nodes)}

    def named_channels(self) -> list[str]:
        return listed(self.channels)

    def arrange(
        self, series: Series, graph: Graph, trained: TrainedWithCovariates | None = None
    ) -> tuple[Series, Graph]:
        """Apply the choice of channels, covariates, populations, days off and links to what was read."""
        series = with_holidays(self._apply_days_off(series), self.days_off, self.horizon)
        if self.population is not None:
            population = read_node_values(self.population, series.nodes, self)
            series = replace(series, attributes={**series.attributes, "population": population})
        named = self.dataset if self.series is None and isinstance(self.dataset, Dataset) else None
        offered = named.covariate_tables(data_root(self.root)) if named else (None, None)
        series = with_covariates(series, self, trained, offered)
        if self.channels is not None:
            series = select_channels(
                series, self.channels.split(",") if isinstance(self.channels, str) else self.channels
            )
        series = self.with_groups(series, trained.nodes if trained else ())
        order = natural_order(series.nodes)
        if closed := listed(self.closed_nodes):
            order = order[match_ids(series.nodes, closed)[order] < 0]
        if not len(order):
            raise UserError("every node would be closed", "name fewer in --data.closed_nodes")
        series, graph = with_remarks(series.select_nodes(order), self.missing, self.horizon), graph.select_nodes(order)
        if self.nearest is not None:
            graph = graph.nearest(self.nearest)
        return series, graph.undirected() if self.undirected else graph

    def with_groups(self, series: Series, known: Sequence[str] = ()) -> Series:
        """With these settings' groups and rates, in place of its own. The groups may name other `known` nodes too."""
        if self.rates:
            rates = series.channels if self.rates is True else tuple(listed(self.rates, series.channels))
            if absent := [name for name in rates if name not in series.channels]:
                fix = f"name some of {some(series.channels)}, or give --data.rates true"
                raise UserError(f"--data.rates names {some(absent)}, which is no channel", fix)
            series = replace(series, rates=rates)
        if self.groups is not None:
            nodes = list(dict.fromkeys([*series.nodes, *known, *self.changed_nodes()]))
            series = replace(series, groups=(groups := read_groups(self.groups, nodes, self)))
            if groups.levels and (rest := sorted(set(series.nodes) - set(groups.nodes))):
                series = replace(series, notes=(*series.notes, f"{some(rest)} count in the total, and in no group."))
        if series.groups is not None:
            require_summable(series.nodes, series.groups, set(series.channels) - set(series.rates))
        return series

    def _apply_days_off(self, series: Series) -> Series:
        self.days_off = self.days_off.with_holidays(self.holidays, self).with_weekend(self.weekend)
        if self.split is not None:
            self.split = self.split.with_weekend(self.days_off)
        if series.dated:
            return replace(series, notes=(*series.notes, *self.days_off.check(series.times)))
        if self.days_off != DaysOff():
            raise UserError(
                "holidays and weekends need dates, and this series has none",
                "give --data.start and --data.frequency, or leave out --data.holidays and --data.weekend",
                file=self.title,
            )
        return series


def select_channels(series: Series, channels: list[str]) -> Series:
    """The series of these channels, in this order."""
    if tuple(channels) == series.channels:
        return series
    if absent := [name for name in channels if name not in series.channels]:
        raise UserError(
            f"the series has no channel {some(absent)}", f"its channels are {some(series.channels)}: name those"
        )
    return series.select_channels(np.array([series.channels.index(name) for name in channels]))
