"""SIRGCN's step, as two sparse products."""

import torch
from torch import Tensor, nn
from torch_geometric.utils import scatter, softmax

from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.info import DataInfo
from datamodules.stored.step_marks import first_time
from datamodules.windows.gather import Windows
from datamodules.windows.season_totals import SEASON_TOTAL, YEAR_TOTAL, SeasonTotals, steps_per_year
from models.layers.annual_cases import annual_cases

_PEOPLE_PER_ANNUAL_CASE = 10  # section 7.1.5
_FIRST_TRAVEL_LOGIT = -6.0  # nearly everyone starts at home


class NetworkSIR(nn.Module):
    """Steps of the SIR-network model (equations 8 to 10), each channel an epidemic of its own.

    It has no matrix product, so it stays in float32. A model that uses it lists `season_totals` among its extras,
    and returns `summarise` among its statistics.

    Args:
        info: The task. Its links are used in both directions.
        per_node: Give each node its own infection rate.
        susceptible_share: The share of a population that is susceptible when a season starts.
        season_start: The month in which a season starts.
        recent_population: Estimate populations that are not given from the year before each forecast.
    """

    routes: Tensor  # [2, route]: from home to place, with each node's route to itself
    pair: Tensor  # [route]: which travel weight a route uses
    population: Tensor  # [node, channel]: N, the people who take part in a season

    def __init__(
        self,
        info: DataInfo,
        per_node: bool = True,
        susceptible_share: float = 0.1,
        season_start: int = 8,
        recent_population: bool = False,
    ) -> None:
        super().__init__()
        if not 0 < susceptible_share <= 1:
            raise UserError(f"the susceptible share is {susceptible_share}", "give a value above 0 and at most 1")
        self.susceptible_share = susceptible_share
        past_year = recent_population and "population" not in info.attributes
        self.season_totals = SeasonTotals(season_start, past_year, first_time(info.learnt[0]))
        nodes, channels = info.num_nodes, info.num_channels
        low, high = info.graph.index.sort(dim=0).values
        borders, home = (low * nodes + high).unique(), torch.arange(nodes)
        links, border = torch.stack([borders // nodes, borders % nodes]), nodes + torch.arange(len(borders))
        self.register_buffer("routes", torch.cat([home.expand(2, -1), links, links.flip(0)], 1), persistent=False)
        self.register_buffer("pair", torch.cat([home, border, border]), persistent=False)
        self.register_buffer("population", (susceptible_share * _residents(info)).clamp(min=1), persistent=False)

        travel = torch.cat([torch.zeros(nodes, channels), torch.full((len(borders), channels), _FIRST_TRAVEL_LOGIT)])
        self.travel_logit = nn.Parameter(travel)
        self.infection_logit = nn.Parameter(torch.zeros(nodes if per_node else 1, channels))
        self.recovery_logit = nn.Parameter(torch.zeros(channels))

    @staticmethod
    def summarise(train: Windows) -> dict[str, Tensor]:
        """The statistics from which populations are estimated."""
        return {"annual_cases": annual_cases(train)}

    @property
    def infection_rate(self) -> Tensor:
        """beta `[node, channel]`, in [0, 1]."""
        return self.infection_logit.sigmoid().expand_as(self.population)

    @property
    def recovery_rate(self) -> Tensor:
        """gamma `[channel]`, in [0, 1]."""
        return self.recovery_logit.sigmoid()

    @property
    def travel_share(self) -> Tensor:
        """phi `[route, channel]`. The shares of a node's residents sum to 1."""
        return softmax(self.travel_logit.index_select(0, self.pair), self.routes[0], num_nodes=len(self.population))

    def forward(self, batch: Batch, steps: int) -> Tensor:
        """The infectious `[batch, step, node, channel]`, from the last reading and the season's total."""
        total = batch.extra(SEASON_TOTAL, "return the layer's `season_totals` from the model's extras()")
        # Node-major, so that a route moves one run of memory.
        infectious, total = (x.permute(1, 2, 0).contiguous() for x in (batch.history[:, -1].clamp(min=0), total))
        population, share = self._population_of(batch), self.travel_share[..., None]
        infection_rate, recovery_rate = self.infection_rate[..., None], self.recovery_rate[:, None]
        home, place = self.routes

        def spread(values: Tensor, start: Tensor, end: Tensor) -> Tensor:
            return scatter(share * values.index_select(0, start), end, dim_size=len(values))

        present = spread(population, home, place).clamp(min=1e-6)  # Np
        path = []
        for _ in range(steps):
            susceptible = (population - infectious - recovery_rate * total).clamp(min=0)
            prevalence = (spread(infectious, home, place) / present).clamp(max=1)
            infected = susceptible * spread(infection_rate * prevalence, place, home)  # K I, equation 9
            infectious = infectious + infected - recovery_rate * infectious  # equation 10
            total = total + infectious
            path.append(infectious)
        return torch.stack(path).permute(3, 0, 1, 2)

    def _population_of(self, batch: Batch) -> Tensor:
        """N `[node, channel, batch]`, or with a last axis of 1 where it is the same for all windows."""
        if not self.season_totals.past_year:
            return self.population[..., None]
        cases = batch.extras[YEAR_TOTAL].permute(1, 2, 0).contiguous()
        recent = (self.susceptible_share * _PEOPLE_PER_ANNUAL_CASE * cases).clamp(min=1)
        return recent.where(cases > 0, self.population[..., None])


def _residents(info: DataInfo) -> Tensor:
    """Each node's population `[node, channel]`: as given, or from its cases in a mean year."""
    if "population" in info.attributes:
        return info.attributes["population"][:, None].repeat(1, info.num_channels)
    # The training mean stands in for a node without readings, and in checkpoints that hold no annual cases.
    rough = info.node_mean * steps_per_year(info.frequency)
    cases = info.statistics.get("annual_cases", rough)
    return _PEOPLE_PER_ANNUAL_CASE * cases.where(cases.isfinite(), rough)
