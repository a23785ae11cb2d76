"""The four systems of the AutoODE paper. Their bounds are only those that physics sets."""

from itertools import permutations

import torch
from torch import Tensor

from datamodules.errors import UserError
from models.ode.system import System, Unknown

_POSITIVE = Unknown(low=0)
_SLOW = 0.1  # a first guess of any rate, per step: slow enough to be resolved, fast enough to show


class Sine(System):
    """A harmonic oscillator about an unknown level. Its second variable is never observed."""

    def __init__(self) -> None:
        self.variables = {"value": Unknown(), "quadrature": Unknown()}
        self.parameters = {"angular_frequency": _POSITIVE, "level": Unknown()}

    def derivative(self, time: Tensor, state: Tensor, parameters: dict[str, Tensor]) -> tuple[Tensor, ...]:
        (value, quadrature), frequency = state, parameters["angular_frequency"]
        return frequency * quadrature, frequency * (parameters["level"] - value)

    def guess(self, readings: dict[str, Tensor], interval: float) -> dict[str, Tensor]:
        values = next(iter(readings.values()))
        # A sine's changes are about its angular frequency times its deviations.
        ratio = values.diff(dim=0).square().mean(0).sqrt() / values.std(0)
        return {"angular_frequency": ratio.nan_to_num(_SLOW) / interval, "level": values.mean(0)}


class LotkaVolterra(System):
    """Competing species, equation 5.1: dp_i/dt = r_i p_i (1 - sum_j A_ij p_j / k_i).

    A_ii is 1, since only its ratio to k_i could be estimated.

    Args:
        species: How many there are.
    """

    dies_out = True

    def __init__(self, species: int = 4) -> None:
        if species < 1:
            raise UserError(f"Lotka-Volterra is asked for {species} species", "give at least 1")
        self.numbers = range(1, species + 1)
        self.variables = {f"species_{i}": _POSITIVE for i in self.numbers}
        self.parameters = {f"{name}_{i}": _POSITIVE for name in ("growth", "capacity") for i in self.numbers}
        self.parameters |= {f"competition_{i}_{j}": _POSITIVE for i, j in permutations(self.numbers, 2)}

    def combine(self, parameters: dict[str, Tensor]) -> dict[str, Tensor]:
        growth = [parameters[f"growth_{i}"] for i in self.numbers]
        rows = []
        for i, rate in zip(self.numbers, growth, strict=True):
            own = rate / parameters[f"capacity_{i}"]
            rows.append([own if i == j else own * parameters[f"competition_{i}_{j}"] for j in self.numbers])
        # Column j is what one of species j takes from each species' growth: r_i A_ij / k_i.
        columns = {
            name: torch.stack(column) for name, column in zip(self.variables, zip(*rows, strict=True), strict=True)
        }
        return {"growth": torch.stack(growth), **columns}

    def derivative(self, time: Tensor, state: Tensor, parameters: dict[str, Tensor]) -> Tensor:
        growth = parameters["growth"]
        for name, population in zip(self.variables, state, strict=True):
            growth = growth.addcmul(parameters[name], population, value=-1)
        return state * growth

    def guess(self, readings: dict[str, Tensor], interval: float) -> dict[str, Tensor]:
        total = torch.stack(list(readings.values())).sum(0).amax(0)
        growth = torch.full_like(total, _SLOW / interval)
        return {f"{name}_{i}": x for name, x in (("growth", growth), ("capacity", total)) for i in self.numbers}


class FitzHughNagumo(System):
    """A spiking neuron, equation 5.2: dx/dt = c (x + y - x^3 / 3), dy/dt = -(x + b y - a) / c."""

    def __init__(self) -> None:
        self.variables = {"voltage": Unknown(), "recovery": Unknown()}
        self.parameters = dict.fromkeys("abc", _POSITIVE)

    def derivative(self, time: Tensor, state: Tensor, parameters: dict[str, Tensor]) -> tuple[Tensor, ...]:
        (x, y), a, b, c = state, parameters["a"], parameters["b"], parameters["c"]
        return c * (x + y).add(x**3, alpha=-1 / 3), (a - x.addcmul(b, y)) / c


class SEIR(System):
    """An epidemic with an incubation period in a constant population, equation 5.3."""

    def __init__(self) -> None:
        self.variables = dict.fromkeys(("susceptible", "exposed", "infected", "removed"), _POSITIVE)
        self.parameters = dict.fromkeys(("transmission", "incubation", "recovery"), _POSITIVE)

    def derivative(self, time: Tensor, state: Tensor, parameters: dict[str, Tensor]) -> tuple[Tensor, ...]:
        susceptible, exposed, infected, _ = state
        infections = parameters["transmission"] * susceptible * infected / state.sum(0)
        onsets, removals = parameters["incubation"] * exposed, parameters["recovery"] * infected
        return -infections, infections - onsets, onsets - removals, removals

    def guess(self, readings: dict[str, Tensor], interval: float) -> dict[str, Tensor]:
        counted = torch.stack(list(readings.values())).sum(0)
        rates = dict.fromkeys(self.parameters, torch.full_like(counted[0], _SLOW / interval))
        hidden = {"susceptible": 2 * counted.amax(0), "exposed": counted[0], "infected": counted[0]}
        return rates | {name: value for name, value in hidden.items() if name not in readings}
