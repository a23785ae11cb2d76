"""Boosted regression trees as tensors, so that a checkpoint holds no foreign format and any device can forecast."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

MOST_LEAVES = 63  # a set of leaves is the bits of one integer
_BLOCK = 1 << 17  # rows times trees that are worked on at once, to stay in the processor's cache


def from_lightgbm(dump: dict[str, Any]) -> dict[str, Tensor]:
    """The arguments of `Trees`, from `Booster.dump_model()` of a model without categorical features."""
    splits: list[tuple[int, int, float, bool, int]] = []
    values = np.zeros((len(dump["tree_info"]), MOST_LEAVES), np.float32)

    def walk(node: dict[str, Any], tree: int, first: int) -> int:
        """Number the leaves below a node from `first`, left to right, and return the next number."""
        if "leaf_value" in node:
            values[tree, first] = node["leaf_value"]
            return first + 1
        middle = walk(node["left_child"], tree, first)
        missing_left = node["default_left"] if node["missing_type"] == "NaN" else node["threshold"] >= 0
        splits.append((tree, node["split_feature"], node["threshold"], missing_left, (1 << middle) - (1 << first)))
        return walk(node["right_child"], tree, middle)

    leaves = max(walk(each["tree_structure"], tree, 0) for tree, each in enumerate(dump["tree_info"]))
    kinds = {"tree": np.int64, "feature": np.int64, "threshold": np.float64, "missing_left": bool, "left": np.int64}
    found = {name: np.array([split[i] for split in splits], kind) for i, (name, kind) in enumerate(kinds.items())}
    found |= {"threshold": _round_down(found["threshold"]), "values": values[:, :leaves]}
    return {name: torch.tensor(array) for name, array in found.items()}


def _round_down(thresholds: np.ndarray) -> np.ndarray:
    """The float32 thresholds that divide float32 inputs as these float64 ones do."""
    largest = np.finfo(np.float32).max
    nearest = thresholds.clip(-largest, largest).astype(np.float32)
    return np.where(nearest > thresholds, np.nextafter(nearest, -largest), nearest)


class Trees(nn.Module):
    """The sum of some trees' leaves, found without walking the trees, in the manner of QuickScorer.

    Each split that sends a row to the right rules out the leaves on its left, and the row's leaf is the first that
    is not ruled out. The leaves that a feature's value leaves open are looked up in a table, for all trees at once.

    Args:
        features: How many inputs there are.
        tree: `[split]`, the tree of each split.
        feature: `[split]`, the input that it tests.
        threshold: `[split]`. A value up to this goes left.
        missing_left: `[split]`, whether NaN goes left.
        left: `[split]`, the leaves on its left, as bits.
        values: `[tree, leaf]`, with the leaves from left to right.
    """

    values: Tensor
    thresholds: Tensor
    open_leaves: Tensor

    def __init__(
        self,
        features: int,
        tree: Tensor,
        feature: Tensor,
        threshold: Tensor,
        missing_left: Tensor,
        left: Tensor,
        values: Tensor,
    ) -> None:
        super().__init__()
        if not _is_sound(features, tree, feature, threshold, missing_left, left, values):
            raise ValueError("these tensors describe no trees")
        cuts = [threshold[feature == column].unique() for column in range(features)]
        thresholds = nn.utils.rnn.pad_sequence([*cuts, torch.zeros(1)], True, torch.inf)[:-1]
        # For each feature, a row for each interval between its thresholds, and a last one for NaN.
        table = np.full((features, thresholds.shape[1] + 2, len(values)), (1 << values.shape[1]) - 1)
        for column, own in enumerate(cuts):
            chosen = feature == column
            above = torch.searchsorted(own, threshold[chosen]) + 1
            np.bitwise_and.at(table[column], (above.numpy(), tree[chosen].numpy()), ~left[chosen].numpy())
            table[column, :-1] = np.bitwise_and.accumulate(table[column, :-1])
            chosen &= ~missing_left
            np.bitwise_and.at(table[column, -1], tree[chosen].numpy(), ~left[chosen].numpy())
        bits = torch.int32 if values.shape[1] < 32 else torch.int64
        self.register_buffer("open_leaves", torch.from_numpy(table).to(bits), persistent=False)
        self.register_buffer("thresholds", thresholds.contiguous(), persistent=False)
        self.register_buffer("values", values.clone(), persistent=False)

    def forward(self, shared: Tensor, own: Tensor) -> Tensor:
        """The sums `[group, row]`, given a group's features `[group, a]` and then its rows' `[group, row, b]`."""
        first, (groups, rows, _), (trees, leaves) = shared.shape[1], own.shape, self.values.shape
        by_group, by_row = self._intervals(shared, 0), self._intervals(own.flatten(0, 1), first)
        starts = torch.arange(trees, device=own.device, dtype=torch.int32) * leaves - 127  # float32's exponent bias
        size, sums = max(1, _BLOCK // (rows * trees)), []
        for start in range(0, groups, size):
            common = self._open(by_group[:, start : start + size], 0)
            found = self._open(by_row[:, start * rows : (start + size) * rows], first).view(-1, rows, trees)
            found &= common[:, None]
            found &= -found  # the lowest bit alone, whose place is the exponent of that number as a float
            leaf = found.float().view(torch.int32).bitwise_right_shift_(23).add_(starts)
            sums.append(self.values.flatten().index_select(0, leaf.flatten()).view_as(leaf).sum(-1))
        return torch.cat(sums)

    def _intervals(self, inputs: Tensor, first: int) -> Tensor:
        """The table's row `[feature, input]` for inputs `[input, feature]` that begin at feature `first`."""
        inputs = inputs.T.float().contiguous()
        found = torch.searchsorted(self.thresholds[first : first + len(inputs)], inputs)
        return found.masked_fill_(inputs.isnan(), self.open_leaves.shape[1] - 1)

    def _open(self, intervals: Tensor, first: int) -> Tensor:
        found = self.open_leaves[first].index_select(0, intervals[0])
        for table, rows in zip(self.open_leaves[first + 1 :], intervals[1:], strict=False):
            found &= table.index_select(0, rows)
        return found


def _is_sound(
    features: int, tree: Tensor, feature: Tensor, threshold: Tensor, missing_left: Tensor, left: Tensor, values: Tensor
) -> bool:
    """Whether every index is in range, and no split rules out a tree's last leaf."""
    splits = (tree, feature, threshold, missing_left, left)
    kinds = (torch.int64, torch.int64, torch.float32, torch.bool, torch.int64, torch.float32)
    if tuple(getattr(each, "dtype", None) for each in (*splits, values)) != kinds:
        return False
    if {each.shape for each in splits} != {(tree.numel(),)} or values.ndim != 2 or values.numel() == 0:
        return False
    limits = ((tree, len(values)), (feature, features), (left, 1 << (min(values.shape[1], MOST_LEAVES) - 1)))
    in_range = all(((each >= 0) & (each < limit)).all() for each, limit in limits)
    return in_range and values.shape[1] <= MOST_LEAVES and bool(values.isfinite().all() and threshold.isfinite().all())
