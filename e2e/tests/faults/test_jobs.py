"""Jobs as an operator sees them: `job list`, their metrics, and `check`."""

import json
import os
import pty
import random
import subprocess

from harness.load import each, repeating
from harness.process import environment, wait_for
from harness.tikv import pd_flags
from harness.tools import gateway_binary
from harness.user import User

KIB = 1 << 10


def blob_files(folder):
    return sorted(path for path in folder.glob("??/*"))


def job_of(gateway, kind):
    return next((job for job in gateway.admin("job", "list") if job["kind"] == kind), None)


def test_a_blob_that_cannot_be_deleted_is_reported_and_stops_no_other(store, launch, tmp_path):
    blobs = tmp_path / "blobs"
    gateway = launch(*store, "--blobs", blobs, "--blob-grace-seconds", 1)
    user = User.create(gateway)
    bucket = user.bucket()
    user.put(bucket, "key", bytes(140 * KIB)).ok()
    (stuck,) = blob_files(blobs)
    stuck.unlink()
    stuck.mkdir()
    for _ in range(20):
        user.put(bucket, "key", bytes(140 * KIB)).ok()
    user.wire.request("DELETE", f"/{bucket}/key").ok()

    wait_for(lambda: blob_files(blobs) == [stuck], "the other blobs to go")
    wait_for(lambda: gateway.metric("bucketbell_job_failing_items", kind="collect-blobs") == 1, "the metric")
    job = job_of(gateway, "collect-blobs")
    assert job["items_failing"] == 1
    assert stuck.name in job["last_error"]
    assert gateway.metric("bucketbell_job_failures_total", kind="collect-blobs") >= 1

    stuck.rmdir()
    wait_for(lambda: job_of(gateway, "collect-blobs")["state"] == "idle", "the job to recover")
    assert gateway.metric("bucketbell_job_failing_items") == 0


def test_check_is_right_while_objects_change_and_the_safepoint_passes_it(tikv, launch, tmp_path):
    flags = [*pd_flags(tikv.address)[:-2], "--blobs", tmp_path / "blobs", "--blob-grace-seconds", 0]
    gateway = launch(*flags)
    user = User.create(gateway)
    bucket, body = user.bucket(), random.randbytes(140 * KIB)
    keys = [f"key-{number:03}" for number in range(300)]
    each(lambda key: user.put(bucket, key, body).ok(), keys)

    def churn(_):
        user.try_request("PUT", f"/{bucket}/{random.choice(keys)}?tagging", b"<Tagging><TagSet></TagSet></Tagging>")
        user.try_request("PUT", f"/{bucket}/{random.choice(keys)}", body)

    with repeating(churn, threads=3):
        check = subprocess.Popen(
            [gateway_binary(), "check", "--deep", "--delete-orphans"],
            env=environment(gateway.client_env()),
            stdout=subprocess.PIPE,
        )
        wait_for(lambda: (job_of(gateway, "check") or {}).get("items_done"), "the check to be under way")
        # With that gateway paused in the middle of a page, another moves the safepoint past its snapshot.
        with gateway.process.paused():
            safepoints = tikv.calls().get("UpdateGCSafePoint", 0)
            other = launch(*flags, "--deliver", "false")
            each(lambda key: user.through(other).put(bucket, key, body).ok(), keys[::10])
            tikv.advance(660)
            launch(*flags)
            wait_for(lambda: tikv.calls().get("UpdateGCSafePoint", 0) > safepoints, "a safepoint")
        report = json.loads(check.communicate(timeout=120)[0])
    assert (report["versions_checked"], report["missing_count"], report["orphaned_count"]) == (300, 0, 0)
    assert all(each(lambda key: user.get(bucket, key).body == body, keys))


def test_check_shows_a_bar_on_a_terminal_and_goes_on_after_a_crash(tikv, launch, cleanup):
    gateway = launch(*pd_flags(tikv.address))
    user = User.create(gateway)
    user.put(user.bucket(), "key", bytes(140 * KIB)).ok()
    # Only a check scans the parts of uploads.
    tikv.inject("abort", "KvScan", count=1000, key=f"{gateway.flags[3]}\0P")
    screen, terminal = pty.openpty()
    cleanup.callback(os.close, screen)
    env = environment(gateway.client_env() | {"TERM": "xterm"})
    with subprocess.Popen([gateway_binary(), "check"], env=env, stderr=terminal) as check:
        os.close(terminal)
        shown = b""
        while b"checking uploads" not in shown:
            shown += os.read(screen, 4096)
        check.kill()
    assert b"0/1 blobs" in shown

    gateway.process.kill()
    tikv.clear_faults()
    gateway.start()
    job = job_of(gateway, "check")["id"]
    report = gateway.admin("job", "wait", "--id", job)
    assert (report["blobs_checked"], report["versions_checked"], report["missing_count"]) == (1, 1, 0)
    assert job_of(gateway, "check")["state"] == "finished"
    gateway.admin("job", "cancel", "--id", job)
    assert gateway.command("job", "wait", "--id", job).returncode == 2
