"""How fast the binary in BUCKETBELL_OTHER_BIN is, against the one under test."""

import os
import random
from pathlib import Path

from harness.benchmark.target import KIB, MIB, Figures, Target, median, median_ratio
from harness.gateway import Gateway
from harness.process import Argument, free_port

# A machine's speed drifts, so the two gateways take many short turns.
ROUNDS = 21
# Each with its PUTs in a turn, its connections and its kind of payload.
SIZES = [
    ("4 KiB", 4 * KIB, 4000, 64, "signed"),
    ("512 KiB", 512 * KIB, 200, 32, "unsigned"),
    ("8 MiB", 8 * MIB, 12, 4, "crc32"),
]

Side = tuple[Target, str]


def _take_turns(name: str, sides: list[Side], kind: str, turns: list[dict[str, Argument]]) -> None:
    own: list[Figures] = []
    other: list[Figures] = []
    for number, turn in enumerate(turns):
        for (target, bucket), rounds in random.Random(number).sample(list(zip(sides, (own, other), strict=True)), 2):
            rounds.append(target.load(kind, bucket, seconds=600, **turn))
    share = median_ratio(other, own)
    print(f"{name:28} {share:.2f}\n  this build {median(own)}\n  the other  {median(other)}")


def _puts(per_turn: int, **options: Argument) -> list[dict[str, Argument]]:
    return [{"objects": number * per_turn, "requests": per_turn, **options} for number in range(ROUNDS)]


def builds(folder: Path, _seconds: int) -> None:
    other_build = os.environ.get("BUCKETBELL_OTHER_BIN")
    if not other_build:
        raise SystemExit("set BUCKETBELL_OTHER_BIN to the gateway to compare with")
    with Gateway(folder / "own") as own, Gateway(folder / "other", binary=Path(other_build)) as other:
        targets = [Target.of(own), Target.of(other)]
        for name, size, per_turn, connections, payload in SIZES:
            sides = [(target, target.bucket()) for target in targets]
            shape: dict[str, Argument] = {"size": size, "connections": connections}
            _take_turns(f"PUT {name}", sides, "put", _puts(per_turn, payload=payload, **shape))
            reads = shape | {"objects": ROUNDS * per_turn, "requests": 3 * per_turn}
            _take_turns(f"GET {name}", sides, "get", [reads] * ROUNDS)
            if size == 4 * KIB:
                _take_turns("List, pages of 1,000", sides, "list", [{"connections": 8, "requests": 500}] * ROUNDS)
        webhook = f"127.0.0.1:{free_port()}"
        sides = [(target, target.notifying_bucket(f"http://{webhook}") or "") for target in targets]
        _take_turns("PUT 4 KiB, persistent topic", sides, "put", _puts(4000, webhook=webhook))
