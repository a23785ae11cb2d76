"""The autoregressive integrated moving average model, estimated with statsmodels."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.linalg import solve_toeplitz
from torch import Tensor

from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.windows.gather import Windows
from models.core.limits import require_at_least
from models.forecaster import Forecaster
from models.losses import MSE

_STRETCH = 500  # the most steps taken from one place in the training data
_GAP = 100  # missing values between two stretches, over which the Kalman filter forgets the first


class ARIMA(Forecaster):
    """ARIMA(p, d, q), fitted once on the source by maximum likelihood, and applied to each window by itself.

    Args:
        p: The autoregressive order.
        d: How often the series is differenced.
        q: The moving-average order.
        per_node: Fit each node by itself, which ties the model to its network, rather than one model for all.
        samples: About how many training values each fit reads, in stretches spread over the nodes and the source.
    """

    fitted_by = (MSE,)  # under Gaussian noise, the likelihood is that of the squared errors

    weights: Tensor
    centre: Tensor

    def __init__(
        self, p: int = 2, d: int = 1, q: int = 1, per_node: bool = False, samples: int = 10_000, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        require_at_least(1, samples=samples)
        require_at_least(0, p=p, d=d, q=q)
        self.p, self.d, self.q, self.samples, self.transferable = p, d, q, samples, not per_node

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        info = self.info
        if info.history <= self.d:
            raise UserError(
                f"a history of {info.history} cannot be differenced {self.d} times",
                f"give a --data.history of at least {self.d + 1}, or a lower --model.d",
            )
        steps, values = train.observations(30_000_000)
        breaks = np.flatnonzero((np.diff(steps) > 1) | (np.diff(train.run_start[steps]) > 0)) + 1
        runs = np.split((values - self._centre()).double().numpy(), breaks)
        stretches = [run[first : first + _STRETCH] for run in runs for first in range(0, len(run), _STRETCH)]
        groups = [range(info.num_nodes)] if self.transferable else [[node] for node in range(info.num_nodes)]
        fitted = np.array([[self._fit(stretches, nodes, c) for c in range(info.num_channels)] for nodes in groups])
        weights = np.apply_along_axis(self._forecast_weights, -1, fitted)
        return {"coefficients": torch.tensor(fitted), "weights": torch.tensor(weights, dtype=torch.float32)}

    def build(self) -> None:
        self.register_buffer("weights", self.info.statistics["weights"], persistent=False)
        self.register_buffer("centre", self._centre().clone(), persistent=False)

    def forward(self, batch: Batch) -> Tensor:
        centre = batch.history[:, -1:] if self.d else self.centre  # differencing removes any constant
        with torch.autocast(centre.device.type, enabled=False):
            return centre + torch.einsum("ncst,btnc->bsnc", self.weights, batch.history - centre)

    def tables(self, samples: Mapping[str, Batch]) -> dict[str, pd.DataFrame]:
        keys = [["all"] if self.transferable else self.info.nodes, self.info.channels]
        names = [f"{kind}{lag + 1}" for kind, order in (("ar", self.p), ("ma", self.q)) for lag in range(order)]
        index = pd.MultiIndex.from_product(keys, names=["node", "channel"])
        values = self.info.statistics["coefficients"].flatten(0, 1)[:, :-1].numpy()
        return {"arima_coefficients": pd.DataFrame(values, index, names).reset_index()}

    def _centre(self) -> Tensor:
        return self.info.mean if self.transferable else self.info.node_mean

    def _fit(self, stretches: list[np.ndarray], nodes: Any, channel: int) -> np.ndarray:
        """The autoregressive and moving-average coefficients, then the innovations' relative variance."""
        parts, count = [], 0
        for lot in np.random.default_rng(0).permutation(len(stretches) * len(nodes)):
            stretch, node = divmod(lot, len(nodes))
            part = np.diff(stretches[stretch][:, nodes[node], channel], self.d)
            parts += [np.full(_GAP, np.nan), part]
            if (count := count + np.isfinite(part).sum()) >= self.samples:
                break
        joined, model = np.concatenate(parts)[_GAP:], _statsmodels().ARIMA
        if count <= self.p + self.q + 1 or not np.nanstd(joined) > 0:
            return np.append(np.zeros(self.p + self.q), 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # statsmodels remarks on the starting values that it then replaces
            arma = model(joined / np.nanstd(joined), order=(self.p, 0, self.q), trend="n")
            return arma.fit(return_params=True)

    def _forecast_weights(self, fitted: np.ndarray) -> np.ndarray:
        """The exact forecast is linear in the history. These are its weights `[horizon, history]`."""
        known = self.info.history - self.d
        process = _statsmodels().ArmaProcess.from_coeffs(fitted[: self.p], fitted[self.p : -1])
        covariance = process.acovf(known + self.info.horizon)
        with_future = covariance[known + np.arange(self.info.horizon) - np.arange(known)[:, None]]
        weights = solve_toeplitz(covariance[:known], with_future).T  # on the history's d-th differences
        for _ in range(self.d):  # undo one differencing of the inputs, and of the forecast
            weights = -np.diff(weights, prepend=0, append=0).cumsum(axis=0)
            weights[:, -1] += 1
        return weights


def _statsmodels() -> Any:
    try:
        from statsmodels.tsa import api
    except ImportError:
        raise UserError(
            "ARIMA is fitted with the package statsmodels, which is not installed",
            "run `pip install statsmodels`, which is the extra shiftcast[arima]",
        ) from None
    return api
