"""The deep operator network (Lu, Jin, Pang, Zhang and Karniadakis, 2021), as the DeepGraphONet paper's baseline."""

from torch import Tensor, nn

from datamodules.batch import Edges
from models.deepgraphonet import DeepGraphONet


class DeepONet(DeepGraphONet):
    """DeepGraphONet without the graph: each node is forecast from its own history, at any time within the horizon."""

    def message_passing(self) -> type[nn.Module]:
        return _NodeByNode


class _NodeByNode(nn.Linear):
    def forward(self, x: Tensor, graph: Edges) -> Tensor:  # type: ignore[override]
        return super().forward(x)
