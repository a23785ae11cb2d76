"""The SuEIR epidemic model, calibrated on each window by AutoODE.

Wang, Maddix, Faloutsos, Wang and Yu (2021), "Bridging physics-based and data-driven modeling for learning dynamical
systems", equation 4.1 without coupling; after Zou, Wang, Xu, Chen, Zhang and Gu (2020).
"""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import pandas as pd
import torch
from torch import Tensor

from datamodules.batch import Batch, Edges
from datamodules.errors import UserError
from datamodules.machine.seeds import derive_seed
from datamodules.windows.gather import Windows
from models.core.defaults import RunDefaults, SearchSpace, log_range
from models.core.limits import require_at_least
from models.losses import Loss, Quantile
from models.ode.calibration import Calibrated, Unknowns
from models.ode.case_counts import COUNTS, CaseCounts, count_positions
from models.ode.epidemic_start import compartments, guess_from_rises, random_like
from models.ode.integrator import integrate

_MOST_REMEMBERED = 20_000_000  # values
_HIGHEST_FORCE = 1.0  # of infection, a step. No epidemic comes near it, but a search can, and RK4 fails above 2.8.


class SuEIR(Calibrated):
    """Susceptible, unreported, exposed, infected and recovered people in each region by itself.

    It reads cumulative `confirmed` counts, with `recovered` and `deaths` where there are any, and needs populations.
    It has nothing to train: every window's rates are fitted to its own history.

    Args:
        channel_weights: The weights of confirmed, recovered and deaths in the loss: 1, alpha_1 and alpha_2.
        hold: How firmly the unknowns are held at their first guesses, which come from the window's own rises.
        trend: The share of the window's growth in new cases that the first guess continues.
        trend_hold: As `hold`, for the slopes of the rates that change with time.
        revision: A rise above this many usual rises, like any fall, corrects the past and is not fitted.
            null fits every rise.
        loss: What the calibration lowers. By default the quantile loss at 0.05, 0.5 and 0.95.
        steps: Steps of each calibration.
        step_size: Adam's rate in the calibration. It falls to 0 along half a cosine.
        calibration: Fit the unknowns. Without it the forecast is the first guess's, and its band has no width.
        random_start: Start from random unknowns that the run's seed draws, as in the paper, and do not hold them
            there. It needs thousands of `steps`, as in the preset `st_sueir/covid_us_random_start`.
    """

    adjustable = None
    transferable = own_quantiles = True
    fitted_by = (Loss,)

    # Two whole weeks of new cases, because the reports have a weekly rhythm.
    run_defaults = RunDefaults(data={"history": 15, "horizon": 7})
    search_space: ClassVar[SearchSpace] = {
        "model.hold": log_range(1e-3, 1.0),
        "model.trend": {"low": 0.0, "high": 1.0},
        "model.trend_hold": log_range(0.01, 1.0),
        "model.step_size": log_range(0.01, 0.2),
    }

    def __init__(
        self,
        channel_weights: tuple[float, float, float] = (1.0, 1.0, 1.0),
        hold: float = 0.01,
        trend: float = 0.35,
        trend_hold: float = 0.1,
        revision: float | None = 20.0,
        loss: Loss | None = None,
        steps: int = 150,
        step_size: float = 0.05,
        calibration: bool = True,
        random_start: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(steps, step_size, loss=loss or Quantile(), **kwargs)
        require_at_least(0, channel_weights=min(channel_weights), hold=hold, trend_hold=trend_hold)
        if not 0 <= trend <= 1:
            raise UserError(f"--model.trend is {trend}", "give a share from 0 to 1")
        if revision is not None:
            require_at_least(1, revision=revision)
        self.channel_weights, self.hold, self.trend, self.trend_hold = channel_weights, hold, trend, trend_hold
        self.revision, self.calibration, self.random_start = revision, calibration, random_start
        self._remembered: dict[bytes, Unknowns] = {}

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        return {"start_seed": torch.tensor(derive_seed("random start"))} if self.random_start else {}

    def build(self) -> None:
        self.positions = count_positions(self.info.channels)
        if self.info.history < 3:
            raise UserError(
                f"{type(self).__name__} cannot fit its rates to {self.info.history} steps",
                "give --data.history 3 or more; 15 days hold two whole weeks of new cases",
            )

    # The equations. Time is counted in steps from the start of the history.

    def infection_rate(self, unknowns: Unknowns, lead: Tensor) -> Tensor:
        """beta `[time, batch, node]` at times `[time, 1, 1]` from the origin, in lengths of the history."""
        return unknowns["infection_rate"].exp().expand(len(lead), -1, -1)

    def contacts(self, unknowns: Unknowns, graph: Edges) -> Callable[[Tensor], Tensor]:
        """The product with the transmission matrix A, on `[batch, node]`."""
        return lambda carriers: carriers

    def simulate(self, unknowns: Unknowns, counts: CaseCounts, batch: Batch, ahead: int = 0) -> Tensor:
        """S, E, U, I, R and D `[time, 6, batch, node]`, over the history and `ahead` steps more."""
        span = len(counts.rises)
        halves = torch.arange(2 * (span + ahead) + 1, dtype=counts.rises.dtype, device=counts.rises.device)
        lead = halves[:, None, None] / (2 * span) - 1  # RK4's half steps
        incubation_rate, discovery_rate, recovery_rate = (
            unknowns[name].sigmoid() for name in ("incubation_rate", "discovery_rate", "recovery_rate")
        )
        start = compartments(counts.totals[0], unknowns["exposed"].exp(), discovery_rate, _population(batch))
        infection_rates = (self.infection_rate(unknowns, lead) / start[:5].sum(0)).unbind()  # beta(t) / N
        # r(t) gamma, with r(t) = a t + b. Fitting the product keeps deaths free where no recovery is reported.
        fatalities = (unknowns["fatality"].exp() * (1 + unknowns["fatality_slope"] * lead).clamp(min=0)).unbind()
        contacts = self.contacts(unknowns, batch.graph)

        def field(time: float, state: Tensor) -> Tensor:  # equation 4.1
            susceptible, exposed, _, infected, _, _ = state.unbind()
            force = infection_rates[round(2 * time)] * contacts(infected + exposed)
            infections = force.clamp(max=_HIGHEST_FORCE) * susceptible
            onsets = incubation_rate * exposed
            discoveries, recoveries = discovery_rate * onsets, recovery_rate * infected
            deaths = fatalities[round(2 * time)] * infected
            changes = (-infections, infections - onsets, onsets - discoveries, discoveries - recoveries)
            return torch.stack([*changes, recoveries, deaths])

        return integrate(field, start, range(span + ahead + 1))

    # The calibration

    def start(self, batch: Batch) -> Unknowns:
        return self.first_guess(batch, {})

    def first_guess(self, batch: Batch, given: Unknowns) -> Unknowns:
        """Where the calibration starts, given the unknowns that only a subclass has."""
        counts, contacts = self._counts(batch), self.contacts(given, batch.graph)
        guess = given | guess_from_rises(counts, _population(batch), contacts, self.trend, "infection_slope" in given)
        if self.random_start:
            guess = random_like(guess, counts, int(self.info.statistics.get("start_seed", 0)))
        zeros = counts.rises.new_zeros
        sizes = (len(batch), len(batch.nodes), len(COUNTS))
        return guess | {"offset": zeros(sizes), "spread": zeros(*sizes, len(self.loss.quantiles))}

    def minimise(self, batch: Batch, report: Callable[[Tensor], None]) -> Unknowns:
        return super().minimise(batch, report) if self.calibration else self.start(batch)

    def misfit(self, batch: Batch, start: Unknowns) -> Callable[[Unknowns], Tensor]:
        counts = self._counts(batch)
        observed, scale = counts.observed.permute(2, 0, 3, 1), _scale(counts)
        recency = torch.arange(len(counts.totals)).to(scale).sqrt()  # w(t)
        weight = (recency / recency.sum())[:, None, None] * scale.new_tensor(self.channel_weights) * observed
        gains = counts.totals - counts.totals[0]
        median = scale.new_tensor(self.loss.quantiles) == 0.5
        holds = {name: self.trend_hold if name.endswith("slope") else self.hold for name in start}
        del holds["offset"], holds["spread"]
        holds = {} if self.random_start else holds

        def loss(unknowns: Unknowns) -> Tensor:
            path = self.simulate(unknowns, counts, batch)[:, 3:]
            error = (path - path[0] - gains).permute(2, 0, 3, 1) / scale + unknowns["offset"][:, None]
            if self.loss.quantiles:
                # The median is the path itself. The other levels lie around its step from the reading before.
                step_error = error.detach().diff(dim=1, prepend=error.detach()[:, :1])
                error = error[..., None].where(median, step_error[..., None] + unknowns["spread"][:, None])
            fit = (weight * self.loss(error, torch.zeros_like(weight))).flatten(1).sum(1)
            held = sum(hold * (unknowns[n] - start[n]).square().flatten(1).sum(1) for n, hold in holds.items())
            return (fit + held) / len(batch.nodes)

        return loss

    def fitted(self, batch: Batch) -> Unknowns:
        """The calibrated unknowns. Within a run, a window that is validated, tested and tabulated is fitted once."""
        if self.running_trainer is None:
            return self.calibrate(batch)
        keys = [_fingerprint(batch, window) for window in range(len(batch))]
        found = {key: self._remembered[key] for key in keys if key in self._remembered}
        if new := [window for window, key in enumerate(keys) if key not in found]:
            unknowns = self.calibrate(batch.select(batch.origin.new_tensor(new)))
            fresh = {keys[window]: {n: x[i] for n, x in unknowns.items()} for i, window in enumerate(new)}
            if len(self._remembered) * sum(x[0].numel() for x in unknowns.values()) < _MOST_REMEMBERED:
                self._remembered |= fresh
            found |= fresh
        return {name: torch.stack([found[key][name].to(batch.history) for key in keys]) for name in found[keys[0]]}

    # The results

    def forward(self, batch: Batch) -> Tensor:
        unknowns, counts, horizon = self.fitted(batch), self._counts(batch), self.info.horizon
        path = self.simulate(unknowns, counts, batch, horizon)[-1 - horizon :, 3:]
        gain = (path[1:] - path[0]).permute(2, 0, 3, 1)[..., None]
        self.require_finite(gain, batch, "its forecast")
        if self.loss.quantiles:
            # Each level's step is repeated over the horizon, on its own side of the median.
            side = (gain.new_tensor(self.loss.quantiles) - 0.5).sign()
            spread = side * (side * unknowns["spread"]).clamp(min=0) * _scale(counts)[:, 0, ..., None]
            gain = gain + spread.sort().values[:, None] * batch.query_times[..., None, None, None]
        gain = gain * (counts.rises > 0).any(0).permute(1, 2, 0)[:, None, ..., None]  # what stood still stays still
        # The forecast goes on from the last reading, and a cumulative count cannot fall.
        forecast = counts.totals[-1].permute(1, 2, 0)[:, None, ..., None] + gain.clamp(min=0).cummax(1).values
        return forecast[:, :, :, self.positions] if self.loss.quantiles else forecast[:, :, :, self.positions, 0]

    def tables(self, samples: Mapping[str, Batch]) -> dict[str, pd.DataFrame]:
        parts: dict[str, list[pd.DataFrame]] = {}
        for domain, sample in samples.items():
            window = sample.select(slice(-1, None))
            keys = {"domain": domain, "origin": window.times[int(window.origin)]}
            for name, columns in self.describe(self.fitted(window), window).items():
                values = {n: x.numpy(force=True) if isinstance(x, Tensor) else x for n, x in columns.items()}
                parts.setdefault(name, []).append(pd.DataFrame(keys | values))
        return {name: pd.concat(tables) for name, tables in parts.items()}

    def describe(self, unknowns: Unknowns, window: Batch) -> dict[str, dict[str, Any]]:
        """One window's fitted values at its origin: the columns of each table."""
        rates = {name: unknowns[name][0].sigmoid() for name in ("incubation_rate", "discovery_rate", "recovery_rate")}
        counts, fatality = self._counts(window), unknowns["fatality"][0].exp()
        state, recovers = self.simulate(unknowns, counts, window)[-1, :, 0], counts.rises[:, 1, 0].sum(0) > 0
        return {
            "rates": {
                "node": window.nodes,
                "infection_rate": unknowns["infection_rate"][0].exp(),
                **rates,
                "death_rate": (fatality / rates["recovery_rate"]).where(recovers, torch.nan),
                "deaths_per_confirmed": fatality,
                **dict(zip(("susceptible", "exposed", "unreported"), state[:3], strict=True)),
            }
        }

    def _counts(self, batch: Batch) -> CaseCounts:
        return CaseCounts.of(batch, self.positions, self.revision)


def _population(batch: Batch) -> Tensor:
    return batch.extra("population", "give --data.population FILE, a table of node and population")


def _scale(counts: CaseCounts) -> Tensor:
    """The unit of each series' errors `[batch, 1, node, count]`: its mean rise."""
    return (counts.rises.mean(0) + 1).permute(1, 2, 0)[:, None]


def _fingerprint(batch: Batch, window: int) -> bytes:
    inputs = (batch.history[window], batch.history_mask[window], _population(batch)[window], batch.graph.index)
    return hashlib.blake2b(b"".join(x.numpy(force=True).tobytes() for x in inputs)).digest()
