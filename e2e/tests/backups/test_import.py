"""Importing a bucket: from another gateway, through a proxy that makes it misbehave, and from other stores."""

import json
import os
import threading
from random import randbytes

import boto3
import pytest
from botocore.config import Config

from harness.backups import MIB, contents, listing, put_in_parts, without_ids, write_history
from harness.gateway import Keys
from harness.load import each
from harness.process import Process, free_port, run, unique, wait_for
from harness.rewriting_proxy import RewritingProxy
from harness.tools import gateway_binary
from harness.user import User

CORS = {"CORSRules": [{"AllowedMethods": ["GET"], "AllowedOrigins": ["https://app.example"]}]}
LIFECYCLE = {"Rules": [{"ID": "old", "Status": "Enabled", "Filter": {"Prefix": "tmp/"}, "Expiration": {"Days": 9}}]}


def invocation(user, url, keys, *flags, bucket="copy"):
    env = {"BUCKETBELL_SOURCE_ACCESS_KEY": keys.access, "BUCKETBELL_SOURCE_SECRET_KEY": keys.secret}
    argv = [gateway_binary(), "import", "--from", url, "--bucket", bucket, "--uid", user.id, *flags]
    return argv, user.gateway.client_env() | env


def try_import(*arguments, **options):
    argv, env = invocation(*arguments, **options)
    return run(*argv, env=env, check=False)


def imported(*arguments, **options):
    done = try_import(*arguments, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout)


def assert_same(source, bucket, user):
    entries = listing(source, bucket)
    assert without_ids(listing(user.s3, "copy")) == without_ids(entries)
    assert contents(user.s3, "copy", entries) == contents(source, bucket, entries)
    report = user.gateway.admin("check", "--deep")
    assert (report["missing"], report["orphaned"]) == ([], [])
    return entries


@pytest.fixture
def source(launch):
    return User.create(launch())


@pytest.fixture
def proxy(source):
    with RewritingProxy(source.wire) as proxy:
        yield proxy


def test_history_and_settings_come_in_once_and_quietly(store, source, launch, webhook):
    write_history(source.s3, "old")
    put_in_parts(source.s3, "old", "summed", 5 * MIB, 9, ChecksumAlgorithm="SHA256")
    source.s3.put_bucket_cors(Bucket="old", CORSConfiguration=CORS)
    source.s3.put_bucket_lifecycle_configuration(Bucket="old", LifecycleConfiguration=LIFECYCLE)
    source.s3.put_bucket_tagging(Bucket="old", Tagging={"TagSet": [{"Key": "of", "Value": "there"}]})
    source.s3.put_bucket_acl(Bucket="old", ACL="public-read")
    source.subscribe("old", source.topic("http://127.0.0.1:1"), ["ObjectLifecycle:Expiration:*"])
    user, url = User.create(launch(*store)), f"{source.gateway.endpoint}/old"
    user.s3.create_bucket(Bucket="copy")
    user.s3.put_bucket_tagging(Bucket="copy", Tagging={"TagSet": [{"Key": "of", "Value": "here"}]})
    user.subscribe("copy", topic := user.topic(webhook.url, {"persistent": True}))

    report = imported(user, url, source.keys)
    entries = assert_same(source.s3, "old", user)
    assert listing(user.s3, "copy") == entries
    assert (report["copied"], report["read_twice"]) == (len(entries), 0)
    assert report["settings_copied"] == ["versioning", "object lock", "CORS", "lifecycle"]
    assert [left.split(":")[0] for left in report["settings_left"]] == ["tags", "ACL", "notifications"]
    assert user.s3.get_bucket_cors(Bucket="copy")["CORSRules"] == CORS["CORSRules"]
    for key, field in [("summed", "ChecksumSHA256"), ("kept", "ChecksumCRC32")]:
        sums = [
            one.s3.head_object(Bucket=name, Key=key, ChecksumMode="ENABLED")[field]
            for one, name in [(source, "old"), (user, "copy")]
        ]
        assert sums[0] == sums[1]
    topic.drain()
    assert webhook.attempts == []

    gone = next(entry for entry in entries if entry["Key"] == "labelled")
    user.s3.delete_object(Bucket="copy", Key="labelled", VersionId=gone["VersionId"])
    source.put("old", "sizes", b"older than ours").ok()
    user.put("copy", "sizes", b"ours").ok()
    source.put("old", "fresh").ok()
    source.wire.request("DELETE", "/old/parts").ok()
    report = imported(user, url, source.keys, "--events")
    assert (report["copied"], report["already_here"]) == (3, len(entries))
    assert report["behind_newer"] == 1
    assert (user.get("copy", "sizes").body, user.get("copy", "labelled").status) == (b"ours", 404)
    topic.drain()
    assert sorted(webhook.keys()) == ["fresh", "labelled", "parts", "sizes"]


