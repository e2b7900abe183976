"""HTTP on loopback. It answers GET, and only a browser that asked for this machine by name."""

import re
import sys
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from pouw_ray.errors import InputError, PouwError
from pouw_ray.explorer.site import ExplorerPages, NotFoundError, make_site_policy
from pouw_ray.ledger import Chain

_LOOPBACK = "127.0.0.1"
# A foreign site can point its own name at loopback, but cannot change the name that the browser sends.
# Any port will do, since an SSH tunnel has its own.
_OWN_HOST = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:\d{1,5})?", re.IGNORECASE)


class Explorer(ThreadingTCPServer):
    """The explorer's web server. It has a thread for each connection, since browsers leave some idle."""

    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, chain: Chain, port: int) -> None:
        self.site = ExplorerPages(chain)
        try:
            super().__init__((_LOOPBACK, port), _Handler)
        except OSError as error:
            raise InputError(
                f"cannot use port {port}: {error.strerror}; choose another with --port"
            ) from None

    @property
    def url(self) -> str:
        return f"http://{_LOOPBACK}:{self.server_address[1]}/"

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    """Answers one request. Its base class refuses every method but GET, the only one defined here."""

    server: Explorer
    timeout = 30

    def do_GET(self) -> None:
        if not _OWN_HOST.fullmatch(self.headers.get("Host", "")):
            self.send_error(HTTPStatus.FORBIDDEN, "Ask for localhost or 127.0.0.1")
            return
        status, version, page = self._answer(self.server.site)
        self.send_response(status)
        self.send_header("Content-Type", "text/html; charset=utf-8")
        if page:
            self.send_header("Content-Length", str(len(page)))
        if version:
            self.send_header("ETag", version)
        self.end_headers()
        self.wfile.write(page)

    def _answer(self, site: ExplorerPages) -> tuple[HTTPStatus, str, bytes]:
        """A page that has not changed is not made again, so watching an idle chain costs one small read."""
        try:
            head = site.read_head()
            version = site.name_version(self.path, head)
            if version and self.headers.get("If-None-Match") == version:
                return HTTPStatus.NOT_MODIFIED, version, b""
            return HTTPStatus.OK, version, site.show(self.path, head)
        except NotFoundError as error:
            return HTTPStatus.NOT_FOUND, "", site.show_problem("Not found", str(error))
        except PouwError as error:
            return (
                HTTPStatus.SERVICE_UNAVAILABLE,
                "",
                site.show_problem("The chain cannot be read", str(error)),
            )

    def end_headers(self) -> None:
        self.send_header("Content-Security-Policy", make_site_policy())
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cross-Origin-Resource-Policy", "same-origin")
        self.send_header("Cache-Control", "no-store")
        super().end_headers()

    def log_message(self, format: str, *args: Any) -> None:
        """An open page asks every other second, and would fill the terminal."""
