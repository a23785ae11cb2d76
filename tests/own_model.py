"""A model as a user would write it in their own folder."""

from torch import nn

from models.forecaster import Forecaster


class Linear(Forecaster):
    """One linear map from a node's history to its future, shared by all nodes."""

    transferable = True

    def __init__(self, bias: bool = True, **kwargs):
        super().__init__(**kwargs)
        self.bias = bias

    def build(self):
        self.layer = nn.Linear(self.info.history, self.info.horizon, bias=self.bias)

    def forward(self, batch):
        history = self.scale(batch.history).movedim(1, -1)
        return self.unscale(self.layer(history).movedim(-1, 1))