def test_an_unversioned_bucket_is_caught_up_but_never_over_newer_writes(store, source, launch):
    bucket, user = source.bucket(), User.create(launch(*store))
    each(lambda key: source.put(bucket, key, randbytes(9)).ok(), ["same", "changed", "both"])
    url = f"{source.gateway.endpoint}/{bucket}"
    imported(user, url, source.keys)
    assert_same(source.s3, bucket, user)
    each(lambda key: source.put(bucket, key, b"theirs").ok(), ["changed", "both"])
    user.put("copy", "both", b"ours").ok()
    report = imported(user, url, source.keys)
    assert [report[count] for count in ("copied", "already_here", "superseded")] == [1, 1, 1]
    assert [user.get("copy", key).body for key in ("changed", "both")] == [b"theirs", b"ours"]
    assert imported(user, url, source.keys)["already_here"] == 3


@pytest.mark.parametrize("store", ["embedded", pytest.param("tikv", marks=pytest.mark.full)], indirect=True)
def test_it_goes_on_after_a_crash_and_a_key_may_span_pages(store, source, proxy, launch, tmp_path):
    source.s3.create_bucket(Bucket="old")
    source.put("old", "many", b"the null version").ok()
    source.s3.put_bucket_versioning(Bucket="old", VersioningConfiguration={"Status": "Enabled"})
    each(lambda n: source.put("old", f"{n}" if n < 990 else "many", randbytes(20)).ok(), range(1030))
    user, has_crashed = User.create(launch(*store, port=free_port())), threading.Event()
    proxy.rewrite = lambda target, _: target.startswith("/old/many") and has_crashed.wait(100)
    argv, env = invocation(user, f"{proxy.url}/old", source.keys)
    command = Process(argv, tmp_path / "import.log", env)
    wait_for(
        lambda: any(target.startswith("/old/many") for target in list(proxy.targets)),
        "the import to reach the last key",
        90,
    )
    user.gateway.crash()
    has_crashed.set()
    command.wait_for_line(r'"failed": 0', timeout=90)
    assert command.wait() == 0
    assert listing(user.s3, "copy") == listing(source.s3, "old")
    assert len(proxy.targets) < 1300


def test_every_object_is_verified_and_one_that_fails_stops_no_other(source, proxy, launch):
    bucket, user = source.bucket(), User.create(launch())
    each(lambda key: source.put(bucket, key, randbytes(MIB)).ok(), ["flipped", "cut once", "denied", "sealed", "fine"])
    put_in_parts(source.s3, bucket, "usual parts", 8 * MIB, 5)
    put_in_parts(source.s3, bucket, "odd parts", 5 * MIB + 1, 5)
    source.s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration=LIFECYCLE)
    sealed, opaque, cuts = source.s3.head_object(Bucket=bucket, Key="sealed")["ETag"].strip('"'), "0" * 32, [9]

    def misbehave(path, reply):
        reply.headers.pop("x-amz-mp-parts-count", None)
        if "list-type" in path:
            reply.body = reply.body.replace(sealed.encode(), opaque.encode())
        elif path.endswith("/sealed"):
            reply.headers |= {"etag": f'"{opaque}"', "x-amz-server-side-encryption": "aws:kms"}
        elif path.endswith("/flipped"):
            reply.headers["x-amz-server-side-encryption"] = "AES256"
            reply.body = bytes([reply.body[0] ^ 1]) + reply.body[1:]
        elif path.endswith("/cut%20once") and cuts:
            reply.cut_at = cuts.pop()
        elif path.endswith("/denied"):
            reply.status, reply.body = 403, b"<Error><Code>AccessDenied</Code></Error>"

    proxy.rewrite = misbehave
    done = try_import(user, f"{proxy.url}/{bucket}", source.keys)
    report = json.loads(done.stdout)
    assert (done.returncode, report["copied"], report["read_twice"]) == (1, 5, 2)
    assert sorted(report["failures"]) == [
        "denied: the source answered 403 AccessDenied",
        "flipped: the source's bytes do not match its ETag",
    ]
    assert report["settings_left"] == ["lifecycle: it waits for a run in which no version fails"]
    assert user.get("copy", "flipped").status == 404
    assert user.get("copy", "sealed").ok().headers["ETag"] == f'"{opaque}"'

    proxy.rewrite = lambda *_: None
    assert imported(user, f"{proxy.url}/{bucket}", source.keys)["copied"] == 3
    assert_same(source.s3, bucket, user)


