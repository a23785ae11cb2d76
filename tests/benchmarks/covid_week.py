"""Time ST-SuEIR's calibration and forecast of one week of the US COVID-19 reports.

python -m tests.benchmarks.covid_week
"""

import time

from datamodules.datamodule import NetworkDataModule
from datamodules.splits.origins import Origins
from models.st_sueir import STSuEIR

WEEK = "2020-08-23"


def main():
    model, data = STSuEIR(), NetworkDataModule(dataset="covid-us", split=Origins(WEEK), history=15, horizon=7)
    model.attach(data)
    batch = data.domain_windows(WEEK).sample(1)
    for run in ("first", "second"):
        started = time.perf_counter()
        model.forecast(batch)
        print(f"{run} run: {time.perf_counter() - started:.1f} s for {len(batch.nodes)} regions, {model.steps} steps")


if __name__ == "__main__":
    main()
