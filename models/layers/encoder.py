"""The Transformer's encoder layer, for any axis of positions."""

from collections.abc import Callable

from torch import Tensor, nn

from models.layers.attention import fused_attention
from models.layers.dropout import Dropout


class EncoderLayer(nn.Module):
    """Self-attention and then a perceptron on `[sequence, position, width]`, each added to its input and normalised.

    Args:
        width: Of a position.
        heads: Of the attention.
        hidden: The perceptron's width.
        dropout: The share dropped of what each part adds.
        activation: Makes the perceptron's.
        norm: Makes a normalisation of `[row, width]`.
    """

    def __init__(
        self,
        width: int,
        heads: int,
        hidden: int,
        dropout: float,
        activation: Callable[[], nn.Module] = nn.ReLU,
        norm: Callable[[int], nn.Module] = nn.LayerNorm,
    ) -> None:
        super().__init__()
        self.heads, self.dropout = heads, Dropout(dropout)
        self.project, self.merge = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.perceptron = nn.Sequential(nn.Linear(width, hidden), activation(), nn.Linear(hidden, width))
        self.first_norm, self.second_norm = norm(width), norm(width)

    def forward(self, x: Tensor) -> Tensor:
        query, key, attended = self.project(x).unflatten(-1, (3, self.heads, -1)).unbind(2)
        if x.shape[1] > 1:  # a lone position attends to itself
            attended = fused_attention(*(each.transpose(1, 2) for each in (query, key, attended))).transpose(1, 2)
        rows = self.first_norm((x + self.dropout(self.merge(attended.flatten(2)))).flatten(0, 1))
        return self.second_norm(rows + self.dropout(self.perceptron(rows))).view(x.shape)


def gelu_with(dropout: float) -> Callable[[], nn.Module]:
    """Makes the activation of a perceptron that drops hidden values."""
    return lambda: nn.Sequential(nn.GELU(), Dropout(dropout))