def test_what_the_keys_may_not_read_is_named(source, proxy, launch):
    bucket, user = source.bucket(), User.create(launch())
    source.put(bucket, "key").ok()

    def deny(target, reply):
        if "version" in target or "key?tagging" in target:
            reply.status, reply.body = 403, b"<Error><Code>AccessDenied</Code></Error>"

    proxy.rewrite = deny
    report = imported(user, f"{proxy.url}/{bucket}", source.keys)
    assert (report["copied"], [left.split(":")[0] for left in report["settings_left"]]) == (
        1,
        ["versioning", "objects' tags"],
    )


def test_a_lock_that_cannot_be_read_fails_its_version(source, proxy, launch):
    source.s3.create_bucket(Bucket="old", ObjectLockEnabledForBucket=True)
    source.put("old", "key").ok()

    def refuse(target, reply):
        if "legal-hold" in target:
            reply.status, reply.body = 400, b"<Error><Code>ExpiredToken</Code></Error>"

    proxy.rewrite = refuse
    done = try_import(User.create(launch()), f"{proxy.url}/old", source.keys)
    assert "its legal-hold cannot be read" in json.loads(done.stdout)["failures"][0]


def test_the_source_s_ids_find_their_versions(source, proxy, launch):
    source.s3.create_bucket(Bucket="old", ObjectLockEnabledForBucket=True)
    ids = [source.put("old", "key", body).ok().headers["x-amz-version-id"] for body in (b"first", b"second")]
    user, (first, second) = User.create(launch()), (f"a/b+{own}" for own in ids)

    def disguise(_, reply):
        reply.body = reply.body.replace(b"<VersionId>", b"<VersionId>a/b+")

    proxy.rewrite, proxy.redirect = disguise, lambda target: target.replace("a%2Fb%2B", "")
    imported(user, f"{proxy.url}/old", source.keys)
    reply = user.s3.get_object(Bucket="copy", Key="key", VersionId=first)
    assert (reply["Body"].read(), reply["VersionId"]) == (b"first", first)
    user.s3.copy_object(Bucket="copy", Key="other", CopySource={"Bucket": "copy", "Key": "key", "VersionId": first})
    assert user.get("copy", "other").body == b"first"
    older = user.s3.list_object_versions(Bucket="copy", KeyMarker="key", VersionIdMarker=second, Prefix="key")
    assert [version["Size"] for version in older["Versions"]] == [5]
    deleted = user.s3.delete_objects(Bucket="copy", Delete={"Objects": [{"Key": "key", "VersionId": second}]})
    assert (deleted["Deleted"][0]["VersionId"], user.get("copy", "key").body) == (second, b"first")
    assert user.wire.request("GET", f"/copy/key?versionId=a%2Fb%2B{ids[1]}").status == 404


def test_what_cannot_work_is_refused_before_anything_is_made(source, launch, authority):
    bucket, gateway = source.bucket(), launch("--endpoint-deny", "127.0.0.2")
    user, url = User.create(gateway), f"{source.gateway.endpoint}/{bucket}"
    taken = User.create(gateway, user.tenant).bucket()
    secure = User.create(launch(tls=authority.issue("127.0.0.1")))
    secure_url = f"{secure.gateway.endpoint}/{secure.bucket()}"
    for done, cause in [
        (try_import(user, url.replace("127.0.0.1", "127.0.0.2"), source.keys), "--endpoint-deny"),
        (try_import(user, url, Keys(source.keys.access, "hunter2")), "403 SignatureDoesNotMatch"),
        (try_import(user, url + "-not", source.keys), "404 NoSuchBucket"),
        (try_import(user, source.gateway.endpoint, source.keys), "http[s]://HOST/BUCKET"),
        (try_import(user, url, source.keys, bucket=taken), "belongs to"),
        (try_import(user, secure_url, secure.keys), "certificate"),
    ]:
        assert done.returncode
        assert cause in done.stderr
        assert "hunter2" not in done.stderr
    assert user.s3.list_buckets()["Buckets"] == []
    imported(user, secure_url, secure.keys, "--source-ca", authority.ca)
    assert secure.keys.secret not in gateway.log.read_text() + json.dumps(gateway.admin("job", "list"))


