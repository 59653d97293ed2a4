"""Backups and restores against a plain copy, and an import against rclone."""

import json
import os
import shutil
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from harness.benchmark.target import KIB, MIB, Target
from harness.gateway import Gateway
from harness.process import run, unique
from harness.tools import gateway_binary

T = TypeVar("T")
LONG = 850


def _timed(work: Callable[[], T]) -> tuple[float, T]:
    """From an empty page cache, and until all is on the disk."""
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")
    began = time.monotonic()
    result = work()
    os.sync()
    return time.monotonic() - began, result


def _restore(place: Path, folder: Path) -> float:
    """Gives its peak of memory, in MiB."""
    argv = [str(word) for word in (gateway_binary(), "restore", "--from", place, "--data-dir", folder)]
    quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
    _, status, usage = os.wait4(os.posix_spawn(argv[0], argv, {}, file_actions=quiet), 0)
    assert status == 0
    return usage.ru_maxrss / KIB


def backup(folder: Path, _seconds: int) -> None:
    place, copy = folder / "backups", folder / "copy"
    with Gateway(folder) as gateway:
        target = Target.of(gateway)
        target.load("put", target.bucket(), requests=1_000_000, seconds=LONG)
        target.load("put", target.bucket(), size=64 * MIB, requests=160, connections=4, seconds=LONG)
        gateway.process.stop()
        plain, _ = _timed(lambda: run("cp", "-r", "--reflink=never", gateway.data_dir, copy, timeout=LONG))
        shutil.rmtree(copy)
        print(f"cp -r and sync: {plain:.1f} s")
        gateway.start()
        for name in ("first", "second"):
            took, made = _timed(lambda: gateway.admin("backup", "create", "--to", place))
            peak = Target.of(gateway).memory_mib("VmHWM")
            written = made["written_bytes"]
            print(f"{name} backup: {took:.1f} s, {plain / took:.2f} of that speed; {written:,} bytes; {peak:.0f} MiB")
        took, _ = _timed(lambda: gateway.admin("backup", "verify", "--from", place))
        print(f"verify: {took:.1f} s")
    shutil.rmtree(gateway.data_dir)
    took, peak = _timed(lambda: _restore(place, copy))
    print(f"restore: {took:.1f} s, {plain / took:.2f} of that speed; {peak:.0f} MiB")


def _remote(name: str, gateway: Gateway) -> dict[str, str]:
    settings = {"TYPE": "s3", "PROVIDER": "Other", "ENDPOINT": gateway.endpoint, "ACCESS_KEY_ID": gateway.root.access}
    settings |= {"SECRET_ACCESS_KEY": gateway.root.secret}
    return {f"RCLONE_CONFIG_{name}_{setting}": value for setting, value in settings.items()}


def imports(folder: Path, _seconds: int) -> None:
    """From one gateway into another."""
    with Gateway(folder / "old") as old, Gateway(folder) as new:
        env = new.client_env() | _remote("OLD", old) | _remote("NEW", new)
        env |= {"BUCKETBELL_SOURCE_ACCESS_KEY": old.root.access, "BUCKETBELL_SOURCE_SECRET_KEY": old.root.secret}
        for count, size in [(20_000, 4 * KIB), (32, 64 * MIB)]:
            bucket = Target.of(old).bucket()
            Target.of(old).load("put", bucket, size=size, requests=count, connections=8, seconds=LONG)
            words = ["import", "--from", f"{old.endpoint}/{bucket}", "--bucket", bucket, "--uid", "root"]
            took, done = _timed(partial(run, gateway_binary(), *words, env=env))
            assert json.loads(done.stdout)["copied"] == count
            print(f"{count:,} of {size // KIB:,} KiB: import {took:.1f} s", end="")
            for transfers in (4, 32):
                words = ["copy", f"--transfers={transfers}", f"old:{bucket}", f"new:{unique('copy')}"]
                took, _ = _timed(partial(run, "rclone", *words, env=env, timeout=LONG))
                print(f"; rclone with {transfers} transfers {took:.1f} s", end="")
            print(f"; {Target.of(new).memory_mib('VmHWM'):.0f} MiB")
