"""Which nodes drive one node's forecast. A node is taken away by holding its history at its training mean."""

from dataclasses import replace

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path
from torch import Tensor, nn
from torch_geometric.explain import Explainer, GNNExplainer

from datamodules.batch import Batch, Edges
from models.forecaster import Forecaster


class Influence(nn.Module):
    """One node's forecasts for a batch, as a function of how much of each node's history is kept."""

    def __init__(self, model: Forecaster, batch: Batch, node: int) -> None:
        super().__init__()
        self.forecaster, self.batch, self.node = [model.eval()], batch.inputs(), node  # a list: no masks on its edges
        self.usual = model.info.for_nodes(model.info.node_mean, model.info.mean, batch.nodes).to(batch.history)
        self.everything = batch.history.new_ones(len(batch.nodes), 1)
        with torch.no_grad():
            self.whole = self._forecast(self.everything)
            self.unit = (self._forecast(0 * self.everything) - self.whole).square().mean().sqrt().clamp(min=1e-12)

    def _forecast(self, kept: Tensor) -> Tensor:
        history = torch.lerp(self.usual, self.batch.history, kept)
        return self.forecaster[0](replace(self.batch, history=history))[:, :, self.node].float().reshape(1, -1)

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        return (self._forecast(x) - self.whole) / self.unit

    @property
    def differentiable(self) -> bool:
        """Whether the gradient tells the whole story. A calibration inside `forward` hides the history from it."""
        kept = self.everything.clone().requires_grad_()
        forecast = self._forecast(kept)
        return self.forecaster[0].trainable_parameters > 0 and forecast.requires_grad

    def masks(self, steps: int) -> Tensor:
        """GNNExplainer's share of each node's history that the forecast needs (Ying et al., 2019)."""
        torch.manual_seed(0)
        # Without the entropy term the masks stay graded, so that they rank the weaker nodes too.
        penalties = {"node_feat_size": 1e-3, "node_feat_reduction": "sum", "node_feat_ent": 0.0}
        task = {"mode": "regression", "task_level": "graph", "return_type": "raw"}
        explainer = Explainer(self, GNNExplainer(steps, lr=0.2, **penalties), "model", task, node_mask_type="object")
        return explainer(self.everything, self.batch.graph.index).node_mask[:, 0]

    def effects(self, nodes: list[int]) -> Tensor:
        """The mean change of the forecast, in its own units, when each of these nodes alone is taken away."""
        chosen = torch.tensor(nodes, device=self.everything.device)
        with torch.no_grad():
            changed = [self._forecast(self.everything.index_fill(0, i, 0)) for i in chosen]
        return (torch.cat(changed) - self.whole).abs().mean(1)


def hops_from(graph: Edges, node: int) -> np.ndarray:
    """How many links lie between a node and each other, in either direction; infinity where no path does."""
    ends = tuple(graph.index.cpu().numpy().astype(np.int32))
    links = coo_array((np.ones(len(ends[0])), ends), shape=(graph.num_nodes, graph.num_nodes))
    return shortest_path(links.tocsr(), directed=False, unweighted=True, indices=node)
