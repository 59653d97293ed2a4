"""Which operation emits which event, and what a record holds."""

import hashlib
import json
import re
from datetime import UTC, datetime

import pytest
import urllib3

from harness.process import wait_for
from harness.records import first_arrivals, key_of
from harness.user import User, rule_xml

EVERYTHING = ["ObjectCreated:*", "ObjectRemoved:*"]


@pytest.fixture(params=["synchronous", "persistent"])
def watch(request, user, bucket, webhook):
    """Subscribes the bucket to these events. Returns a function that gives the records since its last call."""

    def subscribe(*events):
        topic = user.topic(webhook.url, {"persistent": request.param == "persistent", "OpaqueData": 'a "note"\n'})
        user.put_rules(bucket, rule_xml(topic.arn, events)).ok()

        def take():
            if request.param == "persistent":
                topic.drain()
            records = webhook.records()
            webhook.attempts.clear()
            return records

        return take

    return subscribe


def summary(records, *fields):
    return [(record["eventName"], *(record["s3"]["object"][field] for field in fields)) for record in records]


def md5(body):
    return hashlib.md5(body).hexdigest()


def test_every_field_in_order(user, bucket, watch):
    take, key = watch(*EVERYTHING), 'a b+"c"/é%'
    headers = {"x-amz-meta-b": "2", "x-amz-meta-a": "1", "x-amz-tagging": "kind=a%20photo"}
    reply = user.put(bucket, key, b"hello", headers).ok()
    (record,) = take()
    expected = {
        "eventVersion": "2.2",
        "eventSource": "ceph:s3",
        "awsRegion": "default",
        "eventTime": record["eventTime"],
        "eventName": "ObjectCreated:Put",
        "userIdentity": {"principalId": user.id},
        "requestParameters": {"sourceIPAddress": ""},
        "responseElements": {
            "x-amz-request-id": reply.headers["x-amz-request-id"],
            "x-amz-id-2": record["responseElements"]["x-amz-id-2"],
        },
        "s3": {
            "s3SchemaVersion": "1.0",
            "configurationId": "rule",
            "bucket": {
                "name": bucket,
                "ownerIdentity": {"principalId": user.id},
                "arn": f"arn:aws:s3:default:{user.tenant}:{bucket}",
                "id": record["s3"]["bucket"]["id"],
            },
            "object": {
                "key": key,
                "size": 5,
                "eTag": md5(b"hello"),
                "versionId": "",
                "sequencer": record["s3"]["object"]["sequencer"],
                "metadata": [{"key": "x-amz-meta-a", "val": "1"}, {"key": "x-amz-meta-b", "val": "2"}],
                "tags": [{"key": "kind", "val": "a photo"}],
            },
        },
        "eventId": record["eventId"],
        "opaqueData": 'a "note"\n',
    }
    assert json.dumps(record, indent=1) == json.dumps(expected, indent=1)
    assert all([record["eventId"], record["s3"]["bucket"]["id"], record["responseElements"]["x-amz-id-2"]])
    assert re.fullmatch(r"[0-9A-F]{16}", record["s3"]["object"]["sequencer"])
    assert re.fullmatch(r"[-\d]{10}T[:\d]{8}\.\d{6}Z", record["eventTime"])
    assert abs((datetime.now(UTC) - datetime.fromisoformat(record["eventTime"])).total_seconds()) < 60


def test_creations(user, bucket, watch):
    take, s3 = watch("ObjectCreated:*"), user.s3
    red = [{"key": "x-amz-meta-colour", "val": "red"}]
    s3.put_object(Bucket=bucket, Key="put", Body=b"abc", Metadata={"colour": "red"})
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/put")
    form = s3.generate_presigned_post(bucket, "post", {"x-amz-meta-colour": "red"}, [{"x-amz-meta-colour": "red"}])
    assert urllib3.request("POST", form["url"], fields=form["fields"] | {"file": ("f", b"abc")}).status == 204
    assert sorted(summary(take(), "key", "size", "eTag", "metadata")) == [
        (f"ObjectCreated:{name}", name.lower(), 3, md5(b"abc"), red) for name in ("Copy", "Post", "Put")
    ]

    for position, body in [(0, b"abc"), (3, b"de")]:
        user.wire.request("PUT", f"/{bucket}/log?append&position={position}", body).ok()
    assert summary(take(), "size", "eTag") == [("ObjectCreated:Put", len(body), md5(body)) for body in (b"abc", b"de")]

    upload = {"Bucket": bucket, "Key": "parts"}
    upload["UploadId"] = s3.create_multipart_upload(**upload, Metadata={"colour": "red"})["UploadId"]
    parts = [{"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"abc")["ETag"]}]
    for _ in range(2):
        etag = s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})["ETag"].strip('"')
    assert summary(take(), "size", "eTag", "metadata") == [("ObjectCreated:CompleteMultipartUpload", 3, etag, red)]


