"""Making backups, and keeping them."""

import itertools
import json
import random
import threading
import time

import pytest

from harness.backups import MIB, contents, listing, restore, write_history
from harness.disk import bytes_used
from harness.load import acknowledged, each, repeating
from harness.process import run, wait_for
from harness.records import first_arrivals
from harness.tools import gateway_binary
from harness.user import User


def is_clean(gateway):
    report = gateway.admin("check", "--deep")
    return (report["missing"], report["orphaned"], report["caveat"]) == ([], [], None)


@pytest.mark.parametrize("store", ["embedded", pytest.param("tikv", marks=pytest.mark.full)], indirect=True)
def test_backups_under_load_and_kills_hold_every_write_before_them(store, other_store, launch, revive, place, webhook):
    gateway = launch(*store, "--blob-grace-seconds", 1)
    user = User.create(gateway)
    bucket, topic = user.notifying_bucket(webhook.url, {"persistent": True, "retry_sleep_duration": 1})
    numbers, written, is_open = itertools.count(), [], threading.Event()
    webhook.respond = lambda delivery: 200 if is_open.is_set() or delivery.key.endswith("0") else 503

    def body_of(key):
        chance = random.Random(key)
        return chance.randbytes(chance.choice([0, 100, 100, 4096, 4096, 40_000, 200_000]))

    def write(thread):
        # Overwrites give the collector blobs that a backup still needs.
        key = f"churn-{thread}" if thread < 4 else f"key-{next(numbers)}"
        # On a slow machine, each backup would otherwise give the next more to do.
        has_turn = thread < 4 or len(written) < 600 * (len(promised) + 1)
        if has_turn and acknowledged(lambda: user.put(bucket, key, bytes(200_000) if thread < 4 else body_of(key))):
            written.append(key)
        time.sleep(0.1)

    def wait_for_more_writes():
        enough = len(written) + 100
        wait_for(lambda: len(written) > enough, "more writes")

    def back_up():
        # A kill may cut the command off before its job has begun.
        done = wait_for(lambda: gateway.command("backup", "create", "--to", place).stdout, "a backup", 120)
        return json.loads(done)["id"]

    promised = {}
    with repeating(write, 32):
        for pause in (None, 0.05, 0.3):
            wait_for_more_writes()
            before = {key for key in list(written) if key.startswith("key-")}
            if pause:
                task = json.dumps({"task": {"backup": {"place": str(place)}}}).encode()
                User(gateway, gateway.root, "root", "").wire.request("POST", "/_admin/v1/StartTask", task).ok()
                time.sleep(pause)
                gateway.crash()
            promised[back_up()] = before
    assert gateway.admin("backup", "verify", "--from", place)["damaged_backups"] == []
    gateway.process.kill()

    backup, before = promised.popitem()
    restored = user.through(revive(place, *other_store, at=["--at", backup]))
    found = {key for key in restored.keys_in(bucket) if key.startswith("key-")}
    assert before <= found
    assert all(each(lambda key: restored.get(bucket, key).ok().body == body_of(key), found))
    assert is_clean(restored.gateway)
    is_open.set()
    topic.owner = restored
    topic.drain(90)
    assert found <= set(webhook.keys())

    for backup, before in promised.items():
        assert before <= set(user.through(revive(place, at=["--at", backup])).keys_in(bucket))


def test_all_that_a_store_holds_survives(store, other_store, launch, revive, place, webhook):
    gateway = launch(*store)
    user, webhook.respond = User.create(gateway), lambda _: 500
    write_history(user.s3, "history")
    waiting, backlog = user.notifying_bucket(webhook.url, {"persistent": True, "retry_sleep_duration": 1})
    failed, dead = user.notifying_bucket(webhook.url, {"persistent": True, "max_retries": 1, "retry_sleep_duration": 0})
    user.put(waiting, "key").ok()
    user.put(failed, "dead").ok()
    dead.wait_for_stats(DeadLetters=1)
    upload = {"Bucket": "history", "Key": "unfinished"}
    upload["UploadId"] = user.s3.create_multipart_upload(**upload)["UploadId"]
    parts = [user.s3.upload_part(**upload, PartNumber=n, Body=body) for n, body in [(1, bytes(5 * MIB)), (2, b"")]]
    user.s3.copy_object(Bucket="history", Key="copy", CopySource="history/parts")
    entries = listing(user.s3, "history")
    expected, store_id = contents(user.s3, "history", entries), gateway.admin("store", "info")["id"]
    backup = gateway.admin("backup", "create", "--to", place)
    assert (backup["versions"], backup["store_id"]) == (len(entries) + 2, store_id)
    gateway.process.kill()

    backlog.owner = dead.owner = user = user.through(revive(place, *other_store))
    info = user.gateway.admin("store", "info")
    assert (info["id"], info["restored_from"]) == (store_id, backup["id"])
    assert listing(user.s3, "history") == entries
    assert contents(user.s3, "history", entries) == expected
    held = next(entry["VersionId"] for entry in entries if entry["Key"] == "held")
    assert user.wire.request("DELETE", f"/history/held?versionId={held}").status == 403
    listed = [{"PartNumber": number, "ETag": part["ETag"]} for number, part in enumerate(parts, 1)]
    user.s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": listed})
    assert user.get("history", "unfinished").ok().body == bytes(5 * MIB)
    assert is_clean(user.gateway)

    assert (backlog.stats()["Entries"], dead.stats()["DeadLetters"]) == (1, 1)
    user.put(waiting, "key").ok()
    webhook.respond = lambda _: 200
    dead.admin("replay")
    assert {key: len(records) for key, records in first_arrivals(webhook.wait(3)).items()} == {"key": 2, "dead": 1}


