"""Restores, and telling whether two buckets hold the same."""

import hashlib
import subprocess
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from random import randbytes
from typing import TYPE_CHECKING, Any

from harness.load import each
from harness.process import Argument, run
from harness.tools import gateway_binary

if TYPE_CHECKING:
    from types_boto3_s3 import S3Client

MIB = 1 << 20
_ODD_KEYS = ("a b+c%20&<é>?.txt", "folder/", "folder/../up", "two//slashes")
_SHOWN = ("ContentType", "ContentEncoding", "CacheControl", "Metadata", "ETag")
_LOCKS = ("ObjectLockMode", "ObjectLockRetainUntilDate", "ObjectLockLegalHoldStatus")


def restore(
    place: Argument, folder: Path, *flags: Argument, env: Mapping[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    """For a Gateway that is then started in `folder`, with the same flags. It may fail."""
    # Only a gateway has this flag.
    own = [word for at, word in enumerate(flags) if "--tikv-gc" not in flags[max(at - 1, 0) : at + 1]]
    return run(gateway_binary(), "restore", "--from", place, "--data-dir", folder / "data", *own, env=env, check=False)


def put_in_parts(s3: "S3Client", bucket: str, key: str, *sizes: int, **options: Any) -> None:
    upload: dict[str, Any] = {"Bucket": bucket, "Key": key}
    upload["UploadId"] = s3.create_multipart_upload(**upload, **options)["UploadId"]
    parts: list[Any] = []
    for number, size in enumerate(sizes, 1):
        extra: dict[str, Any] = {name: value for name, value in options.items() if name == "ChecksumAlgorithm"}
        reply = s3.upload_part(**upload, **extra, PartNumber=number, Body=randbytes(size))
        sums = {name: value for name, value in reply.items() if name.startswith("Checksum") and extra}
        parts.append({"PartNumber": number, "ETag": reply["ETag"]} | sums)
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})


def write_history(s3: "S3Client", bucket: str, odd_keys: Sequence[str] = _ODD_KEYS) -> None:
    """Creates a locked bucket with a version of every kind."""
    s3.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True)
    for size in (0, 10, 40_000, 300_000, 2 * MIB):
        s3.put_object(Bucket=bucket, Key="sizes", Body=randbytes(size))
    s3.delete_object(Bucket=bucket, Key="sizes")
    s3.put_object(Bucket=bucket, Key="sizes", Body=b"back again")
    s3.put_object(Bucket=bucket, Key="deleted", Body=b"hidden")
    s3.delete_object(Bucket=bucket, Key="deleted")
    for key in odd_keys:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    labels: dict[str, Any] = {"ContentType": "text/x-odd", "ContentEncoding": "gzip", "CacheControl": "no-store"}
    s3.put_object(Bucket=bucket, Key="labelled", Body=b"x", Metadata={"camera": "a, b"}, Tagging="k=v%20w", **labels)
    until = datetime.now(UTC).replace(microsecond=0) + timedelta(minutes=20)
    s3.put_object(Bucket=bucket, Key="kept", Body=b"x", ObjectLockMode="GOVERNANCE", ObjectLockRetainUntilDate=until)
    s3.put_object(Bucket=bucket, Key="held", Body=b"x", ObjectLockLegalHoldStatus="ON")
    put_in_parts(s3, bucket, "parts", 5 * MIB, 100)
    put_in_parts(s3, bucket, "parts", 6 * MIB, 5 * MIB + 1, 7)
    put_in_parts(s3, bucket, "one part", 1000)


def listing(s3: "S3Client", bucket: str) -> list[dict[str, Any]]:
    """Each key's versions newest first, and then each key's delete markers."""
    pages = list(s3.get_paginator("list_object_versions").paginate(Bucket=bucket))
    versions = [dict(entry) for page in pages for entry in page.get("Versions", [])]
    entries: list[dict[str, Any]] = versions + [
        dict(entry) for page in pages for entry in page.get("DeleteMarkers", [])
    ]
    names = ("Key", "VersionId", "IsLatest", "ETag", "Size")
    # Our listings give whole seconds.
    dates = [{"LastModified": entry["LastModified"].replace(microsecond=0)} for entry in entries]
    return [
        {name: entry[name] for name in names if name in entry} | date
        for entry, date in zip(entries, dates, strict=True)
    ]


def without_ids(entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [entry | {"VersionId": entry["VersionId"] == "null"} for entry in entries]


def contents(s3: "S3Client", bucket: str, entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """All that the listed versions hold, asked for by their ids."""

    def read(entry: dict[str, Any]) -> dict[str, Any]:
        name = {"Bucket": bucket, "Key": entry["Key"]}
        name |= {} if entry["VersionId"] == "null" and entry["IsLatest"] else {"VersionId": entry["VersionId"]}
        reply: dict[str, Any] = dict(s3.get_object(**name))
        tags = s3.get_object_tagging(**name)["TagSet"] if reply.get("TagCount") else []
        found = {field: reply.get(field) for field in (*_SHOWN, *_LOCKS)}
        return name | found | {"Bucket": None, "Tags": tags, "Body": hashlib.sha256(reply["Body"].read()).hexdigest()}

    return each(read, [entry for entry in entries if "Size" in entry], 8)
