"""The spatio-temporal graph convolutional network.

Yu, Yin and Zhu (2018), "Spatio-temporal graph convolutional networks: a deep learning framework for traffic
forecasting".
"""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import eigsh
from torch import Tensor, nn

from datamodules.batch import Batch, Edges
from datamodules.errors import UserError
from models.core.limits import require_at_least, require_share
from models.forecaster import Forecaster
from models.layers.diffusion import Support, fixed_support, propagate
from models.layers.dropout import Dropout
from models.layers.temporal_convolution import ResidualGLU
from models.losses import MSE, Loss


class STGCN(Forecaster):
    """Blocks of a Chebyshev graph convolution between two gated temporal convolutions.

    Links count in both directions. The last layer gives all steps at once, where the paper repeats a single step.

    Args:
        blocks: How many blocks there are.
        hidden: The width of the temporal convolutions.
        bottleneck: The width of the graph convolution.
        head: The width of the output layers.
        kernel: The steps that a temporal convolution reads.
        hops: The highest order of the Chebyshev polynomials.
        dropout: The share of each block's output that training drops.
        loss: What training lowers. By default MSE.
        time_of_day: Read the time of day as one more channel. The paper does not.
    """

    static_step = True
    reads_covariates = True

    def __init__(
        self,
        blocks: int = 2,
        hidden: int = 64,
        bottleneck: int = 16,
        head: int = 128,
        kernel: int = 3,
        hops: int = 2,
        dropout: float = 0.0,
        loss: Loss | None = None,
        time_of_day: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(loss=loss or MSE(), **kwargs)
        require_at_least(1, blocks=blocks, hidden=hidden, bottleneck=bottleneck, head=head, kernel=kernel, hops=hops)
        require_share(dropout=dropout)
        self.depth, self.hidden, self.bottleneck, self.head_width = blocks, hidden, bottleneck, head
        self.kernel, self.hops, self.dropout, self.time_of_day = kernel, hops, Dropout(dropout), time_of_day

    def build(self) -> None:
        info, consumed = self.info, 2 * self.depth * (self.kernel - 1)
        if info.history <= consumed:
            raise UserError(
                f"STGCN's kernels need {consumed + 1} steps of history, and there are {info.history}",
                f"set --data.history {consumed + 1} or more, or lower --model.kernel or --model.blocks until "
                "2 x blocks x (kernel - 1) is below the history",
            )
        self.blocks = nn.ModuleList(
            _Block(info.num_nodes, inputs, self.hidden, self.bottleneck, self.kernel, self.hops)
            for inputs in [self.input_channels + self.time_of_day] + [self.hidden] * (self.depth - 1)
        )
        self.head = nn.Sequential(
            ResidualGLU(self.hidden, self.head_width, info.history - consumed),
            nn.LayerNorm([info.num_nodes, self.head_width]),
            nn.Linear(self.head_width, self.head_width),
            nn.ReLU(),
            nn.Linear(self.head_width, info.horizon * info.num_channels),
        )

    def forward(self, batch: Batch) -> Tensor:
        x = self.scaled_history(batch, self.time_of_day)
        support = batch.graph.cached("scaled Laplacian", lambda: _scaled_laplacian(batch.graph))
        for block in self.blocks:
            x = self.dropout(block(x, support))
        return self.unscale(self.head(x)[:, 0].unflatten(-1, (self.info.horizon, -1)).transpose(1, 2))


class _Block(nn.Module):
    """Equation 8, on `[batch, time, node, channel]`."""

    def __init__(self, nodes: int, inputs: int, hidden: int, bottleneck: int, kernel: int, hops: int) -> None:
        super().__init__()
        self.hops = hops
        self.before = ResidualGLU(inputs, hidden, kernel)  # equation 7
        self.narrow = nn.Linear(hidden, bottleneck)
        self.chebyshev = nn.Linear((1 + hops) * bottleneck, bottleneck)
        self.after = ResidualGLU(bottleneck, hidden, kernel)
        self.norm = nn.LayerNorm([nodes, hidden])

    def forward(self, x: Tensor, support: Support) -> Tensor:
        x = self.narrow(self.before(x)).permute(2, 0, 1, 3).contiguous()
        terms = [x, propagate(support, x)]
        for _ in range(self.hops - 1):
            terms.append(2 * propagate(support, terms[-1]) - terms[-2])
        x = (self.chebyshev(torch.cat(terms, dim=-1)) + x).relu()  # equation 3
        return self.norm(self.after(x.permute(1, 2, 0, 3).contiguous()))


def _scaled_laplacian(graph: Edges) -> Support:
    """2 L / lambda_max - I, for the normalised Laplacian L. A pair of nodes takes the heavier of its two links."""
    size = graph.num_nodes
    links = sparse.csr_array((graph.weight.abs().cpu().double().numpy(), graph.index.cpu().numpy()), (size, size))
    normalised = laplacian(links.maximum(links.T), normed=True)
    largest = 2.0
    if links.count_nonzero():
        start = np.random.default_rng(0).normal(size=size)
        largest = eigsh(normalised, k=1, which="LA", v0=start, tol=1e-6, return_eigenvectors=False)[0]
    scaled = sparse.coo_array(2 / largest * normalised - sparse.eye_array(size))
    rows, columns = (graph.index.new_tensor(index) for index in scaled.coords)
    return fixed_support(rows, columns, graph.weight.new_tensor(scaled.data), size)
