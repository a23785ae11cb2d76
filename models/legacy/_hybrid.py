"""Hybrid as format-1 checkpoints and configs hold it: a prior forecast with a small learned correction.

With z a reading on the `LogScale`, f a node's features and m_k the differences that it may follow:

    z(forecast) = z(prior) + a(f) + sum_k g_k(f) m_k

One network gives the offset a and the gates g for every node. Its last layer starts at zero.

The underscore in this file's name keeps the parser from taking this class for the short name Hybrid.
"""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from lightning.pytorch.cli import LRSchedulerCallable
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.windows.gather import Extra, Windows
from models.core.defaults import RunDefaults
from models.core.limits import require_at_least, require_share
from models.core.optimization import OptimizerFactory
from models.forecaster import Forecaster
from models.layers.dropout import Dropout
from models.layers.log_scale import squash
from models.layers.reaction_diffusion import ReactionDiffusion
from models.layers.seasonal_profile import MOST_VALUES, fit_profile, profile_at
from models.layers.sir import NetworkSIR
from models.legacy.local_features import Group, LocalFeatures, summarise_features
from models.schedules import WarmupCosine

_GATE_GAIN = 0.3  # gates learn more slowly than the offset, since they multiply differences of any size
_ROWS_AT_ONCE = 4096


class Hybrid(Forecaster):
    """A prior plus a correction that starts at zero, is shared by all nodes and sees only differences.

    Args:
        prior: The forecast that is corrected.
        width: The width of the correction's hidden layers.
        layers: How many gated layers it has.
        dropout: The share of its last hidden layer that training drops.
        node_weights: Keep an embedding, a median and a weekly profile for each node. Without them the model runs on
            any graph.
        without: Groups of features to leave out.
        balance: From 0, where training counts errors in original units, to 1, where it counts them on the log scale.
        sample: The most pairs of node and window that one update learns from.
    """

    run_defaults = RunDefaults(
        # A short series ends at max_epochs, and a long one at max_steps.
        trainer={
            "max_epochs": 60,
            "max_steps": 2000,
            "limit_train_batches": 200,
            "limit_val_batches": 200,
            "gradient_clip_val": 1,
        },
        data={"batch_size": 16},
        options={"patience": 30},
    )
    profile: Tensor

    def __init__(
        self,
        prior: Literal["persistence", "rdgcn", "sirgcn", "seasonal"] = "persistence",
        width: int = 64,
        layers: int = 2,
        dropout: float = 0.1,
        node_weights: bool = True,
        without: list[Group] | None = None,
        balance: float = 0.5,
        sample: int = 1024,
        learning_rate: float = 0.01,
        weight_decay: float = 0.2,
        optimizer: OptimizerFactory | None = torch.optim.AdamW,
        scheduler: LRSchedulerCallable | None = WarmupCosine,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            learning_rate=learning_rate, weight_decay=weight_decay, optimizer=optimizer, scheduler=scheduler, **kwargs
        )
        require_at_least(1, width=width, layers=layers, sample=sample)
        require_at_least(0, balance=balance)
        require_share(dropout=dropout)
        if prior != "persistence" and not node_weights:
            raise UserError(
                f"the prior {prior!r} belongs to particular nodes, and --model.node_weights is false",
                "use --model.prior persistence for a model that runs on any graph",
            )
        self.prior, self.width, self.layers, self.dropout = prior, width, layers, dropout
        self.balance, self.sample = balance, sample
        self.transferable = not node_weights
        self.without: set[Group] = {*(without or ())} | (set() if node_weights else {"embedding", "median", "profile"})

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        found = summarise_features(train, self.info, self.without)
        if self.prior == "seasonal":
            if (seconds := self.info.step_seconds) is None:
                raise UserError("a seasonal prior needs dates", "give --data.start and --data.frequency")
            steps, values = train.observations(MOST_VALUES)
            found["prior"] = fit_profile(values, torch.from_numpy(train.calendar[steps]), seconds, self.info.node_mean)
        return found

    def build(self) -> None:
        info = self.info
        self.features = LocalFeatures(info, self.without)
        if self.prior == "rdgcn":
            self.traffic = ReactionDiffusion(info.graph, info.num_channels)
        elif self.prior == "sirgcn":
            self.epidemic = NetworkSIR(info)
        elif self.prior == "seasonal":
            self.register_buffer("profile", info.statistics["prior"], persistent=False)
        features, corrections = self.features.sizes(info)
        if self.prior != "persistence":
            features, corrections = features + info.horizon, corrections + 1
        self.correction = _Correction(
            inputs=features * info.num_channels,
            outputs=(1 + corrections) * info.horizon * info.num_channels,
            nodes=0 if "embedding" in self.without else info.num_nodes,
            width=self.width,
            layers=self.layers,
            dropout=self.dropout,
        )

    def extras(self) -> Sequence[Extra]:
        return [*self.features.lags, *([self.epidemic.season_totals] if self.prior == "sirgcn" else [])]

    def forward(self, batch: Batch) -> Tensor:
        forecast = self._corrected(batch, torch.arange(len(batch.nodes) * len(batch), device=batch.history.device))
        signed = self.features.signed | (batch.history.amin(1, keepdim=True) < 0)
        return forecast.where(signed, forecast.clamp(min=0))

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """The loss of a sample of the observed targets, each weighted so that high levels do not drown out low ones."""
        mask, scale = batch.truth()[1], self.features.scale
        rows = mask.any(3).any(1).T.flatten().nonzero()[:, 0]
        if len(rows) > self.sample:
            rows = rows[torch.randperm(len(rows), device=rows.device)[: self.sample]]
        chosen = mask.new_zeros(len(batch.nodes) * len(batch)).index_fill_(0, rows, True)
        mask = mask & chosen.view(len(batch.nodes), -1).T[:, None, :, None]
        weight = (scale.change / scale.spread(batch.history[:, -1:])) ** self.balance / scale.change
        return {"loss": self.loss.reduce(weight * self.errors(self._corrected(batch.inputs(), rows), batch), mask)}

    def _prior(self, batch: Batch) -> Tensor:
        if self.prior == "rdgcn":
            return self.traffic(batch.history[:, -1], batch.graph, self.info.horizon)
        if self.prior == "sirgcn":
            return self.epidemic(batch, self.info.horizon)
        if self.prior == "seasonal":
            return profile_at(self.profile, batch.query_calendar, self.features.seconds)
        return batch.history[:, -1:].expand(-1, self.info.horizon, -1, -1)

    def _corrected(self, batch: Batch, rows: Tensor) -> Tensor:
        """The prior, corrected in some rows. Row r is node r // len(batch) in window r % len(batch)."""
        prior, scale = self._prior(batch), self.features.scale
        with torch.autocast(prior.device.type, enabled=False):
            inputs = self.features(batch)
        if self.prior != "persistence":
            to_last = (scale(batch.history[:, -1:]) - scale(prior.detach())).permute(1, 2, 0, 3)
            inputs.features.append(squash(to_last))
            inputs.corrections.append(to_last)
        windows, steps, nodes, channels = prior.shape

        def gathered(parts: list[Tensor], rows: Tensor) -> list[Tensor]:
            return [part.expand(-1, nodes, windows, channels).flatten(1, 2).index_select(1, rows) for part in parts]

        def correct(rows: Tensor) -> Tensor:
            features = torch.cat(gathered(inputs.features, rows)).transpose(0, 1).flatten(1)
            output = self.correction(features, rows // windows).float()
            offset, *gates = output.unflatten(1, (-1, steps, channels)).permute(1, 2, 0, 3).contiguous()
            terms = gathered(inputs.corrections, rows)
            return offset + _GATE_GAIN * sum(gate * term for gate, term in zip(gates, terms, strict=True))

        distance = prior.new_zeros(steps, nodes * windows, channels)
        distance = distance.index_copy(1, rows, torch.cat([correct(part) for part in rows.split(_ROWS_AT_ONCE)], 1))
        return scale.move(prior, distance.unflatten(1, (nodes, windows)).permute(2, 0, 1, 3))


class _Correction(nn.Module):
    """A residual network of gated linear units on `[row, feature]`, with an embedding of each row's node."""

    def __init__(self, inputs: int, outputs: int, nodes: int, width: int, layers: int, dropout: float) -> None:
        super().__init__()
        self.encoder = nn.Linear(inputs, width)
        self.embedding = nn.Parameter(torch.zeros(nodes, width)) if nodes else None
        self.hidden = nn.ModuleList(nn.Linear(width, 2 * width) for _ in range(layers))
        self.dropout, self.decoder = Dropout(dropout), nn.Linear(width, outputs)
        nn.init.zeros_(self.decoder.weight)
        nn.init.zeros_(self.decoder.bias)

    def forward(self, features: Tensor, node: Tensor) -> Tensor:
        state = self.encoder(features)
        if self.embedding is not None:
            state = state + self.embedding.index_select(0, node)
        for layer in self.hidden:
            value, gate = layer(state).chunk(2, dim=-1)
            state = state + value * functional.silu(gate)
        return self.decoder(self.dropout(state))
