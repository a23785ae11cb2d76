"""The susceptible-infectious-recovered graph convolutional network.

Sun, Chen, Xu, Xie, Blum and Venkatasubramaniam (2024), "On the generalization discrepancy of spatiotemporal
dynamics-informed graph convolutional networks", section 6.2.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from torch import Tensor

from datamodules.batch import Batch
from datamodules.windows.gather import Extra, Windows
from models.core.defaults import SearchSpace, log_range
from models.forecaster import Forecaster
from models.layers.sir import NetworkSIR


class SIRGCN(Forecaster):
    """Case counts as an SIR epidemic among people who travel along the links.

    It reads the last count and the cases so far this season, and repeats its step for longer horizons.

    Args:
        per_node: Give each node its own infection rate (SIRGCN-n), rather than one to all (SIRGCN-1).
        susceptible_share: The share of a population that is susceptible when a season starts. Without
            --data.population, a node's population is 10 times its mean annual cases.
        season_start: The month in which an epidemic season starts, with January as 1.
        recent_population: Take the annual cases from the year before each forecast, not from the training years.
            It suits counts whose coverage changes over the years. --data.population overrides it.
        learning_rate: The optimiser's rate.
    """

    static_step = True
    adjustable = ("recent_population",)
    search_space: ClassVar[SearchSpace] = {
        "model.learning_rate": log_range(0.01, 0.3),
        "model.susceptible_share": log_range(0.03, 1.0),
        "model.per_node": [True, False],
        "model.recent_population": [False, True],
    }

    def __init__(
        self,
        per_node: bool = True,
        susceptible_share: float = 0.1,
        season_start: int = 8,
        recent_population: bool = False,
        learning_rate: float = 0.1,
        **kwargs: Any,
    ) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        self.per_node, self.susceptible_share, self.season_start = per_node, susceptible_share, season_start
        self.recent_population = recent_population

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        return NetworkSIR.summarise(train)

    def build(self) -> None:
        self.dynamics = NetworkSIR(
            self.info, self.per_node, self.susceptible_share, self.season_start, self.recent_population
        )

    def extras(self) -> Sequence[Extra]:
        return (self.dynamics.season_totals,)

    def forward(self, batch: Batch) -> Tensor:
        return self.dynamics(batch, self.info.horizon)

    def tables(self, samples: Mapping[str, Batch]) -> dict[str, pd.DataFrame]:
        sir, nodes = self.dynamics, np.array(self.info.nodes)
        home, place = nodes[sir.routes.cpu().numpy()]

        def table(keys: dict[str, np.ndarray], **columns: Tensor) -> pd.DataFrame:
            by_channel = (
                pd.DataFrame({**keys, "channel": channel, **{n: x[:, c].numpy(force=True) for n, x in columns.items()}})
                for c, channel in enumerate(self.info.channels)
            )
            return pd.concat(by_channel).sort_values(list(keys), kind="stable")

        return {
            "rates": table(
                {"node": nodes},
                infection_rate=sir.infection_rate,
                recovery_rate=sir.recovery_rate.expand_as(sir.population),
                susceptible_at_season_start=sir.population,
            ),
            "travel_shares": table({"from": home, "to": place}, share=sir.travel_share),
        }
