"""The same loads on every server, one server at a time."""

import hashlib
import os
import time
from collections.abc import Iterator
from pathlib import Path

from harness.benchmark.target import MIB, Figures, Target
from harness.process import free_port

LARGE = 8 * MIB
# Also enough to fill the pages of listings, which start in the first half of the keys.
WARM_UP_OBJECTS = 4000

Results = dict[str, dict[str, float]]


def _loads(target: Target, seconds: int) -> Iterator[tuple[str, Figures]]:
    small = target.bucket()
    objects = target.load("put", small, requests=WARM_UP_OBJECTS, seconds=600).requests
    put = target.load("put", small, objects=objects, seconds=seconds)
    yield "PUT 4 KiB", put
    objects += put.requests
    webhook = f"127.0.0.1:{free_port()}"
    if notifying := target.notifying_bucket(f"http://{webhook}"):
        yield "PUT 4 KiB, persistent topic", target.load("put", notifying, seconds=seconds, webhook=webhook)
    yield "GET 4 KiB", target.load("get", small, objects=objects, seconds=seconds)
    yield "List, pages of 1,000", target.load("list", small, connections=8, seconds=seconds)
    large = target.bucket()
    put = target.load("put", large, size=LARGE, connections=4, seconds=seconds)
    yield "PUT 8 MiB", put
    yield "GET 8 MiB", target.load("get", large, size=LARGE, connections=4, objects=put.requests, seconds=seconds)


def _ceilings(folder: Path) -> str:
    """What MD5 and the disk allow by themselves, in 8 MiB objects a second."""
    block, rounds = os.urandom(LARGE), 100
    began = time.monotonic()
    for _ in range(rounds):
        hashlib.md5(block).digest()
    hashed = time.monotonic()
    for number in range(rounds):
        with (folder / f"ceiling-{number}").open("wb", buffering=0) as file:
            file.write(block)
            os.fdatasync(file.fileno())
    return f"MD5 {rounds / (hashed - began):.0f}/s a core, write and fsync {rounds / (time.monotonic() - hashed):.0f}/s"


def compare(targets: list[Target], folder: Path, seconds: int) -> Results:
    results: Results = {}
    for target in targets:
        for load, figures in _loads(target, seconds):
            results.setdefault(load, {})[target.name] = figures.per_second
            events = figures.raw.get("events")
            drained = (
                f"  {events:,} of {figures.requests:,} events, the last {figures.raw['drain_seconds']:.2f} s late"
                if events is not None
                else ""
            )
            print(f"{target.name:11} {load:28} {figures}{drained}")
        print(f"{target.name:11} memory {target.memory_mib():.0f} MiB, at most {target.memory_mib('VmHWM'):.0f} MiB")
    print("8 MiB ceilings:", _ceilings(folder))
    return results
