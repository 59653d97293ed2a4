"""Event records, wherever they were delivered."""

import json
from collections.abc import Iterable
from typing import Any

Record = dict[str, Any]


def parse(message: bytes) -> Record:
    (record,) = json.loads(message)["Records"]
    return dict(record)


def key_of(record: Record) -> str:
    return str(record["s3"]["object"]["key"])


def first_arrivals(records: Iterable[Record]) -> dict[str, list[Record]]:
    """Each key's records without repeats. Fails unless they arrived in the order of their sequencers."""
    by_key: dict[str, list[Record]] = {}
    seen = set()
    for record in records:
        if record["eventId"] not in seen:
            seen.add(record["eventId"])
            by_key.setdefault(key_of(record), []).append(record)
    for key, history in by_key.items():
        sequencers = [record["s3"]["object"]["sequencer"] for record in history]
        assert sequencers == sorted(set(sequencers)), f"the events of {key} arrived as {sequencers}"
    return by_key
