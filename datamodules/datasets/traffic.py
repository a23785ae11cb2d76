"""Highway speeds from Los Angeles and the Bay Area (Li, Yu, Shahabi and Liu, 2018), in miles an hour."""

from dataclasses import replace
from pathlib import Path
from typing import ClassVar

from datamodules.datasets.base import Dataset
from datamodules.graph import Graph
from datamodules.machine.download import Published, on_github
from datamodules.readers.graph import read_graph
from datamodules.readers.options import SeriesOptions
from datamodules.readers.series import read_series
from datamodules.series import Series

_DCRNN = ("liyaguang/DCRNN", "602afd9d767d3aa1c9b3eac51710d6aeee12c227")
_LA_GRAPH = on_github(
    *_DCRNN, "data/sensor_graph/adj_mx.pkl", "sha256:a35687c6e15aa228dc45027b0ed2a0ea0f4ec78f573deb992c595092d12f61b3"
)
_ZENODO = "https://zenodo.org/records/5724362/files"


class _Speeds(Dataset):
    missing = 0.0  # a sensor that is down reports 0
    speeds: ClassVar[Published]
    links: ClassVar[Published]
    options: ClassVar[SeriesOptions] = SeriesOptions()

    def load(self, root: Path) -> tuple[Series, Graph]:
        own_copy = root / self.name / f"{self.name}.h5"
        series = read_series(own_copy if own_copy.is_file() else self.speeds.get(root, self.name), self.options)
        return replace(series, channels=("speed",)), read_graph(self.links.get(root, self.name), series.nodes)


class MetrLaWeek(_Speeds):
    """One week of 207 Los Angeles sensors, with outages interpolated by its publisher (Zhao et al., 2020)."""

    name = "metr-la-week"
    speeds = on_github(
        "lehaifeng/T-GCN",
        "219a2346f5bf68d54d91a948e7a41a08f9edc46b",
        "data/los_speed.csv",
        "sha256:7b732d86ae32b2930595becba28aff39dacbfb2197e250fc0332e1744ce2cbf4",
    )
    links = _LA_GRAPH
    options = SeriesOptions(start="2012-03-01 00:00", frequency="5min")


class MetrLa(_Speeds):
    """Four months of 207 Los Angeles sensors."""

    name = "metr-la"
    speeds = Published("METR-LA.csv", f"{_ZENODO}/METR-LA.csv", "md5:7c463fcbd28ecc6c9cd93e1ca120aaaa")
    links = _LA_GRAPH


class PemsBay(_Speeds):
    """Six months of 325 Bay Area sensors."""

    name = "pems-bay"
    speeds = Published("PEMS-BAY.csv", f"{_ZENODO}/PEMS-BAY.csv", "md5:c8dea58987a5882e946217c22fdb8256")
    links = on_github(
        *_DCRNN,
        "data/sensor_graph/adj_mx_bay.pkl",
        "sha256:116275f5704d0d492018e14c047f7ae5004385b450aa907f88424055a4a97370",
    )
