"""The connection to TiKV."""

import pytest

from harness.certificates import Authority
from harness.load import acknowledged, each
from harness.process import wait_for
from harness.records import first_arrivals
from harness.tikv import Tikv, pd_flags
from harness.user import User


def test_a_store_that_is_down_gives_503_until_it_is_back(tikv, launch, webhook):
    gateway = launch(*pd_flags(tikv.address))
    user = User.create(gateway)
    bucket, topic = user.notifying_bucket(webhook.url, {"persistent": True})
    user.put(bucket, "before").ok()
    assert gateway.probe("/readyz") == 200

    tikv.cut_off()
    calls = [("GET", f"/{bucket}/before"), ("PUT", f"/{bucket}/during"), ("GET", f"/{bucket}"), ("GET", "/")]
    assert each(lambda call: user.wire.request(*call).status, calls) == [503] * 4
    wait_for(lambda: gateway.probe("/readyz") == 503, "/readyz to fail")
    assert gateway.probe("/healthz") == 200

    tikv.restore()
    wait_for(lambda: gateway.probe("/readyz") == 200, "/readyz to recover")
    wait_for(lambda: acknowledged(lambda: user.put(bucket, "after")), "a write to succeed")
    topic.drain()
    assert sorted(set(webhook.keys())) == user.keys_in(bucket) == ["after", "before"]


def test_a_lost_commit_reply_is_settled_and_applied_once(tikv, launch, webhook):
    user = User.create(launch(*pd_flags(tikv.address)))
    bucket, topic = user.notifying_bucket(webhook.url, {"persistent": True})
    user.s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    versions = []
    for number in range(2):
        # This registers the key's lane, which takes a commit of its own that is not the subject here.
        versions.append(user.put(bucket, "key").ok().headers["x-amz-version-id"])
        tikv.inject("drop-reply", "KvCommit", count=100_000)
        versions.append(user.put(bucket, "key", bytes(number)).ok().headers["x-amz-version-id"])
        assert tikv.faults()["fired"] > 0
        tikv.clear_faults()
    topic.drain(timeout=60)
    assert user.wire.request("GET", f"/{bucket}?versions").texts("VersionId") == versions[::-1]
    assert [record["s3"]["object"]["versionId"] for record in first_arrivals(webhook.records())["key"]] == versions


def test_mutual_tls_to_pd(launch, authority, tmp_path):
    def tls_flags(identity):
        return ["--pd-ca", identity.ca, "--pd-cert", identity.cert, "--pd-key", identity.key]

    with Tikv(tmp_path, tls=authority.issue()) as tikv:
        user = User.create(launch(*pd_flags(tikv.address), *tls_flags(authority.issue())))
        bucket = user.bucket()
        user.put(bucket, "key").ok()
        assert user.get(bucket, "key").body == b"data"
        assert tikv.calls()["KvCommit"] > 0

        with pytest.raises(AssertionError, match=r"(?s)the process ended.*certificate"):
            launch(*pd_flags(tikv.address), *tls_flags(Authority(tmp_path).issue()))


@pytest.mark.parametrize(("version", "setting"), [("V2", "api-version = 2"), ("V1ttl", "enable-ttl")])
def test_a_cluster_with_another_api_is_named(version, setting, launch, tmp_path):
    with Tikv(tmp_path, "-api-version", version) as tikv, pytest.raises(AssertionError, match=setting):
        launch(*pd_flags(tikv.address))
