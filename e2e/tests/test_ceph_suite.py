"""Runs ceph/s3-tests, from the checkout that BUCKETBELL_S3_TESTS names."""

import configparser
import os
import shlex
import sys
import xml.etree.ElementTree as ET
from pathlib import Path

import pytest

from harness.keys import Ring
from harness.process import run
from harness.tools import E2E, cached

pytestmark = [pytest.mark.full, pytest.mark.early, pytest.mark.timeout(3600)]

DAY_SECONDS = 10
OUT_OF_SCOPE = "bucket_logging or cloud_transition or cloud_restore or lifecycle_transition or iam_account"
ENCRYPTION = "encryption or sse_s3 or bucket_encryption"
KEYS = {"kms_keyid": "testkey-1", "kms_keyid2": "testkey-2"}
# By name: the suite's arguments, and how many of its tests must pass. Lifecycle tests mostly sleep, so they overlap.
PARTS = {
    "main": (["-m", f"not ({OUT_OF_SCOPE} or {ENCRYPTION} or lifecycle_expiration)"], 570),
    "lifecycle": (["-m", f"lifecycle_expiration and not ({OUT_OF_SCOPE} or {ENCRYPTION})", "-n", "6"], 21),
    "encryption": (["-m", f"({ENCRYPTION}) and not ({OUT_OF_SCOPE})"], 138),
}
# By section of the suite's configuration: tenant, user id, display name. The suite asks for IAM users it never uses.
USERS = {
    "s3 main": ("", "testid", "M. Tester"),
    "s3 alt": ("", "altid", "Alt Tester"),
    "s3 tenant": ("testx", "tenantid", "Tenant Tester"),
    "iam": ("", "iamid", "IAM"),
    "iam root": ("", "iamroot", "IAM root"),
    "iam alt root": ("", "iamaltroot", "IAM alt root"),
}


@pytest.fixture(scope="module")
def checkout():
    if not (path := os.environ.get("BUCKETBELL_S3_TESTS")):
        pytest.skip("BUCKETBELL_S3_TESTS does not name a checkout of ceph/s3-tests")
    return Path(path)


@pytest.fixture(scope="module")
def suite_pytest(checkout):
    needs, pins = checkout / "requirements.txt", E2E / "requirements.txt"

    def install(folder):
        run(sys.executable, "-m", "venv", folder)
        run(folder / "bin/pip", "install", "-r", needs, "-c", pins, "pytest-timeout", "pytest-xdist", timeout=900)

    return cached("s3-tests", [needs, pins], install) / "bin/pytest"


def write_configuration(gateway, path):
    host, port = gateway.endpoint.removeprefix("http://").split(":")
    config = configparser.RawConfigParser({"host": host, "port": port, "is_secure": "False"})
    for section, (tenant, uid, name) in USERS.items():
        email = f"{uid}@example.com"
        info = gateway.admin(
            "user", "create", "--tenant", tenant, "--uid", uid, "--display-name", name, "--email", email
        )
        config[section] = {
            "user_id": info["user_id"],
            "tenant": tenant,
            "display_name": name,
            "email": email,
            "access_key": info["keys"][0]["access_key"],
            "secret_key": info["keys"][0]["secret_key"],
            "api_name": "default",
            "lc_debug_interval": DAY_SECONDS,
            **KEYS,
        }
    with path.open("w") as file:
        config.write(file)


def read_outcomes(report):
    """Maps each test to None if it passed, else to what it was and why."""
    outcomes = {}
    for case in ET.parse(report).iter("testcase"):
        problem = next((child for child in case if child.tag in ("failure", "error", "skipped")), None)
        reason = problem is not None and f"{problem.tag}: {problem.get('message', '').splitlines()[0][:200]}"
        outcomes[case.get("name")] = outcomes.get(case.get("name")) or reason or None
    return outcomes


@pytest.mark.parametrize("part", PARTS)
def test_ceph_suite(part, store, checkout, suite_pytest, launch, tmp_path, record_property):
    arguments, required = PARTS[part]
    selection = shlex.split(os.environ.get("BUCKETBELL_S3_TESTS_ARGS", ""))
    # Only lifecycle's own tests get a short day: the others expect their rules to stay without effect.
    ring = Ring(tmp_path / "keys", "default", *KEYS.values())
    flags = {
        "lifecycle": ["--lifecycle-day-seconds", DAY_SECONDS],
        "encryption": [*ring.flags("default"), "--allow-cleartext-secrets"],
    }
    gateway = launch(*store, *flags.get(part, []))
    write_configuration(gateway, tmp_path / "s3tests.conf")
    # Ceph's default, which the suite expects to read back.
    gateway.admin("quota", "set", "--tenant", "", "--max-buckets", 1000)
    done = run(
        *(suite_pytest, "s3tests/functional/test_s3.py", "s3tests/functional/test_headers.py", *arguments),
        *("-p", "no:cacheprovider", "--timeout=300", "--tb=short", f"--junitxml={tmp_path}/report.xml", *selection),
        env={"S3TEST_CONF": str(tmp_path / "s3tests.conf"), "PYTHONDONTWRITEBYTECODE": "1"},
        cwd=checkout,
        check=False,
        timeout=3500,
    )
    (tmp_path / "s3-tests.log").write_text(done.stdout + done.stderr)

    outcomes = read_outcomes(tmp_path / "report.xml")
    problems = [f"{name}  {reason}" for name, reason in sorted(outcomes.items()) if reason]
    passed = len(outcomes) - len(problems)
    record_property("summary", "\n".join([*problems, f"s3-tests, {part}: {passed} of {len(outcomes)} passed"]))
    needed = max(len(outcomes), 1) if selection else required
    assert passed >= needed, f"tracebacks are in {tmp_path}/s3-tests.log, the gateway's log is {gateway.log}"
