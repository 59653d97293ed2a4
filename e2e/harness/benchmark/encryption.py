"""What encryption costs a PUT and a GET of each size."""

import contextlib
import random
from collections import defaultdict
from pathlib import Path

from harness.benchmark.target import KIB, MIB, Figures, Target, median, median_ratio
from harness.gateway import Gateway
from harness.keys import Ring

# A machine's speed drifts, so the two gateways take many short turns.
ROUNDS = 9
BYTES_PER_TURN = 192 * MIB
MOST_PER_TURN = 6000
# Each with its connections and its kind of payload, as in the comparison.
SIZES = [
    ("4 KiB", 4 * KIB, 64, "signed"),
    ("64 KiB", 64 * KIB, 32, "unsigned"),
    ("512 KiB", 512 * KIB, 32, "unsigned"),
    ("8 MiB", 8 * MIB, 4, "crc32"),
]


def _compare(name: str, rounds: dict[bool, list[Figures]]) -> None:
    share = median_ratio(rounds[True], rounds[False])
    print(f"{name:20} {share:4.0%}\n  clear    {median(rounds[False])}\n  encrypted{median(rounds[True])}")


def encryption(folder: Path, seconds: int) -> None:
    ring = Ring(folder / "keys", "one")
    for name, size, connections, payload in SIZES:
        rounds: dict[str, dict[bool, list[Figures]]] = defaultdict(lambda: defaultdict(list))
        per_turn = min(MOST_PER_TURN, BYTES_PER_TURN // size)
        with contextlib.ExitStack() as stack:
            targets = {}
            for is_sealed in (False, True):
                (data := folder / f"{size}-{is_sealed}").mkdir()
                flags = [*ring.flags(), "--encrypt-all"] if is_sealed else []
                target = Target.of(stack.enter_context(Gateway(data, *flags)))
                targets[is_sealed] = target, target.bucket()
            for kind in ["put", "get", *(["range"] if size > MIB else [])]:
                for number in range(ROUNDS):
                    turn = {"objects": ROUNDS * per_turn, "seconds": max(1, seconds // ROUNDS)}
                    if kind == "put":
                        turn = {"objects": number * per_turn, "requests": per_turn, "seconds": 600}
                    turn |= {"size": size, "connections": 32 if kind == "range" else connections}
                    for is_sealed in random.Random(number).sample(list(targets), 2):
                        target, bucket = targets[is_sealed]
                        rounds[kind][is_sealed].append(target.load(kind, bucket, payload=payload, **turn))
        for kind, own in rounds.items():
            _compare(f"4 KiB range of {name}" if kind == "range" else f"{kind.upper()} {name}", own)
