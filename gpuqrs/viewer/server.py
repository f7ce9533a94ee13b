"""The viewer's HTTP server. It listens on loopback, and answers only its own page, which holds its token."""

import contextlib
import functools
import hmac
import inspect
import json
import secrets
import urllib.parse
from collections.abc import Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources
from typing import Any

from gpuqrs.analysis.session import open_session
from gpuqrs.errors import GpuqrsError, InputError
from gpuqrs.viewer.answers import Answers

_LOOPBACK, _OWN_NAMES = "127.0.0.1", ("127.0.0.1", "localhost", "::1")
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_FILES = {
    "/": ("gpuqrs.viewer", "static/index.html"),
    "/style.css": ("gpuqrs.viewer", "static/style.css"),
    "/chart.js": ("gpuqrs.viewer", "static/chart.js"),
    "/page.js": ("gpuqrs.viewer", "static/page.js"),
    "/plotly.js": ("plotly", "package_data/plotly.min.js"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:;"
    " frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_NO_TOKEN = "Open the address that `gpuqrs view` printed. To reopen an older link, add its part from the # on."


@functools.cache
def _file(path: str) -> bytes:
    package, name = _FILES[path]
    return (resources.files(package) / name).read_bytes()


class Server(ThreadingHTTPServer):
    def __init__(self, port: int, answers: Answers) -> None:
        self.answers, self.token = answers, secrets.token_urlsafe(24)
        super().__init__((_LOOPBACK, port), _Handler)

    @property
    def url(self) -> str:
        return f"http://{_LOOPBACK}:{self.server_port}/?token={self.token}"


class _Handler(BaseHTTPRequestHandler):
    server: Server

    def _is_foreign(self) -> bool:
        """Another site's name may resolve to loopback, and its pages may send requests here. A link may lead here."""
        host = self.headers.get("Host", "")
        name = host.rpartition(":")[0] if host[-1:].isdigit() and ":" in host else host
        is_embedded = self.headers.get("Sec-Fetch-Dest") != "document"
        return (
            name.strip("[]") not in _OWN_NAMES
            or self.headers.get("Origin", f"http://{host}") != f"http://{host}"
            or (is_embedded and self.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"))
        )

    def _send(self, status: HTTPStatus, content: bytes, kind: str = "text/plain") -> None:
        with contextlib.suppress(ConnectionError):  # the page has moved on
            self.send_response(status)
            for name, value in {**_HEADERS, "Content-Type": f"{kind}; charset=utf-8"}.items():
                self.send_header(name, value)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    def _answer(self, name: str, asked: dict[str, str]) -> None:
        answer = self.server.answers.by_name[name]
        try:
            inspect.signature(answer).bind(**asked)
        except TypeError as error:
            return self._send(HTTPStatus.BAD_REQUEST, f"{name}: {error}".encode())
        try:
            content = json.dumps(answer(**asked), allow_nan=False, separators=(",", ":"))
        except (GpuqrsError, OSError) as error:
            return self._send(HTTPStatus.BAD_REQUEST, str(error).encode(errors="replace"))
        self._send(HTTPStatus.OK, content.encode(), "application/json")

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        asked = dict(urllib.parse.parse_qsl(query, keep_blank_values=True))
        if self._is_foreign():
            self._send(HTTPStatus.FORBIDDEN, b"Only the viewer's own page may ask.")
        elif not hmac.compare_digest(asked.pop("token", "").encode(), self.server.token.encode()):
            self._send(HTTPStatus.FORBIDDEN, _NO_TOKEN.encode())
        elif path in _FILES:
            content = _file(path).replace(b"{token}", self.server.token.encode()) if path == "/" else _file(path)
            self._send(HTTPStatus.OK, content, _TYPES[_FILES[path][1].rpartition(".")[2]])
        elif (name := path.removeprefix("/api/")) in self.server.answers.by_name:
            self._answer(name, asked)
        else:
            self._send(HTTPStatus.NOT_FOUND, b"No such page.")

    def log_message(self, *_: Any) -> None:
        """Its lines would hold the token."""


@contextlib.contextmanager
def serving(folder: str, port: int = 0) -> Iterator[Server]:
    with open_session(folder) as session:
        answers = Answers(session)
        try:
            server = Server(port, answers)
        except OSError as error:
            raise InputError(f"cannot listen on port {port}: {error.strerror}") from error
        with server:
            yield server
