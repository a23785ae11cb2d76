"""`shiftcast serve`. Nothing here listens on, or calls, anything but loopback."""

import base64
import errno
import gzip
import io
import json
import os
import shutil
import signal
import socket
import stat
import sys
from pathlib import Path

import pandas as pd
import pytest
from fastapi.testclient import TestClient

import shiftcast as sc
from datamodules.errors import UserError
from lightning_app.predict.server import command
from lightning_app.predict.server.routes import application
from lightning_app.predict.server.service import Service
from lightning_app.predict.state_file import state_lock
from tests.serving import CSV, PATIENCE, Server, Trial
from tests.support import tiny_series

SERIES = tiny_series(steps=300, nodes=6)
NODES = ["=1+1", "<b>north</b>", "Zürich", "n3", "n4", "n5"]
FLOW = pd.DataFrame(SERIES.values[..., 0].astype(float).round(2), SERIES.times.rename("time"), NODES)
HISTORY, LATER = FLOW[:200], FLOW[200:]
ROW = LATER[:1].to_csv()
TOKEN = "0123456789-abcdef"


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    model = sc.fit(HISTORY, model="Persistence", data={"horizon": 2}, run_dir=folder / "run", pictures=False)
    model.start(HISTORY, intervals=0.9).save(folder / "live.state")
    return model, folder / "live.state"


@pytest.fixture
def model(started):
    return started[0]


@pytest.fixture
def state(started):
    return Path(shutil.copy(started[1], "live.state")).absolute()


def client_of(model, state, token=None):
    """The application, called without a socket."""
    service = Service(sc.Predictor.load(state, model), state, lambda: sc.Predictor.load(state, model))
    return TestClient(application(service, token, max_body=10_000), base_url="http://127.0.0.1:8000")


@pytest.fixture
def client(model, state):
    return client_of(model, state)


def test_what_is_served_is_what_a_predictor_gives_for_the_posted_rows(client, model, state):
    rows = LATER[:4].assign(n3=500.0)
    assert client.get("/forecast").json()[0]["origin"] == HISTORY.index[-1].isoformat()
    receipts = [client.post("/readings", content=rows[:3].to_csv(), headers=CSV).json()]
    records = json.loads(rows[3:].reset_index().astype({"time": str}).to_json(orient="records"))
    receipts.append(client.post("/readings", json=records).json())
    assert receipts[1]["origin"] == client.get("/health").json()["origin"] == rows.index[-1].isoformat()

    live = model.start(HISTORY, intervals=0.9)
    alarms = live.update(rows)
    assert [alarm["node"] for each in receipts for alarm in each["alarms"]] == list(alarms.node) != []
    for path, expected in {"/forecast": live.forecast(), "/alarms": live.alarms}.items():
        as_csv = pd.read_csv(io.StringIO(client.get(path, headers={"Accept": "text/csv, */*;q=0.1"}).text))
        guarded = expected.replace({"node": {"=1+1": "'=1+1"}})
        for found, wanted in ((pd.DataFrame(client.get(path).json()), expected), (as_csv, guarded)):
            found = found.astype({name: "datetime64[ns]" for name in ("origin", "time") if name in found})
            pd.testing.assert_frame_equal(found, wanted, check_dtype=False)
    pd.testing.assert_frame_equal(sc.Predictor.load(state, model).forecast(), live.forecast())

    page = client.get("/")
    assert (page.headers["content-type"], "<b>north" in page.text) == ("text/html; charset=utf-8", False)
    assert f"<h1>{rows.index[-1]:%a %d %b %Y, %H:%M}</h1>" in page.text
    routes = {"/", "/health", "/readings", "/covariates", "/forecast", "/alarms"}
    assert client.get("/openapi.json").json()["paths"].keys() == routes


def test_the_daily_job_writes_the_page_that_the_server_shows(shiftcast, model, state):
    Path("row.csv").write_text(ROW, encoding="utf-8")
    flags = [f"--ckpt_path={model.checkpoint}", "--data.series=row.csv", f"--state={state}", "--intervals=0.9"]
    shiftcast("predict", *flags, "--report=today.html")
    assert Path("today.html").read_text(encoding="utf-8") == client_of(model, state).get("/").text