def test_a_backup_adds_only_what_is_new_and_prune_keeps_what_is_needed(store, launch, revive, place):
    gateway = launch(*store)
    user = User.create(gateway)
    bucket, bodies = user.bucket(), {f"{n}": random.randbytes(MIB if n < 4 else 4096) for n in range(300)}
    each(lambda key: user.put(bucket, key, bodies[key]).ok(), bodies)
    first, second = (gateway.admin("backup", "create", "--to", place) for _ in range(2))
    assert second["written_bytes"] < first["written_bytes"] / 100
    for key in ("0", "1", "100"):
        user.wire.request("DELETE", f"/{bucket}/{key}").ok()
        del bodies[key]
    third, used = gateway.admin("backup", "create", "--to", place), bytes_used(place)
    assert gateway.admin("backup", "list", "--from", place) == [first, second, third]
    assert (place / "pages").stat().st_mode & 0o077 == 0

    pruned = gateway.admin("backup", "prune", "--from", place, "--keep", 2)
    assert (pruned["removed_backups"], bytes_used(place) > used - MIB) == ([first["id"]], True)
    gateway.process.kill()
    # With no gateway, and no keys.
    run(gateway_binary(), "backup", "prune", "--from", place, "--keep", 1)
    assert bytes_used(place) < used - 2 * MIB
    assert json.loads(run(gateway_binary(), "backup", "verify", "--from", place).stdout)["whole_backups"] == [
        third["id"]
    ]
    user = user.through(revive(place))
    assert {key: user.get(bucket, key).body for key in user.keys_in(bucket)} == bodies


@pytest.mark.parametrize("folder", ["backups", "pages", "packs", "large"])
def test_damage_is_named_never_served_and_mended_by_the_next_backup(folder, launch, revive, place, tmp_path):
    gateway = launch()
    user = User.create(gateway)
    bucket = user.bucket()
    each(lambda size: user.put(bucket, f"{size}", random.randbytes(size)).ok(), [1000, MIB])
    gateway.admin("backup", "create", "--to", place)
    file = max((path for path in (place / folder).rglob("*") if path.is_file()), key=lambda path: path.stat().st_size)
    whole, name = file.read_bytes(), str(file.relative_to(place))
    flipped = whole[:50] + bytes([whole[50] ^ 1]) + whole[51:]
    for number, damaged in enumerate([None, whole[:-9], flipped]):
        file.unlink(missing_ok=True) if damaged is None else file.write_bytes(damaged)
        refused, verified = restore(place, tmp_path / f"{number}"), gateway.command("backup", "verify", "--from", place)
        cause = "no complete backup" if (damaged, folder) == (None, "backups") else name
        assert refused.returncode
        assert cause in refused.stderr
        assert verified.returncode
        assert cause in verified.stdout + verified.stderr
        if (data := tmp_path / f"{number}/data").exists():
            served = run(
                gateway_binary(),
                "--data-dir",
                data,
                "--listen",
                "127.0.0.1:0",
                "--metrics-listen",
                "127.0.0.1:0",
                check=False,
            )
            assert served.returncode == 1
            assert "restore" in served.stderr

    mended = gateway.admin("backup", "create", "--to", place)["id"]
    gateway.admin("backup", "verify", "--from", place, "--at", mended)
    assert is_clean(revive(place, folder=tmp_path / "2"))


