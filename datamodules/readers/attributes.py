"""Read one fixed value for each node."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd


def read_node_values(source: str | Path | pd.DataFrame, nodes: Sequence[str]) -> np.ndarray:
    """The values of a two-column table (node, value), in the order of `nodes`."""
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source, dtype=str)
    return frame.set_index(frame.columns[0]).loc[list(nodes)].iloc[:, 0].to_numpy(np.float64)
