"""Natural cubic splines through evenly spaced steps. They are linear in their values, so matrices do all the work."""

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor, nn


class SplineSlopes(nn.Module):
    """The slope of the spline through a series' observed values, at `divisions` even times within each step."""

    slopes: Tensor
    jumps: Tensor

    def __init__(self, steps: int, divisions: int) -> None:
        super().__init__()
        basis = CubicSpline(np.arange(steps), np.eye(steps), bc_type="natural")
        slopes = basis(np.linspace(0, steps - 1, (steps - 1) * divisions + 1), 1)
        jumps = np.pad(np.diff(basis.c[0], axis=0), ((1, 1), (0, 0)))  # of the cubic coefficient, at each inner step
        self.register_buffer("slopes", torch.tensor(slopes, dtype=torch.float32), persistent=False)
        self.register_buffer("jumps", torch.tensor(jumps, dtype=torch.float32), persistent=False)

    def forward(self, values: Tensor, observed: Tensor) -> Tensor:
        """Map `[..., step]` to `[time, ...]`. The first and last values count as observed."""
        known = nn.functional.pad(observed[..., 1:-1], (1, 1), value=True)
        with torch.autocast(values.device.type, enabled=False):
            if not values.is_cpu:  # to pick out the series with gaps would make the host wait
                values = self._filled(values, known)
            elif (gappy := ~known.all(-1)).any():
                values = values.index_put((gappy,), self._filled(values[gappy], known[gappy]))
            return torch.tensordot(self.slopes, values, dims=([1], [-1]))

    def _filled(self, values: Tensor, known: Tensor) -> Tensor:
        """A spline that skips a step is the spline through all steps whose cubic term does not jump there."""
        equations = torch.eye(len(self.jumps), device=values.device).where(known[..., None], self.jumps)
        return torch.linalg.solve_ex(equations, (values * known)[..., None]).result[..., 0]
