"""Where the calibration of SuEIR and ST-SuEIR starts: at a guess from the window's own rises, or at random."""

from collections.abc import Callable

import torch
from torch import Tensor

from models.ode.calibration import Unknowns
from models.ode.case_counts import CaseCounts

INCUBATION_RATE, DISCOVERY_RATE = 0.25, 0.5  # where sigma and mu start: the counts say little about either
_FEWEST_CASES = 1e-3  # a step, so that a count that stands still has a logarithm
_HIGHEST_RATE = 0.1  # of a random start, as in the authors' code


def guess_from_rises(
    counts: CaseCounts, population: Tensor, contacts: Callable[[Tensor], Tensor], trend: float, sloped: bool
) -> Unknowns:
    """Rates that reproduce the window's mean rises.

    Args:
        counts: The windows.
        population: `[batch, node]`.
        contacts: The product with the transmission matrix.
        trend: The share of the growth in new cases to continue.
        sloped: Whether the infection rate has a slope in time.
    """
    span, totals = len(counts.rises), counts.totals.clamp(min=0)
    early, late = (half.mean(0) + _FEWEST_CASES for half in counts.rises.tensor_split(2))
    # Growth over the whole history, of the cases that a region meets: its neighbours' even out its own noise.
    ratio = torch.stack([(contacts(new) + 1) / (contacts(old) + 1) for old, new in zip(early, late, strict=True)])
    growth = trend * 2 * ratio.clamp(0.5, 2).log()
    growth[2] /= 2  # deaths are few, so their trend is noisier
    at_start, at_origin = early * (-growth / 4).exp(), late * (growth / 4).exp()
    first, last = totals[0, 0], totals[-1, 0]
    recovery_rate = ((early[1] + late[1]) / (first + last + 2)).clamp(max=0.5)
    exposed, exposed_last = (
        (rise[0] + recovery_rate * infected) / (DISCOVERY_RATE * INCUBATION_RATE)
        for rise, infected in ((at_start, first), (at_origin, last))
    )
    state = compartments(totals[-1], exposed_last, torch.full_like(last, DISCOVERY_RATE), population)
    met, met_last = contacts(first + exposed), contacts(last + exposed_last)
    infections = (INCUBATION_RATE + growth[0] / span).clamp(min=0.1) * exposed_last
    guess = {
        "exposed": exposed.log(),
        "infection_rate": (infections / met_last * state[:5].sum(0) / state[0]).clamp(max=1).log(),
        "incubation_rate": torch.full_like(last, INCUBATION_RATE).logit(),
        "discovery_rate": torch.full_like(last, DISCOVERY_RATE).logit(),
        "recovery_rate": recovery_rate.logit(),
        "fatality": (at_origin[2] / (last + 1)).log(),
        "fatality_slope": (growth[2] - ((last + 1) / (first + 1)).log()).clamp(-1, 1),
    }
    if sloped:  # new cases grow with beta and with the carriers that people meet
        guess["infection_slope"] = (growth[0] - (met_last / met).log()).clamp(-1, 1)
    return guess


def random_like(guess: Unknowns, counts: CaseCounts, seed: int) -> Unknowns:
    """The same unknowns drawn at random (Algorithm 1, line 0). Every window gets the same draw."""
    generator = torch.Generator().manual_seed(seed)
    shares = {name: torch.rand(x.shape[1:], generator=generator).clamp(min=0.01).to(x) for name, x in guess.items()}
    rates = {name: _HIGHEST_RATE * share for name, share in shares.items()}
    drawn = {name: rates[name].logit() for name in ("incubation_rate", "discovery_rate", "recovery_rate")}
    drawn |= {
        "infection_rate": rates["infection_rate"].log(),
        "fatality": (rates["fatality"] * rates["recovery_rate"]).log(),
        "exposed": (shares["exposed"] * (counts.totals[0, 0].clamp(min=0) + 1)).log(),
    }
    drawn |= {name: shares[name].log() for name in ("receiving", "sending") if name in guess}
    drawn |= {name: shares[name].logit() for name in ("break_time",) if name in guess}
    return {name: drawn.get(name, rates[name]).expand_as(x) for name, x in guess.items()}  # the rest are slopes


def compartments(totals: Tensor, exposed: Tensor, discovery_rate: Tensor, population: Tensor) -> Tensor:
    """S, E, U, I, R and D that go with reported totals `[count, batch, node]`."""
    infected, recovered, dead = totals.clamp(min=0)
    unreported = (infected + recovered) * (1 - discovery_rate) / discovery_rate
    others = exposed + unreported + infected + recovered
    # Reinfections can take the counts past the population. It then grows, so that a fifth stays susceptible.
    susceptible = torch.maximum(population - others, others / 4)
    return torch.stack([susceptible, exposed, unreported, infected, recovered, dead])
