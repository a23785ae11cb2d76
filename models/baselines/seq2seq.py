"""The sequence-to-sequence baseline of the AutoODE paper (Wang et al., 2021)."""

import torch
from torch import Tensor, nn

from datamodules.batch import Edges
from models.baselines.sequence import SequenceModel


class Seq2Seq(SequenceModel):
    """One LSTM reads a node's history. A second starts from its state and reads its own forecasts."""

    reads_covariates = True

    def build_network(self, length: int, channels: int) -> None:
        self.encoder = nn.LSTM(self.input_channels, self.width, self.layers, batch_first=True)
        inputs = [channels, *[self.width] * (self.layers - 1)]
        self.decoder = nn.ModuleList(nn.LSTMCell(size, self.width) for size in inputs)
        self.output = nn.Linear(self.width, channels)

    def continue_sequence(self, sequence: Tensor, graph: Edges) -> Tensor:
        with torch.autocast(sequence.device.type, enabled=False):  # a CPU without bf16 instructions has no such LSTM
            _, (hidden, memory) = self.encoder(sequence.to(self.output.weight.dtype))
        states, future = list(zip(hidden, memory, strict=True)), [sequence[:, -1, : self.info.num_channels]]
        for _ in range(self.info.horizon):
            signal = future[-1]
            for layer, cell in enumerate(self.decoder):
                states[layer] = cell(signal, states[layer])
                signal = states[layer][0]
            future.append(self.output(signal))
        return torch.stack(future[1:], dim=1)
