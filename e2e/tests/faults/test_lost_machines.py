"""Three gateways under load lose a PD member, a store or one of each, with elections of 10 s."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.history import History
from harness.load import repeating
from harness.process import wait_for
from harness.tikv import pd_flags
from harness.user import User
from harness.wire import Wire

RECOVERY_SECONDS = 5
MEMBERS, STORES, STATES = [None, 0, 1, 2], [None, 0, 1, 2], ["refusing", "silent"]
EVERY_LOSS = [loss for loss in itertools.product(MEMBERS, STORES, STATES) if loss[:2] != (None, None)]
# Member 0 leads, and the client by itself would try member 1 first.
USUAL = [(0, 1, "silent"), (1, 0, "refusing")]


@pytest.mark.parametrize(
    ("member", "store", "state"),
    [loss if loss in USUAL else pytest.param(*loss, marks=pytest.mark.full) for loss in EVERY_LOSS],
)
def test_no_request_fails(member, store, state, tikv, launch, webhook, tmp_path, record_property):
    flags = pd_flags(tikv.members)
    gateways = [launch(*flags) for _ in range(3)]
    user = User.create(gateways[0])
    bucket, topic = user.notifying_bucket(webhook.url, {"persistent": True})
    tikv.wait_for_layout(flags[3])
    wires = [Wire(lambda gateway=gateway: gateway.endpoint, user.keys, timeout=30) for gateway in gateways]
    history, failures, answered = History(bucket), [], [0.0] * 6

    def act(thread):
        history.act(wires[thread % 3])
        if (status := wires[thread % 3].request("PUT", f"/{bucket}/own-{thread}", b"data").status) != 200:
            failures.append(status)
        answered[thread] = time.monotonic()
        time.sleep(0.05)

    def has_elected():
        return tikv.pd_leader() not in (-1, member) and all(region.leader != store for region in tikv.regions())

    with repeating(act, threads=len(answered)), ThreadPoolExecutor() as pool:
        history.wait_for_writes(10)
        if member is not None:
            # The others list their members through etcd's client, which may pick the lost one for a while.
            tikv.inject("hold-request", "GetMembers", count=6)
            tikv.set_member(member, state)
        if store is not None:
            tikv.set_store(store, state)
        newcomer = pool.submit(launch, *flags)
        wait_for(has_elected, "the elections to end")
        elected = time.monotonic()
        wait_for(lambda: min(answered) > elected, "every client to be answered")
        record_property("recovery_seconds", round(recovery := time.monotonic() - elected, 2))
        assert recovery < RECOVERY_SECONDS
        user.through(newcomer.result()).put(bucket, "through-the-newcomer").ok()
        history.wait_for_writes(10)
        topic_events = len(webhook.accepted())
        wait_for(lambda: len(webhook.accepted()) > topic_events, "delivery to go on")
        # What the silent ones had held back arrives now.
        tikv.restore()
        tikv.clear_faults()
        tikv.move_leaders()
        history.wait_for_writes(10)

    topic.drain()
    assert not failures
    assert all(operation.outcome != "unknown" for operation in history.operations)
    history.check(wires[0], webhook.records(), tmp_path)


@pytest.mark.parametrize("state", [pytest.param("refusing", marks=pytest.mark.full), "silent"])
def test_a_region_that_keeps_its_leader_is_served_during_the_election(state, tikv, launch):
    flags = pd_flags(tikv.members)
    gateway = launch(*flags)
    user = User.create(gateway)
    stranded, served = user.bucket(), user.bucket()
    tikv.wait_for_layout(flags[3])
    for bucket in (stranded, served):
        user.put(bucket, "key", b"").ok()
    tikv.gather_leaders(0)
    tikv.isolate(rows := user.rows_of(stranded, flags[3]), store=1)
    user.get(stranded, "key").ok()
    tikv.clear_counts()

    tikv.set_store(1, state)
    with ThreadPoolExecutor(16) as pool:
        waiting = [pool.submit(user.put, stranded, f"key-{number}", b"") for number in range(15)]
        waiting.append(pool.submit(user.get, stranded, "key"))
        wait_for(lambda: gateway.metric("bucketbell_tikv_refusals_total", cause="leaderless") > 0, "the loss to show")
        # Few enough to end within the election on a slow machine.
        for number in range(8):
            user.put(served, f"key-{number}").ok()
            user.get(served, f"key-{number}").ok()
        assert gateway.probe("/readyz") == 200
        # Only its followers can have been called, which wakes them.
        assert next(region for region in tikv.regions() if region.start == rows).calls.get("KvGet")
        assert not any(request.done() for request in waiting)
        assert {request.result().status for request in waiting} == {200}