def test_bad_rows_get_their_cause_and_change_nothing(client, state):
    before = state.read_bytes(), client.get("/forecast").text
    mistyped = LATER[:4].rename(index={LATER.index[3]: LATER.index[3].replace(year=2042)})
    bodies = {
        "empty": "",
        "'n9'": LATER[:1].rename(columns={"n5": "n9"}).to_csv(),
        "not a number": LATER[:1].assign(n3="broken").to_csv(),
        "too large to compute with": LATER[:1].assign(n3=1e37).to_csv(),
        "2042": mistyped.to_csv(),
        "not whole JSON": '[{"time": "2024-01-12 08:00", "n3": 5',
        "archive": gzip.compress(ROW.encode()),
    }
    for cause, body in bodies.items():
        answer = client.post("/readings", content=body, headers=CSV)
        assert (answer.status_code, cause in answer.json()["cause"]) == (422, True), answer.text
        assert str(state.parent) not in answer.text
    assert (state.read_bytes(), client.get("/forecast").text) == before
    assert client.post("/readings", content=LATER[1:2].to_csv(), headers=CSV).status_code == 200
    assert sc.Predictor.load(state).recent().query("time == @LATER.index[0]").reading.isna().all()


def test_a_row_is_synced_before_its_answer_and_forgotten_if_that_fails(client, state, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = state.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    answer = client.post("/readings", content=ROW, headers=CSV)
    assert (answer.status_code, "No space left" in answer.json()["cause"], state.read_bytes()) == (507, True, before)
    assert client.get("/forecast").json()[0]["origin"] == HISTORY.index[-1].isoformat()

    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file), state.read_bytes() != before)))
    assert client.post("/readings", content=ROW, headers=CSV).status_code == 200
    assert [(stat.S_ISDIR(file.st_mode), replaced) for file, replaced in synced] == [(False, False), (True, True)]


def test_a_forecast_waits_for_its_future_covariate():
    rain = pd.DataFrame({"rain": (SERIES.values[:, 0, 0] % 1).astype(float)}, FLOW.index)
    settings = {"data": {"future": "rain"}, "trainer": {"max_steps": 2}, "model.members": 1, "model.width": 8}
    settings |= {"refit": False, "pictures": False, "test_after_fit": False}
    model = sc.fit(HISTORY, covariates=rain[:200], **settings)
    model.start(HISTORY, covariates=rain[:200]).save("live.state")
    client = client_of(model, Path("live.state"))
    answer = client.get("/forecast")
    assert (answer.status_code, "rain" in answer.json()["cause"]) == (409, True)
    assert "There is no forecast" in client.get("/").text
    assert client.post("/covariates", content=rain[200:202].to_csv(), headers=CSV).status_code == 200
    expected = model.predict(HISTORY, covariates=rain[:202]).forecast
    assert [row["forecast"] for row in client.get("/forecast").json()] == pytest.approx(list(expected), rel=1e-4)


def test_a_page_of_another_origin_can_neither_post_nor_read(client, state):
    before = state.read_bytes()
    for status, headers in [
        (403, CSV | {"Origin": "https://elsewhere.invalid"}),
        (403, CSV | {"Origin": "http://127.0.0.1:8001"}),
        (403, CSV | {"Origin": "null"}),
        (403, CSV | {"Sec-Fetch-Site": "cross-site"}),
        (403, CSV | {"Host": "localhost.invalid:8000", "Origin": "http://localhost.invalid:8000"}),
        (415, {"Content-Type": "text/plain; note=text/csv"}),
        (415, {"Content-Type": "application/x-www-form-urlencoded"}),
        (415, {}),
    ]:
        assert client.post("/readings", content=ROW, headers=headers).status_code == status, headers
    assert state.read_bytes() == before
    assert client.get("/forecast", headers={"Host": "127.0.0.1.invalid"}).status_code == 403
    for method in ("GET", "OPTIONS"):
        answer = client.request(method, "/forecast", headers={"Origin": "https://elsewhere.invalid"})
        assert "access-control-allow-origin" not in answer.headers
    for host in ("localhost:8000", "[::1]:8000", "127.0.0.1"):
        own = CSV | {"Host": host, "Origin": f"http://{host}"}
        assert client.post("/readings", content=ROW, headers=own).status_code == 200


