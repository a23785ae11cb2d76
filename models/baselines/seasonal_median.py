"""The training data's median at the same point of the calendar."""

import torch
from torch import Tensor

from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.windows.gather import Windows
from models.forecaster import Forecaster
from models.layers.seasonal_profile import MOST_VALUES, fit_profile, profile_at
from models.losses import L1


class SeasonalMedian(Forecaster):
    """Each node's training median at the same time of the week, or of the year for weekly and slower data.

    A time of the week that training saw less than twice takes the median at that time of day, else the node's median.
    """

    fitted_by = (L1,)

    profile: Tensor

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        seconds = self.info.step_seconds
        if seconds is None:
            raise UserError("SeasonalMedian needs dates", "give --data.start and --data.frequency, or another --model")
        steps, values = train.observations(MOST_VALUES)
        return {"profile": fit_profile(values, torch.from_numpy(train.calendar[steps]), seconds, self.info.node_mean)}

    def build(self) -> None:
        self.register_buffer("profile", self.info.statistics["profile"], persistent=False)
        self.step_seconds = self.info.step_seconds or 0.0

    def forward(self, batch: Batch) -> Tensor:
        return profile_at(self.profile, batch.query_calendar, self.step_seconds)
