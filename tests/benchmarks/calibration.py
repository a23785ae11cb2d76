"""How long AutoODE takes to calibrate and forecast 1,000 simulated trajectories, and ST-SuEIR a week of COVID-19."""

import time

from datamodules.datamodule import NetworkDataModule
from datamodules.splits.origins import Origins
from lightning_app.cli.lightning_cli import ShiftcastCLI
from models.st_sueir import STSuEIR
from tests.benchmarks._common import save_table

SYSTEMS = {
    "Sine": "sine",
    "FitzHugh-Nagumo": "fitzhugh_nagumo_c",
    "SEIR": "seir_beta",
    "Lotka-Volterra": "lotka_volterra_k",
}
WEEK = "2020-08-23"


def timed(model, data, domain, windows):
    model.attach(data)
    batch, started = data.domain_windows(domain).sample(windows), time.perf_counter()
    model.forecast(batch)
    return batch, f"{time.perf_counter() - started:.1f}"


def rows(trajectories=1000):
    for system, preset in SYSTEMS.items():
        flags = [f"--config=autoode/{preset}", f"--data.dataset.trajectories={6 * trajectories}"]
        cli = ShiftcastCLI("fit", flags)
        batch, took = timed(cli.model, cli.datamodule, "interpolation", trajectories)
        yield "AutoODE", f"{system}, {len(batch):,} simulated trajectories", cli.model.steps, took
    data = NetworkDataModule(dataset="covid-us", split=Origins(WEEK), history=15, horizon=7)
    batch, took = timed(model := STSuEIR(), data, WEEK, 1)
    yield "ST-SuEIR", f"US COVID-19 reports, {len(batch.nodes)} regions", model.steps, took


if __name__ == "__main__":
    save_table("calibration", ["Model", "Batch", "Steps of the optimiser", "Seconds"], rows())
