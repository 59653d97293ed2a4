"""A server under load, and what its processes use meanwhile."""

import json
import os
import re
import statistics
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

from harness.gateway import Gateway, Keys
from harness.process import Argument, run, unique
from harness.user import attribute_entries, rule_xml, rules_xml
from harness.wire import Wire

KIB, MIB = 1 << 10, 1 << 20


@dataclass(frozen=True)
class Figures:
    requests: int
    per_second: float
    p50_ms: float
    p99_ms: float
    cores: float
    generator_cores: float
    stolen_cores: float
    memory_mib: float
    raw: dict[str, Any]

    def __str__(self) -> str:
        return (
            f"{self.per_second:9,.1f}/s  p50 {self.p50_ms:7.2f} ms  p99 {self.p99_ms:7.2f} ms  "
            f"server {self.cores:.2f} cores  generator {self.generator_cores:.2f}  stolen {self.stolen_cores:.2f}  "
            f"{self.memory_mib:.0f} MiB"
        )


def _stolen_seconds() -> float:
    """Time for which the host ran something else on this virtual machine's cores."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def median(rounds: list[Figures]) -> Figures:
    """The round with the middle rate; of an even number, the slower of the two."""
    return sorted(rounds, key=lambda figures: figures.per_second)[(len(rounds) - 1) // 2]


def median_ratio(rounds: list[Figures], baseline: list[Figures]) -> float:
    """Of each round's rate to that of the baseline's same round."""
    return statistics.median(own.per_second / base.per_second for own, base in zip(rounds, baseline, strict=True))


def summary(rounds: list[Figures]) -> str:
    rates = [figures.per_second for figures in rounds]
    return f"{median(rounds)}  rounds {min(rates):,.0f} to {max(rates):,.0f}/s"


@dataclass(frozen=True)
class Target:
    name: str
    endpoint: str
    keys: Keys
    pids: tuple[int, ...]
    is_s3: bool = True
    ca: Path | None = None

    @classmethod
    def of(cls, gateway: Gateway) -> Self:
        return cls(
            "Bucketbell",
            gateway.endpoint,
            gateway.root,
            (gateway.process.pid,),
            ca=gateway.tls.ca if gateway.tls else None,
        )

    @classmethod
    def parse(cls, text: str) -> Self:
        name, endpoint, access, secret, *pids = text.split(",")
        return cls(name, endpoint, Keys(access, secret), tuple(map(int, pids)))

    @property
    def wire(self) -> Wire:
        return Wire(lambda: self.endpoint, self.keys, self.ca)

    def cpu_seconds(self) -> float:
        fields = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in self.pids]
        return sum(int(own[11]) + int(own[12]) for own in fields) / os.sysconf("SC_CLK_TCK")

    def memory_mib(self, field: str = "VmRSS") -> float:
        """Resident now, or at its peak with `VmHWM`."""
        texts = [Path(f"/proc/{pid}/status").read_text() for pid in self.pids]
        return sum(int(size) for text in texts for size in re.findall(rf"{field}:\s+(\d+)", text)) / KIB

    def bucket(self) -> str:
        name = unique("bench")
        if self.is_s3:
            self.wire.request("PUT", f"/{name}").ok()
        return name

    def notifying_bucket(self, endpoint: str, topic: str = "") -> str | None:
        """A bucket with a persistent topic, unless the server has no topics."""
        entries = attribute_entries({"push-endpoint": endpoint, "persistent": True})
        created = self.wire.sns("CreateTopic", Name=topic or unique("topic"), **entries)
        if created.status != 200 or not created.texts("TopicArn"):
            return None
        bucket, rule = self.bucket(), rule_xml(created.texts("TopicArn")[0], ["ObjectCreated:*"])
        self.wire.request("PUT", f"/{bucket}?notification", rules_xml(rule)).ok()
        return bucket

    def load(self, kind: str, bucket: str, **options: Argument) -> Figures:
        options |= {"stored-status": 200 if self.is_s3 else 201} | ({"ca": self.ca} if self.ca else {})
        flags = [word for name, value in options.items() for word in (f"--{name}", value)]
        argv = [
            os.environ["BUCKETBELL_LOAD_BIN"],
            kind,
            "--address",
            urlsplit(self.endpoint).netloc,
            "--bucket",
            bucket,
        ]
        keys = {"AWS_ACCESS_KEY_ID": self.keys.access, "AWS_SECRET_ACCESS_KEY": self.keys.secret}
        server_before, stolen_before, before, began = (
            self.cpu_seconds(),
            _stolen_seconds(),
            os.times(),
            time.monotonic(),
        )
        raw = json.loads(run(*argv, *flags, env=keys, timeout=3600).stdout)
        after = os.times()
        elapsed = time.monotonic() - began
        generator = after.children_user + after.children_system - before.children_user - before.children_system
        return Figures(
            requests=raw["requests"],
            per_second=raw["requests"] / raw["seconds"],
            p50_ms=raw["latency_ms"]["p50"],
            p99_ms=raw["latency_ms"]["p99"],
            cores=(self.cpu_seconds() - server_before) / elapsed,
            generator_cores=generator / elapsed,
            stolen_cores=(_stolen_seconds() - stolen_before) / elapsed,
            memory_mib=self.memory_mib(),
            raw=raw,
        )
