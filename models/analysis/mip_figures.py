"""Pictures of what MIP's memory bank has learned."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from datamodules.batch import Edges
from models.analysis.plotting import new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NODES, _MOST_DOMAINS = 500, 12


def draw_causal_graph(causal: Tensor, graph: Edges) -> "Figure":
    """The learned transition matrix beside the given links, for the first few hundred nodes."""
    from matplotlib.colors import LogNorm

    shown = slice(_MOST_NODES)
    figure, (given, learned) = new_figure(1, 2, height=4.0, sharey=True)
    given.imshow(graph.dense()[shown, shown].abs().cpu().numpy(), cmap="Greys", vmin=0, interpolation="nearest")
    relative = (causal[shown, shown] * len(causal)).clamp(min=0.01).cpu().numpy()
    image = learned.imshow(relative, cmap="RdBu_r", norm=LogNorm(0.01, 100), interpolation="nearest")
    figure.colorbar(image, ax=learned, label="weight (1 = an equal share)", extend="both", format="%g")
    given.set(title="Given links", xlabel="node that is read", ylabel="node that reads")
    learned.set(title="Causal graph", xlabel="node that is read")
    return figure


def draw_prototype_use(affinities: dict[str, Tensor]) -> "Figure":
    """Each prototype's mean score in each domain's prompts, from affinities `[prototype, row]`."""
    from matplotlib.ticker import MaxNLocator

    names = list(affinities)[:_MOST_DOMAINS]
    figure, axes = new_figure(2, height=1.0 + 0.25 * len(names), sharex=True)
    for panel, sign, kind in zip(axes, (1, -1), ("Invariant", "Variant"), strict=True):
        shares = torch.stack([(sign * affinities[name]).softmax(dim=0).mean(dim=1) for name in names])
        image = panel.imshow(100 * shares.cpu().numpy(), cmap="Oranges", vmin=0, aspect="auto", interpolation="nearest")
        figure.colorbar(image, ax=panel, label="mean score, %")
        panel.set_title(f"{kind} prompts", loc="left", fontsize=10)
        panel.set_yticks(range(len(names)), [plain(name) for name in names])
    axes[-1].set_xlabel("prototype")
    axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
