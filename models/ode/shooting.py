"""A system's trajectories as a function of its unknowns, beside the readings that they should pass through."""

from collections.abc import Mapping

import torch
from torch import Tensor

from models.ode.integrator import advance
from models.ode.system import System, Unknown

_MOST_HALVINGS, _AGREEMENT = 5, 0.01
_FASTEST_DECLINE = 1.25  # rate times step: up to about here, every stage of RK4 stays positive


class Shooting:
    """Many independent initial-value problems, along the last axis of every tensor.

    The unknowns are given as `offsets` `[unknown, ..., problem]` from their guesses, on scales without bounds: first
    the variables' first values, then the parameters.

    Args:
        system: The equations.
        unknowns: Its variables and parameters, with the bounds in force.
        readings: The observed variables' finite values `[time, problem]`. The last time is the forecast's origin.
        seen: Where each of them was truly observed.
        interval: The time between two readings.
        substeps: RK4 steps in that time.
    """

    def __init__(
        self,
        system: System,
        unknowns: Mapping[str, Unknown],
        readings: dict[str, Tensor],
        seen: dict[str, Tensor],
        interval: float,
        substeps: int,
    ) -> None:
        self.system, self.unknowns, self.interval, self.substeps = system, unknowns, interval, substeps
        observed = torch.stack(list(readings.values()))
        blank = torch.zeros_like(observed[0])
        self.readings = torch.stack([readings.get(name, blank) for name in system.variables], 1)
        self.seen = torch.stack([seen.get(name, blank).to(blank.dtype) for name in system.variables], 1)
        self.count = self.seen.sum((0, 1)).clamp(min=1)
        self.times = torch.arange(1 - len(blank), 1).to(blank) * interval
        size = observed.square().mean((0, 1)).sqrt()
        self.size = size.where(size > 0, 1)

        guesses = {name: values[0] for name, values in readings.items()} | system.guess(readings, interval)
        self._maps = []
        for name, unknown in unknowns.items():
            unit = self.size if name in system.variables else torch.ones_like(self.size)
            guess = guesses[name] if name in guesses else unknown.first_guess(unit)
            self._maps.append(unknown.around(guess, unit.maximum(guess.abs())))

    def zeros(self) -> Tensor:
        """The offsets of the guesses."""
        return self.size.new_zeros(len(self._maps), len(self.size))

    def values(self, offsets: Tensor) -> Tensor:
        """The unknowns in their own units."""
        return torch.stack([to_value(offset) for to_value, offset in zip(self._maps, offsets, strict=True)])

    def path(self, offsets: Tensor, pull: Tensor | None = None) -> Tensor:
        """The states `[time, variable, ..., problem]` at the readings' times.

        Args:
            pull: `[problem]`, the share of the way to each reading that the state is moved before it goes on.
        """
        state, parameters = self._split(self.values(offsets))
        readings, seen = (self._like(x, state) for x in (self.readings, self.seen))
        path, weight = [state], None if pull is None else seen * pull
        for step, time in enumerate(self.times[:-1]):
            state = state if weight is None else state.lerp(readings[step], weight[step])
            path.append(state := self._step(time, state, parameters, self.substeps))
        return torch.stack(path)

    def onward(self, offsets: Tensor, start: Tensor, steps: int) -> Tensor:
        """The states `[step, variable, problem]` after the last reading, from the state at that reading.

        No reading shows whether the steps are still short enough here, so they are halved until that changes little.
        """
        _, parameters = self._split(self.values(offsets))
        times = torch.arange(steps).to(start) * self.interval

        def solve(substeps: int) -> Tensor:
            state = start
            return torch.stack([state := self._step(time, state, parameters, substeps) for time in times])

        future, settled = solve(self.substeps), torch.zeros_like(self.size, dtype=torch.bool)
        for halvings in range(1, _MOST_HALVINGS + 1):
            finer = solve(self.substeps << halvings)
            settled |= (finer - future).abs().amax((0, 1)) <= _AGREEMENT * self.size
            future = future.where(settled, finer)
            if settled.all():
                break
        return future

    def residuals(self, path: Tensor) -> Tensor:
        """A path's errors `[time * variable, ..., problem]`, relative to the size of the readings."""
        readings, seen = (self._like(x, path[0]) for x in (self.readings, self.seen))
        return ((path - readings) * (seen / self.size)).flatten(0, 1)

    def loss(self, path: Tensor) -> Tensor:
        """The mean squared residual `[..., problem]`: step 3 of the paper's Algorithm 1."""
        return self.residuals(path).square().sum(0) / self.count

    def jacobian(self, offsets: Tensor, path: Tensor, pull: Tensor) -> Tensor:
        """The derivatives `[problem, time * variable, unknown]` of the residuals by the offsets.

        Autograd differentiates all of the path's steps side by side, in one pass for each variable, and the chain
        rule then links the steps. That is far cheaper than a pass for each residual or each unknown.
        """
        size, weight = len(self.system.variables), self.seen * pull
        with torch.enable_grad():
            values = self.values(offsets := offsets.detach().requires_grad_())
            (gradients,) = torch.autograd.grad(values.sum(), offsets)
            states = path.lerp(self.readings, weight)[:-1].transpose(0, 1)
            constants = values.detach()[size:, None].expand(-1, *states.shape[1:])
            inputs = torch.cat([states, constants]).float().requires_grad_()
            after = self._step(self.times[:-1, None].float(), *self._split(inputs), self.substeps)
            rows = [torch.autograd.grad(each.sum(), inputs, retain_graph=True)[0] for each in after]
        by_input = torch.stack(rows).permute(2, 3, 0, 1).to(path.dtype, memory_format=torch.contiguous_format)
        by_state = by_input[..., :size] * (1 - weight[:-1]).transpose(1, 2)[:, :, None]
        by_input[..., :size] = 0  # what remains is each step's own dependence on the parameters
        chain = [torch.eye(size, len(offsets), dtype=path.dtype, device=path.device).expand_as(by_input[0])]
        for direct, carried in zip(by_input, by_state, strict=True):
            chain.append(direct.baddbmm(carried, chain[-1]))
        scale = (self.seen / self.size).flatten(0, 1).T
        return torch.cat(chain, 1).mul_(scale[..., None]).mul_(gradients.T[:, None])

    def _split(self, values: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        state, constants = values.split([len(self.system.variables), len(self.system.parameters)])
        return state, self.system.combine(dict(zip(self.system.parameters, constants, strict=True)))

    def _step(self, time: Tensor, state: Tensor, parameters: dict[str, Tensor], substeps: int) -> Tensor:
        fastest = -_FASTEST_DECLINE * substeps / self.interval

        def field(elapsed: float, state: Tensor) -> Tensor:
            rates = self.system.derivative(time + elapsed, state, parameters)
            rates = rates if isinstance(rates, Tensor) else torch.stack(torch.broadcast_tensors(*rates))
            return rates.clamp(min=fastest * state) if self.system.dies_out else rates

        return advance(field, state, 0, self.interval, substeps=substeps)

    @staticmethod
    def _like(series: Tensor, state: Tensor) -> Tensor:
        """`[time, variable, problem]` with room for the state's middle axes."""
        return series.view(*series.shape[:2], *[1] * (state.ndim - 2), -1)
