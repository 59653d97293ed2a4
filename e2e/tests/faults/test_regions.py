"""What three gateways ask of TiKV's regions, and what they do when one refuses."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest

from harness.load import each, repeating
from harness.process import unique, wait_for
from harness.tikv import Tikv, pd_flags
from harness.user import User

KIB = 1 << 10


@dataclass
class Fleet:
    """One user, through each gateway of a store whose regions have been split."""

    users: list[User]
    prefix: str

    def any(self):
        return random.choice(self.users)

    def table(self, letter):
        return f"{self.prefix}\0{letter}".encode()


@pytest.fixture
def start_fleet(launch):
    def start(tikv, *more):
        flags = pd_flags(tikv.members)
        gateways = [launch(*flags, *more) for _ in range(3)]
        user = User.create(gateways[0])
        tikv.wait_for_layout(flags[3])
        return Fleet([user.through(gateway) for gateway in gateways], flags[3])

    return start


@pytest.mark.parametrize("is_lasting", [False, pytest.param(True, marks=pytest.mark.full)])
@pytest.mark.parametrize("manner", ["refuses", "delays"])
def test_a_busy_region_slows_only_its_own_writers(manner, is_lasting, tikv, start_fleet, webhook):
    fleet = start_fleet(tikv)
    calm, topic = fleet.any().notifying_bucket(webhook.url, {"persistent": True})
    fleet.any().subscribe(busy := fleet.any().bucket(), topic)
    tikv.isolate(rows := fleet.any().rows_of(busy, fleet.prefix), store=1)
    if manner == "refuses":
        tikv.make_busy(rows)
    else:
        tikv.inject("hold-request", "KvPrewrite", count=10_000, key=rows)
    with ThreadPoolExecutor(12) as pool:
        slowed = [pool.submit(fleet.any().put, busy, f"slowed-{number}") for number in range(12)]
        keys = [f"calm-{number}" for number in range(45)]
        each(lambda key: fleet.any().put(calm, key).ok(), keys, threads=3)
        webhook.wait(len(keys))
        assert fleet.any().keys_in(busy) == []
        assert not any(request.done() for request in slowed)
        if not is_lasting:
            tikv.clear_busy()
            tikv.clear_faults()
        assert {request.result().outcome for request in slowed} == {(503, "SlowDown") if is_lasting else (200, "")}
    topic.drain()
    assert sorted(webhook.keys()) == sorted(keys + fleet.any().keys_in(busy))
    assert len(fleet.any().keys_in(busy)) == (0 if is_lasting else 12)
    assert sum(user.gateway.metric("bucketbell_tikv_refusals_total", cause="busy") for user in fleet.users) > 0


def test_events_that_no_sender_has_seen_fill_the_queue_and_leave_though_every_region_is_busy(tikv, launch, webhook):
    flags = [*pd_flags(tikv.members), "--queue-limit", 40]
    user = User.create(launch(*flags, "--deliver", "false"))
    writers = [user, *(user.through(launch(*flags, "--deliver", "false")) for _ in range(2))]
    bucket, topic = user.notifying_bucket(webhook.url, {"persistent": True})
    stored = 0
    while (reply := writers[stored % 3].put(bucket, f"key-{stored}")).status == 200 and stored < 200:
        stored += 1
    assert reply.outcome == (503, "SlowDown")
    assert 40 <= stored < 80

    # Without a sender, nobody has split the one region.
    assert len(tikv.regions()) == 1
    tikv.inject("drop-request", "SplitAndScatterRegions", count=1000)
    tikv.make_busy(b"")
    launch(*flags)
    topic.drain()
    assert len(webhook.keys()) == stored
    tikv.clear_busy()
    wait_for(lambda: user.put(bucket, "more").status == 200, "the queue to open")


def test_a_full_cluster_gives_507_and_goes_on_deleting_and_delivering(tikv, start_fleet, webhook):
    fleet = start_fleet(tikv)
    bucket, topic = fleet.any().notifying_bucket(webhook.url, {"persistent": True})
    keys = [f"key-{number}" for number in range(20)]
    each(lambda key: fleet.any().put(bucket, key).ok(), keys)

    tikv.set_disks("almost-full")
    refusals = each(lambda size: fleet.any().put(bucket, "refused", bytes(size)).outcome, [1, 600 * KIB] * 6)
    assert set(refusals) == {(507, "InsufficientCapacity")}
    each(lambda key: fleet.any().wire.request("DELETE", f"/{bucket}/{key}").ok(), keys[1:])
    topic.drain()
    tikv.set_disks("full")
    assert fleet.any().wire.request("DELETE", f"/{bucket}/{keys[0]}").status == 507
    assert fleet.any().get(bucket, keys[0]).body == b"data"

    tikv.set_disks("normal")
    each(lambda user: user.put(bucket, "after").ok(), fleet.users)
    topic.drain()
    assert set(webhook.keys()) == {*keys, "after"}
    assert fleet.any().keys_in(bucket) == ["after", keys[0]]


def test_a_page_or_a_blob_is_asked_of_the_regions_that_hold_it(tmp_path, start_fleet):
    with Tikv(tmp_path, "-region-bytes", 16 * KIB) as tikv:
        fleet = start_fleet(tikv, "--lifecycle-day-seconds", 24)
        user, body = fleet.any(), random.randbytes(1024 * KIB)
        bucket, padding = user.bucket(), {"x-amz-meta-padding": "x" * 500}
        keys = [f"{folder}/{number:03}" for folder in "abc" for number in range(300)]
        each(lambda key: fleet.any().put(bucket, key, b"", padding).ok(), keys, threads=32)
        each(lambda key: fleet.any().put(bucket, key, body).ok(), ["d/1", "d/2", "d/3"])
        heads, chunks = user.rows_of(bucket, fleet.prefix), fleet.table("B")

        def asked_during(call, rpc, rows):
            """The regions that were asked, and all that hold such rows."""
            tikv.clear_counts()
            call()
            holding = [region for region in tikv.regions() if region.overlaps(rows)]
            return [region for region in holding if rpc in region.calls], holding

        asked, holding = asked_during(
            lambda: user.wire.request("GET", f"/{bucket}?list-type=2&max-keys=5&start-after=b/1").ok(), "KvScan", heads
        )
        assert len(holding) > 20
        assert 1 <= len(asked) <= 2

        # The outer regions also hold other rows, which the gateways read now and then.
        reads = [asked_during(lambda: user.get(bucket, "d/2").ok(), "KvGet", chunks) for _ in range(5)]
        assert min((len(asked), len(holding)) for asked, holding in reads) == (4, 12)

        def sweep():
            rule = {"Filter": {"Prefix": "a/"}, "Status": "Enabled", "Expiration": {"Days": 1000}}
            user.s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [rule]})
            swept = [each.gateway for each in fleet.users]
            wait_for(
                lambda: any(it.metric("bucketbell_job_items_total", kind="lifecycle") > 0 for it in swept), "a sweep"
            )

        asked, holding = asked_during(sweep, "KvScan", heads)
        assert asked
        assert not any(region.overlaps(heads + b"c/1") for region in asked)


def test_small_puts_are_spread_over_regions_that_hold_nothing_else(tikv, start_fleet, webhook):
    fleet = start_fleet(tikv)
    bucket, topic = fleet.any().notifying_bucket(webhook.url, {"persistent": True})
    tikv.clear_counts()
    each(lambda number: fleet.any().put(bucket, f"key-{number:04}", bytes(4 * KIB)).ok(), range(500), threads=4)
    topic.drain()
    regions = tikv.regions()
    total = sum(region.written_bytes for region in regions)
    of_bodies = [region for region in regions if region.overlaps(fleet.table("D"))]
    assert len(of_bodies) == 16
    assert max(region.written_bytes for region in regions) < 2 * total / len(of_bodies)
    of_bodies += [region for region in regions if region.overlaps(fleet.table("B"))]
    assert not any(region.overlaps(fleet.table(letter)) for region in of_bodies for letter in "Fbcefgjklqtuw")


@pytest.mark.parametrize("version", ["8.5", "9"])
def test_the_safepoint_advances_but_not_past_another_service_s(version, tmp_path, launch):
    with Tikv(tmp_path, "-pd-version", version) as tikv:
        held = tikv.set_service_safepoint("backup", ttl=3600)
        user = User.create(launch("--pd", tikv.members, "--deliver", "false"))
        bucket = user.bucket()

        def collect(*flags):
            """A gateway collects when it starts."""
            gateway = launch("--pd", tikv.members, *flags)
            wait_for(lambda: 'job_items_total{kind="collect-versions"}' in gateway.metrics(), "a collection")
            gateway.process.stop()
            return tikv.safepoint()

        def write(_):
            user.put(bucket, unique("key")).ok()
            time.sleep(0.02)

        tikv.advance(3600)
        with repeating(write, threads=2):
            assert collect("--tikv-gc", "false") == 0
            assert collect() == held
            tikv.set_service_safepoint("backup", ttl=0)
            assert collect() > held
