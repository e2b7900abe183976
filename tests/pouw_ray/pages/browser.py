"""Headless Chromium, driven over the DevTools pipe. It resolves no names, so it reaches only loopback."""

import json
import os
import subprocess
from base64 import b64decode
from itertools import count

FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--hide-scrollbars",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    *(["--no-sandbox"] if os.geteuid() == 0 else []),
]


class Browser:
    def __init__(self, program, profile):
        # Chromium reads commands from descriptor 3 and answers on 4.
        plumbing = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        command = [*plumbing, program, *FLAGS, f"--user-data-dir={profile}", "about:blank"]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._ids, self._unread, self._events, self._session = count(1), b"", [], {}
        target = self._call("Target.createTarget", url="about:blank")
        self._session = self._call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Network", "Log", "Runtime"):
            self._call(f"{domain}.enable")

    def close(self):
        self._process.terminate()
        self._process.communicate()

    def open(self, url, width=1200, scheme="light", scale=1):
        # The last page may refresh itself at any moment, and its request would count as this one's.
        self._await_load(lambda: self._call("Page.navigate", url="about:blank"))
        size = {"width": width, "height": 800, "deviceScaleFactor": scale, "mobile": False}
        self._call("Emulation.setDeviceMetricsOverride", **size)
        self._call("Emulation.setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": scheme}])
        self._await_load(lambda: self._call("Page.navigate", url=url))

    def click(self, selector):
        self._await_load(lambda: self.evaluate(f"document.querySelector({json.dumps(selector)}).click()"))

    def evaluate(self, expression):
        answer = self._call("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def read(self, selector):
        """The text of each element that matches."""
        return self.evaluate(
            f"[...document.querySelectorAll({json.dumps(selector)})].map((it) => it.textContent.trim())"
        )

    def photograph(self, height=None):
        width, whole = self.evaluate("[innerWidth, document.documentElement.scrollHeight]")
        clip = {"x": 0, "y": 0, "width": width, "height": height or whole, "scale": 1}
        return b64decode(self._call("Page.captureScreenshot", clip=clip, captureBeyondViewport=True)["data"])

    @property
    def overflows(self):
        return self.evaluate("document.documentElement.scrollWidth > innerWidth")

    @property
    def requests(self):
        """Since the page was opened."""
        urls = {it["request"]["url"] for it in self._list_events("Network.requestWillBeSent")}
        return urls - {"data:,"}

    @property
    def complaints(self):
        """Failed scripts, and whatever the page's policy blocked."""
        entries = [it["entry"] for it in self._list_events("Log.entryAdded")]
        errors = [entry["text"] for entry in entries if entry["level"] == "error"]
        return errors + self._list_events("Runtime.exceptionThrown")

    def _list_events(self, method):
        return [event["params"] for event in self._events if event["method"] == method]

    def _await_load(self, navigate):
        # A round trip drains what the last page still had to say.
        self.evaluate("0")
        self._events.clear()
        navigate()
        while not self._list_events("Page.loadEventFired"):
            self._receive()

    def _call(self, method, **params):
        number = next(self._ids)
        command = {"id": number, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(command).encode() + b"\0")
        self._process.stdin.flush()
        while (message := self._receive()).get("id") != number:
            pass
        assert "result" in message, message
        return message["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            chunk = self._process.stdout.read1()
            assert chunk, "Chromium has ended"
            self._unread += chunk
        text, _, self._unread = self._unread.partition(b"\0")
        message = json.loads(text)
        if "method" in message:
            self._events.append(message)
        return message
