"""Every way of signing, and what must be refused."""

import base64
import random
import zlib
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest

from harness.gateway import Keys
from harness.process import wait_for
from harness.wire import SigV4, sha256, sigv2_headers

WEEK = 7 * 24 * 3600
CHUNKS = [random.randbytes(size) for size in (65536, 65536, 100)]
SIGNED, SIGNED_TRAILER = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"
UNSIGNED_TRAILER = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"


def minutes_ago(minutes):
    return datetime.now(UTC) - timedelta(minutes=minutes)


def put_v4(user, target, keys=None, payload="", extra=None, **signing):
    signer = SigV4(keys or user.keys, **signing)
    headers = signer.headers("PUT", target, {"host": user.wire.host}, payload or sha256(b"data"))
    return user.wire.send("PUT", target, b"data", headers | (extra or {}))


def put_v2(user, target, keys=None, when=None):
    date = format_datetime(when or datetime.now(UTC))
    return user.wire.send("PUT", target, b"data", sigv2_headers(keys or user.keys, "PUT", target, date))


def put_presigned(user, target, keys=None, expires=60, extra=None, **signing):
    signed = SigV4(keys or user.keys, **signing).presign("PUT", target, user.wire.host, expires)
    return user.wire.send("PUT", signed, b"" if extra else b"data", extra)


@pytest.mark.parametrize("put", [put_v4, put_v2, put_presigned])
def test_only_the_right_key_at_the_right_time_writes(user, bucket, put):
    target = f"/{bucket}/key"
    assert put(user, target, Keys(user.keys.access, "wrong")).outcome == (403, "SignatureDoesNotMatch")
    assert put(user, target, Keys("UNKNOWN", user.keys.secret)).outcome == (403, "InvalidAccessKeyId")
    refusal = "AccessDenied" if put is put_presigned else "RequestTimeTooSkewed"
    assert put(user, target, when=minutes_ago(20)).outcome == (403, refusal)
    assert put(user, target, when=minutes_ago(-20)).status == 403
    assert user.keys_in(bucket) == []
    put(user, target).ok()
    assert user.get(bucket, "key").body == b"data"


@pytest.mark.parametrize("signature", ["s3v4", "s3"])
def test_urls_presigned_by_boto3(user, bucket, signature):
    client, where = user.s3_with(signature_version=signature), {"Bucket": bucket, "Key": "a b+c/é"}

    def target(operation, expires=60):
        return client.generate_presigned_url(operation, where, expires).removeprefix(user.gateway.endpoint)

    user.wire.send("PUT", target("put_object"), b"data").ok()
    assert user.wire.send("GET", target("get_object")).body == b"data"
    assert user.wire.send("DELETE", target("get_object")).status == 403
    assert user.wire.send("GET", target("get_object").replace("?", "x?")).status == 403
    brief = target("get_object", expires=1)
    wait_for(lambda: user.wire.send("GET", brief).status == 403, "the URL to expire")


def test_any_region_may_sign(user, bucket):
    for region in ("us-east-1", "My_Zone", ""):
        put_v4(user, f"/{bucket}/key", region=region).ok()


def test_a_presigned_url_lasts_a_week_at_most(user, bucket):
    put_presigned(user, f"/{bucket}/week", expires=WEEK, when=minutes_ago(600)).ok()
    assert put_presigned(user, f"/{bucket}/longer", expires=WEEK + 1).status == 403
    assert user.keys_in(bucket) == ["week"]


def test_the_body_must_match_its_signed_hash(user, bucket):
    assert put_v4(user, f"/{bucket}/wrong", payload=sha256(b"other")).outcome == (400, "XAmzContentSHA256Mismatch")
    put_v4(user, f"/{bucket}/unsigned", payload="UNSIGNED-PAYLOAD").ok()
    assert user.keys_in(bucket) == ["unsigned"]


@pytest.mark.parametrize("put", [put_v4, put_presigned])
def test_unsigned_amz_headers_are_refused(user, bucket, put):
    user.put(bucket, "private").ok()
    for extra in ({"x-amz-copy-source": f"{bucket}/private"}, {"x-amz-acl": "public-read"}, {"x-amz-meta-a": "b"}):
        assert put(user, f"/{bucket}/key", extra=extra).status == 403, extra
    assert user.keys_in(bucket) == ["private"]


def put_chunked(user, target, mode, damage=lambda frames: frames, checksummed=None):
    """`damage` gets the frames: one per chunk, the empty one, and what follows it."""
    content, signer = b"".join(CHUNKS), SigV4(user.keys)
    headers = {"host": user.wire.host, "content-encoding": "aws-chunked"}
    headers["x-amz-decoded-content-length"] = str(len(content))
    if mode != SIGNED:
        headers["x-amz-trailer"] = "x-amz-checksum-crc32"
    headers = signer.headers("PUT", target, headers, mode)

    frame = (lambda data: b"%x\r\n%b" % (len(data), data)) if mode == UNSIGNED_TRAILER else signer.chunk
    frames = [*(frame(chunk) + b"\r\n" for chunk in CHUNKS), frame(b"")]
    line = "x-amz-checksum-crc32:" + base64.b64encode(zlib.crc32(checksummed or content).to_bytes(4)).decode()
    trailer = {SIGNED: b"", SIGNED_TRAILER: signer.trailer(line), UNSIGNED_TRAILER: f"{line}\r\n".encode()}[mode]
    return user.wire.send("PUT", target, b"".join(damage([*frames, trailer + b"\r\n"])), headers)


@pytest.mark.parametrize("mode", [SIGNED, SIGNED_TRAILER, UNSIGNED_TRAILER])
def test_aws_chunked(user, bucket, mode):
    damages = {
        "cut between chunks": lambda frames: frames[:2],
        "cut inside a chunk": lambda frames: [frames[0], frames[1][:1000]],
        "cut before the last frame": lambda frames: frames[:3],
        "chunk left out": lambda frames: frames[:1] + frames[2:],
        "chunks swapped": lambda frames: [frames[1], frames[0], *frames[2:]],
        "byte altered": lambda frames: [frames[0][:500] + bytes([frames[0][500] ^ 1]) + frames[0][501:], *frames[1:]],
        "absurd size": lambda frames: [b"ffffffffffff" + frames[0], *frames[1:]],
    }
    if mode != SIGNED:
        damages["trailer left out"] = lambda frames: [*frames[:-1], b"\r\n"]
        assert put_chunked(user, f"/{bucket}/key", mode, checksummed=b"other").outcome == (400, "BadDigest")
    for name, damage in damages.items():
        assert put_chunked(user, f"/{bucket}/key", mode, damage).status in (400, 403), name
    assert user.keys_in(bucket) == []

    put_chunked(user, f"/{bucket}/key", mode).ok()
    stored = user.get(bucket, "key")
    assert stored.body == b"".join(CHUNKS)
    assert "content-encoding" not in stored.headers
