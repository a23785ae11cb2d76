"""The default model: it chooses among simple forecasts, on a scale that each window takes from its own history.

With z a reading on the `WindowScale`, p_j the candidate forecasts and m_k the correction terms:

    z(forecast) = sum_j softmax(a)_j p_j + sum_k g_k m_k

One network, shared by all nodes, gives the logits a and the gates g for each step. That forecast is the median, and a
second network gives the rest of the distribution.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import pandas as pd
import torch
from lightning.pytorch import Callback
from lightning.pytorch.cli import LRSchedulerCallable
from torch import Tensor, nn

from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.windows.gather import Extra, Windows
from datamodules.windows.lags import EarlierCycles
from models.analysis.lead_figure import draw_leads, lead_notes
from models.core.defaults import RunDefaults, SearchSpace, log_range
from models.core.forecast import Forecast
from models.core.kept_forecasts import KeptForecasts
from models.core.limits import require_at_least, require_share
from models.core.optimization import OptimizerFactory
from models.core.refusals import other_network
from models.forecaster import Forecaster
from models.hybrid_parts.calendar import Calendar, Profile
from models.hybrid_parts.candidates import Candidates, average
from models.hybrid_parts.covariates import covariate_groups, screening_notes, summarise_covariates
from models.hybrid_parts.leads import Leads
from models.hybrid_parts.network import Members
from models.hybrid_parts.newcomers import with_borrowed_past
from models.hybrid_parts.other_nodes import Neighbours, Network
from models.hybrid_parts.priors import PRIORS
from models.hybrid_parts.recent import Basics, History, UsualLevel
from models.hybrid_parts.rows import FeatureGroup, Features, Rows, Scaled, Width, blocks, record_changes
from models.hybrid_parts.seasonal import LAGS, Lags, cycles_of, summarise_days, with_short_tables
from models.hybrid_parts.spread import Spread
from models.hybrid_parts.weighting import Weighting, draw_steps
from models.layers.cycles import calendar_periods, find_periods
from models.layers.window_scale import WindowScale, fit_window_scale, from_scale
from models.losses import L1, MSE
from models.muon import Muon
from models.schedules import WarmupCosine
from models.training.shifts import SimulatedShifts
from models.training.threads import OneThreadIfSmall
from models.training.validation import FewValidations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Group = Literal[
    "history",
    "neighbours",
    "network",
    "leads",
    "embedding",
    "median",
    "lags",
    "profile",
    "calendar",
    "log_scale",
    "distribution",
]

_OF_NODES: set[Group] = {"embedding", "median", "profile", "leads"}
_CONTEXT, _LONGEST_CONTEXT = 6, 24  # the steps that are compared with earlier cycles: one cycle, if it is short
_VALUES_AT_ONCE, _VALUES_ON_DEVICE = 8192, 2**18  # a CPU is fastest on what fits its cache
_MANY_NODES, _SAMPLED_NODES = 1000, 128  # a large graph trains on samples, and sees no node often enough to embed it
_FEW_WINDOWS = 500  # a short series trains quickly and noisily: it gets more members, and a stronger weight decay
_MEMBERS, _WEIGHT_DECAY = {"short": 4, "long": 3}, {"short": 1.25, "long": 0.05}


class Hybrid(Forecaster):
    """Chooses among simple forecasts for each node and step, free of the node's scale. Trains with shift augmentation.

    Args:
        prior: The forecast that it starts from.
        width: The width of the hidden layers.
        layers: How many gated layers there are.
        dropout: The share of each row's encoding that training drops.
        node_weights: Keep an embedding, a median, a weekly profile and leaders for each node. A new node does without
            them. False drops them for all, so that the model runs on another network too.
        without: Groups of features to leave out, or "distribution", so that its quantiles come from held-out errors.
        balance: From 0, where training counts errors in original units, to 1, where it counts them against the level.
        sample: The most pairs of node and window that one update learns from. By default 1024, or fewer for a
            horizon of several steps.
        members: How many networks to train side by side and average. By default 3, but 4 for a short series, and 1
            for a large graph.
        screen: Give little weight to covariates whose effect the training data does not show.
        periods: The cycles to look back by. By default those that the training data shows.
        weight_decay: The optimiser's weight decay. By default 1.25 for a short series, else 0.05.
    """

    static_step = True
    summarised_by = ("periods",)
    reads_covariates = own_quantiles = True
    cpu_nodes = 100
    refit_share = 0.5
    run_defaults = RunDefaults(
        # A short series ends at max_epochs, and a long one at max_steps.
        trainer={
            "max_epochs": 250,
            "max_steps": 500,
            "limit_train_batches": 200,
            "limit_val_batches": 100,
            "gradient_clip_val": 1,
        },
        options={"patience": None},
        callbacks=[FewValidations, SimulatedShifts],
    )
    search_space: ClassVar[SearchSpace] = {
        "model.learning_rate": log_range(0.002, 0.03),
        "model.weight_decay": log_range(0.05, 5.0),
        "model.width": [32, 64, 96, 128],
        "model.layers": {"low": 1, "high": 4},
        "model.dropout": [0.0, 0.1, 0.2],
        "model.balance": {"low": 0.0, "high": 1.0},
    }

    head_start: Tensor
    record_change: Tensor | None
    normal_quantiles: Tensor

    def __init__(
        self,
        prior: Literal["persistence", "rdgcn", "sirgcn", "seasonal"] = "persistence",
        width: int = 64,
        layers: int = 3,
        dropout: float = 0.0,
        node_weights: bool = True,
        without: list[Group] | None = None,
        balance: float = 0.7,
        sample: int | None = None,
        members: int | None = None,
        periods: list[Literal["day", "week", "year"]] | None = None,
        screen: bool = True,
        learning_rate: float = 0.02,
        weight_decay: float | None = None,
        optimizer: OptimizerFactory | None = Muon,
        scheduler: LRSchedulerCallable | None = WarmupCosine,
        **kwargs: Any,
    ) -> None:
        settings: dict[str, Any] = {"learning_rate": learning_rate, "optimizer": optimizer, "scheduler": scheduler}
        super().__init__(weight_decay=weight_decay or 0.0, **settings, **kwargs)
        self._given_weight_decay = weight_decay
        optional = {name: value for name, value in (("sample", sample), ("members", members)) if value is not None}
        require_at_least(1, width=width, layers=layers, **optional)
        require_at_least(0, balance=balance)
        require_share(dropout=dropout)
        if prior != "persistence" and not node_weights:
            raise UserError(
                f"the prior {prior!r} belongs to particular nodes, and --model.node_weights is false",
                "use --model.prior persistence for a model that runs on any graph",
            )
        self.prior, self.width, self.layers, self.dropout = prior, width, layers, dropout
        self.balance, self.sample, self.members, self.screen = balance, sample, members, screen
        self.node_weights, self.transferable = node_weights, prior == "persistence"
        self.periods = periods
        self.forecasts_mean = isinstance(self.loss.pointwise, MSE)
        self.blended_by_default = not self.forecasts_mean  # the naive forecasts would pull a mean towards the median
        self.without: set[Group] = {*(without or ())} | (set() if node_weights else _OF_NODES)

    def default_callbacks(self) -> Sequence[Callback]:
        return [FewValidations(), SimulatedShifts(), OneThreadIfSmall(), KeptForecasts()]

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        info = self.info
        found = fit_window_scale(train, info, logarithmic="log_scale" not in self.without)
        scale = WindowScale(found, info)
        periods = self._named_periods() or find_periods(train, scale.steady)
        found |= {f"period_{name}": torch.tensor(steps, dtype=torch.float32) for name, steps in periods.items()}
        found |= {"short": torch.tensor(len(train) < _FEW_WINDOWS), "large": torch.tensor(info.num_nodes > _MANY_NODES)}
        found["members"] = torch.tensor(1 if found["large"] else _MEMBERS["short" if found["short"] else "long"])
        found |= summarise_days(train) | Calendar.summarise(train, info, yearly="year" in periods)
        found |= PRIORS[self.prior].summarise(train, info)
        if "median" not in self.without:
            found |= UsualLevel.summarise(train, info, mean=self.forecasts_mean)
        if "profile" not in self.without and periods.keys() & {"day", "week"}:
            found |= Profile.summarise(train, info)
        if "leads" not in self.without:
            found |= Leads.summarise(train, info, found)
        if "distribution" not in self.without and isinstance(self.loss.pointwise, L1):
            found["distribution"] = torch.tensor(True)
        found["record_change"] = record_changes(train, scale, pooled=not self.node_weights)
        return found | summarise_covariates(train, info, scale.steady, list(periods.values()))

    def renewed(self, old: dict[str, Tensor], new: dict[str, Tensor]) -> dict[str, Tensor]:
        """What sets the network's size stays. A few new rows undo no effect, kind of day or record that it knows."""
        kept = {name: x for name, x in old.items() if name.startswith(("period_", "short", "large", "members", "two_"))}
        known = {
            name: x.maximum(new[name]) for name, x in old.items() if name.startswith(("evidence", "kinds", "record"))
        }
        return new | kept | known

    def _named_periods(self) -> dict[str, float]:
        possible = calendar_periods(self.info.frequency)
        if unusable := [name for name in self.periods or () if name not in possible]:
            fix = f"name some of {list(possible)}, or leave out --model.periods"
            raise UserError(f"a {unusable[0]} is no usable cycle for steps of {self.info.frequency}", fix)
        return {name: possible[name] for name in self.periods or ()}

    def build(self) -> None:
        info = self.info
        length = "short" if info.statistics["short"] else "long"
        large = bool(info.statistics.get("large", False))
        self._sampled_nodes = _SAMPLED_NODES if large and self.prior == "persistence" else None
        if self._given_weight_decay is None:
            self.weight_decay = _WEIGHT_DECAY[length]
        self.window_scale = WindowScale(info.statistics, info)
        self.groups: Any = nn.ModuleList(self._groups())
        self.total = Width(*map(sum, zip(*(group.width for group in self.groups), strict=True)))
        step_features = self.total.step_features + self.total.candidates * info.num_channels
        embedded = 0 if large or "embedding" in self.without else info.num_nodes
        self.network = Members(
            members=self.members or int(info.statistics["members"]),
            features=self.total.features,
            step_features=step_features,
            outputs=(self.total.candidates + self.total.corrections + len(self.loss.quantiles)) * info.num_channels,
            nodes=embedded,
            horizon=info.horizon,
            width=self.width,
            layers=self.layers,
            dropout=self.dropout,
        )
        sizes = self.total.features, step_features, info.num_channels, embedded, info.horizon
        self.spread = Spread(*sizes) if "distribution" in info.statistics else None
        self._companions = next((group.companions() for group in self.groups if isinstance(group, Leads)), None)
        self.register_buffer("record_change", info.statistics.get("record_change"), persistent=False)
        head_start = torch.zeros(self.total.candidates, 1, 1, 1)
        head_start[0] = PRIORS[self.prior].head_start
        self.register_buffer("head_start", head_start, persistent=False)
        normal = torch.special.ndtri(torch.tensor(self.loss.quantiles))
        self.register_buffer("normal_quantiles", normal[:, None, None, None], persistent=False)

    def _groups(self) -> list[FeatureGroup]:
        """The groups that the settings allow and the training data supports. The prior comes first."""
        info, found = self.info, self.info.statistics
        periods = {name.removeprefix("period_"): float(x) for name, x in found.items() if name.startswith("period_")}
        shortest = round(min(periods.values(), default=0))
        self.context = min(info.history, shortest if _CONTEXT < shortest <= _LONGEST_CONTEXT else _CONTEXT)
        self.cycles = [] if "lags" in self.without else cycles_of(periods, info)
        firsts = [sum(cycle.count for cycle in self.cycles[:i]) for i in range(len(self.cycles))]
        lags = [Lags(info, cycle, first, self.context) for cycle, first in zip(self.cycles, firsts, strict=True)]
        groups = [PRIORS[self.prior](info), Basics(info, self.window_scale), *lags]
        if "history" not in self.without and info.history > 1:
            groups.append(History(info, self.context))
        if "levels" in found:
            groups.append(UsualLevel(info))
        if "halves" in found:
            groups.append(Profile(info, self.context))
        if "neighbours" not in self.without and len(info.graph.weight):
            groups.append(Neighbours(info, levels="levels" in found))
        if "network" not in self.without:
            groups.append(Network(info, lags))
        if "leaders" in found:
            groups.append(Leads(info))
        if "calendar" not in self.without:
            groups.append(Calendar(info, periods))
        groups += covariate_groups(info, self.screen)
        return [group for group in groups if any(group.width)]

    def require_network(self, nodes: tuple[str, ...], edge_index: Tensor) -> None:
        """A table without any of its own nodes is more likely a mistake than another network."""
        if self.node_weights and nodes != self.info.nodes and (self.info.places_of(nodes) < 0).all():
            raise other_network(self, nodes)
        super().require_network(nodes, edge_index)

    def notes(self) -> list[str]:
        return [*screening_notes(self.groups), *lead_notes(self.leads())]

    def leads(self) -> pd.DataFrame:
        """Which nodes lead which, the strongest first: node, leader, channel, steps and weight. It may be empty."""
        return next((group.table() for group in self.groups if isinstance(group, Leads)), pd.DataFrame())

    def tables(self, samples: Mapping[str, Batch]) -> dict[str, pd.DataFrame]:
        return {"leads": leads} if len(leads := self.leads()) else {}

    def figures(self, samples: Mapping[str, Batch]) -> dict[str, "Figure"]:
        return {"Which nodes lead which": draw_leads(leads)} if len(leads := self.leads()) else {}

    def extras(self) -> Sequence[Extra]:
        lags = [EarlierCycles(LAGS, self.cycles, self.context)] if self.cycles else []
        return [*lags, *(extra for group in self.groups for extra in group.extras())]

    def forward(self, batch: Batch, distribution: bool = False) -> Tensor:
        """With `distribution`, a last axis holds the median, and then the knots' distances from it."""
        steps = torch.arange(self.info.horizon, device=batch.history.device)
        scaled, prepared = self._prepare(batch, steps)
        at_once = max(1, (_VALUES_AT_ONCE if steps.is_cpu else _VALUES_ON_DEVICE) // len(steps))
        parts = []
        for windows, nodes in blocks(len(batch), len(batch.nodes), at_once):
            z, offered, shown = self._z(rows := self._rows(scaled, windows, nodes, steps), prepared)
            forecast = from_scale(average(z, 1 / len(z), 0, self.forecasts_mean)[0], rows.last, rows.span)
            parts.append(point := forecast.clamp(rows.support.floor, rows.support.ceiling))
            if distribution and self.spread is not None:
                offsets = self.spread(rows, offered, z[:, 0], forecast[0], shown) + (forecast - point)
                parts[-1] = torch.cat([point, offsets])
        output = torch.cat(parts, dim=2).unflatten(2, (len(batch), -1)).permute(2, 1, 3, 4, 0)
        return output.contiguous() if self.loss.quantiles or distribution else output[..., 0].contiguous()

    def forecast_distribution(self, batch: Batch) -> Forecast:
        """The distribution is about the median of `forward`, which a subclass may have changed."""
        if self.spread is None or self.forecasts_mean or type(self).forward is not Hybrid.forward:
            return self.forecast(batch)
        output = self._checked(lambda part: self(part, distribution=True).to(self.mean.dtype), batch)
        return Forecast(output[..., 0], offsets=output[..., 1:])

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """Each member's loss on a sample of rows and steps."""
        steps, weighting = draw_steps(self.info.horizon, batch.history.device), Weighting(self.balance, self.sample)
        scaled, prepared = self._prepare(with_short_tables(batch.inputs()) if self.training else batch.inputs(), steps)
        nodes, node_weight = weighting.draw_nodes(scaled, steps, batch.truth()[1])
        rows = self._rows(scaled, slice(None), nodes, steps)
        target, mask = (rows.take(each)[steps] for each in batch.truth())
        z, offered, shown = self._z(rows, prepared)
        forecast = from_scale(z, rows.last, rows.span).movedim(1, -1)

        unit, importance, spread_weight = weighting.of_rows(rows, scaled, self.context)
        forecast, change = (forecast - rows.last[..., None]) / unit[..., None], (target - rows.last) / unit
        errors = self.loss(forecast if self.loss.quantiles else forecast[..., 0], change.expand(forecast.shape[:-1]))
        weight = node_weight[rows.node] * importance
        loss = self.loss.reduce(errors.mean(0) * weight, mask)
        if self.spread is not None:
            median = from_scale((z := z[:, 0].detach()).mean(0), rows.last, rows.span)
            knots = median + self.spread(rows, offered, z, median, shown)
            weight = weight * spread_weight / unit
            loss = loss + self.masked_mean(self.spread.loss(knots, target, rows.support) * weight, mask)
        return {"loss": loss}

    def _rows(self, scaled: Scaled, windows: slice, nodes: slice | Tensor, steps: Tensor) -> Rows:
        lags = [group for group in self.groups if isinstance(group, Lags)]
        fills = lags and self.record_change is not None  # weights of format 2 have seen neither filling nor screening
        return Rows(scaled, windows, nodes, steps, self.training, lags[-1].fill if fills else None)

    def _newcomers(self, batch: Batch) -> Tensor | None:
        """`[node, 1]`, where a forecast is for new nodes beside known ones."""
        if self.training or (self.record_change is None and (not self.node_weights or batch.nodes == self.info.nodes)):
            return None  # weights of format 2 forecast as they did
        return self.window_scale.newcomers(batch.nodes)

    def _prepare(self, batch: Batch, steps: Tensor) -> tuple[Scaled, list[Any]]:
        with torch.autocast(steps.device.type, enabled=False):
            if (is_new := self._newcomers(batch)) is not None:
                batch = with_borrowed_past(batch, is_new, self.window_scale.signed)
            scaled = Scaled(batch, self.window_scale, record=self.record_change, is_new=is_new)
            return scaled, [group.prepare(scaled, steps) for group in self.groups]

    def _z(self, rows: Rows, prepared: list[Any]) -> tuple[Tensor, Candidates, Tensor]:
        """Each member's forecast on the rows' scale, `[member, quantile or 1, step, row, channel]`, and its inputs."""
        features = Features()
        for group, own in zip(self.groups, prepared, strict=True):
            features.add(group(rows, own))
        offered, shown = Candidates.of(rows, features), rows.remembered()[:, 0]
        output = self.network(offered.features, offered.step_features, rows.trained_node, rows.steps, shown)
        output = output.float().unflatten(1, (-1, self.info.num_channels)).movedim(2, -1)
        logits, gates, spreads = output.split(
            [self.total.candidates, self.total.corrections, len(self.loss.quantiles)], dim=1
        )
        z = offered.z(logits, gates, self.head_start, self.forecasts_mean)
        if self.loss.quantiles:
            z = z + (spreads + self.normal_quantiles) * rows.unit
        return z.clamp(offered.lowest, offered.highest), offered, shown
