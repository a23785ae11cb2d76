"""Memory-enhanced invariant prompt learning.

Jiang, Chen, Zhang, Nguyen, Yuan, Li and Yin, "Memory-enhanced invariant prompt learning for urban flow prediction
under distribution shifts", section 4. Hidden features are `[node, time, batch, channel]`.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch, Edges
from datamodules.errors import UserError
from datamodules.time.clock import DAY_OF_WEEK, TIME_OF_DAY
from models.analysis.mip_figures import draw_causal_graph, draw_prototype_use
from models.core.defaults import RunDefaults, SearchSpace, log_range
from models.core.limits import require_at_least, require_heads, require_share
from models.forecaster import Forecaster
from models.layers.diffusion import DiffusionConvolution, Support, random_walks
from models.layers.dropout import Dropout
from models.layers.intervention import USUAL_RATE
from models.layers.memory_bank import CausalGraph, PromptReader, Reading
from models.layers.temporal_attention import TemporalTransformer
from models.layers.wavenet import WaveNet
from models.losses import InvariantVariance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VARIANCE_WEIGHT, _LARGEST_DEVIATION = 0.1, 25.0  # the authors' weight, and up to what spread of the readings it suits


class MIP(Forecaster):
    """Forecasts from invariant prompts, which a memory bank learns while variant ones are swapped at random.

    Args:
        prompts: Feed the backbone invariant prompts from the memory bank, rather than a projection of the inputs.
        causal_graph: Also diffuse along a graph that is learned from the memory bank.
        invariant_learning: Train the auxiliary predictor on intervened prompts. A LatentIntervention callback sets
            the rate of intervention, which is 0.25 without one.
        prototypes: M, the size of the memory bank.
        width: d, the width of the prototypes and of the backbone.
        layers: Pairs of a diffusion and a Transformer layer.
        hops: Z, the diffusion steps in each layer.
        heads: Attention heads. They divide the width.
        feed_forward: The hidden width of each Transformer layer's perceptron.
        dropout: The share dropped in the backbone and the auxiliary predictor.
        calendar: Inputs beside the readings: nothing, the time of day, or the time of day and the day of the week.
        node_features: Learned inputs for each node. The paper has none.
        variance_weight: lambda 1, the weight of the auxiliary errors' variance, which is in squared units. By default
            0.1, and less in proportion where the readings' standard deviation is above 25.
        memory_weight: lambda 2, the weight of the memory regulariser.
        margin: kappa, the regulariser's margin.
        anchor: What the regulariser pulls: the prompt and its prototypes together, as in the paper, or the query
            alone, as in the authors' code.
        auxiliary_width: The auxiliary Graph WaveNet's width. Its skip and output layers are 8 and 16 times as wide.
        auxiliary_blocks: Its blocks.
        auxiliary_layers: Its layers in each block.
    """

    static_step = True
    reads_covariates = True
    intervention_rate = USUAL_RATE
    run_defaults = RunDefaults(callbacks=[{"class_path": "callbacks.latent_intervention.LatentIntervention"}])
    search_space: ClassVar[SearchSpace] = {
        "model.learning_rate": log_range(3e-4, 1e-2),
        "model.prototypes": [10, 20, 30, 50],
        "model.width": [16, 32, 64],
        "model.layers": {"low": 1, "high": 3},
        "model.dropout": [0.0, 0.1, 0.2, 0.3],
        "model.variance_weight": log_range(1e-4, 1.0),
        "model.memory_weight": log_range(0.01, 0.5),
    }

    def __init__(
        self,
        prompts: bool = True,
        causal_graph: bool = True,
        invariant_learning: bool = True,
        prototypes: int = 30,
        width: int = 32,
        layers: int = 3,
        hops: int = 3,
        heads: int = 4,
        feed_forward: int = 256,
        dropout: float = 0.1,
        calendar: Literal["none", "day", "week"] = "day",
        node_features: int = 0,
        variance_weight: float | None = None,
        memory_weight: float = 0.07,
        margin: float = 1.0,
        anchor: Literal["prompt", "query"] = "prompt",
        auxiliary_width: int = 32,
        auxiliary_blocks: int = 4,
        auxiliary_layers: int = 3,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_at_least(2, prototypes=prototypes)
        require_at_least(1, width=width, layers=layers, hops=hops, heads=heads, feed_forward=feed_forward)
        require_at_least(1, auxiliary_width=auxiliary_width, auxiliary_blocks=auxiliary_blocks)
        require_at_least(1, auxiliary_layers=auxiliary_layers)
        require_at_least(0, variance_weight=variance_weight or 0, memory_weight=memory_weight, margin=margin)
        require_at_least(0, node_features=node_features)
        require_share(dropout=dropout)
        require_heads(width, heads)
        if invariant_learning and not prompts:
            raise UserError(
                "invariant learning intervenes on prompts, and there are none",
                "set --model.prompts true or --model.invariant_learning false",
            )
        self.prompts, self.causal_graph, self.invariant_learning = prompts, causal_graph, invariant_learning
        self.prototypes, self.width, self.layers, self.hops = prototypes, width, layers, hops
        self.heads, self.feed_forward, self.dropout, self.calendar = heads, feed_forward, Dropout(dropout), calendar
        self._given_variance_weight, self.memory_weight = variance_weight, memory_weight
        self.margin, self.anchor, self.node_features = margin, anchor, node_features
        self.auxiliary_sizes = {
            "width": auxiliary_width,
            "skip_width": 8 * auxiliary_width,
            "end_width": 16 * auxiliary_width,
            "blocks": auxiliary_blocks,
            "layers": auxiliary_layers,
        }
        self.dense_matrices = 4 * causal_graph + 5 * invariant_learning

    def build(self) -> None:
        info, width = self.info, self.width
        by_default = _VARIANCE_WEIGHT * min(1, _LARGEST_DEVIATION / float(info.std.max()))
        weight = by_default if self._given_variance_weight is None else self._given_variance_weight
        self.invariant_loss = InvariantVariance(weight)
        inputs = (
            self.input_channels
            + info.num_channels
            + {"none": 0, "day": 1, "week": 10}[self.calendar]
            + self.node_features
        )
        if self.node_features:
            self.identity = nn.Parameter(0.3 * torch.randn(info.num_nodes, self.node_features))
        if self.prompts or self.causal_graph:
            self.memory = nn.Parameter(torch.randn(self.prototypes, width) * width**-0.5)  # Phi
        if self.prompts:
            self.reader, self.invariant_norm = PromptReader(inputs, width), nn.LayerNorm(width)
        else:
            self.embed = nn.Linear(inputs, width)
        if self.causal_graph:
            self.causal = CausalGraph(info.num_nodes, self.prototypes)
        self.spatial = nn.ModuleList(
            DiffusionConvolution(width, width, 2 + self.causal_graph, self.hops) for _ in range(self.layers)
        )
        self.temporal = nn.ModuleList(
            TemporalTransformer(width, self.heads, self.feed_forward, self.dropout.p) for _ in range(self.layers)
        )
        self.readout = nn.Linear(info.history * width, info.horizon * info.num_channels)
        if self.invariant_learning:
            shape = info.num_nodes, 2 * width, info.horizon, info.num_channels
            self.variant_norm = nn.LayerNorm(width)
            self.auxiliary = WaveNet(*shape, dropout=self.dropout.p, **self.auxiliary_sizes)

    def features(self, batch: Batch) -> Tensor:
        """X: the standardised readings and covariates, the readings' gaps, the calendar and the nodes' own inputs."""
        parts = [self.scaled_history(batch, time_of_day=self.calendar != "none"), ~batch.history_mask]
        if self.calendar == "week":
            calendar = batch.history_calendar[:, :, None]
            angle = 2 * math.pi * calendar[..., TIME_OF_DAY, None]
            parts += [angle.sin(), angle.cos(), functional.one_hot(calendar[..., DAY_OF_WEEK].long(), 7)]
        if self.node_features:
            parts.append(self.identity)
        features = torch.cat([part.expand(*batch.history.shape[:3], -1) for part in parts], dim=-1)
        return features.permute(2, 1, 0, 3).contiguous()

    def read_memory(self, batch: Batch) -> Reading:
        return self.reader(self.features(batch), self.memory)

    def backbone(self, x: Tensor, graph: Edges) -> Tensor:
        supports: list[Support] = [*random_walks(graph)]  # equation 13
        if self.causal_graph:
            with self._full_precision():
                supports.append(self.causal(self.memory))
        for diffusion, transformer in zip(self.spatial, self.temporal, strict=True):
            x = transformer(self.dropout(diffusion(x, supports)))  # equations 14 and 15
        output = self.readout(x.permute(2, 0, 1, 3).flatten(2))  # equation 16
        return self.unscale(output.unflatten(-1, (self.info.horizon, -1)).transpose(1, 2))

    def forward(self, batch: Batch) -> Tensor:
        with self._full_precision():
            if self.prompts:
                x = self.invariant_norm(self.read_memory(batch).prompt())
            else:
                x = self.embed(self.features(batch))
        return self.backbone(x, batch.graph)

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        if not self.prompts:
            task = super().losses(batch)["loss"]
            return {"loss": task, "task": task}
        with self._full_precision():
            reading = self.read_memory(batch.inputs())
            prompt = reading.prompt()
            pulled = (prompt, self.memory) if self.anchor == "prompt" else (reading.query, self.memory.detach())
            memory = reading.regulariser(*pulled, self.margin)
        invariant = self.invariant_norm(prompt)
        task = self.task_loss(self.backbone(invariant, batch.graph), batch)  # equation 17
        parts = self.invariant_losses(invariant, reading, batch) if self.invariant_learning else {}
        total = task + parts.get("invariant", 0) + self.memory_weight * memory  # equation 19
        return {"loss": total, "task": task, "memory": memory, **parts}

    def invariant_losses(self, invariant: Tensor, reading: Reading, batch: Batch) -> dict[str, Tensor]:
        """Equations 8 to 11, over the steps and nodes that have an observed channel."""
        variant = self.variant_norm(reading.prompt(sign=-1))
        variant = self.intervene(variant.transpose(0, 2)).transpose(0, 2)  # equation 8
        forecast = self.unscale(self.auxiliary(torch.cat([invariant.to(variant.dtype), variant], -1), batch.graph))
        target, mask = batch.truth()
        error = (forecast - target).abs().where(mask, 0).sum(-1) / mask.sum(-1).clamp(min=1)  # equation 10
        total, mean, variance = self.invariant_loss.terms(error, mask.any(-1))  # equation 11
        return {"invariant": total, "invariant_mean": mean, "invariant_variance": variance}

    def figures(self, samples: Mapping[str, Batch]) -> dict[str, "Figure"]:
        figures = {}
        with torch.no_grad(), self._full_precision():
            if self.causal_graph:
                figures["Causal graph"] = draw_causal_graph(self.causal(self.memory), self.info.graph)
            if self.prompts and samples:
                affinities = {name: self.read_memory(batch).affinity for name, batch in samples.items()}
                figures["Prototype use"] = draw_prototype_use(affinities)
        return figures

    def _full_precision(self) -> torch.autocast:
        return torch.autocast(self.device.type, enabled=False)
