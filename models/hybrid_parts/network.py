"""The network that weighs the candidates: a few small members side by side, with the features along the second axis."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from models.layers.dropout import Dropout


class _Linear(nn.Module):
    """A linear layer for each member. All read one input `[feature, row]`, or each its own `[member, feature, row]`."""

    def __init__(self, members: int, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(members, outputs, inputs).uniform_(-1, 1) * gain / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(members, outputs, 1))

    def forward(self, x: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, self.weight, x.expand(len(self.weight), -1, -1))


class _Gated(_Linear):
    """A residual gated linear unit."""

    def __init__(self, members: int, width: int) -> None:
        super().__init__(members, width, 2 * width)

    def forward(self, x: Tensor) -> Tensor:
        value, gate = super().forward(x).chunk(2, dim=1)
        return x + value * functional.silu(gate)


class Members(nn.Module):
    """Encodes each row once, then decodes each of its steps with weights that all steps share.

    The last of the `layers` belongs to the decoder. The output layer starts at zero.
    """

    def __init__(
        self,
        *,
        members: int,
        features: int,
        step_features: int,
        outputs: int,
        nodes: int,
        horizon: int,
        width: int,
        layers: int,
        dropout: float,
    ) -> None:
        super().__init__()
        narrow = max(1, 3 * width // 4)  # the decoder runs once for each step, so it sets the cost
        self.encoder = _Linear(members, features, width)
        self.node_embedding = nn.Parameter(torch.zeros(members, width, nodes)) if nodes else None
        hidden = (_Gated(members, width) for _ in range(layers - 1))
        self.hidden = nn.Sequential(*hidden, Dropout(dropout), _Linear(members, width, narrow))
        self.step_encoder = _Linear(members, step_features, narrow)
        self.step_embedding = nn.Parameter(torch.zeros(members, narrow, horizon, 1))
        self.decoder, self.output = _Gated(members, narrow), _Linear(members, narrow, outputs, gain=0)

    def forward(self, features: Tensor, step_features: Tensor, node: Tensor, steps: Tensor, shown: Tensor) -> Tensor:
        """`[member, output, step, row]` from `[feature, row]` and `[feature, step, row]`.

        `shown` is `[row]`: 0 hides the row's node embedding.
        """
        state = self.encoder(features)
        if self.node_embedding is not None:
            state = state + self.node_embedding.index_select(2, node) * shown
        shape = step_features.shape[1:]
        state = self.step_encoder(step_features.flatten(1)).unflatten(2, shape) + self.hidden(state)[:, :, None]
        state = state + self.step_embedding.index_select(2, steps)
        return self.output(self.decoder(state.flatten(2))).unflatten(2, shape)
