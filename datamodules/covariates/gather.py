"""The covariates of a batch, each one indexed gather from the one copy of its values."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
import torch

from datamodules.batch import CovariateValues
from datamodules.covariates.align import Timeline, align
from datamodules.covariates.cells import recode
from datamodules.covariates.covariate import Covariate
from datamodules.covariates.wild import bounded
from datamodules.series import Series


class CovariateWindows:
    """A series' covariates for some of its nodes.

    Args:
        series: Holds the covariates.
        times: Its times, followed by those of the horizon.
        nodes: The ids of the nodes to cover.
    """

    def __init__(self, series: Series, times: pd.Index, nodes: Sequence[str]) -> None:
        self.covariates = {each.name: each for each in series.covariates}
        if self.covariates:
            self.timeline = Timeline.of(series, times)
            self._aligned = {each.name: align(each, self.timeline, nodes) for each in series.covariates}

    @property
    def inputs(self) -> list[Covariate]:
        """The covariates that the model takes as inputs of its own."""
        return [each for each in self.covariates.values() if each.info is not None]

    def select_nodes(self, index: np.ndarray) -> Self:
        """The same for some of the nodes."""
        some = copy.copy(self)
        some._aligned = {
            name: self._aligned[name] if each.nodes is None else self._aligned[name].select_nodes(index)
            for name, each in self.covariates.items()
        }
        return some

    def read(self, name: str, origins: np.ndarray, offsets: np.ndarray, recoded: bool = True) -> np.ndarray:
        """`[origin, offset, node or 1]` with NaN where missing, and with categories as the model numbers them.

        Of several issues, each origin reads the newest that it knows. A past covariate is not stopped at the origin.
        """
        covariate, own = self.covariates[name], self.timeline.places(origins, np.zeros(1, int))
        values = self._aligned[name].at((own + offsets).clip(0), own)
        if recoded and covariate.categories is not None and covariate.info is not None:
            return recode(values, covariate.categories, covariate.info.categories or ())
        return values

    def batch(self, origins: np.ndarray, history: np.ndarray, ahead: np.ndarray) -> dict[str, CovariateValues]:
        """Each covariate at those of the offsets `history` and `ahead` at which its kind is known."""
        offsets = {"past": history, "future": np.append(history, ahead), "static": history[-1:]}
        found = {}
        for name, covariate in self.covariates.items():
            values = self.read(name, origins[:1] if covariate.kind == "static" else origins, offsets[covariate.kind])
            values, mask = bounded(values, covariate.info, len(history)), ~np.isnan(values)
            if not mask.all():
                latest = np.maximum.accumulate(mask * np.arange(mask.shape[1])[:, None], axis=1)
                usual = -1 if covariate.categories is not None else covariate.info.mean if covariate.info else 0
                values = np.nan_to_num(np.take_along_axis(values, latest, axis=1), nan=usual)
            both = (torch.from_numpy(each).expand(len(origins), -1, -1) for each in (values, mask))
            found[name] = CovariateValues(covariate.kind, *both)
        return found
