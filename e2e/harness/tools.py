"""Finds the binaries under test, and builds the tools around them once per content."""

import contextlib
import fcntl
import hashlib
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from harness.process import run

E2E = Path(__file__).resolve().parent.parent
REPOSITORY = E2E.parent
FORMAT_1 = "d232de9"


def _setting(variable: str) -> Path:
    value = os.environ.get(variable)
    assert value, f"{variable} is not set: start the tests with e2e/run"
    return Path(value)


def gateway_binary() -> Path:
    return _setting("BUCKETBELL_BIN")


def operator_binary() -> Path:
    return _setting("BUCKETBELL_OPERATOR_BIN")


@contextlib.contextmanager
def locked(name: str) -> Iterator[None]:
    """Keeps the other test processes of this machine out of any block of the same name."""
    with open(_setting("BUCKETBELL_E2E_CACHE") / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def cached(name: str, sources: list[Path], build: Callable[[Path], object]) -> Path:
    """The folder that `build` filled for sources with this content."""
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()[:12]
    folder = _setting("BUCKETBELL_E2E_CACHE") / f"{name}-{digest}"
    with locked(folder.name):
        if not (folder / "ready").exists():
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            build(folder)
            (folder / "ready").touch()
    return folder


def go_tool(module: str) -> Path:
    """The binary of the Go module in e2e/`module`."""
    source = E2E / module

    def build(folder: Path) -> None:
        run("go", "build", "-o", folder / module, ".", env={"CGO_ENABLED": "0"}, cwd=source, timeout=1800)

    return cached(module, [*source.glob("*.go"), *source.glob("go.*")], build) / module


def released(commit: str = FORMAT_1) -> Path:
    """A folder with both programs and the chart, as they were at a commit of this repository."""

    def build(folder: Path) -> None:
        (source := folder / "source").mkdir()
        run("git", "archive", "--output", source / "source.tar", commit, cwd=REPOSITORY)
        run("tar", "-xf", "source.tar", cwd=source)
        # Cargo would take one tree's builds for the other's if they shared a folder.
        env = {"CARGO_TARGET_DIR": str(source / "target"), "CARGO_INCREMENTAL": "0"}
        programs = ["bucketbell", "bucketbell-operator"]
        run(
            "cargo", "build", "--locked", *(f"--package={name}" for name in programs), env=env, cwd=source, timeout=3600
        )
        for name in programs:
            (source / "target/debug" / name).rename(folder / name)
        (source / "charts/bucketbell").rename(folder / "chart")
        shutil.rmtree(source)

    return cached(f"release-{commit}", [], build)
