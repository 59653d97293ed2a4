"""Runs minio-go's functional tests, without those of encryption, which answers 501."""

import itertools
import json

import pytest

from harness.client_programs import minio_go_suite
from harness.process import run
from harness.user import User

pytestmark = [pytest.mark.full, pytest.mark.timeout(1800)]

TESTS, REQUIRED = 91, 80
LOGS_ONLY_FAILURES = "testGetObjectWithRange"
KNOWN_FAILURES = {
    "testGetObjectACLContext": "except on AWS's own host, it wants a public ACL to read back as private",
    "testGetObjectAttributesErrorCases": "it wants 404 for a version id of MinIO's form, which is malformed here",
    "testGetObjectS3Zip": "MinIO's extension that reads inside archives",
    "testListMultipartUpload": "it wants uploads with no owner or class, and the key marker's own uploads, unlike AWS",
    "testListUnsorted": "MinIO's extension that lists metadata",
    "testObjectAnnotations": "annotations answer 501",
}


@pytest.fixture(scope="module")
def suite():
    return minio_go_suite()


def read_outcomes(log):
    """Each test with its first complaint, or None. The suite logs a 501 as "NA", which here is a failure too."""
    entries = [entry for entry in map(json.loads, log.splitlines()) if "status" in entry]
    outcomes = []
    # A test may log several cases, as `<test>_<case>`, and those that run with both signatures share a name.
    for name, cases in itertools.groupby(entries, lambda entry: entry["name"].split()[1].split("_")[0]):
        failed = next((case for case in cases if case["status"] != "PASS"), None)
        outcomes.append((name, failed and " ".join(failed.get(field, "") for field in ("alert", "message", "error"))))
    return outcomes if LOGS_ONLY_FAILURES in dict(outcomes) else [*outcomes, (LOGS_ONLY_FAILURES, None)]


def test_minio_go_suite(store, suite, launch, webhook, tmp_path, record_property):
    # In the empty tenant, because the suite also sends unsigned requests.
    # Its gigabytes go to a directory, since the stand-in would keep them in memory.
    user = User.create(launch(*store, "--dialect", "aws", "--blobs", tmp_path / "blobs"), tenant="")
    env = {
        "SERVER_ENDPOINT": user.wire.host,
        "ACCESS_KEY": user.keys.access,
        "SECRET_KEY": user.keys.secret,
        "ENABLE_HTTPS": "0",
        "ENABLE_KMS": "0",
        "MINT_MODE": "full",
        "RUN_ON_FAIL": "1",
        "TMPDIR": str(tmp_path),
        "NOTIFY_BUCKET": user.bucket(),
        "NOTIFY_SERVICE": "sns",
        "NOTIFY_REGION": "default",
    }
    # The suite needs an account in the topic's ARN, so a tenant lends one.
    lender = User.create(user.gateway)
    grant = {"Effect": "Allow", "Principal": {"AWS": user.arn}, "Action": "sns:Publish", "Resource": "*"}
    topic = lender.topic(webhook.url, {"Policy": json.dumps({"Version": "2012-10-17", "Statement": [grant]})})
    env |= {"NOTIFY_ACCOUNTID": lender.tenant, "NOTIFY_RESOURCE": topic.name}

    log = run(suite, env=env, cwd=tmp_path, timeout=1700).stdout
    (tmp_path / "minio-go.log").write_text(log)
    outcomes = read_outcomes(log)
    failures = [(name, complaint) for name, complaint in outcomes if complaint is not None]
    passed = len(outcomes) - len(failures)
    lines = (f"{name}  {KNOWN_FAILURES.get(name, complaint.strip()[:200])}" for name, complaint in failures)
    record_property("summary", "\n".join([*lines, f"minio-go: {passed} of {len(outcomes)} passed"]))
    assert len(outcomes) == TESTS
    assert dict(failures).keys() == KNOWN_FAILURES.keys(), f"the suite's log is {tmp_path}/minio-go.log"
    assert passed >= REQUIRED
