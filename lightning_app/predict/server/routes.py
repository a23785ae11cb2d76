"""The server's routes, and their OpenAPI description."""

import asyncio
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse
from pydantic import BaseModel, ConfigDict, Field
from starlette.requests import ClientDisconnect

from lightning_app.predict.server.gate import Gate, Refusal
from lightning_app.predict.server.service import CSV, JSON, Service

Time = str | float


class Health(BaseModel):
    status: str
    model: str
    origin: Time = Field(description="The time of the latest row.")
    nodes: int


class ForecastRow(BaseModel):
    """Any quantiles follow, as q0.05, q0.95 and so on, and then any mean, p_exceed, p_exceed_by and sensor."""

    model_config = ConfigDict(extra="allow")
    origin: Time
    time: Time
    node: str
    channel: str
    step: int
    forecast: float


class Alarm(BaseModel):
    time: Time
    node: str
    channel: str
    kind: str
    severity: float = Field(description="An alarm starts at 1.")


class Receipt(BaseModel):
    origin: Time = Field(description="The time of the latest row.")
    alarms: list[Alarm] = Field(description="Those at the new steps.")
    notes: list[str]
    warnings: list[str]


class Problem(BaseModel):
    cause: str
    fix: str
    place: str | None = Field(description="The line or cell, where one is at fault.")


def _problems(**descriptions: str) -> dict[int | str, dict[str, Any]]:
    return {name.lstrip("_"): {"model": Problem, "description": text} for name, text in descriptions.items()}


_AS_CSV: dict[int | str, dict[str, Any]] = {200: {"content": {CSV: {"schema": {"type": "string"}}}}}
_ROWS = {CSV: {"schema": {"type": "string"}}, JSON: {"schema": {"type": "array", "items": {"type": "object"}}}}
_POST: dict[str, Any] = {
    "response_model": Receipt,
    "openapi_extra": {"requestBody": {"required": True, "content": _ROWS}},
    "responses": _problems(
        _413="The body is too large.",
        _415="The body is neither CSV nor JSON.",
        _422="The rows are refused, and nothing has changed.",
        _507="The state could not be written, so the rows are not acknowledged.",
    ),
}


def application(service: Service, token: str | None, max_body: int) -> FastAPI:
    """The ASGI application. It has no pages of documentation, since FastAPI's load scripts from the internet."""
    app = FastAPI(
        title="Shiftcast",
        version=version("shiftcast"),
        description="A server with a token needs `Authorization: Bearer TOKEN` on every request.",
        docs_url=None,
        redoc_url=None,
        responses=_problems(_401="The token is missing or wrong.", _403="The Host or the Origin is foreign."),
    )
    app.add_middleware(Gate, token=token, max_body=max_body)
    turn = asyncio.Lock()  # first come, first served, and no thread is kept waiting

    async def in_turn(work: Callable[..., bytes], *arguments: Any) -> bytes:
        async with turn:
            return await run_in_threadpool(work, *arguments)

    async def view(name: str, media: str) -> Response:
        return Response(service.ready(name, media) or await in_turn(service.view, name, media), media_type=media)

    async def take(request: Request, table: str) -> Response:
        # A browser sends the types of a form or of plain text to any origin without asking it first.
        if request.headers.get("content-type", "").partition(";")[0].strip().lower() not in (CSV, JSON):
            raise Refusal(415, "the Content-Type is neither CSV nor JSON", f"send `Content-Type: {CSV}` or {JSON}")
        try:
            body = await request.body()
        except ClientDisconnect:
            raise Refusal(400, "the body ends early", "send it again") from None
        return Response(await in_turn(service.take, table, body), media_type=JSON)

    @app.get("/health", response_model=Health)
    async def health() -> Response:
        """That the server is up, and how far its rows reach. It never waits for other requests."""
        return Response(service.health, media_type=JSON)

    @app.post("/readings", **_POST)
    async def readings(request: Request) -> Response:
        """Add rows, laid out as in the model's own table. They are on disk before the answer is sent."""
        return await take(request, "readings")

    @app.post("/covariates", **_POST)
    async def covariates(request: Request) -> Response:
        """Add rows of covariates, for a model that reads them from a table of their own."""
        return await take(request, "covariates")

    @app.get("/forecast", response_model=list[ForecastRow], responses=_AS_CSV | _problems(_409="An input is lacking."))
    async def forecast(request: Request) -> Response:
        """The forecast from the latest row."""
        return await view("forecast", _preferred(request.headers.get("accept", "")))

    @app.get("/alarms", response_model=list[Alarm], responses=_AS_CSV)
    async def alarms(request: Request) -> Response:
        """The shift monitor's recent alarms, with a row for each step, oldest first."""
        return await view("alarms", _preferred(request.headers.get("accept", "")))

    @app.get("/", response_class=HTMLResponse)
    async def page() -> Response:
        """The day's page."""
        return await view("page", "text/html")

    return app


def _preferred(accept: str) -> str:
    """CSV where an Accept header names it with more weight than it names JSON."""
    weights = {CSV: 0.0, JSON: 0.0}
    for entry in accept.lower().replace(" ", "").split(","):
        weight = entry.partition(";q=")[2].partition(";")[0]
        weights[entry.partition(";")[0]] = float(weight) if weight.replace(".", "", 1).isdecimal() else 1.0
    return CSV if weights[CSV] > weights[JSON] else JSON
