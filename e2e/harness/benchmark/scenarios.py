"""What is measured of Bucketbell alone. Each scenario gets an empty folder."""

import statistics
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from urllib.parse import quote

from harness.benchmark.builds import builds
from harness.benchmark.compare import store
from harness.benchmark.console import console
from harness.benchmark.consumers import queues, webhooks
from harness.benchmark.encryption import encryption
from harness.benchmark.moving import backup, imports
from harness.benchmark.scale import scale
from harness.benchmark.target import KIB, MIB, Figures, Target, summary
from harness.benchmark.teams import teams
from harness.certificates import Authority
from harness.disk import bytes_used
from harness.gateway import Gateway
from harness.kafka_broker import Kafka
from harness.kerberos import Kdc
from harness.load import each
from harness.process import free_port, unique, wait_for
from harness.tikv import NO_DELAY, Tikv

MILLION = 1_000_000
LONG = 850
ROUNDS = 5


def _notifying(target: Target, endpoint: str, topic: str = "") -> str:
    bucket = target.notifying_bucket(endpoint, topic)
    assert bucket, "the gateway refused the topic"
    return bucket


def _peak(target: Target) -> str:
    return f"at most {target.memory_mib('VmHWM'):.0f} MiB of memory"


def _backlog(gateway: Gateway, topic: str) -> int:
    return int(gateway.admin("topic", "stats", "--topic", topic)["Topic Stats"]["Entries"])


def events(folder: Path, seconds: int) -> None:
    webhook = f"127.0.0.1:{free_port()}"
    with Gateway(folder / "paused", "--deliver", "false") as gateway:
        target = Target.of(gateway)
        rounds = [
            [
                target.load("put", bucket, seconds=seconds)
                for bucket in (target.bucket(), _notifying(target, f"http://{webhook}"))
            ]
            for _ in range(ROUNDS)
        ]
        print("PUT 4 KiB                 ", summary([plain for plain, _ in rounds]))
        print("the same, delivery paused ", summary([queueing for _, queueing in rounds]))
    with Gateway(folder / "delivering") as gateway:
        target = Target.of(gateway)
        paced = target.load("put", _notifying(target, f"http://{webhook}"), seconds=seconds, rate=1000, webhook=webhook)
        print(f"at {paced.per_second:.0f} PUT/s, from reply to arrival: {paced.raw['event_delay_ms']} ms")
        (folder / "kafka").mkdir()
        with Kdc(folder / "kdc") as kdc, Kafka(folder / "kafka", Authority(folder / "ca").issue(), kdc) as kafka:
            topic = kafka.create_topic(partitions=8)
            bucket = _notifying(target, kafka.url(), topic)
            warm = target.load("put", bucket, seconds=seconds)
            figures = target.load("put", bucket, seconds=seconds, objects=warm.requests)
            ended = time.monotonic()
            wait_for(lambda: _backlog(gateway, topic) == 0, "the queue to drain", 600)
            print(f"to Kafka, on the same cores {figures}  drained {time.monotonic() - ended:.2f} s later")


def backlog(folder: Path, _seconds: int) -> None:
    webhook = f"127.0.0.1:{free_port()}"
    with Gateway(folder, "--queue-limit", 2 * MILLION) as gateway:
        target = Target.of(gateway)
        bucket = _notifying(target, f"http://{webhook}", "backlog")
        filled = target.load("put", bucket, size=0, requests=MILLION, seconds=LONG)
        print(
            f"with the endpoint down {filled}  {_backlog(gateway, 'backlog'):,} queued in {target.memory_mib():.0f} MiB"
        )
        drained = target.load("receive", bucket, objects=filled.requests, webhook=webhook).raw
        print(f"{drained['events']:,} arrived in {drained['drain_seconds']:.0f} s; {_peak(target)}")


def _restart(gateway: Gateway) -> None:
    gateway.process.kill()
    began = time.monotonic()
    gateway.start()
    print(f"serving {time.monotonic() - began:.2f} s after a SIGKILL")


