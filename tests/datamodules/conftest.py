import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest


@pytest.fixture
def mirror(monkeypatch):
    """A mirror on loopback that serves `files`, may cut them short or first give `refusals`, and lists its requests."""

    class Mirror(BaseHTTPRequestHandler):
        def do_GET(self):
            found.requests.append(self.path)
            if found.refusals:
                status, retry_after = found.refusals.pop(0)
                self.send_response(status)
                if retry_after is not None:
                    self.send_header("Retry-After", retry_after)
                return self.end_headers()
            content = found.files.get(self.path)
            self.send_response(404 if content is None else 200)
            self.send_header("Content-Length", str(len(content or b"")))
            self.end_headers()
            self.wfile.write((content or b"")[: found.cut])

        def log_message(self, *arguments):
            pass

    found = ThreadingHTTPServer(("127.0.0.1", 0), Mirror)
    found.files, found.requests, found.cut, found.refusals = {}, [], None, []
    threading.Thread(target=found.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("SHIFTCAST_MIRROR", f"http://127.0.0.1:{found.server_port}")
    yield found
    found.shutdown()
    found.server_close()