def test_with_a_token_every_route_needs_it(model, state):
    client = client_of(model, state, TOKEN)
    for path in ("/", "/health", "/forecast", "/alarms", "/openapi.json", "/absent"):
        assert client.get(path).status_code == 401
    for wrong in ("Bearer", f"Bearer {TOKEN[:-1]}", TOKEN, "Basic x", "Bearer é".encode()):
        assert client.post("/readings", content=ROW, headers=CSV | {"Authorization": wrong}).status_code == 401
    assert client.get("/").headers["www-authenticate"].startswith("Basic")
    for right in (f"Bearer {TOKEN}", "Basic " + base64.b64encode(f"anyone:{TOKEN}".encode()).decode()):
        headers = CSV | {"Authorization": right, "Host": "forecasts.invalid"}
        assert client.post("/readings", content=ROW, headers=headers).status_code == 200
        assert client.post("/readings", content=ROW, headers=headers | {"Origin": "null"}).status_code == 403


def test_it_refuses_to_start_unsafely_before_it_opens_a_socket(shiftcast, state, monkeypatch):
    def never_listens(host, port):
        raise UserError(f"would listen on {host}", "none")

    monkeypatch.setattr(command, "_listening", never_listens)
    monkeypatch.setenv("SHIFTCAST_TOKEN", "")
    for host in ("0.0.0.0", "::", "0", "localhost.invalid"):
        assert "needs a token" in shiftcast("serve", f"--state={state}", f"--host={host}", status=2)
    assert "would listen on 127.0.0.1" in shiftcast("serve", f"--state={state}", status=2)
    assert "give --ckpt_path" in shiftcast("serve", "--state=absent.state", status=2)
    monkeypatch.setenv("SHIFTCAST_TOKEN", "secret")
    assert "16 or more" in shiftcast("serve", f"--state={state}", "--host=0.0.0.0", status=2)
    monkeypatch.setenv("SHIFTCAST_TOKEN", TOKEN)
    assert "would listen on 0.0.0.0" in shiftcast("serve", f"--state={state}", "--host=0.0.0.0", status=2)
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert "pip install fastapi uvicorn" in shiftcast("serve", f"--state={state}", status=2)


def test_a_port_in_use_and_a_file_that_is_no_state_are_refused(shiftcast, model, state):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "cannot listen" in shiftcast("serve", f"--state={state}", f"--port={taken.getsockname()[1]}", status=2)
    Path("flow.csv").write_text(ROW, encoding="utf-8")
    assert "no state" in shiftcast("serve", f"--ckpt_path={model.checkpoint}", "--state=flow.csv", "--port=0", status=2)
    assert Path("flow.csv").read_text(encoding="utf-8") == ROW


def test_the_command_starts_a_state_holds_it_and_refuses_large_bodies_unread(model):
    HISTORY.to_csv("flow.csv")
    (unfinished := Path(".partial-0123abcd-new.state")).touch()
    flags = [f"--ckpt_path={model.checkpoint}", "--state=new.state", "--data.series=flow.csv", "--intervals=0.8"]
    with Server(*flags, "--max_body=1000", SHIFTCAST_TOKEN=TOKEN) as server:
        headers = CSV | {"Authorization": f"Bearer {TOKEN}"}
        assert (server.ask("/readings", ROW.encode()).status, unfinished.exists()) == (401, False)
        assert server.ask("/readings", iter([ROW[:9].encode(), ROW[9:].encode()]), headers).status == 200
        # Neither body is ever sent whole, so only a refusal that does not wait for it can arrive.
        unfinished_bodies = {
            ("Content-Length", "1001"): b"",
            ("Transfer-Encoding", "chunked"): b"fff\r\n" + b"1" * 1001,
        }
        for length, beginning in unfinished_bodies.items():
            with server.connect() as connection:
                connection.putrequest("POST", "/readings")
                for header in (*headers.items(), length):
                    connection.putheader(*header)
                connection.endheaders(beginning)
                assert connection.getresponse().status == 413
        with pytest.raises(UserError, match="another job or server"), state_lock("new.state", wait=0):
            pass
        server.process.terminate()
        server.process.join(PATIENCE)
        assert server.process.exitcode == 128 + signal.SIGTERM
    live = sc.Predictor.load("new.state")
    assert (live.origin, live.levels) == (LATER.index[0], pytest.approx((0.1, 0.9)))


@pytest.mark.long
def test_a_killed_server_has_lost_no_acknowledged_row(model, state):
    trial = Trial(LATER).run(model, state, kills=3, most_posts=4)
    assert (trial.lost, trial.torn) == (set(), set())
    assert min(len(trial.acknowledged), trial.interrupted) >= 3
