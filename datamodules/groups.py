"""Groups of nodes, whose readings are summed."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.errors import UserError, some

TOTAL = "total"  # the group of all nodes, and its level


@dataclass(frozen=True)
class Groups:
    """Each node's group at each level, as plain values. With no level, there is the total alone.

    Attributes:
        nodes: The nodes that are in some group.
        levels: For each level, its name and each of those nodes' group, or "".
    """

    nodes: tuple[str, ...] = ()
    levels: tuple[tuple[str, tuple[str, ...]], ...] = ()

    def among(self, nodes: Sequence[str]) -> tuple[dict[str, str], np.ndarray]:
        """The groups that have some of these nodes, with their levels, and each node's among them, `[level, node]`.

        The total comes last. -1 stands for no group.
        """
        found, places, rows = dict[str, str](), [], pd.Index(self.nodes, dtype=object).get_indexer(list(nodes))
        for level, labels in self.levels:
            own = np.array([*labels, ""], object)[rows]
            codes, names = pd.factorize(np.where(own == "", None, own), sort=True)  # type: ignore[call-overload]
            places.append(np.where(codes < 0, -1, codes + len(found)))
            found |= dict.fromkeys(names, level)
        return found | {TOTAL: TOTAL}, np.stack([*places, np.full(len(nodes), len(found))])


def require_summable(nodes: Sequence[str], groups: Groups, channels: Collection[str]) -> None:
    """Refuse groups without a channel that adds up, or with the name of a node."""
    if not channels:
        raise UserError(
            "the readings are rates, whose sum over a group means nothing",
            "leave out --data.groups, or forecast what adds up, such as counts in place of speeds",
        )
    if both := {TOTAL, *(name for _, labels in groups.levels for name in labels)}.intersection(nodes):
        fix = "rename one, or leave out the node with --data.ignore"
        raise UserError(f"{some(sorted(both))} names both a node and a sum of nodes", fix)
