"""Three gateways under every fault at once: each key behaves as one register, and its events tell its story."""

import random
import signal
import time

import pytest

from harness.history import History, Operation, illegal_keys
from harness.load import repeating
from harness.process import wait_for
from harness.tikv import pd_flags
from harness.user import User
from harness.wire import Wire


class Faults:
    """Each method applies one fault and ends it."""

    def __init__(self, tikv, gateways):
        self.tikv, self.gateways = tikv, gateways

    def kill(self):
        random.choice(self.gateways).crash()

    def pause(self):
        process = random.choice(self.gateways).process
        process.signal(signal.SIGSTOP)
        time.sleep(random.uniform(1, 5))
        process.signal(signal.SIGCONT)

    def _drop(self, action, rpc):
        # The client retries a lost call by itself, so only a burst leaves an outcome unknown.
        self.tikv.inject(action, rpc, count=100_000)
        wait_for(lambda: self.tikv.faults()["fired"], f"a call of {rpc}")
        time.sleep(random.uniform(0.5, 2.5))
        self.tikv.clear_faults()

    def lose_commit_replies(self):
        self._drop("drop-reply", "KvCommit")

    def lose_commits(self):
        self._drop("drop-request", "KvCommit")

    def lose_prewrite_replies(self):
        self._drop("drop-reply", "KvPrewrite")

    def split_and_move_leaders(self):
        for _ in range(4):
            self.tikv.split()
            self.tikv.move_leaders()
            time.sleep(0.1)

    def cut_off(self):
        self.tikv.cut_off()
        time.sleep(random.uniform(1, 3))
        self.tikv.restore()

    def shuffled(self):
        faults = [getattr(self, name) for name in vars(Faults) if name != "shuffled" and not name.startswith("_")]
        return random.sample(faults, len(faults))


@pytest.mark.timeout(1500)
@pytest.mark.parametrize("rounds", [1, pytest.param(6, marks=pytest.mark.full)])
def test_histories_under_faults(rounds, tikv, launch, webhook, tmp_path, record_property):
    flags = pd_flags(tikv.address)
    gateways = [launch(*flags) for _ in range(3)]
    user = User.create(gateways[0])
    bucket, topic = user.notifying_bucket(webhook.url, {"persistent": True})
    wires = [Wire(lambda gateway=gateway: gateway.endpoint, user.keys, timeout=10) for gateway in gateways]
    history = History(bucket)

    def act(thread):
        history.act(wires[thread % 3])
        time.sleep(0.01)

    with repeating(act, threads=9):
        for _ in range(rounds):
            for fault in Faults(tikv, gateways).shuffled():
                history.wait_for_writes(40)
                fault()
        history.wait_for_writes(40)

    topic.drain(timeout=120)
    record_property("operations", len(history.operations))
    record_property("unknown", sum(op.outcome == "unknown" for op in history.operations))
    assert any(op.outcome == "refused" for op in history.operations)
    history.check(wires[0], webhook.records(), tmp_path)


def test_the_checker_tells_right_from_wrong(tmp_path):
    def sequence(key, *steps):
        return [Operation(key, *step, start=2 * i, end=2 * i + 1) for i, step in enumerate(steps)]

    writes = [[("put", f"put-{n}", ""), ("put", "", ""), ("swap", f"swap-{n}", "gone")] for n in range(40)]
    outage = [(*write, "unknown") for three in writes for write in three]
    history = [
        *sequence("stale-read", ("put", "a"), ("put", "b"), ("get", "a")),
        *sequence("two-winners", ("swap", "a", ""), ("swap", "b", "")),
        *sequence("false-refusal", ("put", "a"), ("swap", "b", "a", "refused")),
        *sequence("lands-late", ("put", "a", "", "unknown"), ("get", ""), ("get", "a")),
        *sequence("never-lands", ("swap", "a", "", "unknown"), ("put", "b"), ("get", "b")),
        *sequence("lands-unseen", ("put", "a"), ("put", "b", "", "unknown"), ("swap", "c", "a", "refused")),
        *sequence("lands-early", ("get", "a"), ("put", "a", "", "unknown")),
        *sequence("lands-twice", ("put", "", "", "unknown"), ("put", "a"), ("get", ""), ("put", "b"), ("get", "")),
        *sequence("long-outage", *outage, ("put", "a"), ("get", ""), ("get", "put-7"), ("put", "b"), ("get", "b")),
        *sequence("stale-after-outage", *outage, ("put", "a"), ("put", "b"), ("get", "a")),
    ]
    illegal = ["false-refusal", "lands-early", "lands-twice", "stale-after-outage", "stale-read", "two-winners"]
    assert sorted(illegal_keys(history, tmp_path).splitlines()) == [f"{key}: Illegal" for key in illegal]
