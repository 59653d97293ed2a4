"""Where a backup may be restored, and the move."""

import random

import pytest

from harness.backups import MIB, contents, listing, restore
from harness.gateway import Gateway
from harness.load import each
from harness.process import Process, run, wait_for
from harness.tikv import pd_flags
from harness.tools import gateway_binary
from harness.user import User


def filled(gateway, count=20):
    user = User.create(gateway)
    bucket = user.bucket()
    each(lambda n: user.put(bucket, f"{n}", random.randbytes(MIB if n % 10 == 0 else 5000)).ok(), range(count))
    return user, bucket


def everything(user, bucket):
    entries = listing(user.s3, bucket)
    return entries, contents(user.s3, bucket, entries)


def test_only_a_store_that_is_empty_or_has_not_served_is_filled(store, launch, revive, place, tmp_path):
    source, other = launch(), launch()
    user, bucket = filled(source)
    source.admin("backup", "create", "--to", place)
    other.admin("backup", "create", "--to", tmp_path / "other")
    target = tmp_path / "target"
    assert restore(tmp_path / "nothing", target, *store).returncode == 2
    assert restore(place, target, *store, "--store-id", "0123").returncode == 116
    assert not target.exists()

    assert restore(place, target, *store).returncode == 0
    assert "the store is not empty" in restore(tmp_path / "other", target, *store).stderr
    user.wire.request("DELETE", f"/{bucket}/10").ok()
    user.put(bucket, "0", random.randbytes(MIB)).ok()
    user.put(bucket, "new").ok()
    source.admin("backup", "create", "--to", place)
    restored = revive(place, *store, folder=target)
    assert everything(user.through(restored), bucket) == everything(user, bucket)
    wait_for(lambda: restored.admin("check")["orphaned"] == [], "the blobs of the first restore to go")

    user.through(restored).put(bucket, "later").ok()
    restored.process.kill()
    assert "a gateway has served it" in restore(place, target, *store).stderr
    assert restore(place, target, *store, "--if-empty").returncode == 0
    restored.start()
    user.through(restored).get(bucket, "later").ok()


def test_generated_root_keys_go_on_working(launch, place, tmp_path):
    source = launch(root=None)
    source.admin("backup", "create", "--to", place)
    assert restore(place, tmp_path).returncode == 0
    with Gateway(tmp_path, root=None) as restored:
        assert restored.root == source.root


def test_a_restore_that_is_killed_keeps_gateways_out_and_goes_on(tikv, launch, revive, place, tmp_path):
    source = launch()
    user, bucket = filled(source)
    source.admin("backup", "create", "--to", place)
    tikv.inject("hold-request", "KvPrewrite", key=b"bucketbell\0o")
    argv = [gateway_binary(), "restore", "--from", place, "--pd", tikv.address]
    restoring = Process(argv, tmp_path / "restore.log")
    wait_for(lambda: tikv.faults()["held"], "the restore to reach the objects")
    restoring.kill()
    tikv.clear_faults()
    with pytest.raises(AssertionError, match="restore"):
        launch("--pd", tikv.address)
    tikv.advance(15)
    assert everything(user.through(revive(place, "--pd", tikv.address)), bucket) == everything(user, bucket)


def test_a_clock_that_is_behind_the_backup_is_refused(tikv, launch, place, tmp_path):
    tikv.advance(3600)
    launch("--pd", tikv.address).admin("backup", "create", "--to", place)
    assert "s behind the backup's" in restore(place, tmp_path).stderr


def test_another_store_s_blobs_are_taken_over_only_on_request(pd, launch, revive, place, tmp_path):
    blobs = ["--blobs", tmp_path / "blobs"]
    source, target = launch(*blobs), [*pd_flags(pd), *blobs]
    user, bucket = filled(source)
    expected = everything(user, bucket)
    source.admin("backup", "create", "--to", place)
    assert "--take-over-blobs" in restore(place, tmp_path, *target).stderr
    restored = revive(place, *target, at=["--take-over-blobs"])
    assert everything(user.through(restored), bucket) == expected
    source.process.wait_for_line("has taken the place of the blobs over")
    source.process.kill()
    with pytest.raises(AssertionError, match="blob"):
        source.start()


def test_a_pause_holds_on_every_gateway_and_over_a_restart(store, launch):
    gateway = launch(*store)
    user, bucket = filled(gateway, 1)
    users = [user, user.through(launch(*store))] if store else [user]
    gateway.admin("writes", "pause")
    gateway.crash()
    for one in users:
        for method, target in [
            ("PUT", f"/{bucket}/new"),
            ("DELETE", f"/{bucket}/0"),
            ("PUT", "/other"),
            ("POST", f"/{bucket}/k?uploads"),
        ]:
            refused = one.wire.request(method, target)
            assert refused.status == 503
            assert b"paused" in refused.body
        one.get(bucket, "0").ok()
        assert (one.gateway.probe("/readyz"), one.gateway.metric("bucketbell_writes_paused")) == (200, 1)
    assert gateway.admin("store", "info")["writes_paused"]
    gateway.admin("writes", "resume")
    users[-1].put(bucket, "new").ok()


def test_a_place_with_a_secret_in_it_is_refused_unseen():
    refused = run(gateway_binary(), "restore", "--from", "s3://key:hunter2@host/path", check=False)
    assert refused.returncode == 1
    assert "hunter2" not in refused.stderr
