"""What counting, quotas, roles and the audit log cost a PUT."""

import contextlib
import dataclasses
import os
import random
from pathlib import Path

from harness.benchmark.target import Figures, Target, median_ratio, summary
from harness.gateway import Gateway
from harness.user import User

# A machine's speed drifts by more than the cost that is looked for, so the turns are short and many.
ROUNDS = 100
PUTS_PER_TURN = 2000
CASES = ["plain", "plain again", "both quotas", "a role's key", "audit log"]


def _prepare(gateway: Gateway, case: str) -> tuple[Target, str]:
    user = User.create(gateway)
    bucket = user.bucket()
    for scope in ([], ["--bucket", bucket]) if case == "both quotas" else ():
        gateway.admin("quota", "set", "--tenant", user.tenant, *scope, "--max-size", "1T")
    keys = (user.role(f"Write:{bucket}") if case == "a role's key" else user).keys
    return dataclasses.replace(Target.of(gateway), keys=keys), bucket


def teams(folder: Path, seconds: int) -> None:
    """Every case has a gateway. They take turns in a random order, and are compared with the first."""
    other_build = os.environ.get("BUCKETBELL_OTHER_BIN")
    cases = ["another build"] * bool(other_build) + CASES
    rounds: dict[str, list[Figures]] = {case: [] for case in cases}
    with contextlib.ExitStack() as stack:
        targets = {}
        for number, case in enumerate(cases):
            flags = ["--audit-log", str(folder / "audit.log")] if case == "audit log" else []
            binary = Path(other_build) if other_build and case == "another build" else None
            (data := folder / f"case{number}").mkdir()
            targets[case] = _prepare(stack.enter_context(Gateway(data, *flags, binary=binary)), case)
        for number in range(ROUNDS):
            for case in random.Random(number).sample(cases, len(cases)):
                target, bucket = targets[case]
                turn = {"seconds": seconds, "requests": PUTS_PER_TURN, "objects": number * PUTS_PER_TURN}
                rounds[case].append(target.load("put", bucket, **turn))
        cpu = {case: target.cpu_seconds() for case, (target, _) in targets.items()}
    for case, own in rounds.items():
        rate = median_ratio(own, rounds[cases[0]])
        print(f"PUT 4 KiB, {case:13} {summary(own)}  rate {rate - 1:+.1%}  CPU {cpu[case] / cpu[cases[0]] - 1:+.1%}")
