"""Records object operations for e2e/linearizable, which says what the fields mean."""

import hashlib
import json
import random
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

import urllib3

from harness.process import run, unique, wait_for
from harness.records import Record, first_arrivals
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


def _check_events(operations: list[Operation], final: dict[str, str | None], records: list[Record]) -> None:
    """Every change that was acknowledged or seen has its event, no refused one has, and the last event is the truth."""
    histories = first_arrivals(records)
    for key, value in final.items():
        events = histories.get(key, [])
        story = [each["s3"]["object"]["eTag"] if "Created" in each["eventName"] else "" for each in events]
        created = [etag for etag in story if etag]
        assert len(created) == len(set(created)), f"a write to {key} was applied twice"
        own = [op for op in operations if op.key == key and op.value]
        assert {etag_of(op.value) for op in own if op.outcome == "done"} <= set(created), key
        assert set(created) <= {etag_of(op.value) for op in own if op.kind != "get" and op.outcome != "refused"}, key
        assert ["", *story][-1] == (value and etag_of(value)), key


class History:
    def __init__(self, bucket: str) -> None:
        self._bucket = bucket
        self.operations: list[Operation] = []

    def act(self, wire: Wire) -> None:
        """A random operation. Keys are retired as the history grows, which keeps the checker's search small."""
        key, choice = f"key-{len(self.operations) // 150}-{random.randrange(3)}", random.random()
        if choice < 0.3:
            self.put(wire, key)
        elif choice < 0.4:
            self.delete(wire, key)
        elif (seen := self.get(wire, key)) is not None and choice < 0.75:
            self.swap(wire, key, seen)

    def wait_for_writes(self, count: int) -> None:
        def done() -> int:
            return sum(op.outcome == "done" and op.kind != "get" for op in self.operations)

        goal = done() + count
        wait_for(lambda: done() >= goal, "writes to succeed", timeout=60)

    def check(self, wire: Wire, records: list[Record], folder: Path) -> None:
        """That it is linearizable, and that the records tell its story."""
        final = {key: self.get(wire, key) for key in {op.key for op in self.operations}}
        assert illegal_keys(self.operations, folder) == ""
        _check_events(self.operations, final, records)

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