def peer(name):
    prefix = f"BUCKETBELL_{name}_"
    endpoint = os.environ.get(f"{prefix}ENDPOINT") or pytest.skip(f"{prefix}ENDPOINT names no server")
    keys = Keys(os.environ[f"{prefix}ACCESS_KEY"], os.environ[f"{prefix}SECRET_KEY"])
    config = Config(request_checksum_calculation="when_required")
    return (
        endpoint,
        keys,
        boto3.client("s3", "us-east-1", None, True, None, endpoint, keys.access, keys.secret, config=config),
    )


@pytest.mark.full
def test_a_versioned_bucket_comes_in_from_rgw(store, launch):
    (endpoint, keys, rgw), bucket, user = peer("RGW"), unique("old"), User.create(launch(*store))
    write_history(rgw, bucket)
    each(lambda n: rgw.put_object(Bucket=bucket, Key=f"many/{n % 400}", Body=randbytes(50)), range(1100), 8)
    rgw.put_bucket_cors(Bucket=bucket, CORSConfiguration=CORS)
    rgw.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration=LIFECYCLE)
    report = imported(user, f"{endpoint}/{bucket}", keys)
    entries = assert_same(rgw, bucket, user)
    assert (report["settings_copied"], report["settings_left"]) == (
        ["versioning", "object lock", "CORS", "lifecycle"],
        [],
    )
    assert (report["copied"], report["read_twice"]) == (len(entries), 0)
    assert imported(user, f"{endpoint}/{bucket}", keys)["copied"] == 0


@pytest.mark.full
def test_a_versioned_bucket_comes_in_from_minio(store, launch):
    (endpoint, keys, minio), bucket, user = peer("MINIO"), unique("old"), User.create(launch(*store))
    write_history(minio, bucket, odd_keys=["a b+c%20&<é>?.txt"])
    each(lambda n: minio.put_object(Bucket=bucket, Key=f"many/{n % 7}", Body=randbytes(50)), range(1100), 4)
    for sealed in [{"ServerSideEncryption": "AES256"}, {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": "k"}]:
        minio.put_object(Bucket=bucket, Key="sealed", Body=b"abc", **sealed)
        put_in_parts(minio, bucket, "sealed", 6 * MIB, 5 * MIB, 2 * MIB, **sealed)
    assert imported(user, f"{endpoint}/{bucket}", keys)["copied"] == len(assert_same(minio, bucket, user))
    assert user.s3.head_object(Bucket="copy", Key="sealed", PartNumber=2)["ContentLength"] == 5 * MIB


@pytest.mark.full
def test_a_plain_bucket_comes_in_from_seaweedfs(store, launch):
    (endpoint, keys, seaweed), bucket, user = peer("SEAWEEDFS"), unique("old"), User.create(launch(*store))
    seaweed.create_bucket(Bucket=bucket)
    labels = {"Metadata": {"camera": "a"}, "Tagging": "k=v", "ContentType": "text/plain"}
    for key, size in [("empty", 0), ("a b+c é", 9), ("large", 20 * MIB), *((f"many/{n}", 50) for n in range(1100))]:
        seaweed.put_object(Bucket=bucket, Key=key, Body=randbytes(size), **labels)
    put_in_parts(seaweed, bucket, "parts", 6 * MIB, 5 * MIB, 7, ContentType="text/plain")

    def objects(s3, name):
        """Not as versions, where SeaweedFS gives an empty object no ETag."""
        pages = s3.get_paginator("list_objects_v2").paginate(Bucket=name)
        return [
            (one["Key"], one["ETag"], one["Size"], one["LastModified"]) for page in pages for one in page["Contents"]
        ]

    assert imported(user, f"{endpoint}/{bucket}", keys)["copied"] == len(entries := listing(user.s3, "copy"))
    assert objects(user.s3, "copy") == objects(seaweed, bucket)
    assert contents(user.s3, "copy", entries) == contents(seaweed, bucket, entries)
    assert imported(user, f"{endpoint}/{bucket}", keys)["copied"] == 0
