"""How quick the console's pages are on a large store, and what its journal costs the delivery of events."""

import random
import statistics
import time
from pathlib import Path
from urllib.parse import urlencode

import urllib3

from harness.benchmark.target import Target
from harness.console import CONSOLE
from harness.gateway import Gateway
from harness.process import free_port, wait_for
from harness.user import User

KEYS = 1_000_000
DEAD_LETTERS = 200_000
LOADS_OF_A_PAGE = 21
# A machine's speed drifts, so the two gateways take many short turns.
ROUNDS = 21
EVENTS_PER_TURN = 10_000


def _time_pages(gateway: Gateway, pages: dict[str, str]) -> None:
    url, keys = gateway.console_url, {"access-key": gateway.root.access, "secret-key": gateway.root.secret}
    reply = urllib3.request("POST", f"{url}/sign-in", body=urlencode(keys), headers={"origin": url}, redirect=False)
    headers = {"cookie": reply.headers["set-cookie"].split(";")[0]}
    for name, path in pages.items():
        millis = []
        for _ in range(LOADS_OF_A_PAGE):
            began, page = time.monotonic(), urllib3.request("GET", url + path, headers=headers, redirect=False)
            millis.append((time.monotonic() - began) * 1000)
            assert page.status == 200, path
        print(f"{name:44} median {statistics.median(millis):6.1f} ms  most {max(millis):6.1f} ms  {len(page.data):,} B")


def _pages(folder: Path) -> None:
    with Gateway(folder, *CONSOLE) as gateway:
        root, target = User(gateway, gateway.root, "root", ""), Target.of(gateway)
        large = target.bucket()
        target.load("put", large, requests=KEYS, size=16, seconds=3600)
        failing, topic = root.notifying_bucket(
            f"http://127.0.0.1:{free_port()}", {"persistent": True, "time_to_live": 1}
        )
        target.load("put", failing, requests=DEAD_LETTERS, size=16, seconds=3600)
        wait_for(lambda: topic.stats()["Entries"] == 0, "the events to die", 600)
        pages = {
            f"the 16 folders of {KEYS:,} keys": f"/bucket?bucket={large}",
            "100 keys from the middle of one": f"/bucket?bucket={large}&prefix=8/&after=8/8",
            f"a topic with {DEAD_LETTERS:,} dead letters": f"/topic?topic={topic.name}",
            "a trace among them": f"/trace?bucket={failing}&key=none",
        }
        _time_pages(gateway, pages)
        # No test has so many dead letters.
        assert not gateway.admin("notification", "trace", "--bucket", failing, "--key", "none")["complete"]


def _journal(folder: Path) -> None:
    webhook, cpu = f"127.0.0.1:{free_port()}", []
    with Gateway(folder / "off") as off, Gateway(folder / "on", *CONSOLE) as on:
        targets = [Target.of(off), Target.of(on)]
        buckets = [target.notifying_bucket(f"http://{webhook}") or "" for target in targets]
        for number in range(ROUNDS):
            spent, turn = {}, {"objects": number * EVENTS_PER_TURN, "requests": EVENTS_PER_TURN, "seconds": 600}
            for side in random.Random(number).sample(range(2), 2):
                before = targets[side].cpu_seconds()
                targets[side].load("put", buckets[side], webhook=webhook, **turn)
                spent[side] = targets[side].cpu_seconds() - before
            cpu.append(spent[1] / spent[0])
    print(f"CPU for a PUT and its event, console on against off: {statistics.median(cpu) - 1:+.1%}")


def console(folder: Path, _seconds: int) -> None:
    _pages(folder / "pages")
    _journal(folder)
