"""One series of hourly counts, written in every layout. Each writer takes a wide frame and a folder to write in."""

import json
from typing import NamedTuple

import numpy as np
import pandas as pd


def long(frame):
    return frame.rename_axis(index="time", columns="node").stack().rename("count").reset_index()


def day_rows(frame, name):
    rows = long(frame).assign(date=lambda rows: rows.time.dt.date, hour=lambda rows: rows.time.dt.hour)
    return rows.pivot(index=["node", "date"], columns="hour", values="count").rename(columns=name).reset_index()


def csv(table, folder, name="series.csv", **options):
    table.to_csv(folder / name, **{"index": False} | options)
    return folder / name


def text(content, folder):
    (folder / "series.txt").write_text(content, "utf-8")
    return folder / "series.txt"


def by_sensor(frame, folder):
    for number, (_, rows) in enumerate(long(frame).groupby("node")):
        csv(rows, folder, f"{number}.csv")
    return folder


def by_period(frame, folder):
    for day, rows in frame.groupby(frame.index.date):
        csv(rows.reset_index(), folder, f"counts-{day}.csv")
    return folder / "counts-*.csv"


def events(frame, folder):
    rows = long(frame).loc[lambda rows: rows.index.repeat(rows["count"])]
    rows["time"] += pd.to_timedelta(np.arange(len(rows)) * 2225 % 3600, "s")  # evenly over each hour
    return csv(rows[["node", "time"]], folder), {"events": True, "frequency": "1h"}


def as_above(frame, folder):
    rows = long(frame).sort_values("node", kind="stable")
    return csv(rows.assign(node=rows.node.mask(rows.node.duplicated()))[["node", "time", "count"]], folder)


def intervals(frame, folder):
    ends = frame.index + pd.Timedelta("1h")
    spans = frame.index.strftime("%d.%m.%Y %H:%M - ") + ends.strftime("%d.%m.%Y %H:%M")
    return csv(frame.set_axis(spans).rename_axis("MTU").reset_index(), folder)


def with_spare_columns(frame, folder):
    rows = long(frame)
    number = pd.factorize(rows.node)[0]
    return csv(rows.assign(PTID=900 + number, lat=number / 7, size=5 + number, status=rows.index % 2), folder)


def filtered(frame, folder):
    rows = pd.concat([long(frame).assign(kind="bus"), long(frame + 1).assign(kind="car")])
    return csv(rows, folder), {"where": "kind=bus"}


def pyg(frame, folder):
    document = {"edges": [[0, 1]], "node_ids": {n: i for i, n in enumerate(frame)}, "FX": frame.to_numpy().tolist()}
    return text(json.dumps(document), folder), {"start": str(frame.index[0]), "frequency": "1h"}


def libcity(frame, folder):
    rows = long(frame).rename(columns={"node": "entity_id"}).assign(type="state").rename_axis("dyna_id")
    csv(rows[["type", "time", "entity_id", "count"]], folder, "city.dyna", index=True)
    return folder


LAYOUTS = {
    "wide": lambda frame, folder: csv(frame.reset_index(), folder),
    "long": lambda frame, folder: csv(long(frame), folder, sep=";"),
    "by variable": lambda frame, folder: csv(long(frame).assign(variable="n"), folder),
    "dates across": lambda frame, folder: csv(frame.T.rename_axis("node").reset_index(), folder),
    "clocks across": lambda frame, folder: csv(day_rows(frame, "{}:00".format), folder),
    "hours across": lambda frame, folder: csv(day_rows(frame, lambda hour: f"H{hour + 1:02}"), folder, sep="\t"),
    "with a total": lambda frame, folder: csv(frame.assign(Total=frame.sum(axis=1)).reset_index(), folder),
    "flagged": lambda frame, folder: csv((frame.astype(str) + " p").reset_index(), folder),
    "JSON records": lambda frame, folder: text(long(frame).to_json(orient="records", date_format="iso"), folder),
    "JSON Lines": lambda f, folder: text(
        f.reset_index().to_json(orient="records", lines=True, date_format="iso"), folder
    ),
    **{
        writer.__name__: writer
        for writer in (by_sensor, by_period, events, as_above, intervals, with_spare_columns, filtered, pyg, libcity)
    },
}


def write_layout(name, frame, folder):
    """The path to read, and the flags that the layout needs."""
    written = LAYOUTS[name](frame, folder)
    return written if isinstance(written, tuple) else (written, {})


class Style(NamedTuple):
    """One way to save a table, drawn by `random_style`."""

    layout: str
    times: str
    dialect: tuple[str, str]
    encoding: str
    blank: str
    title: str
    order: int


_SHAPES = ("wide", "long", "by variable", "dates across", "clocks across", "hours across")
_TIMES = ("%Y-%m-%d| %H:%M:%S", "%d/%m/%Y| %H:%M", "%m/%d/%Y| %I:%M %p", "%d.%m.%Y| %H:%M", "%d %b %Y| %H:%M")
_TIMES += ("%Y%m%d|%H%M", "date and clock", "date and period", "parts")


def random_style(rng):
    def one(*choices):
        return choices[rng.integers(len(choices))]

    dialect = one((",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", "."))
    encoding, blank, title = one("utf-8", "utf-8-sig", "utf-16"), one("", "NA", "-9999"), one("", "", "Counts\n\n")
    return Style(one(*_SHAPES), one(*_TIMES), dialect, encoding, blank, title, int(rng.integers(1000)))


def in_style(frame, style):
    """The bytes of an hourly wide frame, with its labels in a random order of columns, and its rows shuffled."""
    day, _, clock = (style.times if "|" in style.times else _TIMES[1]).partition("|")
    rows = frame.rename_axis("time").reset_index()
    rows = rows if style.layout == "wide" else rows.melt("time", var_name="node", value_name="count")
    times = rows.pop("time").dt
    if style.layout == "dates across":
        rows = frame.set_axis(frame.index.strftime(_TIMES[style.order % 5].replace("|", ""))).T
        rows = rows.rename_axis(index="node", columns=None).reset_index()
    elif style.layout.endswith("across"):
        hours = times.strftime("%H:00") if style.layout == "clocks across" else (times.hour + 1).map("H{:02}".format)
        rows = rows.assign(date=times.strftime(day), at=hours).pivot(index=["node", "date"], columns="at")
        rows = rows["count"].reset_index()
    else:
        more = {
            "date and clock": {"Date": times.strftime(day), "Time": times.strftime("%H:%M")},
            "date and period": {"date": times.strftime(day), "period": times.hour + 1},
            "parts": {"year": times.year, "month": times.month, "day": times.day, "hour": times.hour},
        }.get(style.times, {"time": times.strftime(day + clock)})
        rows = rows.assign(**more, **({"variable": "n"} if style.layout == "by variable" else {}))
        rows = rows.sample(frac=1, axis=1, random_state=style.order)
    rows = rows.sample(frac=1, random_state=style.order)
    text = rows.to_csv(index=False, sep=style.dialect[0], decimal=style.dialect[1], na_rep=style.blank)
    return (style.title + text).encode(style.encoding)
