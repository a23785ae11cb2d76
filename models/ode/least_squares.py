"""Levenberg-Marquardt steps for many initial-value problems at once. Each has its own damping."""

from collections.abc import Callable

import torch
from torch import Tensor

from datamodules.machine.devices import constant
from models.ode.shooting import Shooting

# At first the state is pulled towards each reading, which hides the false minima of a trajectory that has drifted
# out of phase. From these shares of the steps on, the pull is only this strong.
_PULLS = ((0.65, 0.3), (0.75, 0.0))
_DAMPINGS = (0.05, 0.25, 1.25)  # each step tries these multiples of the last good damping
_FIRST_DAMPING, _AFTER_FAILURE = 1e-1, 8.0
_PRIOR_SPREAD = 2.0  # of a bounded unknown about its guess, in units of its logarithm
_LONGEST_STEP = 2.0  # in the same units
_PRECISION = 1e-7  # of readings in float32: no fit can be closer


class LeastSquares:
    """Lowers n log(loss) + |offsets / spread|^2, the posterior under Gaussian noise of unknown size.

    The prior holds in place what noisy readings leave open, and has no say against exact ones.

    Attributes:
        offsets: The best unknowns so far.
        path: Their states at the readings' times.
    """

    def __init__(self, problem: Shooting) -> None:
        self.problem, self.offsets, self.pull = problem, problem.zeros(), torch.ones_like(problem.size)
        self.bounded = self.pull.new_tensor([unknown.bounded for unknown in problem.unknowns.values()])
        self.reach = _LONGEST_STEP / self.bounded  # infinite for the others
        self.damping = torch.full_like(self.pull, _FIRST_DAMPING)
        self.path = problem.path(self.offsets, self.pull)

    def solve(self, steps: int, report: Callable[[Tensor], None]) -> tuple[Tensor, Tensor]:
        """The offsets and the path after some steps. `report` gets every problem's loss after each."""
        weaker = {int(share * steps): strength for share, strength in _PULLS}
        for step in range(steps):
            if step in weaker:
                self._release(weaker[step])
            self._step()
            report(self.problem.loss(self.path))
        return self.offsets, self.path

    def _release(self, strength: float) -> None:
        """Weaken the pull. A fit that only the pull kept stable starts again from its guess, if that is stable."""
        trials = torch.stack([self.offsets, self.problem.zeros()], 1)
        paths = self.problem.path(trials, torch.full_like(self.pull, strength))
        _, stable = self._adopt(trials, paths, torch.inf)
        self.pull = self.pull.masked_fill(stable, strength)

    def _step(self) -> None:
        problem, offsets = self.problem, self.offsets.T
        jacobian, residuals = problem.jacobian(self.offsets, self.path, self.pull), problem.residuals(self.path).T
        prior = (problem.loss(self.path)[:, None] + _PRECISION**2) * self.bounded / _PRIOR_SPREAD**2
        dampings = constant(_DAMPINGS, offsets)[:, None] * self.damping
        curvature = jacobian.mT @ jacobian + (prior + dampings[..., None]).diag_embed()
        factors, pivots, _ = torch.linalg.lu_factor_ex(curvature)

        def descent(gradient: Tensor) -> Tensor:
            moves = -torch.linalg.lu_solve(factors, pivots, gradient.expand(len(dampings), -1, -1)[..., None])[..., 0]
            return moves.clamp(-self.reach, self.reach)

        moves = descent(torch.einsum("pru,pr->pu", jacobian, residuals) + prior * offsets)
        straight = (offsets + moves).movedim(-1, 0)
        straight_paths = problem.path(straight, self.pull)
        # A straight move leaves a curved valley. What the linear model missed says how to return to its floor.
        missed = (
            problem.residuals(straight_paths).movedim(0, -1) - residuals - torch.einsum("pru,kpu->kpr", jacobian, moves)
        )
        bent = straight + descent(torch.einsum("pru,kpr->kpu", jacobian, missed)).movedim(-1, 0)
        trials, paths = torch.cat([straight, bent], 1), torch.cat([straight_paths, problem.path(bent, self.pull)], 2)
        best, better = self._adopt(trials, paths, self._cost(self.offsets, self.path))
        used = dampings.gather(0, best[None] % len(dampings))[0]
        self.damping = used.where(better, self.damping * _AFTER_FAILURE).clamp(_PRECISION**2, 1e2)

    def _adopt(self, trials: Tensor, paths: Tensor, limit: Tensor | float) -> tuple[Tensor, Tensor]:
        """Take each problem's best trial where it costs less than the limit. Return which trial, and where."""
        lowest, best = self._cost(trials, paths).min(0)
        better, each = lowest < limit, torch.arange(len(best), device=best.device)
        self.offsets = trials[:, best, each].where(better, self.offsets)
        self.path = paths[:, :, best, each].where(better, self.path)
        return best, better

    def _cost(self, offsets: Tensor, path: Tensor) -> Tensor:
        penalty = (offsets.movedim(0, -1) * self.bounded / _PRIOR_SPREAD).square().sum(-1)
        cost = self.problem.count * (self.problem.loss(path) + _PRECISION**2).log() + penalty
        return cost.nan_to_num(torch.inf, torch.inf)
