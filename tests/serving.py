"""`shiftcast serve` in a process of its own, and a trial that kills it while clients post and read."""

import http.client
import json
import multiprocessing
import os
import random
import re
import sys
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, field
from threading import Event, Semaphore

import numpy as np
import pandas as pd

from lightning_app.main import main
from lightning_app.predict.predictor import Predictor

PATIENCE = 120  # seconds
CSV = {"Content-Type": "text/csv"}
READS = ("/forecast", "/alarms", "/forecast", "/health", "/forecast", "/")
_STEPS_A_LIFE, _READS_A_LIFE = 20, 2000  # a state holds 60 steps, so each row is still there when it is checked


def _serve(flags, output, environment):
    os.environ.pop("SHIFTCAST_TOKEN", None)
    os.environ.update(environment)
    os.dup2(output.fileno(), sys.stdout.fileno())
    sys.exit(main(["serve", "--port=0", *flags]))


class Server:
    """The command on a free port of loopback, forked from a process that has the imports."""

    def __init__(self, *flags, **environment):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(
            ["lightning_app.cli.lightning_cli", "lightning_app.predict.server.routes", "models.hybrid"]
        )
        self._printed, output = context.Pipe(duplex=False)
        self.process = context.Process(target=_serve, args=(list(map(str, flags)), output, environment), daemon=True)
        self.process.start()
        output.close()
        text = b""
        while not (address := re.search(rb"at http://127\.0\.0\.1:(\d+)/", text)):
            more = self._printed.poll(PATIENCE) and os.read(self._printed.fileno(), 4096)
            assert more, f"the server did not start: {text}"
            text += more
        self.port = int(address[1])

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.kill()
        self.process.join(PATIENCE)
        self._printed.close()

    def connect(self):
        return closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE))

    def ask(self, path, body=None, headers=None):
        with self.connect() as connection:
            return ask(connection, path, body, headers)


def ask(connection, path, body=None, headers=None):
    """GET, or POST a body. The response has its `text`."""
    connection.request("GET" if body is None else "POST", path, body, headers or ({} if body is None else CSV))
    response = connection.getresponse()
    response.text = response.read().decode()
    return response


@dataclass
class Trial:
    """Posts of rows, each with some of the nodes at one time. One that gets no answer is sent again after the restart.

    Attributes:
        lost: Acknowledged posts that the state lacked after a kill.
        torn: Posts of which it held only a part.
        interrupted: Posts that a kill left without an answer.
        latencies: The seconds of each answered request, by path.
        seconds: For how long there were requests.
    """

    rows: pd.DataFrame
    writers: int = 3
    readers: int = 2
    acknowledged: set = field(default_factory=set)
    lost: set = field(default_factory=set)
    torn: set = field(default_factory=set)
    interrupted: int = 0
    latencies: dict = field(default_factory=lambda: defaultdict(list))
    seconds: float = 0.0

    def run(self, model, state, kills, most_posts):
        """Each server is killed after up to `most_posts` acknowledgements, at a random moment of the next post."""
        chance = random.Random(0)
        for _ in range(kills):
            with Server(f"--state={state}") as server:
                sent = self._load_until_killed(server, chance.randint(1, most_posts), chance.random())
            self._check(Predictor.load(state, model), sent)
        return self

    def _cells(self, post):
        step, part = divmod(post, self.writers)
        return self.rows.iloc[[step], part :: self.writers]

    def _load_until_killed(self, server, answers, moment):
        posts = [post for post in range(len(self.rows) * self.writers) if post not in self.acknowledged]
        waiting, sent = iter(posts[: _STEPS_A_LIFE * self.writers]), set()
        answered, killed = Semaphore(0), Event()

        def timed(connection, path, body=None):
            started = time.perf_counter()
            response = ask(connection, path, body)
            self.latencies[path].append(time.perf_counter() - started)
            assert response.status == 200, response.text
            return response

        def write(connection):
            while not killed.is_set() and (post := next(waiting, None)) is not None:
                body = self._cells(post).to_csv().encode()
                sent.add(post)
                timed(connection, "/readings", body)
                self.acknowledged.add(post)
                answered.release()

        def read(connection):
            for count in range(_READS_A_LIFE):
                if killed.is_set():
                    break
                known = max(self.acknowledged.copy(), default=None)
                response = timed(connection, path := READS[count % len(READS)])
                if path == "/forecast" and known is not None:  # no forecast is older than an acknowledged row
                    assert pd.Timestamp(json.loads(response.text)[0]["origin"]) >= self._cells(known).index[0]

        def client(work):
            with server.connect() as connection, suppress(OSError, http.client.HTTPException):
                return work(connection)
            assert killed.is_set(), "a connection broke before the kill"

        with ThreadPoolExecutor(self.writers + self.readers) as pool:
            started = time.perf_counter()
            clients = [pool.submit(client, work) for work in [write] * self.writers + [read] * self.readers]
            served = all(answered.acquire(timeout=PATIENCE) for _ in range(answers))
            time.sleep(moment * min((time.perf_counter() - started) / answers, 1))
            killed.set()
            server.process.kill()
            self.seconds += time.perf_counter() - started
        for each in clients:
            each.result()
        assert served
        self.interrupted += len(sent - self.acknowledged)
        return sent

    def _check(self, live, sent):
        held = live.recent().pivot(index="time", columns="node", values="reading")
        oldest = self.rows.index.searchsorted(held.index[0]) * self.writers
        for post in sent | {post for post in self.acknowledged if post >= oldest}:
            cells = self._cells(post).dropna(axis="columns")
            there = np.isclose(held.reindex(index=cells.index, columns=cells.columns), cells, rtol=1e-6)
            if not there.all() and post in self.acknowledged:
                self.lost.add(post)
            if not there.all() and there.any():
                self.torn.add(post)
