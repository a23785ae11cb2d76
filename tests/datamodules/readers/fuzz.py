"""Damage files of every format at random, and read them under a cap on memory and time.

    python -m tests.datamodules.readers.fuzz ROUNDS [SEED]

It prints how many reads gave a result and how many a UserError, and exits with 1 after any other outcome.
"""

import gzip
import json
import random
import re
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from datamodules.errors import UserError
from datamodules.readers.graph import read_graph
from datamodules.readers.options import GraphOptions, SeriesOptions
from datamodules.readers.series import read_series
from tests.datamodules.readers.layouts import LAYOUTS, write_layout

MEMORY, SECONDS = 2_000_000_000, 5  # more address space than the imports take, and CPU time for one read
NODES = ("1", "2", "3")
PIECES = [b"1", b"7", b"02", b"13", b"60"] * 3
PIECES += [
    b"",
    *(bytes([b]) for b in b',;\t\n"# 09a-.:/[]{}<~\\\xe9\0'),
    b"1e999",
    b"null",
    b"-1",
    b"9" * 30,
    b"[]",
    b"{}",
]
PIECES += [b"24:00", b" DST", b"2024-11-03 01:00", b"0001", b"true", b"\\ud800", "²".encode(), b"[" * 99]
FLAGS = [{}] * 20 + [{"timezone": "America/Chicago"}, {"duplicates": "sum"}, {"events": True, "frequency": "1h"}]
FLAGS += [{"short_rows": True}, {"fill_down": True}, {"times_across": True}, {"node_column": "1,2"}, {"ignore": "2"}]
FLAGS += [{"time_column": "1,2"}, {"channel_column": "2"}, {"values": "3"}, {"keep": "1"}]


def _feature(number, kind, coordinates):
    return {"type": "Feature", "id": number, "properties": {}, "geometry": {"type": kind, "coordinates": coordinates}}


def _collection(features):
    return json.dumps({"type": "FeatureCollection", "features": list(features)})


GRAPHS = [
    _collection(_feature(x, "Polygon", [[[x, 0], [x + 1, 0], [x + 1, 1], [x, 1], [x, 0]]]) for x in (1, 2, 3)),
    _collection(_feature(x, "Point", [x, 5]) for x in (1, 2, 3)),
    '{"edges": [[0, 1], [1, 2]], "weights": [1, 2], "node_ids": {"1": 0, "2": 1, "3": 2}, "FX": [[1, 2, 3]]}',
    '{"nodes": [{"id": 1}, {"id": 2}], "links": [{"source": 1, "target": 2, "weight": 3}]}',
    "<NUMBER OF LINKS> 2\n<END OF METADATA>\n~\tinit\tterm\tcapacity\tlength\t;\n\t1\t2\t9\t3\t;\n\t2\t3\t9\t4\t;\n",
    'geo_id,type,coordinates\n1,Point,"[1,2]"\n2,Point,"[1,3]"\n',
    "rel_id,type,origin_id,destination_id,cost\n0,geo,1,2,5\n1,geo,2,3,6\n",
    "a\t1\ta\t1\n\t\tb\t2\nb\t2\ta\t1\n\t\tc\t3\n",
    ",1,2\n1,0,1\n2,1,0\n",
]
SERIES = [
    "".join(f"XXC000000012023{month:02}TMAX" + "  170  7" * 31 + "\n" for month in (1, 2)),
    "date,HE,DSTFlag,a\n2024-11-03,1,N,5\n2024-11-03,2,N,6\n2024-11-03,2,Y,7\n2024-11-03,3,N,8\n",
    "sex,geo\\time\t2023W02 \t2023W01 \nT,AT\t12 p\t: \nT,BE\t7\t8\n",
    "year,month,day,hour,site,a\n2024,1,1,0,x,1\n2024,1,1,1,x,2\n2024,1,1,0,y,3\n2024,1,1,1,y,-1\n",
    '{"a": {"time": ["2024-01-01", "2024-01-02"], "x": [1, 2]}, "b": [{"site": "s", "data": [["2024-01-01", 1]]}]}',
]


def samples(root):
    """For each sample: whether it is a graph, the path to read, its flags, and its files' bytes."""
    times = pd.date_range("2024-11-02", periods=48, freq="h", name="time")
    frame = pd.DataFrame(np.random.default_rng(0).integers(1, 3, (48, 2)), times, ["1", "2"])
    for number, sample in enumerate([*LAYOUTS, *SERIES, *GRAPHS]):
        (folder := root / str(number)).mkdir()
        path, flags = write_layout(sample, frame, folder) if sample in LAYOUTS else (folder / "file", {})
        if sample not in LAYOUTS:
            path.write_text(sample)
        yield sample in GRAPHS, path, flags, {file: file.read_bytes() for file in sorted(folder.iterdir())}


def damage(data, rng):
    for _ in range(rng.choice((1, 1, 1, 2, 4))):
        tokens = re.findall(rb"\w+|\W", data) or [b""]
        at = rng.randrange(min(len(tokens), rng.choice((60, len(tokens)))))
        how = rng.randrange(8)
        if how == 0:
            data = data.replace(tokens[at], rng.choice(PIECES))
        elif how == 1:
            data = b"".join(tokens[:at])
        else:
            tokens[at : at + rng.choice((0, 1, 1, 5))] = [rng.choice(tokens if how == 2 else PIECES)]
            data = b"".join(tokens)
    return gzip.compress(data, mtime=0) if rng.random() < 0.05 else data


def read(is_graph, path, flags):
    if is_graph:
        graph = read_graph(path, NODES, GraphOptions())
        assert ((graph.weight > 0) & np.isfinite(graph.weight)).all()
        return
    series = read_series(path, SeriesOptions(**flags))
    assert series.values.shape == (len(series.times), len(set(series.nodes)), len(set(series.channels)))
    assert not np.isinf(series.values).any()


def _too_slow(*_):
    raise SystemExit(f"A read took more than {SECONDS} s.")  # no parser's `except Exception` hides this


def main(rounds, seed=0):
    import shapely  # noqa: F401 (loaded before the cap)

    limit = psutil.Process().memory_info().vms + MEMORY
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    signal.signal(signal.SIGVTALRM, _too_slow)
    warnings.simplefilter("ignore")
    outcomes = Counter()
    with tempfile.TemporaryDirectory() as root:
        found = list(samples(Path(root)))
        for number in range(rounds):
            rng = random.Random(f"{seed} {number}")
            is_graph, path, flags, files = found[number % len(found)]
            file, flags = rng.choice(list(files)), flags | rng.choice(FLAGS)
            file.write_bytes(damaged := damage(files[file], rng))
            signal.setitimer(signal.ITIMER_VIRTUAL, SECONDS)
            try:
                read(is_graph, path, flags)
                outcomes["results"] += 1
            except UserError as error:
                outcomes["failures" if isinstance(error.__cause__, MemoryError) else "errors"] += 1
            except (Exception, SystemExit):
                outcomes["failures"] += 1
                print(f"Round {number}: {flags} {damaged[:200]!r}\n{traceback.format_exc(-4)}")
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            file.write_bytes(files[file])
    print(json.dumps(outcomes))
    return int("failures" in outcomes)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
