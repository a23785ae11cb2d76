"""The daily US reports of the Johns Hopkins CSSE COVID-19 Data Repository (Dong, Du and Gardner, 2020; CC BY 4.0)."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.datasets.base import Dataset
from datamodules.errors import UserError, some
from datamodules.graph import Graph
from datamodules.machine.download import Published
from datamodules.machine.storage import cache_folder, writable_folder, write_text
from datamodules.series import Series

# The publisher revised past reports for years, so copies differ and no checksum fits them all.
_UPSTREAM = "https://raw.githubusercontent.com/CSSEGISandData/COVID-19/master/csse_covid_19_data"
_REPORTS, _LOOKUP = "csse_covid_19_daily_reports_us", "UID_ISO_FIPS_LookUp_Table.csv"
_FIRST_DAY, _USUAL_LAST_DAY, _FINAL_DAY = map(pd.Timestamp, ("2020-04-12", "2020-10-31", "2023-03-09"))
_REGION, _COUNTS = "Province_State", ["Confirmed", "Recovered", "Deaths"]
_UNFINISHED = ".unfinished-download"
_REPLACE = "replace it with the file as Johns Hopkins published it"


class CovidUs(Dataset):
    """Cumulative confirmed, recovered and dead COVID-19 cases in 56 US states and territories, by day.

    A blank count is 0 until its region has reported a positive one, and missing from then on.

    Args:
        last_day: Read the reports from 2020-04-12 to this day, and download those that are absent. By default,
            all the reports in the dataset's folder; where it has none, those to 2020-10-31 are downloaded.
    """

    name = "covid-us"

    def __init__(self, last_day: str | None = None) -> None:
        self.last_day = None if last_day is None else pd.to_datetime(last_day, format="%Y-%m-%d", errors="coerce")
        if self.last_day is not None and not _FIRST_DAY <= self.last_day <= _FINAL_DAY:
            raise UserError(
                f"there is no report of {last_day!r}",
                f"give --data.dataset.last_day a date from {_FIRST_DAY:%Y-%m-%d} to {_FINAL_DAY:%Y-%m-%d}",
            )

    def load(self, root: Path) -> tuple[Series, Graph]:
        paths = self._reports(root)
        population = _read_populations(self._get(root, _LOOKUP))
        counts = pd.concat({day: _read_report(path) for day, path in paths.items()})
        named = counts.index.unique(level=1)
        nodes, days = tuple(sorted(named.intersection(population.index))), pd.date_range(min(paths), max(paths))
        if not nodes:
            raise UserError(
                "names no US state that has a population in the look-up table", _REPLACE, file=paths[days[0]]
            )

        grid, shape = pd.MultiIndex.from_product([days, nodes]), (len(days), len(nodes), -1)
        values = np.array(counts.reindex(grid), np.float32, order="C").reshape(shape)
        listed, begun = grid.isin(counts.index).reshape(shape), np.logical_or.accumulate(values > 0)
        values[np.isnan(values) & listed & ~begun] = 0

        notes = [
            f"{len(paths)} daily reports from {days[0]:%Y-%m-%d} to {days[-1]:%Y-%m-%d}. A blank count is 0 until "
            "its region has reported a positive one, and missing from then on."
        ]
        if others := sorted(named.difference(nodes)):
            notes.append(f"Left out, since they have no population: {some(others)}.")
        if absent := [f"{day:%Y-%m-%d}" for day in days if day not in paths]:
            notes.append(f"There is no report of {some(absent)}: those counts are missing.")
        channels, attributes = tuple(map(str.lower, _COUNTS)), {"population": population[list(nodes)].to_numpy()}
        return Series(values, days, "1D", nodes, channels, attributes=attributes, notes=tuple(notes)), _borders(nodes)

    def _reports(self, root: Path) -> dict[pd.Timestamp, Path]:
        if self.last_day is not None:
            return self._get_reports(root, self.last_day)
        for folder in (root / self.name, cache_folder() / self.name):
            paths = sorted((folder / _REPORTS).glob("??-??-????.csv"))
            days = pd.to_datetime([path.stem for path in paths], format="%m-%d-%Y", errors="coerce")
            if days.notna().any() and not (folder / _UNFINISHED).exists():
                return {day: path for day, path in zip(days, paths, strict=True) if pd.notna(day)}
        self._get(root, _report_name(_FIRST_DAY))  # offline, this fails before the folder is marked
        marker = writable_folder(root, self.name) / _UNFINISHED
        write_text(marker, "The next run goes on with the download.\n")
        reports = self._get_reports(root, _USUAL_LAST_DAY)
        marker.unlink(missing_ok=True)
        return reports

    def _get_reports(self, root: Path, last_day: pd.Timestamp) -> dict[pd.Timestamp, Path]:
        return {day: self._get(root, _report_name(day)) for day in pd.date_range(_FIRST_DAY, last_day)}

    def _get(self, root: Path, name: str) -> Path:
        return Published(name, f"{_UPSTREAM}/{name}", None).get(root, self.name)


def _report_name(day: pd.Timestamp) -> str:
    return f"{_REPORTS}/{day:%m-%d-%Y}.csv"


def _read_columns(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> pd.DataFrame:
    """Some columns by name. The reports' other columns changed over time."""
    wanted = [*required, *optional]
    try:
        table = pd.read_csv(path, usecols=lambda name: name in wanted, index_col=False)
    except (ValueError, OSError) as error:
        raise UserError("cannot be read as a CSV table", _REPLACE, file=path) from error
    if absent := [name for name in required if name not in table]:
        raise UserError(f"has no column {some(absent)}", _REPLACE, file=path)
    return table.reindex(columns=wanted)


def _numbers(table: pd.DataFrame, columns: list[str], path: Path) -> pd.DataFrame:
    """Columns of numbers by region, where a region's last row counts."""
    cells = table.dropna(subset=_REGION).drop_duplicates(_REGION, keep="last").set_index(_REGION)[columns]
    numbers = cells.apply(pd.to_numeric, errors="coerce").astype(float)
    if len(wrong := np.argwhere(cells.notna().to_numpy() & ~np.isfinite(numbers.to_numpy()))):
        row, column = wrong[0]
        place = f"{columns[column]} of {cells.index[row]}"
        raise UserError(f"{str(cells.iloc[row, column])!r} is not a number", _REPLACE, file=path, place=place)
    return numbers


def _read_report(path: Path) -> pd.DataFrame:
    return _numbers(_read_columns(path, [_REGION, "Confirmed", "Deaths"], ["Recovered"]), _COUNTS, path)


def _read_populations(path: Path) -> pd.Series:
    table = _read_columns(path, [_REGION, "Country_Region", "Admin2", "Population"])
    population = _numbers(table[(table["Country_Region"] == "US") & table["Admin2"].isna()], ["Population"], path)
    return population["Population"][population["Population"] > 0]


def _borders(nodes: tuple[str, ...]) -> Graph:
    """The states' land borders, in both directions."""
    neighbours = (
        pd.read_csv(Path(__file__).with_name("us_borders.csv"), index_col=0).iloc[:, 0].str.split(";").explode()
    )
    source, target = (pd.Index(nodes).get_indexer(names) for names in (neighbours.index, neighbours))
    known = (source >= 0) & (target >= 0)
    return Graph.from_edges(len(nodes), source[known], target[known]).undirected()
