"""Stands before an S3 server, and changes its replies."""

import contextlib
import threading
from collections.abc import Callable
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self

from harness.wire import Wire

_OF_THE_CONNECTION = ("content-length", "connection", "transfer-encoding")


@dataclass
class Relayed:
    status: int
    headers: dict[str, str]
    body: bytes
    # The connection breaks after so many bytes of the body.
    cut_at: int | None = None


class RewritingProxy:
    """It signs each request anew. `redirect` changes its target, `rewrite` edits its reply, and either may block."""

    def __init__(self, upstream: Wire) -> None:
        self.redirect: Callable[[str], str] = lambda target: target
        self.rewrite: Callable[[str, Relayed], None] = lambda *_: None
        self.targets: list[str] = []
        proxy = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def do_GET(self) -> None:
                proxy.targets.append(self.path)
                found = upstream.request(self.command, proxy.redirect(self.path))
                headers = {name.lower(): value for name, value in found.headers.items()}
                reply = Relayed(found.status, headers, found.body)
                proxy.rewrite(self.path, reply)
                self.send_response_only(reply.status)
                for name, value in reply.headers.items():
                    if name not in _OF_THE_CONNECTION:
                        self.send_header(name, value)
                is_head = self.command == "HEAD"
                self.send_header(
                    "content-length", headers.get("content-length", "0") if is_head else str(len(reply.body))
                )
                self.close_connection = reply.cut_at is not None
                # The reader may have been killed.
                with contextlib.suppress(OSError):
                    self.end_headers()
                    self.wfile.write(reply.body[: reply.cut_at])

            def do_HEAD(self) -> None:
                self.do_GET()

            def log_message(self, format: str, *args: Any) -> None:
                pass

        class Server(ThreadingHTTPServer):
            request_queue_size = 128

        self._server = Server(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_address[1]}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown()
        self._server.server_close()
