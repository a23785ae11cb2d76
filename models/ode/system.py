"""How a system of differential equations is described to AutoODE."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

import torch
from torch import Tensor

from datamodules.errors import UserError, some
from datamodules.stored.arguments import Recorded

_MARGIN = 1e-4  # how far inside its bounds a guess is put, as a share of their distance or of the readings' size


@dataclass(frozen=True)
class Unknown:
    """A number to estimate: a parameter, or the first value of a variable.

    Attributes:
        low: It stays above this.
        high: It stays below this. Where the two bounds are equal, it is known.
        guess: Where the search starts. By default midway between two bounds, 1 away from a single one, or at 0.
    """

    low: float = -math.inf
    high: float = math.inf
    guess: float | None = None

    def __post_init__(self) -> None:
        if not self.low <= self.high or self.low == math.inf or self.high == -math.inf:
            raise UserError(f"no number lies between {self.low} and {self.high}", "give the lower bound first")

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def first_guess(self, unit: Tensor) -> Tensor:
        """The stated guess or the default one, where `unit` stands for 1."""
        if self.guess is not None:
            return torch.full_like(unit, self.guess)
        if math.isfinite(self.high - self.low):
            return torch.full_like(unit, (self.low + self.high) / 2)
        if math.isfinite(self.low):
            return self.low + unit
        return self.high - unit if math.isfinite(self.high) else torch.zeros_like(unit)

    def around(self, guess: Tensor, unit: Tensor) -> Callable[[Tensor], Tensor]:
        """A smooth map from any offset to a value within the bounds, which takes 0 to the guess."""
        low, high = self.low, self.high
        if low == high:
            return lambda offset: low + 0 * offset
        if math.isfinite(high - low):
            centre = ((guess - low) / (high - low)).logit(_MARGIN)
            return lambda offset: low + (high - low) * (centre + offset).sigmoid()
        if not self.bounded:
            return lambda offset: guess + unit * offset
        bound, side = (low, 1) if math.isfinite(low) else (high, -1)
        distance = side * (guess - bound)
        distance = side * distance.where(distance > 0, _MARGIN * unit)
        return lambda offset: bound + distance * offset.exp()


class System(Recorded, ABC):
    """dy/dt = f(t, y; parameters), equation 3.1 of the AutoODE paper.

    Attributes:
        variables: The state's parts by name, in order. Those that the data lacks are unobserved.
        parameters: The constants by name. Rates are per unit of the series' time, or per step where it has dates.
        dies_out: Whether the variables are populations that can collapse towards 0 at any speed. A collapse is then
            slowed to what an RK4 step can follow, about 70% a step, where it would otherwise explode.
    """

    variables: Mapping[str, Unknown]
    parameters: Mapping[str, Unknown] = MappingProxyType({})
    dies_out: bool = False

    @abstractmethod
    def derivative(self, time: Tensor, state: Tensor, parameters: dict[str, Tensor]) -> Tensor | Sequence[Tensor]:
        """Each variable's rate of change, computed element by element for many trajectories at once.

        Args:
            time: Counted from the forecast's origin.
            state: `[variable, ...]`.
            parameters: Each `[...]`, as `combine` returned them.
        """

    def combine(self, parameters: dict[str, Tensor]) -> dict[str, Tensor]:
        """What `derivative` gets. Work that depends on the parameters alone can be done here, once."""
        return parameters

    def guess(self, readings: dict[str, Tensor], interval: float) -> dict[str, Tensor]:
        """Better starting values `[...]` for any unknowns, from the observed variables' readings `[time, ...]`."""
        return {}

    def check(self) -> None:
        """Refuse a description whose parts do not agree."""
        name, variables = type(self).__name__, getattr(self, "variables", {})
        if not variables or not all(isinstance(x, Unknown) for x in [*variables.values(), *self.parameters.values()]):
            raise UserError(
                f"{name} does not describe its variables and parameters",
                'set both to dictionaries of Unknown, as in variables = {"mass": Unknown(low=0)}',
            )
        if shared := [each for each in variables if each in self.parameters]:
            raise UserError(f"{name} has {some(shared)} as a variable and as a parameter", "give each its own name")
        state = torch.ones(len(variables), 1, 1)
        rates = self.derivative(state[0] - 1, state, self.combine(dict.fromkeys(self.parameters, state[0])))
        if len(rates) != len(variables) or not all(isinstance(x, Tensor) and x.shape == (1, 1) for x in rates):
            raise UserError(
                f"{name}.derivative does not return one tensor for each of {some(variables)}",
                "return them in that order, each shaped like state[0]; one variable needs a list of one",
            )
