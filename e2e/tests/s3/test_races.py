"""Competing requests have one winner: through two gateways on TiKV, through one on the embedded store."""

import random
import time
from functools import partial

import pytest

from harness.load import race
from harness.user import User, rule_xml

ROUNDS = 20


@pytest.fixture
def pair(store, launch):
    first = User.create(launch(*store))
    return first, first.through(launch(*store)) if store else first


def sole_winner(replies, losses):
    statuses = [reply.status for reply in replies]
    assert [status for status in statuses if status not in losses] == [200], statuses
    return statuses.index(200)


def test_a_change_shows_at_once_through_the_other_gateway(pair, webhook):
    first, second = pair
    for number in range(5):
        bucket = first.bucket()
        second.put(bucket, "before").ok()
        first.put_rules(bucket, rule_xml(first.topic(webhook.url).arn)).ok()
        second.put(bucket, f"after-{number}", b"fresh").ok()
        assert first.get(bucket, f"after-{number}").body == b"fresh"
        first.wire.request("DELETE", f"/{bucket}?notification").ok()
        second.put(bucket, "later").ok()
    assert webhook.keys() == [f"after-{number}" for number in range(5)]

    first.gateway.admin("key", "rm", "--tenant", first.tenant, "--uid", first.uid, "--access-key", first.keys.access)
    assert second.get(bucket, "later").outcome == (403, "InvalidAccessKeyId")


def test_conditional_writes(pair):
    bucket = pair[0].bucket()
    for number in range(ROUNDS):
        key, condition = f"key-{number}", {"if-none-match": "*"}
        for _ in range(2):
            bodies = [random.randbytes(random.choice([10, 200_000])) for _ in range(6)]
            writes = (partial(pair[i % 2].put, bucket, key, body, condition) for i, body in enumerate(bodies))
            winner = sole_winner(race(*writes), losses=(409, 412))
            stored = pair[1].get(bucket, key)
            assert stored.body == bodies[winner]
            condition = {"if-match": stored.headers["etag"]}


def test_appends(pair):
    bucket, expected = pair[0].bucket(), b""
    for _ in range(ROUNDS):
        target = f"/{bucket}/log?append&position={len(expected)}"
        bodies = [random.randbytes(10) for _ in pair]
        replies = race(*(partial(user.wire.request, "PUT", target, bodies[i]) for i, user in enumerate(pair)))
        expected += bodies[sole_winner(replies, losses=(409,))]
    assert pair[0].get(bucket, "log").body == expected


def after_jitter(call, *arguments):
    def delayed():
        time.sleep(random.uniform(0, 0.01))
        return call(*arguments)

    return delayed


def test_put_against_delete_bucket(pair):
    writer, remover = pair
    for _ in range(ROUNDS):
        bucket = writer.bucket()
        put, delete = race(
            after_jitter(writer.put, bucket, "key"), after_jitter(remover.wire.request, "DELETE", f"/{bucket}")
        )
        if put.status == 200:
            assert delete.outcome == (409, "BucketNotEmpty")
            assert remover.get(bucket, "key").body == b"data"
        else:
            assert (put.outcome, delete.status) == ((404, "NoSuchBucket"), 204)
            writer.s3.create_bucket(Bucket=bucket)
            assert writer.keys_in(bucket) == []


def test_complete_against_abort(pair):
    first, second = pair
    bucket = first.bucket()
    for number in range(ROUNDS):
        key, body = f"key-{number}", random.randbytes(200_000)
        (upload,) = first.wire.request("POST", f"/{bucket}/{key}?uploads").ok().texts("UploadId")
        target = f"/{bucket}/{key}?uploadId={upload}"
        etag = first.wire.request("PUT", f"{target}&partNumber=1", body).ok().headers["etag"]
        part = f"<Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part>"
        parts = f"<CompleteMultipartUpload>{part}</CompleteMultipartUpload>".encode()
        complete, abort = race(
            after_jitter(first.wire.request, "POST", target, parts), after_jitter(second.wire.request, "DELETE", target)
        )
        stored = second.get(bucket, key)
        if complete.status == 200:
            assert (abort.outcome, stored.body) == ((404, "NoSuchUpload"), body)
        else:
            assert (complete.outcome, abort.status, stored.status) == ((404, "NoSuchUpload"), 204, 404)
    assert first.gateway.admin("check")["missing_count"] == 0
