"""The flags of `shiftcast serve`, and the server's life from its lock to its last answer."""

import glob
import os
import socket
import sys
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from datamodules.errors import UserError
from datamodules.machine.outputs import require_no_input
from datamodules.settings import DataSettings
from datamodules.tables import TABLES, each_table
from lightning_app.cli.parser import Parser
from lightning_app.predict.server.gate import TOKEN, require_token
from lightning_app.run.options import PredictOptions

_OF_PREDICT = {"blend", "experts", "intervals", "quantiles", "mean", "exceed", "alarm_chance", "monitor", "lead_in"}
_GRACE_SECONDS = 10  # for the requests in progress, after SIGTERM or Ctrl-C


@dataclass(kw_only=True)
class ServeOptions:
    """The server."""

    state: str
    """The file with the latest rows and what the forecast has adapted. It is made if it does not exist."""
    ckpt_path: str | None = None
    """A checkpoint or a run's folder. By default the checkpoint that the state names."""
    host: str = "127.0.0.1"
    """The address to listen on. Any but loopback needs a token in $SHIFTCAST_TOKEN."""
    port: int = 8000
    """The port, or 0 for any free one."""
    max_body: int = 16_000_000
    """The most bytes that one request may post."""


def run(arguments: list[str]) -> None:
    description = (
        "Take rows and give forecasts over HTTP. Flags of `predict` that are left out keep the state's values. "
        "In place of --ckpt_path, --model names a model that needs no fit."
    )
    parser = Parser(prog="shiftcast serve", description=description)
    parser.add_class_arguments(ServeOptions)
    parser.add_class_arguments(PredictOptions, skip={each.name for each in fields(PredictOptions)} - _OF_PREDICT)
    parser.add_class_arguments(DataSettings, "data", skip={"split", "dataset"})
    of_model, arguments = _model_flags(arguments)
    given = dict(parser.parse_args(parser.switched(arguments), defaults=False).items())
    options = ServeOptions(**{each.name: given.pop(each.name) for each in fields(ServeOptions) if each.name in given})
    if of_model and options.ckpt_path is not None:
        raise UserError(
            "--model is for a model that needs no fit, and --ckpt_path for a fitted one", "give one of them"
        )
    serve(options, given, of_model)


def _model_flags(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Those of `--model` with their values, and the others."""
    parts, ours = (list[str](), list[str]()), False
    for word in arguments:
        ours = word.startswith("--model") if word.startswith("--") else ours
        parts[not ours].append(word)
    return parts


def serve(options: ServeOptions, given: dict[str, Any], of_model: Sequence[str] = ()) -> None:
    """Serve until told to stop. `given` holds flags of `predict` by their names, and `of_model` any `--model` flags."""
    require_token(options.host, token := os.environ.get(TOKEN) or None)
    if not (find_spec("fastapi") and find_spec("uvicorn")):
        fix = "run `pip install fastapi uvicorn`, which is the extra shiftcast[serve]"
        raise UserError("the server needs FastAPI and uvicorn", fix)
    if options.max_body < 1 or not 0 <= options.port < 2**16:
        raise UserError("--max_body or --port is out of range", "give at least 1 byte, and a port from 0 to 65535")
    state = Path(options.state).expanduser().resolve()
    if options.ckpt_path is None and not (of_model or state.is_file()):
        raise UserError("there is no such state", "give --ckpt_path or --model to start one", file=state)
    require_no_input(state, [table for name in TABLES for table in each_table(given.get(f"data.{name}"))], "--state")

    import uvicorn

    from lightning_app.cli.given import Given
    from lightning_app.cli.lightning_cli import ShiftcastCLI
    from lightning_app.predict.daily import open_predictor
    from lightning_app.predict.predictor import Predictor
    from lightning_app.predict.server.routes import application
    from lightning_app.predict.server.service import Service
    from lightning_app.predict.state_file import read_state, state_lock
    from lightning_app.predict.weights import Weights
    from lightning_app.report.console import Console
    from lightning_app.run.unfitted import checkpoint_without_fit

    with _listening(options.host, options.port) as listener, state_lock(state):
        for unfinished in state.parent.glob(f".partial-{'?' * 8}-{glob.escape(state.name)}"):  # a killed server's
            unfinished.unlink()
        if of_model:
            spec = ShiftcastCLI("predict", Given.of(of_model, given | {"state": state})).spec
            with checkpoint_without_fit(spec) as kept:
                options.ckpt_path = str(kept)
        # The weights stay in memory, since a refit may replace their file.
        weights = Weights.of(options.ckpt_path or read_state(state)["checkpoint"])
        live = open_predictor(weights, state, **given)
        live.save(state)
        app = application(Service(live, state, partial(Predictor.load, state, weights)), token, options.max_body)
        host, port = listener.getsockname()[:2]
        (console := Console()).remarks(live.notes, live.warnings)
        console.line(
            f"Serving {live.title} from {live.origin} at http://{f'[{host}]' if ':' in host else host}:{port}/"
        )
        sys.stdout.flush()
        config = uvicorn.Config(
            app, http="h11", ws="none", lifespan="off", log_level="warning", timeout_graceful_shutdown=_GRACE_SECONDS
        )
        uvicorn.Server(config).run([listener])


def _listening(host: str, port: int) -> socket.socket:
    host = "127.0.0.1" if host.lower() == "localhost" else host
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise UserError(
            f"cannot listen on {host}:{port} ({error.strerror})", "choose another --port or --host"
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or an answer's body waits 40 ms for its headers
    return listener
