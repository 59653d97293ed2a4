"""A plugin that shares the tests out among pytest-xdist's workers, and lets those end in order."""

import contextlib
import os
import shutil
import signal
import tempfile
from pathlib import Path
from typing import Any

import pytest

from harness.process import wait_for
from harness.tools import E2E

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_TEARDOWN_SECONDS = 300
# A folder with a file for each worker that may still have servers, named after its process id.
_ROSTER = pytest.StashKey[Path]()


def _interrupt(*_: object) -> None:
    """A worker hears from both the terminal and its controller, and must not be interrupted in its teardown."""
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda *_: None)
    raise KeyboardInterrupt


def pytest_configure(config: pytest.Config) -> None:
    # Servers have process groups of their own, so only the fixtures' teardown stops them.
    for number in _STOP_SIGNALS:
        signal.signal(number, _interrupt)
    if worker_input := getattr(config, "workerinput", None):
        (entry := Path(worker_input["roster"], str(os.getpid()))).touch()
        config.add_cleanup(lambda: entry.unlink(missing_ok=True))
    else:
        roster = config.stash[_ROSTER] = Path(tempfile.mkdtemp(prefix="bucketbell-workers-"))
        config.add_cleanup(lambda: shutil.rmtree(roster))


def pytest_configure_node(node: Any) -> None:
    node.workerinput["roster"] = str(node.config.stash[_ROSTER])


@pytest.hookimpl(tryfirst=True)
def pytest_sessionfinish(session: pytest.Session) -> None:
    """xdist would kill an interrupted worker after ten seconds, which is too soon for the cluster."""
    if not (roster := session.config.stash.get(_ROSTER, None)) or session.exitstatus != pytest.ExitCode.INTERRUPTED:
        return

    def busy_workers() -> list[int]:
        return [int(entry.name) for entry in roster.iterdir() if _is_running(entry.name)]

    for pid in busy_workers():
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGINT)
    wait_for(lambda: not busy_workers(), "the workers to stop their servers", _TEARDOWN_SECONDS)


def _is_running(pid: str) -> bool:
    # Unlike the folder, this link goes as soon as the process has ended.
    return Path("/proc", pid, "cwd").exists()


def _is_in_cluster(item: pytest.Item) -> bool:
    return bool(item.get_closest_marker("cluster")) or item.path.is_relative_to(E2E / "tests/kubernetes")


def pytest_itemcollected(item: pytest.Item) -> None:
    # A file stays with one worker, so that its brokers and browser start once.
    group = "cluster" if _is_in_cluster(item) else f"{item.path.parent.name}-{item.path.stem}"
    item.add_marker(pytest.mark.xdist_group(group))


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    items.sort(key=lambda item: (not _is_in_cluster(item), not item.get_closest_marker("early")))


def pytest_terminal_summary(terminalreporter: pytest.TerminalReporter) -> None:
    """Workers cannot print, so a test tells its figures with `record_property("summary", text)`."""
    for report in terminalreporter.getreports("passed") + terminalreporter.getreports("failed"):
        if report.when == "call" and (text := dict(report.user_properties).get("summary")):
            terminalreporter.write_sep("-", report.nodeid)
            terminalreporter.write_line(text)
