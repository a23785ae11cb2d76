"""A feature group for what other nodes' latest changes say of a node's coming ones, however many links away."""

import numpy as np
import pandas as pd
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor
from torch.nn import functional

from datamodules.info import DataInfo
from datamodules.windows.gather import Windows
from models.hybrid_parts.recent import RECENT
from models.hybrid_parts.rows import WILD, FeatureGroup, Features, Rows, Scaled, Width
from models.layers.lead_search import fit_leads
from models.layers.seasonal_profile import profile_at
from models.layers.window_scale import WindowScale

_BY_NODE = ("leaders", "lead_weights", "own_weights")
_BLOCK, _VALUES = 1000, 2_000_000  # nodes that are searched together, and the readings of all that the search takes
_FEWEST_WINDOWS, _MOST_NODES = 80, 10_000
_STEPS = 12  # later steps take the last one's change
_TURNS = 8  # stretches of time that the two halves take in turn
_GATE_GAIN = 2.0


class Leads(FeatureGroup):
    """Two regressions' forecasts: from the node's own changes, and what its leaders add. Neither holds the cycle.

    Training reads each half of the data through the other half's regressions, which would otherwise seem better than
    they are. A forecast averages both.
    """

    leaders: Tensor  # [half, node, channel, 1 + leader]
    lead_weights: Tensor  # [half, node, channel, 1 + leader, lag, step]
    own_weights: Tensor  # [half, node, channel, lag, step]
    profile: Tensor | None

    def __init__(self, info: DataInfo) -> None:
        super().__init__()
        # Fine-tuning carries statistics over to other nodes, among which the leaders' places mean nothing.
        same_nodes = info.statistics["lead_nodes"].cpu().equal(torch.arange(float(info.num_nodes)))
        for name in _BY_NODE:
            self.register_buffer(name, info.statistics[name] * same_nodes, persistent=False)
        self.leaders = self.leaders.long()
        self.register_buffer("profile", _profile(info.statistics), persistent=False)
        self.info, self.turn = info, int(info.statistics["lead_turn"])
        self.width = Width(step_features=2 * info.num_channels, corrections=2)

    @staticmethod
    def summarise(train: Windows, info: DataInfo, found: dict[str, Tensor]) -> dict[str, Tensor]:
        """Nothing, unless some node has leaders. Blocks of nodes that lie close in the graph keep the cost linear."""
        lags, ahead, scale = min(RECENT, info.history - 1), min(_STEPS, info.horizon), WindowScale(found, info)
        if not lags or not 1 < info.num_nodes <= _MOST_NODES:
            return {}
        steps, values = train.observations(_VALUES)
        first = np.flatnonzero(np.isin(steps + lags, train.origins) & np.isin(steps + lags + ahead, steps))
        first = first[steps[(first + lags + ahead).clip(max=len(steps) - 1)] == steps[first] + lags + ahead]
        if len(first) < _FEWEST_WINDOWS:
            return {}
        z, turn = scale.steady(values), len(first) // _TURNS
        if (profile := _profile(found)) is not None:
            z = z - scale.steady(profile_at(profile, torch.from_numpy(train.calendar[steps]), info.step_seconds or 0.0))
        odd, fits, blocks = torch.from_numpy((steps[first] + lags) // turn % 2 == 1), [], _blocks(info)
        for nodes in blocks:
            windows = z[:, nodes].unfold(0, lags + 1 + ahead, 1)[first].permute(2, 1, 0, 3)
            latest, coming = windows[..., : lags + 1].diff(), windows[..., lags + 1 :] - windows[..., lags, None]
            by_channel = (fit_leads(x, y, odd) for x, y in zip(latest, coming, strict=True))
            leaders, *weights = (torch.stack(each, 2) for each in zip(*by_channel, strict=True))
            fits.append((nodes[leaders], *weights))
        parts = [torch.cat(each, 1)[:, torch.cat(blocks).argsort()] for each in zip(*fits, strict=True)]
        leads = {name: each.float() for name, each in zip(_BY_NODE, parts, strict=True)}
        leads |= {"lead_nodes": torch.arange(float(info.num_nodes)), "lead_turn": torch.tensor(turn)}
        return leads if parts[1].any() else {}

    def companions(self) -> np.ndarray:
        """`[node, leader]`: the nodes that a sample must hold beside each."""
        used = self.lead_weights.flatten(4).any(4)
        return self.leaders.where(used, self.leaders[..., :1]).transpose(0, 1).flatten(1).cpu().numpy()

    def prepare(self, scaled: Scaled, steps: Tensor) -> tuple[Tensor, Tensor | None]:
        batch, first = scaled.batch, -1 - self.own_weights.shape[-2]
        z = scaled.scale.steady(batch.history[:, first:], scaled.usual)
        if self.profile is not None:
            profile = self.profile if scaled.position is None else self.profile[:, scaled.position]
            usual = profile_at(profile, batch.history_calendar[:, first:], self.info.step_seconds or 0.0)
            z = z - scaled.scale.steady(usual, scaled.usual)
        seen = batch.history_mask[:, first:] & (scaled.surprise < WILD)[:, None]
        changes = (z.diff(dim=1) * (seen[:, 1:] & seen[:, :-1])).permute(0, 2, 3, 1)
        if (position := scaled.position) is None:
            return changes, None
        # Each trained node's place in the batch. One that is absent gets a further place, where nothing changes.
        trained, present = self.info.num_nodes, torch.arange(len(position), device=position.device)
        position = position if scaled.is_new is None else position.masked_fill(scaled.is_new[:, 0], trained)
        places = position.new_full((trained + 1,), len(position)).index_copy_(0, position, present)
        return functional.pad(changes, (0, 0, 0, 0, 0, 1)), places

    def forward(self, rows: Rows, prepared: tuple[Tensor, Tensor | None]) -> Features:
        (changes, places), node = prepared, rows.trained_node
        steps = rows.steps.clamp(max=self.own_weights.shape[-1] - 1)
        odd = rows.batch.origin[rows.window] // self.turn % 2
        half = (1 - odd)[None] if rows.training else torch.arange(2, device=node.device)[:, None]
        leaders = self.leaders[half, node] if places is None else places[self.leaders[half, node]]
        channel = torch.arange(changes.shape[2], device=node.device)[:, None]
        latest = changes[rows.window[:, None, None], leaders, channel]
        joint = (latest[..., None] * self.lead_weights[half, node]).sum((3, 4))
        own = (latest[:, :, :, 0, :, None] * self.own_weights[half, node]).sum(3)
        coming = torch.stack([own, joint - own]).mean(1)[..., steps].permute(0, 3, 1, 2) * rows.usual_unit
        coming = coming if rows.is_new is None else coming * ~rows.is_new
        return Features(step_features=[rows.feature(coming)], corrections=list(_GATE_GAIN * coming))

    def table(self) -> pd.DataFrame:
        """For each node and leader, the delay in steps at which a change passes on most, and the share that does."""
        if not self.lead_weights.any():
            return pd.DataFrame()
        weights = self.lead_weights.cpu()
        per_step = weights.diff(dim=-1, prepend=torch.zeros_like(weights[..., :1])).flatten(-2)
        lags, steps = weights.shape[-2:]
        delay = (torch.arange(lags, 0, -1)[:, None] + torch.arange(steps)).flatten()
        # Of the pairs of lag and step with one delay, each estimates the same response.
        response = per_step.new_zeros(*weights.shape[:-2], lags + steps).index_add(-1, delay, per_step)
        response /= delay.bincount().clamp(min=1)
        half, node, channel, place = weights[:, :, :, 1:].flatten(4).any(4).nonzero(as_tuple=True)
        names = np.array(self.info.nodes, dtype=object)
        pairs = {
            "node": names[node.numpy()],
            "leader": names[self.leaders.cpu()[half, node, channel, place + 1].numpy()],
        }
        pairs["channel"] = np.array(self.info.channels, dtype=object)[channel.numpy()]
        found = pd.DataFrame(response[half, node, channel, place + 1].numpy() / 2).groupby([*pairs.values()]).sum()
        steps_ahead = found.abs().to_numpy().argmax(1)
        table = found.index.to_frame(index=False, name=list(pairs))
        table = table.assign(steps=steps_ahead, weight=found.to_numpy()[np.arange(len(found)), steps_ahead])
        return table.sort_values("weight", key=abs, ascending=False, ignore_index=True)


def _profile(statistics: dict[str, Tensor]) -> Tensor | None:
    return statistics["halves"].mean(0) if "halves" in statistics else None


def _blocks(info: DataInfo) -> tuple[Tensor, ...]:
    ends, nodes = tuple(info.graph.index.cpu().numpy().astype(np.int32)), info.num_nodes
    links = coo_array((np.ones(len(ends[0])), ends), shape=(nodes, nodes)).tocsr()
    order = reverse_cuthill_mckee(links) if links.nnz and nodes > _BLOCK else np.arange(nodes)
    return torch.from_numpy(order.astype(np.int64)).tensor_split(-(-nodes // _BLOCK))