def growth(folder: Path, seconds: int) -> None:
    """Two stores take turns, so that a slow minute hits both."""
    with Gateway(folder / "small") as small, Gateway(folder / "large") as large:
        stores = {size: Target.of(gateway) for size, gateway in ((100_000, small), (MILLION, large))}
        buckets = {size: target.bucket() for size, target in stores.items()}
        objects = {
            size: target.load("put", buckets[size], requests=size, seconds=LONG).requests
            for size, target in stores.items()
        }
        loads: dict[str, dict[str, int]] = {
            "get": {"seconds": seconds},
            "list": {"seconds": seconds, "connections": 8},
            "list-prefixes": {"seconds": seconds, "connections": 8},
            "put": {"seconds": LONG, "requests": 15_000},
        }
        for kind, options in loads.items():
            rounds: dict[int, list[Figures]] = {size: [] for size in stores}
            for size in [*stores] * ROUNDS:
                figures = stores[size].load(kind, buckets[size], objects=objects[size], **options)
                objects[size] += figures.requests if kind == "put" else 0
                rounds[size].append(figures)
            for size in stores:
                print(f"{size:9,} {kind:13} {summary(rounds[size])}")
        stored = bytes_used(large.data_dir)
        print(f"{_peak(stores[MILLION])}; {stored / objects[MILLION]:,.0f} bytes of disk for each object")
        _restart(large)


def _rules_that_expire_nothing() -> bytes:
    """A thousand, which between them cover every key, so that a sweep reads the whole bucket."""
    prefixes = ["", *(f"{number % 16:x}/{number // 16:02x}" for number in range(999))]
    action = "<Status>Enabled</Status><Expiration><Days>9999</Days></Expiration>"
    rule = "<Rule><Filter><Prefix>{}</Prefix></Filter>" + action + "</Rule>"
    return f"<LifecycleConfiguration>{''.join(map(rule.format, prefixes))}</LifecycleConfiguration>".encode()


def sweep(folder: Path, seconds: int) -> None:
    """The gateway is started with jobs and without in turn. A day is so short that one sweep follows the other."""
    with Gateway(folder) as gateway:
        target = Target.of(gateway)
        bucket = target.bucket()
        objects = target.load("put", bucket, size=100, requests=2 * MILLION, seconds=LONG).requests
        target.wire.request("PUT", f"/{bucket}?lifecycle", _rules_that_expire_nothing()).ok()
        p99s: dict[tuple[int, str], list[float]] = {}
        for jobs in ["false", "true"] * ROUNDS:
            gateway.flags = ["--lifecycle-day-seconds", 6, "--deliver", jobs]
            gateway.crash()
            for connections in (64, 1):
                load = Target.of(gateway).load(
                    "get", bucket, size=100, objects=objects, seconds=seconds, connections=connections
                )
                p99s.setdefault((connections, jobs), []).append(load.p99_ms)
        swept = gateway.metric("bucketbell_job_items_total", kind="lifecycle")
        for connections in (64, 1):
            alone, beside = (statistics.median(p99s[connections, jobs]) for jobs in ("false", "true"))
            print(
                f"GET, {connections:2} at a time: p99 {alone:.2f} ms, in a sweep {beside:.2f} ms: {beside / alone:.2f}x"
            )
        print(f"meanwhile {swept / (2 * seconds):,.0f} objects were swept a second")
        probes, began = [], time.monotonic()
        while gateway.metric("bucketbell_job_items_total", kind="lifecycle") < swept + objects:
            for _ in range(20):
                time.sleep(0.01)
                asked = time.monotonic()
                gateway.probe("/healthz")
                probes.append(time.monotonic() - asked)
        took = time.monotonic() - began
        print(f"with no requests, {objects:,} in {took:.0f} s; /healthz took at most {max(probes) * 1000:.0f} ms")
        began = time.monotonic()
        gateway.admin("check")
        print(f"check in {time.monotonic() - began:.0f} s; {_peak(Target.of(gateway))}")


def _keys_in(target: Target, bucket: str) -> list[str]:
    keys = [""]
    while page := target.wire.request("GET", f"/{bucket}?marker={quote(keys[-1], safe='')}").ok().texts("Key"):
        keys += page
    return keys[1:]


