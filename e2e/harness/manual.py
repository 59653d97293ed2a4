"""Reads the manual's pages, and types their commands into a shell."""

import contextlib
import os
import re
import signal
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from harness.process import Process, unique

_FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)


@dataclass
class Step:
    commands: str
    # What the page shows as their output, with `…` for all that it leaves out.
    output: str = ""


def steps(page: Path) -> list[Step]:
    """Each `sh` block, with the `text` block that follows it."""
    found: list[Step] = []
    for language, body in _FENCED.findall(page.read_text()):
        if language == "sh":
            found.append(Step(body))
        elif language == "text":
            found[-1].output = body
    return found


def links(page: Path) -> list[str]:
    return re.findall(r"\]\(([^)\s]+)\)", _FENCED.sub("", page.read_text()))


def anchors(page: Path) -> set[str]:
    """As GitHub derives them from the headings."""
    headings = re.findall(r"^#+ (.*)", _FENCED.sub("", page.read_text()), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


class Terminal:
    """One shell in `folder`, which ends at the first command that fails."""

    def __init__(self, folder: Path, env: Mapping[str, str]) -> None:
        script = folder / "typed"
        os.mkfifo(script)
        self._shell = Process(["bash", "-e", "-o", "pipefail", script], folder / "screen", env)
        self._keyboard = script.open("w", buffering=1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        # Its background jobs outlive a shell that has failed.
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._shell.pid, signal.SIGKILL)
        self._shell.wait()
        self._keyboard.close()

    def follow(self, step: Step, *, ends: bool = True) -> None:
        """Waits for the output that the page shows, and for the commands' end if they have one."""
        start, prompt = len(self._shell.output()), unique("prompt")
        self._keyboard.write(f"{step.commands}\necho {prompt}\n")
        shown = ".*".join(re.escape(piece.strip()) for piece in step.output.split("…"))

        def is_done() -> bool:
            screen = self._shell.output()[start:]
            return bool(re.search(shown, screen, re.S)) and (prompt in screen or not ends)

        self._shell.wait_until(is_done, f"{step}", timeout=240)
