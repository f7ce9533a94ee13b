"""Serve the viewer over HTTP on loopback, answering only its own page, which holds its token."""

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
from gpuqrs.viewer.endpoints import Endpoints

_LOOPBACK = "127.0.0.1"
_ALLOWED_HOSTS = ("127.0.0.1", "localhost", "::1")
_CONTENT_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_STATIC_FILES = {  # from a URL's path to a package and a file in it
    "/": ("gpuqrs.viewer", "static/index.html"),
    "/style.css": ("gpuqrs.viewer", "static/style.css"),
    "/chart.js": ("gpuqrs.viewer", "static/chart.js"),
    "/page.js": ("gpuqrs.viewer", "static/page.js"),
    "/plotly.js": ("plotly", "package_data/plotly.min.js"),
}
_SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:;"
    " frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_BAD_TOKEN_MESSAGE = "Open the address that `gpuqrs view` printed. To reopen an older link, add its part from the # on."


@functools.cache
def _read_static_file(path: str) -> bytes:
    """Return the contents of the static file that is served at a URL's path."""
    package, name = _STATIC_FILES[path]
    return (resources.files(package) / name).read_bytes()


class Server(ThreadingHTTPServer):
    """Listen on a loopback port for the viewer's requests, each of which must carry a random token."""

    def __init__(self, port: int, endpoints: Endpoints) -> None:
        self.endpoints, self.token = endpoints, secrets.token_urlsafe(24)
        super().__init__((_LOOPBACK, port), _RequestHandler)

    @property
    def url(self) -> str:
        """Return the address to open in a browser, which includes the token."""
        return f"http://{_LOOPBACK}:{self.server_port}/?token={self.token}"


class _RequestHandler(BaseHTTPRequestHandler):
    """Check one HTTP request's origin and token, and answer it with a static file or an endpoint's JSON."""

    server: Server

    def _is_from_another_site(self) -> bool:
        """Return whether the request names another host, or was sent by another site's page.

        Another site's name may resolve to loopback, and its pages may send requests here. Following a link from
        another site to the viewer is allowed.
        """
        host = self.headers.get("Host", "")
        host_name = host.rpartition(":")[0] if host[-1:].isdigit() and ":" in host else host
        is_embedded = self.headers.get("Sec-Fetch-Dest") != "document"
        return (
            host_name.strip("[]") not in _ALLOWED_HOSTS
            or self.headers.get("Origin", f"http://{host}") != f"http://{host}"
            or (is_embedded and self.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"))
        )

    def _send(self, status: HTTPStatus, content: bytes, content_type: str = "text/plain") -> None:
        """Send a whole response with the security headers."""
        with contextlib.suppress(ConnectionError):  # The browser no longer wants the response.
            self.send_response(status)
            for name, value in {**_SECURITY_HEADERS, "Content-Type": f"{content_type}; charset=utf-8"}.items():
                self.send_header(name, value)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    def _call_endpoint(self, name: str, arguments: dict[str, str]) -> None:
        """Send an endpoint's result as JSON, or the status 400 with the reason why it has none."""
        endpoint = self.server.endpoints.by_name[name]
        try:
            inspect.signature(endpoint).bind(**arguments)
        except TypeError as error:
            return self._send(HTTPStatus.BAD_REQUEST, f"{name}: {error}".encode())
        try:
            content = json.dumps(endpoint(**arguments), allow_nan=False, separators=(",", ":"))
        except (GpuqrsError, OSError) as error:
            return self._send(HTTPStatus.BAD_REQUEST, str(error).encode(errors="replace"))
        self._send(HTTPStatus.OK, content.encode(), "application/json")

    def do_GET(self) -> None:
        """Refuse a request from another site or without the token, and route any other by its path."""
        path, _, query = self.path.partition("?")
        arguments = dict(urllib.parse.parse_qsl(query, keep_blank_values=True))
        if self._is_from_another_site():
            self._send(HTTPStatus.FORBIDDEN, b"Only the viewer's own page may send requests here.")
        elif not hmac.compare_digest(arguments.pop("token", "").encode(), self.server.token.encode()):
            self._send(HTTPStatus.FORBIDDEN, _BAD_TOKEN_MESSAGE.encode())
        elif path in _STATIC_FILES:
            content = _read_static_file(path)
            if path == "/":
                content = content.replace(b"{token}", self.server.token.encode())
            suffix = _STATIC_FILES[path][1].rpartition(".")[2]
            self._send(HTTPStatus.OK, content, _CONTENT_TYPES[suffix])
        elif (name := path.removeprefix("/api/")) in self.server.endpoints.by_name:
            self._call_endpoint(name, arguments)
        else:
            self._send(HTTPStatus.NOT_FOUND, b"No such page.")

    def log_message(self, *_: Any) -> None:
        """Log nothing, because the log of requests would hold the token."""


@contextlib.contextmanager
def open_server(folder: str, port: int = 0) -> Iterator[Server]:
    """Open a viewer's server for a result folder within a `with` block; the caller runs its `serve_forever`.

    The port 0 stands for any free one.
    """
    with open_session(folder) as session:
        endpoints = Endpoints(session)
        try:
            server = Server(port, endpoints)
        except OSError as error:
            raise InputError(f"cannot listen on port {port}: {error.strerror}") from error
        with server:
            yield server
