"""Who may reach the routes, and with how large a body. It needs no package of the `serve` extra."""

import base64
import hmac
import ipaddress
import json
import re
from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any, TypeAlias

from datamodules.errors import UserError

TOKEN = "SHIFTCAST_TOKEN"  # no flag, since other users of a machine can read a command line
_SHORTEST_TOKEN = 16
_MAKE_TOKEN = f"set {TOKEN} to a secret, as from `python -c 'import secrets; print(secrets.token_urlsafe())'`"
_ON_EVERY_ANSWER = [
    (b"cache-control", b"no-store"),
    (b"content-security-policy", b"frame-ancestors 'none'"),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"x-content-type-options", b"nosniff"),
]

Message: TypeAlias = MutableMapping[str, Any]
Receive: TypeAlias = Callable[[], Awaitable[Message]]
Send: TypeAlias = Callable[[Message], Awaitable[None]]


class Refusal(Exception):
    """A request that is not served, with its HTTP status."""

    def __init__(self, status: int, cause: str, fix: str, place: str | None = None) -> None:
        super().__init__(cause)
        self.status, self.body = status, {"cause": cause, "fix": fix, "place": place}


def is_loopback(host: str) -> bool:
    """Whether a name or address is this machine's own. No name is looked up, since anyone's may point here."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def require_token(host: str, token: str | None) -> None:
    """Refuse a weak token, and an address that others can reach without any."""
    if token is None and not is_loopback(host):
        raise UserError(f"--host {host} lets other machines connect, so it needs a token", _MAKE_TOKEN)
    if token is not None and not re.fullmatch(f"[!-~]{{{_SHORTEST_TOKEN},}}", token):
        raise UserError(f"{TOKEN} must be {_SHORTEST_TOKEN} or more ASCII characters, without spaces", _MAKE_TOKEN)


class Gate:
    """ASGI middleware that checks a request's headers before any of its body is read, and answers every `Refusal`.

    Args:
        app: The routes.
        token: What every request must carry. Without one, only requests that are addressed to loopback are served.
        max_body: The most bytes in a body. One of unknown length is cut off as soon as it passes that.
    """

    def __init__(
        self, app: Callable[[Message, Receive, Send], Awaitable[None]], token: str | None, max_body: int
    ) -> None:
        self.app, self.token, self.max_body = app, token, max_body

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        received = 0

        async def counted() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            self._check_size(received)
            return message

        async def marked(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_ON_EVERY_ANSWER]
            await send(message)

        try:
            headers = {name.decode("latin-1"): value.decode("latin-1") for name, value in scope["headers"]}
            self._check_caller(scope["method"], headers)
            self._check_size(int(headers.get("content-length", 0)))
            await self.app(scope, counted, marked)
        except Refusal as refusal:
            body = json.dumps(refusal.body).encode()
            own = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
            own += [(b"connection", b"close")]  # the rest of the body is never taken in
            own += [(b"www-authenticate", b'Basic realm="Shiftcast"')] * (refusal.status == 401)
            await marked({"type": "http.response.start", "status": refusal.status, "headers": own})
            await marked({"type": "http.response.body", "body": body})

    def _check_caller(self, method: str, headers: dict[str, str]) -> None:
        host = headers.get("host", "").lower()
        if self.token is None:
            # A page whose own name has been pointed at 127.0.0.1 has the server's origin, and only Host shows it.
            if not is_loopback(re.sub(r":\d+$", "", host).strip("[]")):
                raise Refusal(403, "the Host header is not a loopback address", f"use 127.0.0.1, or set {TOKEN}")
        elif not hmac.compare_digest(_credential(headers.get("authorization", "")), self.token.encode()):
            fix = "send `Authorization: Bearer TOKEN`; in a browser, give the token as the password"
            raise Refusal(401, "the token is missing or wrong", fix)
        # A browser adds a password that it remembers to any page's requests, so this holds with a token too.
        own = (None, f"http://{host}", f"https://{host}")
        foreign = headers.get("origin") not in own or headers.get("sec-fetch-site") in ("cross-site", "same-site")
        if foreign and method not in ("GET", "HEAD"):
            raise Refusal(403, "a page of another origin may not post", "post from a program, such as curl")

    def _check_size(self, size: int) -> None:
        if size > self.max_body:
            cause = f"the body is larger than {self.max_body:,} bytes"
            raise Refusal(413, cause, "post fewer rows at a time, or raise the server's --max_body")


def _credential(authorization: str) -> bytes:
    """A bearer token, or the password of Basic authentication."""
    scheme, _, value = authorization.partition(" ")
    try:
        if scheme.lower() == "basic":
            return base64.b64decode(value).partition(b":")[2]
    except ValueError:
        return b""
    return value.strip().encode("latin-1") if scheme.lower() == "bearer" else b""
