"""HTTP endpoints: acknowledgement, headers, TLS and the address guard."""

import base64

import pytest

from harness.certificates import Authority
from harness.user import User, attribute_entries, rule_xml
from harness.webhook import Webhook

PERSISTENT = {"persistent": True}


def test_a_synchronous_topic_is_tried_once_before_the_reply_and_never_fails_it(user, bucket, webhook):
    webhook.respond = lambda delivery: 500 if delivery.path == "/broken" else 204
    endpoints = {"a": "http://127.0.0.1:1", "b": f"{webhook.url}/broken", "c": f"{webhook.url}/hook?x=1"}
    user.put_rules(bucket, *(rule_xml(user.topic(url).arn, [], name) for name, url in endpoints.items())).ok()
    for key in ("first", "second"):
        user.put(bucket, key).ok()
        assert webhook.keys()[-1] == key
    assert sorted(attempt.path for attempt in webhook.attempts) == ["/broken"] * 2 + ["/hook?x=1"] * 2
    assert webhook.attempts[0].headers["content-type"] == "application/json"
    assert "ce-id" not in webhook.attempts[0].headers


def test_only_2xx_acknowledges_and_redirects_are_not_followed(user, webhook):
    statuses = iter([307, 404, 500, 202])
    webhook.respond = lambda _: next(statuses)
    webhook.reply_headers = {"Location": f"{webhook.url}/elsewhere"}
    bucket, topic = user.notifying_bucket(f"{webhook.url}/hook", PERSISTENT | {"retry_sleep_duration": 0})
    user.put(bucket, "key").ok()
    topic.drain()
    assert [(attempt.path, attempt.status) for attempt in webhook.attempts] == [
        ("/hook", status) for status in (307, 404, 500, 202)
    ]
    assert len({attempt.body for attempt in webhook.attempts}) == 1


def test_cloudevents(user, webhook):
    bucket, _ = user.notifying_bucket(webhook.url, {"cloudevents": True})
    keys = ["plain.txt", "é\r\nInjected: 1"]
    for key in keys:
        user.put(bucket, key).ok()
    assert webhook.keys() == keys
    plain, odd = webhook.accepted()
    assert {
        "ce-specversion": "1.0",
        "ce-type": "com.amazonaws.ObjectCreated:Put",
        "ce-source": f"ceph:s3.default.{bucket}",
        "ce-subject": "plain.txt",
        "ce-time": plain.record["eventTime"],
    }.items() <= plain.headers.items()
    assert "injected" not in odd.headers

    user.put(bucket, "other").ok()
    user.s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "plain.txt"}, {"Key": "other"}]})
    assert len({delivery.headers["ce-id"] for delivery in webhook.accepted()}) == 5


@pytest.mark.parametrize("place", ["url", "attributes"])
def test_credentials_are_sent_but_not_to_a_new_endpoint(user, webhook, place):
    if place == "url":
        bucket, topic = user.notifying_bucket(webhook.url.replace("//", "//fred:p%40ss@"))
    else:
        bucket, topic = user.notifying_bucket(webhook.url, {"user-name": "fred", "password": "p@ss"})
    user.put(bucket, "key").ok()
    topic.set("push-endpoint", webhook.url.replace("127.0.0.1", "localhost")).ok()
    user.put(bucket, "key").ok()
    basic = "Basic " + base64.b64encode(b"fred:p@ss").decode()
    assert [attempt.headers.get("authorization") for attempt in webhook.attempts] == [basic, None]


@pytest.mark.parametrize("trust", ["ca-location", "ca-pem", "verify-ssl"])
def test_https_needs_a_reason_to_trust(user, authority, trust):
    value = {"ca-location": str(authority.ca), "ca-pem": authority.ca.read_text(), "verify-ssl": "false"}[trust]
    with Webhook(tls=authority.issue()) as webhook:
        bucket, topic = user.notifying_bucket(webhook.url, PERSISTENT)
        user.put(bucket, "key").ok()
        assert "certificate" in topic.wait_for_error().lower()
        assert webhook.attempts == []
        topic.set(trust, value).ok()
        webhook.wait(1)


def test_a_certificate_for_another_name_is_refused(user, authority):
    with Webhook(tls=authority.issue("other.test")) as webhook:
        bucket, topic = user.notifying_bucket(webhook.url, PERSISTENT | {"ca-location": authority.ca})
        user.put(bucket, "key").ok()
        assert "certificate" in topic.wait_for_error().lower()
        assert webhook.attempts == []
        topic.admin("rm")


def refusal(user, endpoint, attributes):
    """Why nothing is sent, whether CreateTopic or the first delivery says so."""
    entries = attribute_entries({"push-endpoint": endpoint} | attributes)
    if (reply := user.wire.sns("CreateTopic", Name="probe", **entries)).status == 400:
        return reply.texts("Message")[0]
    bucket, topic = user.notifying_bucket(endpoint, PERSISTENT | attributes)
    user.put(bucket, "key").ok()
    return topic.wait_for_error()


def test_ca_location_stays_below_the_ca_folder(launch, tmp_path):
    outside, inside = Authority(tmp_path / "outside"), tmp_path / "inside"
    inside.mkdir()
    (inside / "link.pem").symlink_to(outside.ca)
    user = User.create(launch("--ca-dir", inside))
    with Webhook(tls=outside.issue()) as webhook:
        for path in (outside.ca, f"{inside}/../outside/{outside.ca.name}", inside / "link.pem"):
            assert "ca-location" in refusal(user, webhook.url, {"ca-location": path})
        assert webhook.attempts == []


def test_the_guard_judges_resolved_addresses(launch, webhook):
    user = User.create(launch("--endpoint-deny", "127.0.0.0/8,::1/128", "--endpoint-allow", "127.0.0.2/32"))
    for scheme in ("http", "amqp", "kafka"):
        for host in ("127.0.0.1", "localhost", "[::ffff:127.0.0.1]"):
            assert "--endpoint-" in refusal(user, f"{scheme}://{host}:{webhook.port}", {"amqp-exchange": "events"})
    assert webhook.attempts == []

    with Webhook("127.0.0.2") as allowed:
        user.put(user.notifying_bucket(allowed.url)[0], "key").ok()
        assert allowed.keys() == ["key"]
