"""What a PUT and an event cost in calls to TiKV as gateways are added, each with the same load."""

import contextlib
import time
from collections import Counter
from pathlib import Path

from harness.benchmark.target import Target
from harness.gateway import Gateway
from harness.load import each
from harness.process import wait_for
from harness.tikv import Tikv, pd_flags
from harness.webhook import Webhook

GATEWAYS = (2, 8, 24)
PUTS_PER_SECOND = 10
BURST, BURST_CONNECTIONS = 400, 16


class _Fleet:
    def __init__(self, folder: Path, count: int, stack: contextlib.ExitStack) -> None:
        self.folder, self.count, self.stack = folder, count, stack
        self.tikv, self.webhook = stack.enter_context(Tikv(folder)), stack.enter_context(Webhook())
        self.flags = pd_flags(self.tikv.members)
        self.gateways: list[Gateway] = []
        self.objects = 0
        self.restart(delivers=True)
        self.tikv.wait_for_layout(self.flags[3])
        self.bucket = Target.of(self.gateways[0]).notifying_bucket(self.webhook.url) or ""

    def restart(self, *, delivers: bool) -> None:
        """Those that deliver have shared out the shards when it returns."""
        each(lambda gateway: gateway.process.stop(), self.gateways, self.count)
        flags = [*self.flags, "--deliver", str(delivers).lower()]
        started = each(lambda number: Gateway(self.folder / str(number), *flags), range(self.count), 4)
        self.gateways = [self.stack.enter_context(gateway) for gateway in started]
        if delivers:
            wait_for(self._has_settled, "the shards to be shared out", timeout=120)

    def _has_settled(self) -> bool:
        held = self.metric("bucketbell_delivery_shards")
        return sum(held) == max(16, self.count) and max(held) - min(held) <= 1

    def metric(self, name: str) -> list[float]:
        return [gateway.metric(name) for gateway in self.gateways]

    def calls_to_put(self, requests: int, **options: int) -> Counter[str]:
        """For that many through each gateway."""

        def load(number: int) -> None:
            target, first = Target.of(self.gateways[number]), self.objects + number * requests
            target.load("put", self.bucket, objects=first, requests=requests, seconds=850, **options)

        before = Counter(self.tikv.calls())
        each(load, range(self.count), self.count)
        self.objects += requests * self.count
        return Counter(self.tikv.calls()) - before

    def drain(self) -> None:
        self.webhook.wait(self.objects, timeout=300)


def _measure(fleet: _Fleet, seconds: int) -> str:
    paced = {"rate": PUTS_PER_SECOND, "connections": 4}
    requests, puts = PUTS_PER_SECOND * seconds, PUTS_PER_SECOND * seconds * fleet.count
    bursts = BURST * fleet.count

    fleet.restart(delivers=False)
    put = fleet.calls_to_put(requests, **paced).total() / puts
    burst_put = fleet.calls_to_put(BURST, connections=BURST_CONNECTIONS).total() / bursts

    fleet.restart(delivers=True)
    fleet.drain()
    time.sleep(1)
    sent, rounds = fleet.metric("pubsub_push_ok"), sum(fleet.metric("bucketbell_delivery_rounds_total"))
    event = fleet.calls_to_put(requests, **paced).total() / puts - put
    rounds = sum(fleet.metric("bucketbell_delivery_rounds_total")) - rounds
    fleet.drain()
    before = sum(fleet.tikv.calls().values())
    fleet.calls_to_put(BURST, connections=BURST_CONNECTIONS)
    fleet.drain()
    burst_event = (sum(fleet.tikv.calls().values()) - before) / bursts - burst_put
    shares = [now - earlier for now, earlier in zip(fleet.metric("pubsub_push_ok"), sent, strict=True)]
    return (
        f"paced: {put:.1f} calls a PUT, {event:.1f} calls and {rounds / puts:.1f} rounds an event; "
        f"in a burst: {burst_put:.1f} and {burst_event:.1f} calls; "
        f"each gateway sent {min(shares) / sum(shares):.1%} to {max(shares) / sum(shares):.1%}"
    )


def scale(folder: Path, seconds: int) -> None:
    """An event's calls are what the same PUTs cost more once the gateways deliver, jobs and polling included."""
    for count in GATEWAYS:
        with contextlib.ExitStack() as stack:
            print(f"{count:2} gateways, {_measure(_Fleet(folder / str(count), count, stack), seconds)}")
