"""The embedded store on a disk that fills up, or loses power."""

import contextlib
import itertools
import os
import random
import re
import shutil

import pytest

from harness.gateway import Gateway
from harness.load import acknowledged, each, repeating
from harness.process import run, wait_for
from harness.user import User

KIB, MIB = 1 << 10, 1 << 20

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="mounting a file system needs root")


@pytest.fixture
def small_disk(tmp_path):
    (tmp_path / "data").mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=48m", "tmpfs", tmp_path / "data")
    yield tmp_path / "data"
    run("umount", tmp_path / "data")


@pytest.mark.parametrize("size", [8_000, MIB], ids=["metadata", "blobs"])
def test_a_full_disk_refuses_writes_serves_reads_and_loses_nothing(small_disk, webhook, size):
    with Gateway(small_disk.parent) as gateway:
        user = User.create(gateway)
        bucket, topic = user.notifying_bucket(webhook.url, {"persistent": True})
        ballast = small_disk / "ballast"
        ballast.write_bytes(bytes(shutil.disk_usage(small_disk).free - 8 * MIB))
        stored = {}
        for number in range(10_000):
            key, body = f"key-{number:05}", random.randbytes(size)
            if (reply := user.put(bucket, key, body)).status != 200:
                break
            stored[key] = body
        assert reply.status == 507
        assert re.search("full|space", reply.texts("Message")[0])

        def verify():
            assert user.keys_in(bucket) == sorted(stored)
            assert all(user.get(bucket, key).body == body for key, body in stored.items())

        assert stored
        verify()
        ballast.unlink()
        wait_for(lambda: user.put(bucket, "recovered", b"data").status == 200, "writes to work again")
        stored["recovered"] = b"data"
        gateway.crash()
        verify()
        topic.drain()
        assert set(webhook.keys()) == set(stored)


def test_writes_that_are_only_in_the_log_outlast_a_disk_that_someone_else_fills(small_disk):
    # With no heartbeats and this few rows, nothing moves out of the log by itself.
    with Gateway(small_disk.parent, "--deliver", "false") as gateway:
        user = User.create(gateway)
        bucket, stored = user.bucket(), {f"key-{number:02}": random.randbytes(32 * KIB) for number in range(22)}
        for key, body in stored.items():
            user.put(bucket, key, body).ok()
        ballast = small_disk / "ballast"
        ballast.write_bytes(bytes(shutil.disk_usage(small_disk).free - 800 * KIB))
        assert user.put(bucket, "refused").status == 507
        assert "cannot move the log" in gateway.log.read_text()
        assert {key: user.get(bucket, key).body for key in user.keys_in(bucket)} == stored

        ballast.unlink()
        wait_for(lambda: user.put(bucket, "recovered", b"data").status == 200, "writes to work again")
        gateway.crash()
        assert {key: user.get(bucket, key).body for key in user.keys_in(bucket)} == stored | {"recovered": b"data"}


@contextlib.contextmanager
def until_a_power_cut(image, folder):
    """Mounts the image. Afterwards it holds only what had reached the device by the end of the block."""
    run("mount", "-o", "loop,commit=600", image, folder)
    try:
        assert not (folder / "unsynced").exists() or not (folder / "unsynced").read_bytes()
        yield
        (folder / "unsynced").write_bytes(b"must be lost")
        run("cp", "--sparse=always", image, image.with_suffix(".cut"))
    finally:
        run("umount", folder)
    image.with_suffix(".cut").replace(image)


def body_of(key):
    chance = random.Random(key)
    return chance.randbytes(200 * KIB if chance.random() < 0.05 else chance.randrange(32 * KIB))


def write_until_killed(user, bucket, numbers, count):
    written = []

    def write(_):
        key = f"key-{next(numbers)}"
        if acknowledged(lambda: user.put(bucket, key, body_of(key))):
            written.append(key)

    with repeating(write, threads=16):
        wait_for(lambda: len(written) >= count, "the gateway to take writes", timeout=120)
        user.gateway.process.kill()
    return written


@pytest.mark.skipif(not os.path.exists("/dev/loop-control"), reason="it needs a loop device")
def test_power_cuts_lose_no_acknowledged_object_or_event(tmp_path, webhook):
    image, disk, numbers = tmp_path / "disk.img", tmp_path / "data", itertools.count()
    disk.mkdir()
    run("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", image, "512M")
    with until_a_power_cut(image, disk), Gateway(tmp_path) as gateway:
        user = User.create(gateway)
        bucket, topic = user.notifying_bucket(webhook.url, {"persistent": True})
    written = []
    for count in (20, 300, 600):
        with until_a_power_cut(image, disk), gateway:
            gateway.start()
            written += write_until_killed(user, bucket, numbers, count)

    with until_a_power_cut(image, disk), gateway:
        gateway.start()
        topic.drain(timeout=60)
        stored = user.keys_in(bucket)
        assert set(written) <= set(stored)
        assert set(webhook.keys()) == set(stored)
        assert all(each(lambda key: user.get(bucket, key).body == body_of(key), stored))
