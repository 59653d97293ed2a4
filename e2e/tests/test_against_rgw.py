"""Compares replies and records with those of the Ceph RGW that BUCKETBELL_RGW_ENDPOINT names."""

import difflib
import os
import re

import pytest

from harness.gateway import Keys
from harness.process import unique
from harness.transcript import Transcript
from harness.webhook import Webhook
from harness.wire import Wire

pytestmark = pytest.mark.full

# Where Bucketbell differs on purpose: by step, a pattern of the lines that may differ. An empty one takes all.
INTENDED = {
    "attributes after setting": "EndpointArgs",
    "a bad number": "",
    "put rules with no Id": "",
    "put rules with a broken regex": "",
    "put rules with a queue": "",
    "records of DeleteObjects of missing": "",
    "records of a put while suspended": "versionId",
}


def test_replies_and_records_match_rgw(launch):
    if not (endpoint := os.environ.get("BUCKETBELL_RGW_ENDPOINT")):
        pytest.skip("BUCKETBELL_RGW_ENDPOINT does not name a Ceph RGW")
    keys = Keys(os.environ["BUCKETBELL_RGW_ACCESS_KEY"], os.environ["BUCKETBELL_RGW_SECRET_KEY"])
    rgw, gateway = Wire(lambda: endpoint, keys), launch()
    tenant, _, uid = rgw.request("GET", "/").ok().texts("ID")[0].rpartition("$")
    twin = gateway.admin("user", "create", "--tenant", tenant, "--uid", uid, "--display-name", uid)["keys"][0]
    ours = Wire(lambda: gateway.endpoint, Keys(twin["access_key"], twin["secret_key"]))

    name = unique("compare")
    with Webhook(os.environ.get("BUCKETBELL_RGW_WEBHOOK_HOST", "127.0.0.1")) as webhook:
        expected, actual = (Transcript(wire, webhook, name).steps for wire in (rgw, ours))
    assert expected["records of a put"] != expected["records of a part"], "RGW cannot reach the webhook"

    report = []
    for step, lines in expected.items():
        changed = [line for line in difflib.ndiff(lines, actual[step]) if line[0] in "+-"]
        if unintended := [line for line in changed if not re.search(INTENDED.get(step, "^$"), line)]:
            report += [f"{step}:", *unintended]
    if report:
        pytest.fail("\n".join(["- is RGW, + is Bucketbell", *report]), pytrace=False)