def test_removals(user, bucket, watch):
    take, s3 = watch("ObjectRemoved:*"), user.s3
    for key in "abcv":
        user.put(bucket, key, b"abc").ok()
    s3.delete_object(Bucket=bucket, Key="a")
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key} for key in ("b", "missing", "c")]})
    assert sorted(summary(take(), "key", "size", "eTag")) == [
        ("ObjectRemoved:Delete", k, 3, md5(b"abc")) for k in "abc"
    ]

    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    version = s3.put_object(Bucket=bucket, Key="v", Body=b"12345")["VersionId"]
    marker = s3.delete_object(Bucket=bucket, Key="v")["VersionId"]
    s3.delete_object(Bucket=bucket, Key="v", VersionId=marker)
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "v", "VersionId": version}]})
    assert summary(first_arrivals(take())["v"], "versionId", "size") == [
        ("ObjectRemoved:DeleteMarkerCreated", marker, 5),
        ("ObjectRemoved:Delete", marker, 0),
        ("ObjectRemoved:Delete", version, 5),
    ]


def test_events_that_must_be_asked_for(user, bucket, watch):
    where = {"Bucket": bucket, "Key": "key"}

    def act():
        user.s3.put_object_tagging(**where, Tagging={"TagSet": [{"Key": "a", "Value": "b"}]})
        user.s3.delete_object_tagging(**where)
        user.s3.put_object_acl(**where, ACL="public-read")
        user.s3.abort_multipart_upload(**where, UploadId=user.s3.create_multipart_upload(**where)["UploadId"])
        user.s3.delete_object(Bucket=bucket, Key="missing")
        assert user.put(bucket, "key", headers={"if-none-match": "*"}).status == 412

    user.put(bucket, "key").ok()
    take = watch(*EVERYTHING, "ObjectSynced:*", "Replication:*", "ObjectRestore:*", "LifecycleTransition")
    act()
    assert take() == []
    take = watch("ObjectTagging:*", "ObjectAcl:Put", "ObjectCreated:Post")
    act()
    names = ["ObjectTagging:Put", "ObjectTagging:Delete", "ObjectAcl:Put", "ObjectCreated:Post"]
    assert [record["eventName"] for record in first_arrivals(take())["key"]] == names


def test_lifecycle_events(store, launch, webhook):
    user = User.create(launch(*store, "--lifecycle-day-seconds", 1))
    plain, versioned = user.bucket(), user.bucket()
    user.s3.put_bucket_versioning(Bucket=versioned, VersioningConfiguration={"Status": "Enabled"})
    user.put(plain, "plain").ok()
    user.put(versioned, "versioned").ok()
    user.s3.create_multipart_upload(Bucket=plain, Key="upload")
    topic = user.topic(webhook.url, {"persistent": True})
    families = {"ceph": "ObjectLifecycle:Expiration:*", "aws": "LifecycleExpiration:*", "never": "ObjectRemoved:*"}
    actions = [
        {"Expiration": {"Days": 1}, "NoncurrentVersionExpiration": {"NoncurrentDays": 1}},
        {"Expiration": {"ExpiredObjectDeleteMarker": True}},
        {"AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1}},
    ]
    rules = [{"ID": str(number), "Status": "Enabled", "Filter": {}} | action for number, action in enumerate(actions)]
    for bucket in (plain, versioned):
        user.put_rules(bucket, *(rule_xml(topic.arn, [event], name) for name, event in families.items())).ok()
        user.s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": rules})

    def events(family):
        records = [record for record in webhook.records() if record["s3"]["configurationId"] == family]
        return [(key_of(record), record["eventName"]) for record in sorted(records, key=key_of)]

    wait_for(lambda: len(events("ceph")) >= 5, lambda: f"five expirations, got {events('ceph')}", timeout=60)
    topic.drain()
    assert events("ceph") == [
        ("plain", "ObjectLifecycle:Expiration:Current"),
        ("upload", "ObjectLifecycle:Expiration:AbortMultipartUpload"),
        ("versioned", "ObjectLifecycle:Expiration:Current"),
        ("versioned", "ObjectLifecycle:Expiration:NonCurrent"),
        ("versioned", "ObjectLifecycle:Expiration:DeleteMarker"),
    ]
    assert events("aws") == [
        ("plain", "LifecycleExpiration:Delete"),
        ("versioned", "LifecycleExpiration:Delete"),
        ("versioned", "LifecycleExpiration:Delete"),
        ("versioned", "LifecycleExpiration:DeleteMarkerCreated"),
    ]
    assert events("never") == []
