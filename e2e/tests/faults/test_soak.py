"""Half an hour on a small disk that is filled and emptied again and again, with a flapping webhook and kills."""

import itertools
import os
import random
import statistics
import time
from collections import Counter

import pytest

from harness.benchmark.target import Target
from harness.disk import small_disk
from harness.gateway import Gateway
from harness.load import each, repeating
from harness.process import wait_for
from harness.user import User

KIB, MIB = 1 << 10, 1 << 20
SECONDS = int(os.environ.get("BUCKETBELL_SOAK_SECONDS", 1800))
SIZES, WEIGHTS = [0, 300, 4 * KIB, 20 * KIB, 100 * KIB, MIB, 6 * MIB], [20, 100, 100, 100, 40, 6, 1]

pytestmark = [
    pytest.mark.full,
    pytest.mark.early,
    pytest.mark.timeout(SECONDS + 900),
    pytest.mark.skipif(os.geteuid() != 0, reason="mounting a file system needs root"),
]


def body_of(number):
    chance = random.Random(number)
    return chance.randbytes(chance.choices(SIZES, WEIGHTS)[0])


class Soak:
    """What was acknowledged, against what is stored and what has arrived."""

    def __init__(self, gateway, webhook):
        self.gateway, self.webhook, self.user = gateway, webhook, User.create(gateway)
        self.topic = self.user.topic(webhook.url, {"persistent": True})
        self.versioned, self.expiring = self.user.bucket(), self.user.bucket()
        for bucket in (self.versioned, self.expiring):
            self.user.subscribe(bucket, self.topic, ["ObjectCreated:*", "ObjectRemoved:*", "LifecycleExpiration:*"])
        self.user.s3.put_bucket_versioning(Bucket=self.versioned, VersioningConfiguration={"Status": "Enabled"})
        rule = {"Status": "Enabled", "Filter": {}, "Expiration": {"Days": 1}}
        self.user.s3.put_bucket_lifecycle_configuration(Bucket=self.expiring, LifecycleConfiguration={"Rules": [rule]})
        self.numbers, self.counts = itertools.count(), Counter()
        self.stored, self.kept = {}, set()
        self.owed, self.arrived = set(), set()

    def write(self, _):
        number = next(self.numbers)
        expires = number % 10 == 0
        bucket, key = (self.expiring, f"{number}") if expires else (self.versioned, f"key-{number % 500}")
        reply = self.user.try_request("PUT", f"/{bucket}/{key}", body_of(number))
        self.counts[reply and reply.status] += 1
        if reply is None or reply.status in (503, 507):
            time.sleep(0.01)
            return
        version = reply.ok().headers.get("x-amz-version-id", "")
        self.owed.add(("ObjectCreated:Put", key, version))
        if expires:
            self.owed.add(("LifecycleExpiration:Delete", key, version))
        else:
            self.stored[key, version] = number

    def fill(self, kill):
        before = self.counts.copy()
        with repeating(self.write, threads=6):
            if kill:
                writes = random.randrange(1000)
                wait_for(lambda: (self.counts - before).total() > writes, "writes", 120)
                self.gateway.crash()
                self.counts["kills"] += 1
            wait_for(lambda: (self.counts - before)[507] > 600, "the disk to fill", 300)
        if kill:
            self.gateway.crash()
            self.counts["kills"] += 1

    def verify(self):
        def is_intact(name):
            key, version = name
            return self.user.wire.request("GET", f"/{self.versioned}/{key}?versionId={version}").body == body_of(
                self.stored[name]
            )

        assert all(each(is_intact, list(self.stored), 4))

    def empty(self):
        """A few small objects of every round stay to the end."""
        small = (name for name, number in self.stored.items() if len(body_of(number)) <= 4 * KIB)
        self.kept |= set(itertools.islice((name for name in small if name not in self.kept), 3))
        pages = self.user.s3_with().get_paginator("list_object_versions").paginate(Bucket=self.versioned)
        listed = {(each["Key"], each["VersionId"]) for page in pages for each in page.get("Versions", [])}
        # A write that a kill cut off may be stored, and then has its event too.
        self.owed |= {("ObjectCreated:Put", *name) for name in listed - self.kept}

        def delete(name):
            self.user.wire.request("DELETE", f"/{self.versioned}/{name[0]}?versionId={name[1]}").ok()
            self.owed.add(("ObjectRemoved:Delete", *name))
            self.stored.pop(name, None)

        each(delete, listed - self.kept, 6)
        wait_for(lambda: not self.user.keys_in(self.expiring), "objects to expire", 60)

    def settle_events(self):
        self.topic.drain(timeout=180)
        for record in self.webhook.records():
            named = record["s3"]["object"]
            self.arrived.add((record["eventName"], named["key"], named["versionId"]))
        assert not self.owed - self.arrived
        self.counts["events"] += len(self.owed)
        for done in (self.owed, self.arrived, self.webhook.attempts):
            done.clear()

    def usage(self):
        descriptors = len(os.listdir(f"/proc/{self.gateway.process.pid}/fd"))
        return Target.of(self.gateway).memory_mib(), descriptors


def test_soak(tmp_path, webhook, record_property):
    webhook.respond = lambda _: 500 if time.monotonic() % 11 < 3 else 200
    flags = ["--blob-grace-seconds", 2, "--lifecycle-day-seconds", 5]
    with small_disk(tmp_path / "data", 160 * MIB), Gateway(tmp_path, *flags) as gateway:
        soak, began, usage = Soak(gateway, webhook), time.monotonic(), []
        while (elapsed := time.monotonic() - began) < SECONDS:
            # Only a process that lives long can show that it does not grow.
            kills = elapsed < SECONDS / 3
            soak.fill(kills)
            soak.verify()
            soak.empty()
            soak.settle_events()
            wait_for(lambda: gateway.metric("bucketbell_disk_free_bytes", place="blobs") > 80 * MIB, "room", 60)
            usage += [] if kills else [soak.usage()]
            soak.counts["rounds"] += 1
        soak.verify()
        gateway.check_usage()
        report = gateway.admin("check", "--deep")
        assert (report["versions_checked"], report["missing_count"], report["orphaned_count"]) == (len(soak.kept), 0, 0)

    quarter = len(usage) // 4
    early, late = usage[quarter : 2 * quarter], usage[-quarter:]
    (early_mib, early_files), (late_mib, late_files) = (
        map(statistics.median, zip(*s, strict=True)) for s in (early, late)
    )
    growth = f"{early_mib:.0f} then {late_mib:.0f} MiB; {early_files} then {late_files} descriptors"
    record_property("summary", f"{dict(soak.counts)}; {growth}")
    assert late_mib < 1.2 * early_mib
    assert late_files <= early_files + 32
