"""Gradient-boosted trees on lags, grown with LightGBM (Ke and others, 2017)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.machine.seeds import derive_seed
from datamodules.windows.gather import Extra, Windows
from models.core.defaults import SearchSpace, log_range
from models.core.limits import require_at_least
from models.forecaster import Forecaster
from models.layers.boosting import TrainingRows, boosters
from models.layers.lag_table import SeasonalLags, lag_table, usual_periods
from models.layers.trees import MOST_LEAVES, Trees, from_lightgbm
from models.losses import L1, Loss

_MOST_VALUES, _BATCH_VALUES = 5_000_000, 100_000  # targets that the training rows are drawn from: in all, and at once
# The scale is linear below this share of a node's mean size. For signed data it is nearly linear throughout.
_UNIT, _SIGNED_UNIT = 0.02, 10.0
_LEAST_SIZE = 0.5  # of a node's mean size: added to a window's, so that a quiet window's errors stay in proportion
_SHORT_SHARE = 0.03  # of the training windows, which lose their seasonal lags as a short table at `predict` does


class LightGBM(Forecaster):
    """Boosted trees on recent and seasonal lags: one direct model for all nodes, channels and steps.

    It learns the change from the last value or the last cycle: whichever is closer to the training targets. It does
    not use the graph. A median and quantiles are learnt on a log scale, with a set of trees for each level. A logarithm
    would bias a mean, so under any other loss the change counts in units of the window's size.

    Args:
        trees: How many trees to grow. Under another loss than L1, the latest training rows may choose fewer.
        leaves: The most leaves of a tree, up to 63.
        shrinkage: The share of each tree's correction that is kept: LightGBM's learning rate.
        leaf_rows: The fewest training rows in a leaf.
        feature_share: The share of the features that each tree may use.
        rows: About how many training rows to draw. A row is one forecast value.
        periods: The lengths of the cycles, in steps. By default the day and the week, or the year for longer steps.
        cycles: How many cycles of each period to look back.
        level_trees: Grow trees for each quantile level. Otherwise the levels are trained offsets from the median, which
            is quicker for many levels.
    """

    transferable = reads_covariates = True
    fitted_by = (Loss,)
    search_space: ClassVar[SearchSpace] = {
        "model.trees": log_range(100, 1000),
        "model.leaves": log_range(7, MOST_LEAVES),
        "model.shrinkage": log_range(0.02, 0.3),
        "model.leaf_rows": log_range(10, 300),
        "model.feature_share": {"low": 0.4, "high": 1.0},
        "model.cycles": [2, 4, 6],
    }

    def __init__(
        self,
        trees: int = 300,
        leaves: int = 31,
        shrinkage: float = 0.1,
        leaf_rows: int = 50,
        feature_share: float = 0.7,
        rows: int = 150_000,
        periods: list[int] | None = None,
        cycles: int = 4,
        level_trees: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_at_least(1, trees=trees, leaf_rows=leaf_rows, rows=rows, cycles=cycles)
        require_at_least(2, leaves=leaves, periods=min(periods or [2]))
        if leaves > MOST_LEAVES:
            raise UserError(f"--model.leaves is {leaves}", f"give at most {MOST_LEAVES}, and more --model.trees")
        for name, share in {"shrinkage": shrinkage, "feature_share": feature_share}.items():
            if not 0 < share <= 1:
                raise UserError(f"--model.{name} is {share}", "give a share above 0 and at most 1")
        self.rows, self.periods, self.cycles, self.own_quantiles = rows, periods, cycles, level_trees
        self.settings = {"num_iterations": trees, "num_leaves": leaves, "learning_rate": shrinkage}
        self.settings |= {"min_data_in_leaf": leaf_rows, "feature_fraction": feature_share}

    @property
    def _levels(self) -> int:
        """How many quantile levels have trees of their own."""
        return len(self.loss.quantiles) * self.own_quantiles

    def idle_settings(self) -> dict[str, str]:
        return {} if self.loss.quantiles else {"level_trees": "--model.loss Quantile"}

    def extras(self) -> Sequence[Extra]:
        return [SeasonalLags(self.info.statistics["periods"].tolist(), int(self.info.statistics["cycles"]))]

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        lightgbm, info = _lightgbm(), self.info
        if not len(train):
            raise _nothing_to_learn()
        _, values = train.observations(_MOST_VALUES)
        signed = (values < 0).flatten(0, 1).any(0)
        size = values.abs().nanmean(0)
        size = size.where(size > 0, info.std)
        periods = usual_periods(info.frequency) if self.periods is None else self.periods
        found = {
            "signed": signed,
            "unit": size * torch.where(signed, _SIGNED_UNIT, _UNIT),
            "periods": torch.tensor(periods, dtype=torch.int64),
            "cycles": torch.tensor(self.cycles),
        }
        self.info = replace(info, statistics=found)
        found["base"] = torch.tensor(self._best_base(train))
        loss = L1() if self.loss.quantiles and not self.own_quantiles else self.loss
        if not (loss.quantiles or isinstance(loss, L1)):
            found["least_size"] = _LEAST_SIZE * size
        rows = self._training_rows(train)
        settings = self.settings | {"verbosity": -1, "num_threads": torch.get_num_threads()}
        settings |= {"seed": derive_seed("trees") >> 1, "deterministic": True, "force_col_wise": True}
        found["gain"] = torch.zeros(rows.features.shape[1])
        for index, booster in enumerate(boosters(lightgbm, settings, rows, loss)):
            found["gain"] += torch.tensor(booster.feature_importance("gain"), dtype=torch.float32)
            found |= {_prefix(index) + name: each for name, each in from_lightgbm(booster.dump_model()).items()}
        return found

    def build(self) -> None:
        found = self.info.statistics
        parts: dict[str, dict[str, Tensor]] = {_prefix(index): {} for index in range(self._levels or 1)}
        for name, each in found.items():
            first, dot, last = name.partition(".")
            parts.get(first + dot, {})[last] = each
        try:
            self.trees = nn.ModuleList(Trees(len(found["gain"]), **each) for each in parts.values())
        except (ValueError, TypeError, KeyError) as error:
            raise UserError("the checkpoint's trees are damaged", "copy the file again, or fit anew") from error

    def forward(self, batch: Batch) -> Tensor:
        table = lag_table(batch, self.info)
        matrices = table.matrices()
        forecast = torch.stack([table.forecast(trees(*matrices)) for trees in self.trees], dim=-1)
        signed = self.info.statistics["signed"].to(forecast.device) | (batch.history < 0).any(1, keepdim=True)
        forecast = forecast.where(signed[..., None], forecast.clamp(min=0))
        return forecast if self._levels else forecast[..., 0]

    def tables(self, samples: Mapping[str, Batch]) -> dict[str, pd.DataFrame]:
        names = lag_table(next(iter(samples.values())), self.info).names
        gain = self.info.statistics["gain"].numpy()
        table = pd.DataFrame({"feature": names, "share_of_gain": gain / (gain.sum() or 1)})
        return {"feature_importance": table.sort_values("share_of_gain", ascending=False, kind="stable")}

    def _best_base(self, train: Windows) -> int:
        """The period whose last cycle is closest to the training targets, or 0 if the last value is closer."""
        batch = train.sample(max(1, _BATCH_VALUES // (self.info.horizon * self.info.node_mean.numel())))
        batch.extras |= self.extras()[0].bind(train)(batch.origin.numpy())
        target, mask = batch.truth()

        def error(period: int) -> float:
            statistics = self.info.statistics | {"base": torch.tensor(period)}
            table = lag_table(batch, replace(self.info, statistics=statistics))
            return float(table.change_to(target)[table.by_series(mask)].abs().sum())

        return min([0, *self.info.statistics["periods"].tolist()], key=error)

    def _training_rows(self, train: Windows) -> TrainingRows:
        """A random sample of the observed training values."""
        info, rng = self.info, np.random.default_rng(derive_seed("rows"))
        each = info.horizon * info.num_nodes * info.num_channels
        origins = rng.permutation(train.origins)[: max(100, _MOST_VALUES // each)]
        (lags,), share, parts = self.extras(), self.rows / (len(origins) * each), []
        gather, size = lags.bind(train), max(1, _BATCH_VALUES // each)
        for first in range(0, len(origins), size):
            batch = train.batch(chosen := origins[first : first + size])
            batch.extras |= gather(chosen)
            batch.extras["seasonal_lags"][torch.from_numpy(rng.random(len(chosen)) < _SHORT_SHARE)] = torch.nan
            table, (target, mask) = lag_table(batch, info), batch.truth()
            kept = table.by_series(mask & torch.from_numpy(rng.random(mask.shape) < share))
            shared, stepwise = table.matrices()
            features = torch.cat([shared[kept.nonzero()[:, 0]], stepwise[kept]], 1)
            sizes = table.by_series(torch.ones(()) if table.size is None else table.size)
            starts = table.by_series(batch.origin.view(-1, 1, 1, 1))
            parts.append((features, table.change_to(target)[kept], sizes[kept], starts[kept]))
        if not any(len(features) for features, *_ in parts):
            raise _nothing_to_learn()
        return TrainingRows(*(torch.cat(each).numpy() for each in zip(*parts, strict=True)))


def _prefix(index: int) -> str:
    """Of the statistics that hold one set of trees."""
    return f"trees{index or ''}."


def _nothing_to_learn() -> UserError:
    fix = "use a longer series, a shorter --data.history or more --model.rows"
    return UserError("LightGBM has no observed value to learn from", fix)


def _lightgbm() -> Any:
    try:
        import lightgbm
    except ImportError:
        raise UserError(
            "LightGBM's trees are grown with the package lightgbm, which is not installed",
            "run `pip install lightgbm`, which is the extra shiftcast[lightgbm]",
        ) from None
    return lightgbm
