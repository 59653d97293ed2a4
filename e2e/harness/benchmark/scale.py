"""What a PUT and an event cost in calls to TiKV as gateways are added, each with the same load."""

import contextlib
from pathlib import Path

from harness.benchmark.target import Target
from harness.gateway import Gateway
from harness.load import each
from harness.process import wait_for
from harness.tikv import Tikv, pd_flags
from harness.webhook import Webhook

GATEWAYS = (2, 8, 24)
CONNECTIONS = (1, 8)
KEYS_PER_LOAD = 1_000_000
# Forty times the usual delays, so that 24 gateways wait for the store and not for a core, as they would in a cluster.
SLOW_MOTION = ["-read-delay", "20ms", "-write-delay", "120ms"]


class _Fleet:
    def __init__(self, folder: Path, count: int, stack: contextlib.ExitStack) -> None:
        self.folder, self.count, self.stack = folder, count, stack
        self.tikv, self.webhook = stack.enter_context(Tikv(folder, *SLOW_MOTION)), stack.enter_context(Webhook())
        self.flags = pd_flags(self.tikv.members)
        self.gateways: list[Gateway] = []
        self.loads = self.objects = 0
        self.restart(delivers=True)
        self.tikv.wait_for_layout(self.flags[3])
        self.bucket = Target.of(self.gateways[0]).notifying_bucket(self.webhook.url) or ""

    def restart(self, *, delivers: bool) -> None:
        """Those that deliver have shared out the shards when it returns."""
        each(lambda gateway: gateway.process.stop(), self.gateways, self.count)
        flags = [*self.flags, "--deliver", str(delivers).lower()]
        started = each(lambda number: Gateway(self.folder / str(number), *flags), range(self.count), self.count)
        self.gateways = [self.stack.enter_context(gateway) for gateway in started]
        if delivers:
            wait_for(self._has_settled, "the shards to be shared out", timeout=120)

    def _has_settled(self) -> bool:
        held = self.metric("bucketbell_delivery_shards")
        return sum(held) == max(16, self.count) and max(held) - min(held) <= 1

    def metric(self, name: str) -> list[float]:
        return each(lambda gateway: gateway.metric(name), self.gateways, self.count)

    def put(self, connections: int, seconds: int) -> tuple[int, int]:
        """Through each gateway. Gives the PUTs, and the store's calls meanwhile."""

        def load(number: int) -> int:
            target, first = Target.of(self.gateways[number]), (self.loads * self.count + number) * KEYS_PER_LOAD
            return target.load("put", self.bucket, objects=first, connections=connections, seconds=seconds).requests

        before = sum(self.tikv.calls().values())
        puts = sum(each(load, range(self.count), self.count))
        self.loads, self.objects = self.loads + 1, self.objects + puts
        return puts, sum(self.tikv.calls().values()) - before

    def drain(self) -> None:
        self.webhook.wait(self.objects, timeout=300)


def _measure(fleet: _Fleet, seconds: int) -> None:
    fleet.restart(delivers=False)
    undelivered = {connections: fleet.put(connections, seconds) for connections in CONNECTIONS}
    fleet.restart(delivers=True)
    for connections, (puts, calls) in undelivered.items():
        fleet.drain()
        sent, rounds = fleet.metric("pubsub_push_ok"), sum(fleet.metric("bucketbell_delivery_rounds_total"))
        later_puts, later_calls = fleet.put(connections, seconds)
        rounds = sum(fleet.metric("bucketbell_delivery_rounds_total")) - rounds
        shares = [now - earlier for now, earlier in zip(fleet.metric("pubsub_push_ok"), sent, strict=True)]
        per_put, events = calls / puts, sum(shares)
        print(
            f"{fleet.count:2} gateways, {connections} at a time through each: {per_put:.1f} calls a PUT; "
            f"{(later_calls - later_puts * per_put) / events:.1f} calls and {rounds / events:.1f} rounds an event; "
            f"{later_puts / seconds / fleet.count:.1f} PUT/s each; "
            f"each sent {min(shares) / events:.1%} to {max(shares) / events:.1%} of {events:.0f} events"
        )


def scale(folder: Path, seconds: int) -> None:
    """An event's calls are what the same PUTs cost more once the gateways deliver, jobs and polling included."""
    for count in GATEWAYS:
        with contextlib.ExitStack() as stack:
            _measure(_Fleet(folder / str(count), count, stack), seconds)
