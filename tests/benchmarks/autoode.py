"""How long AutoODE takes to calibrate and forecast 1,000 simulated trajectories of each system.

python tests/benchmarks/autoode.py [TASK ...]
"""

import sys
import time

from lightning_app.cli import ShiftcastCLI


class Timed(ShiftcastCLI):
    def report(self):
        self.model.attach(self.datamodule)
        batch = self.datamodule.domain_windows("interpolation").sample(1000)
        started = time.perf_counter()
        forecast = self.model.forecast(batch).point
        seconds, rmse = time.perf_counter() - started, (forecast - batch.target).square().mean().sqrt()
        print(f"{self.datamodule.title}: {len(batch):,} trajectories in {seconds:.1f} s, RMSE {rmse:.2g}", flush=True)


if __name__ == "__main__":
    for task in sys.argv[1:] or ["sine", "lotka_volterra_k", "fitzhugh_nagumo_c", "seir_beta"]:
        Timed("fit", [f"--config=autoode/{task}", "--data.dataset.trajectories=6000"], execute=False).report()
