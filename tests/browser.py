"""Headless Chromium, driven through its debugging pipe."""

import json
import os
import select
import shutil
import subprocess

import pytest

_FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",  # nor does the browser itself call anyone
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
]


class Browser:
    """One tab, as wide as a phone. It skips the test where there is no Chromium. `events` are what the tab reported."""

    def __init__(self, profile):
        if not (program := shutil.which("chromium")) or not shutil.which("sh"):
            pytest.skip("no chromium on PATH")
        flags = [*_FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
        on_its_descriptors = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        self.process = subprocess.Popen(
            [*on_its_descriptors, program, *flags], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        )
        self.events, self._unread, self._session = [], b"", {}

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.stdin.close()  # which tells it to quit
        try:
            self.process.wait(30)
        finally:
            self.process.kill()
            self.process.stdout.close()

    def open(self, address):
        self._session = {}
        tab = self._call("Target.createTarget", url="about:blank")
        self._session = self._call("Target.attachToTarget", flatten=True, **tab)
        for part in ("Page", "Runtime", "Network", "Log"):
            self._call(f"{part}.enable")
        self._call("Emulation.setDeviceMetricsOverride", width=360, height=740, deviceScaleFactor=1, mobile=False)
        self.events.clear()
        self._call("Page.navigate", url=address)
        while not self.reported("Page.loadEventFired"):
            self.events.append(self._receive())

    def evaluate(self, expression):
        answer = self._call("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def texts(self, selector):
        return self.evaluate(f"[...document.querySelectorAll({selector!r})].map(each => each.textContent)")

    def type(self, selector, text):
        self.evaluate(f"{{ const field = document.querySelector({selector!r}); field.focus(); field.select(); }}")
        self._call("Input.insertText", text=text)

    def reported(self, method):
        return [event["params"] for event in self.events if event["method"] == method]

    def _call(self, method, **params):
        self.process.stdin.write(json.dumps({"id": 1, "method": method, "params": params} | self._session).encode())
        self.process.stdin.write(b"\0")
        while "id" not in (message := self._receive()):
            self.events.append(message)
        assert "result" in message, message
        return message["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            assert select.select([self.process.stdout], [], [], 120)[0], "Chromium does not answer"
            more = self.process.stdout.read(1 << 16)
            assert more, "Chromium has stopped"
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)
