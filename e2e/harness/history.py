"""Records object operations for e2e/linearizable, which says what the fields mean."""

import hashlib
import json
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

import urllib3

from harness.process import run, unique
from harness.tools import go_tool
from harness.wire import Reply, Wire


def etag_of(value: str) -> str:
    return hashlib.md5(value.encode()).hexdigest()


@dataclass
class Operation:
    key: str
    kind: str
    value: str = ""
    expected: str = ""
    outcome: str = "done"
    start: int = 0
    end: int = 0


def illegal_keys(operations: list[Operation], folder: Path) -> str:
    """Empty if the history is linearizable."""
    path = folder / "history.json"
    path.write_text(json.dumps([asdict(operation) for operation in operations]))
    done = run(go_tool("linearizable"), path, check=False)
    assert bool(done.stdout) == bool(done.returncode), done.stderr
    return done.stdout


class History:
    def __init__(self, bucket: str) -> None:
        self._bucket = bucket
        self.operations: list[Operation] = []

    def get(self, wire: Wire, key: str) -> str | None:
        """The value, or None if the call failed."""
        operation = Operation(key, "get")
        reply = _timed(operation, lambda: wire.request("GET", f"/{self._bucket}/{key}"))
        if reply is None:
            return None
        operation.value = "" if reply.outcome == (404, "NoSuchKey") else reply.ok().body.decode()
        self.operations.append(operation)
        return operation.value

    def put(self, wire: Wire, key: str) -> None:
        self._write(wire, "PUT", Operation(key, "put", unique("value")), {})

    def delete(self, wire: Wire, key: str) -> None:
        self._write(wire, "DELETE", Operation(key, "put"), {})

    def swap(self, wire: Wire, key: str, expected: str) -> None:
        condition = {"if-match": f'"{etag_of(expected)}"'} if expected else {"if-none-match": "*"}
        self._write(wire, "PUT", Operation(key, "swap", unique("value"), expected), condition)

    def _write(self, wire: Wire, method: str, operation: Operation, condition: dict[str, str]) -> None:
        target = f"/{self._bucket}/{operation.key}"
        reply = _timed(operation, lambda: wire.request(method, target, operation.value.encode(), condition))
        if reply and condition and reply.outcome in [(412, "PreconditionFailed"), (404, "NoSuchKey")]:
            operation.outcome = "refused"
        elif reply:
            reply.ok()
        if operation.outcome != "unsent":
            self.operations.append(operation)


def _timed(operation: Operation, call: Callable[[], Reply]) -> Reply | None:
    """The reply, unless it leaves the outcome open."""
    operation.start = time.monotonic_ns()
    try:
        reply = call()
    except urllib3.exceptions.NewConnectionError:
        operation.outcome = "unsent"
        return None
    except urllib3.exceptions.HTTPError:
        operation.outcome = "unknown"
        return None
    finally:
        operation.end = time.monotonic_ns()
    if reply.status == 503:
        operation.outcome = "unknown"
        return None
    return reply
