"""The forecast that Hybrid starts from. It is the first of the candidates."""

import torch
from torch import Tensor

from datamodules.errors import UserError
from datamodules.info import DataInfo
from datamodules.windows.gather import Extra, Windows
from models.hybrid_parts.rows import FeatureGroup, Features, Rows, Scaled, Width
from models.layers.reaction_diffusion import ReactionDiffusion
from models.layers.seasonal_profile import MOST_VALUES, fit_profile, profile_at
from models.layers.sir import NetworkSIR


class Prior(FeatureGroup):
    """The last value."""

    head_start = 0.0  # added to its logit among the candidates

    def __init__(self, info: DataInfo) -> None:
        super().__init__()
        self.width = Width(candidates=1)

    @staticmethod
    def summarise(train: Windows, info: DataInfo) -> dict[str, Tensor]:
        return {}

    def forward(self, rows: Rows, prepared: Tensor) -> Features:
        return Features(candidates=[(torch.zeros_like(rows.last), torch.ones_like(rows.last))])


class _ModelPrior(Prior):
    """Another model's forecast, which `prepare` returns, and then the last value."""

    head_start = 4.0

    def __init__(self, info: DataInfo) -> None:
        super().__init__(info)
        self.horizon, self.width = info.horizon, Width(candidates=2)

    def forward(self, rows: Rows, prepared: Tensor) -> Features:
        forecast = rows.to_scale(rows.take(prepared)[rows.steps])
        return Features(
            candidates=[(forecast, torch.ones_like(rows.last)), *super().forward(rows, prepared).candidates]
        )


class TrafficPrior(_ModelPrior):
    """RDGCN's reaction and diffusion, trained with the rest."""

    def __init__(self, info: DataInfo) -> None:
        super().__init__(info)
        self.dynamics = ReactionDiffusion(info.graph, info.num_channels)

    def prepare(self, scaled: Scaled, steps: Tensor) -> Tensor:
        return self.dynamics(scaled.batch.history[:, -1], scaled.batch.graph, self.horizon)


class EpidemicPrior(_ModelPrior):
    """SIRGCN's network of epidemics, trained with the rest."""

    def __init__(self, info: DataInfo) -> None:
        super().__init__(info)
        self.dynamics = NetworkSIR(info)

    @staticmethod
    def summarise(train: Windows, info: DataInfo) -> dict[str, Tensor]:
        return NetworkSIR.summarise(train)

    def extras(self) -> list[Extra]:
        return [self.dynamics.season_totals]

    def prepare(self, scaled: Scaled, steps: Tensor) -> Tensor:
        return self.dynamics(scaled.batch, self.horizon)


class SeasonalPrior(_ModelPrior):
    """The node's training median at that time of the week or year."""

    profile: Tensor

    def __init__(self, info: DataInfo) -> None:
        super().__init__(info)
        self.register_buffer("profile", info.statistics["prior"], persistent=False)
        self.seconds = info.step_seconds or 0.0

    @staticmethod
    def summarise(train: Windows, info: DataInfo) -> dict[str, Tensor]:
        if (seconds := info.step_seconds) is None:
            raise UserError("a seasonal prior needs dates", "give --data.start and --data.frequency")
        steps, values = train.observations(MOST_VALUES)
        return {"prior": fit_profile(values, torch.from_numpy(train.calendar[steps]), seconds, info.node_mean)}

    def prepare(self, scaled: Scaled, steps: Tensor) -> Tensor:
        return profile_at(self.profile, scaled.batch.query_calendar, self.seconds)


PRIORS = {"persistence": Prior, "rdgcn": TrafficPrior, "sirgcn": EpidemicPrior, "seasonal": SeasonalPrior}
