import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest


@pytest.fixture
def waits(monkeypatch):
    monkeypatch.setattr(time, "sleep", (found := []).append)
    return found


@pytest.fixture
def mirror(monkeypatch, waits):
    """A mirror on loopback that serves `files` and lists its requests.

    It first gives its `refusals`: a status and a Retry-After, "dropped" for no answer, or "cut" for half of the file.
    """

    class Mirror(BaseHTTPRequestHandler):
        def do_GET(self):
            found.requests.append(self.path)
            found.agent = self.headers["User-Agent"]
            refusal = found.refusals.pop(0) if found.refusals else None
            if refusal == "dropped":
                return None
            if isinstance(refusal, tuple):
                status, retry_after = refusal
                self.send_response(status)
                if retry_after is not None:
                    self.send_header("Retry-After", retry_after)
                return self.end_headers()
            content = found.files.get(self.path)
            self.send_response(404 if content is None else 200)
            self.send_header("Content-Length", str(len(content or b"")))
            self.end_headers()
            self.wfile.write((content or b"")[: len(content) // 2 if refusal == "cut" else None])

        def log_message(self, *arguments):
            pass

    found = ThreadingHTTPServer(("127.0.0.1", 0), Mirror)
    found.files, found.requests, found.refusals = {}, [], []
    threading.Thread(target=found.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("SHIFTCAST_MIRROR", f"http://127.0.0.1:{found.server_port}")
    yield found
    found.shutdown()
    found.server_close()
