"""Weekly counts of influenza-like illness, as prepared by Deng, Wang, Rangwala, Wang and Ning (2020).

The published files hold neither dates nor names. Those here match the agencies' own reports cell for cell.
"""

from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd

from datamodules.datasets.base import Dataset
from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.machine.download import Published, on_github
from datamodules.series import Series

_from_colagnn = partial(on_github, "amy-deng/colagnn", "7da87d6dad05d38f914aae9224b4814743d5584e")


class _WeeklyCases(Dataset):
    cases: ClassVar[Published]
    borders: ClassVar[Published]
    first_week: ClassVar[str]
    regions: ClassVar[str]  # in the order of the files' columns

    def load(self, root: Path) -> tuple[Series, Graph]:
        nodes = tuple(self.regions.split(", "))
        cases = _read_matrix(self.cases.get(root, self.name), None, len(nodes))
        borders = _read_matrix(self.borders.get(root, self.name), len(nodes), len(nodes))
        weeks = pd.date_range(self.first_week, periods=len(cases), freq="7D")
        return Series(cases[..., None], weeks, "7D", nodes, ("cases",)), Graph.from_matrix(borders)


class IliJapan(_WeeklyCases):
    """348 weeks of flu-like illness in Japan's 47 prefectures, from its Infectious Diseases Weekly Report."""

    name = "ili-japan"
    cases = _from_colagnn("data/japan.txt", "sha256:404600764e7a592bc6cc2e02a6d215efc452757d83a5da61c7df3a545f39411e")
    borders = _from_colagnn(
        "data/japan-adj.txt", "sha256:6ad39f92b3f339f12eec06810bbaecff964e8f19660f481c6279f1476be06006"
    )
    first_week = "2012-07-30"
    regions = (
        "Shimane, Yamanashi, Kanagawa, Kagawa, Shizuoka, Ehime, Tochigi, Kumamoto, Chiba, Aichi, Hokkaido, Nagasaki, "
        "Nara, Shiga, Miyagi, Hyogo, Gunma, Kyoto, Tokyo, Okinawa, Iwate, Ishikawa, Yamagata, Kochi, Fukuoka, "
        "Miyazaki, Aomori, Gifu, Mie, Nagano, Toyama, Oita, Hiroshima, Niigata, Fukui, Ibaraki, Yamaguchi, Saitama, "
        "Saga, Wakayama, Osaka, Okayama, Akita, Fukushima, Kagoshima, Tokushima, Tottori"
    )


class IliUs(_WeeklyCases):
    """360 weeks of flu-like illness in 49 US states (Florida is absent), from the CDC's ILINet."""

    name = "ili-us"
    cases = _from_colagnn(
        "data/state360.txt", "sha256:364c1047dba84bc62b9011360332b679bc9cbcba1dbff1b9db210166f4289bf1"
    )
    borders = _from_colagnn(
        "data/state-adj.txt", "sha256:e8b147e43035bbf59deb9114af87b8bc6b098d031d3aeb9ed38338d19eeb087c"
    )
    first_week = "2010-10-03"
    regions = (
        "Alabama, Alaska, Arizona, Arkansas, California, Colorado, Connecticut, Delaware, Georgia, Hawaii, Idaho, "
        "Illinois, Indiana, Iowa, Kansas, Kentucky, Louisiana, Maine, Maryland, Massachusetts, Michigan, Minnesota, "
        "Mississippi, Missouri, Montana, Nebraska, Nevada, New Hampshire, New Jersey, New Mexico, New York, "
        "North Carolina, North Dakota, Ohio, Oklahoma, Oregon, Pennsylvania, Rhode Island, South Carolina, "
        "South Dakota, Tennessee, Texas, Utah, Vermont, Virginia, Washington, West Virginia, Wisconsin, Wyoming"
    )


def _read_matrix(path: Path, rows: int | None, columns: int) -> np.ndarray:
    fix = "delete the file, so that the published one is downloaded; give a table of your own as --data.series"
    try:
        matrix = pd.read_csv(path, header=None, dtype=np.float32).to_numpy()
    except ValueError as error:
        raise UserError("is not a table of numbers", fix, file=path) from error
    if matrix.shape != (expected := (rows or len(matrix), columns)):
        raise UserError(f"has the shape {matrix.shape}, not {expected}", fix, file=path)
    return np.array(matrix, order="C")
