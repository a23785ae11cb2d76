"""Replay three seasons of the CDC's FluSight challenge with the default model, and score it as the hub does.

python -m tests.benchmarks.flu_hub [--seed 0] [--run_dir runs/flu-hub]

Every fit and every forecast is given a table that ends at its origin, so neither can read anything later.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import shiftcast
from datamodules.datasets.shifts.us_flu import UsFluAdmissions
from datamodules.machine.storage import data_root
from tests.benchmarks._common import save_table

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
# The hub's reference dates are Saturdays. Each ends the first week to forecast. There was no round on 2025-01-25.
SEASONS = {
    "2023-24": pd.date_range("2023-10-14", "2024-05-04", freq="7D"),
    "2024-25": pd.date_range("2024-11-23", "2025-05-31", freq="7D").drop("2025-01-25"),
    "2025-26": pd.date_range("2025-11-22", "2026-05-30", freq="7D"),
}
RETRAIN_AFTER = pd.Timedelta(weeks=5)


def forecasts(admissions, folder, seed):
    """The quantiles of every round, from both checkpoints. A model that `folder` holds already is used again."""
    trained_on = pd.Timestamp.min
    for season, dates in SEASONS.items():
        for date in dates:
            known = admissions[admissions.index < date]
            if date >= trained_on + RETRAIN_AFTER:
                trained_on, run = date, folder / f"seed-{seed}" / f"{date:%Y-%m-%d}"
                if not (run / "checkpoints" / "final.ckpt").exists():
                    quick = {"test_after_fit": False, "overwrite": True, "trainer": {"logger": False}}
                    shiftcast.fit(known, data={"horizon": 4}, refit=True, seed_everything=seed, run_dir=run, **quick)
                models = {name: shiftcast.load(run / "checkpoints" / name) for name in ("final.ckpt", "best.ckpt")}
            for name, model in models.items():
                yield model.predict(known, quantiles=LEVELS.tolist()).assign(season=season, checkpoint=name)


def scores(table, admissions):
    """Each forecast's scores. The weighted interval score is twice the mean pinball loss."""
    table = table.join(admissions.stack().rename("truth"), on=["time", "node"]).dropna(subset="truth")
    under = table.truth.to_numpy()[:, None] - table[[f"q{level:g}" for level in LEVELS]].to_numpy()
    return table.assign(
        wis=2 * np.maximum(LEVELS * under, (LEVELS - 1) * under).mean(1),
        mae=(table.truth - table["q0.5"]).abs(),
        within_50=table.truth.between(table["q0.25"], table["q0.75"]),
        within_90=table.truth.between(table["q0.05"], table["q0.95"]),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--run_dir", help="keep the models here, and use those that are there")
    options = parser.parse_args()
    file = UsFluAdmissions().folder(data_root()) / "series.csv.gz"
    admissions, started = pd.read_csv(file, index_col="time", parse_dates=True), time.process_time()
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        table = pd.concat(forecasts(admissions, Path(options.run_dir or scratch), options.seed))
    scored = scores(table, admissions)
    rows = [
        [f"`{name}`", *(f"{each.wis.mean():.1f}" for _, each in part.groupby("season"))]
        + [f"{part[column].mean():.1f}" for column in ("wis", "mae")]
        + [f"{part[column].mean():.0%}" for column in ("within_50", "within_90")]
        for name, part in scored.groupby("checkpoint")
    ]
    save_table("flu_hub", ["Hybrid's checkpoint", *SEASONS, "All", "MAE", "Within 50%", "Within 90%"], rows)
    print(f"{len(scored) // len(rows):,} forecasts from each checkpoint, in {time.process_time() - started:.0f} CPU s")


if __name__ == "__main__":
    main()