def space(folder: Path, _seconds: int) -> None:
    """The deletions are scattered over all files, and one connection reads meanwhile."""
    objects, size = 20_000, 17 * KIB
    with Gateway(folder) as gateway:
        target = Target.of(gateway)
        bucket, other = target.bucket(), target.bucket()
        target.load("put", other, requests=1, connections=1)
        target.load("put", bucket, size=size, requests=objects, seconds=LONG)
        keys, wire = _keys_in(target, bucket), target.wire
        for left, doomed in ((objects, []), (objects // 2, keys[::2]), (0, keys[1::2])):
            each(lambda key: wire.request("DELETE", f"/{bucket}/{key}").ok(), doomed)
            reads = target.load("get", other, objects=1, connections=1, seconds=60 if doomed else 3)
            print(
                f"{left * size / MIB:3.0f} MiB of objects take {bytes_used(gateway.data_dir) / MIB:3.0f} MiB "
                f"{reads.raw['seconds']:.0f} s later; GET p99 {reads.p99_ms:.2f} ms meanwhile"
            )


def tls(folder: Path, seconds: int) -> None:
    """Bodies are sent as AWS's clients send them over each."""
    with Gateway(folder / "plain") as plain, Gateway(folder, tls=Authority(folder / "ca").issue()) as secure:
        rounds: dict[str, list[Figures]] = defaultdict(list)
        for size, connections in [(4 * KIB, 64), (512 * KIB, 32), (8 * MIB, 4)] * 3:
            for name, gateway, payload in (("plain", plain, "signed-crc32"), ("TLS", secure, "trailer")):
                target, options = Target.of(gateway), {"connections": connections, "seconds": seconds}
                bucket = target.bucket()
                put = store(target, bucket, size, payload=payload, connections=connections, seconds=seconds)
                rounds[f"PUT {size // KIB:4} KiB {name:5}"].append(put)
                get = target.load("get", bucket, size=size, objects=put.requests, **options)
                rounds[f"GET {size // KIB:4} KiB {name:5}"].append(get)
        for load in sorted(rounds):
            print(load, summary(rounds[load]))


def huge(folder: Path, _seconds: int) -> None:
    with Gateway(folder) as gateway:
        target = Target.of(gateway)
        bucket = target.bucket()
        for kind, objects in (("put", 0), ("get", 1)):
            figures = target.load(kind, bucket, size=5 << 30, connections=1, requests=1, objects=objects)
            print(f"{kind} 5 GiB in {figures.raw['seconds']:.1f} s; {_peak(target)}")


def _calls_during(tikv: Tikv, work: Callable[[], object]) -> Counter[str]:
    before = Counter(tikv.calls())
    work()
    return Counter(tikv.calls()) - before


def idle(folder: Path, seconds: int) -> None:
    with (
        Tikv(folder, *NO_DELAY) as tikv,
        Gateway(folder / "tikv", "--pd", tikv.address) as shared,
        Gateway(folder) as embedded,
    ):
        targets = [Target.of(embedded), Target.of(shared)]
        for topics in (0, 1000):
            for target in targets * topics:
                _notifying(target, "http://127.0.0.1:1", unique("topic"))
            time.sleep(5)
            before = [target.cpu_seconds() for target in targets]
            calls = _calls_during(tikv, partial(time.sleep, seconds)).total() / seconds
            cores = [(target.cpu_seconds() - used) / seconds for target, used in zip(targets, before, strict=True)]
            print(
                f"{topics:4} idle topics: embedded {cores[0]:.3f} cores; TiKV {cores[1]:.3f} cores, {calls:.0f} calls/s"
            )


def tikv(folder: Path, _seconds: int) -> None:
    """Only the counts mean anything: the stand-in's speed says nothing about TiKV's."""
    with Tikv(folder) as store, Gateway(folder, "--pd", store.address, "--deliver", "false") as gateway:
        with Gateway(folder / "splitter", "--pd", store.address) as splitter:
            store.wait_for_layout("bucketbell")
            splitter.process.stop()
        target = Target.of(gateway)
        bucket, objects = _notifying(target, "http://127.0.0.1:1"), 0
        for kind, connections, requests in (("put", 1, 500), ("put", 64, 5000), ("get", 1, 500), ("list", 1, 50)):
            load = partial(
                target.load, kind, bucket, objects=objects, connections=connections, requests=requests, seconds=LONG
            )
            calls = _calls_during(store, load)
            objects += requests if kind == "put" else 0
            kinds = ", ".join(f"{rpc} {count / requests:.2f}" for rpc, count in calls.most_common())
            print(f"{kind}, {connections} at a time: {calls.total() / requests:.2f} calls each ({kinds})")


SCENARIOS = {
    scenario.__name__: scenario
    for scenario in (
        events,
        queues,
        webhooks,
        backlog,
        growth,
        sweep,
        space,
        tls,
        huge,
        idle,
        tikv,
        scale,
        backup,
        imports,
        teams,
        encryption,
        console,
        builds,
    )
}