@pytest.mark.parametrize("harm", ["lost", "flipped"])
def test_no_whole_backup_is_pruned_for_a_damaged_one(harm, launch, revive, place):
    gateway = launch()
    user = User.create(gateway)
    bucket, whole = user.bucket(), gateway.admin("backup", "create", "--to", place)
    user.put(bucket, "large", bytes(MIB)).ok()
    gateway.admin("backup", "create", "--to", place / "packs/..")
    (file,) = place.glob("large/*/*")
    if harm == "lost":
        file.unlink()
    else:
        file.write_bytes(b"!" + file.read_bytes()[1:])
        assert gateway.command("backup", "verify", "--from", place).returncode == 1
    assert file.name in gateway.command("backup", "prune", "--from", place, "--keep", 1).stderr
    assert gateway.admin("backup", "list", "--from", place)[0] == whole
    gateway.admin("backup", "create", "--to", place, "--keep", 1)
    assert user.through(revive(place)).get(bucket, "large").body == bytes(MIB)


def test_a_copy_never_buries_the_newer_backups_of_its_original(launch, revive, place):
    launch().admin("backup", "create", "--to", place)
    original = revive(place)
    original.admin("backup", "create", "--to", place)
    copy = revive(place)
    copy.admin("backup", "create", "--to", place)
    newest = original.admin("backup", "create", "--to", place)
    assert "back up to a new place" in copy.command("backup", "create", "--to", place, "--keep", 1).stderr
    assert original.admin("backup", "list", "--from", place)[-1] == newest


def test_what_the_store_has_lost_is_reported_and_stops_nothing_else(launch, place, tmp_path):
    gateway = launch()
    user = User.create(gateway)
    bucket = user.bucket()
    each(lambda size: user.put(bucket, f"{size}", bytes(size)).ok(), [MIB, 2 * MIB])
    max((gateway.data_dir / "blobs").rglob("*"), key=lambda path: path.stat().st_size).unlink()
    backup = gateway.command("backup", "create", "--to", place)
    assert (backup.returncode, json.loads(backup.stdout)["missing_bodies"]) == (1, 1)
    assert gateway.metric("bucketbell_backup_missing_bodies") == 1
    assert "lacks 1 bodies" in restore(place, tmp_path).stderr


def test_a_place_serves_one_store_and_nothing_else(launch, place, tmp_path):
    launch().admin("backup", "create", "--to", place)
    other = launch()
    for wrong, cause in [
        (place, "another store"),
        (other.data_dir, "a place of their own"),
        ("ftp://a/b", "place of backups"),
        ("/proc/nowhere", "/proc/nowhere"),
    ]:
        refused = other.command("backup", "create", "--to", wrong)
        assert refused.returncode == 1
        assert cause in refused.stderr
    assert other.command("backup", "prune", "--from", tmp_path, "--keep", 1).returncode == 1


@pytest.mark.parametrize("store", ["embedded", pytest.param("tikv", marks=pytest.mark.full)], indirect=True)
def test_a_schedule_backs_up_to_a_url_and_tells_of_failures(store, other_store, launch, revive):
    vault = User.create(launch())
    keys = vault.gateway.client_env(vault.keys) | {"AWS_ALLOW_HTTP": "true"}
    env, place = {f"BUCKETBELL_BACKUP_{name}": value for name, value in keys.items()}, "s3://vault/of/us"
    gateway = launch(*store, "--backup-to", place, "--backup-schedule", "* * * * * *", "--backup-keep", 2, env=env)
    user = User.create(gateway)
    bucket, body = user.bucket(), random.randbytes(7 * MIB)
    user.put(bucket, "large", body).ok()
    error = wait_for(lambda: gateway.admin("backup", "status")["error"], "the failure")
    assert "NoSuchBucket" in error
    assert gateway.metric("bucketbell_backup_due_timestamp_seconds") <= time.time()

    vault.s3.create_bucket(Bucket="vault")
    seen = set()

    def has_made_three():
        seen.add((gateway.admin("backup", "status")["last_scheduled"] or {}).get("id"))
        return len(seen - {None}) >= 3

    wait_for(has_made_three, "three backups", 90)
    wait_for(lambda: len(gateway.admin("backup", "list", "--from", place)) == 2, "the prune")
    assert gateway.metric("bucketbell_backup_last_success_timestamp_seconds") > time.time() - 60
    gateway.process.kill()
    assert vault.keys.secret not in gateway.log.read_text() + error
    assert user.through(revive(place, *other_store, env=env)).get(bucket, "large").body == body


def test_a_backup_holds_the_safepoint(tikv, launch, place):
    gateway = launch("--pd", tikv.address)
    user = User.create(gateway)
    user.put(user.bucket(), "key").ok()
    tikv.inject("hold-request", "KvScan", key=b"bucketbell\0u")
    with repeating(lambda _: gateway.admin("backup", "create", "--to", place), 1):
        wait_for(lambda: tikv.faults()["held"], "the backup to reach the users")
        assert any(name.startswith("bucketbell-backup") for name in tikv.service_safepoints())
        tikv.clear_faults()
    assert not any(name.startswith("bucketbell-backup") for name in tikv.service_safepoints())
