"""The topic API: attributes, errors, tenants, policy and secrets."""

import json
from datetime import UTC, datetime
from email.utils import format_datetime
from urllib.parse import urlencode

import pytest
from botocore.exceptions import ClientError

from harness.gateway import Keys
from harness.load import each
from harness.user import Topic, User, attribute_entries, rule_xml
from harness.wire import SigV4, sha256, sigv2_headers

NOWHERE = "http://127.0.0.1:1/hook"
FORM = "application/x-www-form-urlencoded"
REFUSED = (403, "AuthorizationError")


def policy(topic, principal, *actions, effect="Allow"):
    statement = {"Effect": effect, "Principal": {"AWS": [principal]}, "Action": list(actions), "Resource": [topic.arn]}
    return json.dumps({"Version": "2012-10-17", "Statement": [statement]})


def test_a_topic_through_the_sdk(user):
    attributes = {"push-endpoint": NOWHERE, "persistent": "true", "max_retries": "3", "OpaqueData": '<a> & "é"...'}
    arn = user.sns.create_topic(Name="uploads", Attributes=attributes | {"colour": "red"})["TopicArn"]
    assert arn == f"arn:aws:sns:default:{user.tenant}:uploads"
    assert user.sns.list_topics()["Topics"] == [{"TopicArn": arn}]

    shown = user.sns.get_topic_attributes(TopicArn=arn)["Attributes"]
    assert list(shown) == ["User", "Name", "EndPoint", "TopicArn", "OpaqueData", "Policy"]
    assert (shown["User"], shown["Name"], shown["OpaqueData"]) == (user.id, "uploads", attributes["OpaqueData"])
    endpoint = json.loads(shown["EndPoint"])
    assert "colour=red" in endpoint.pop("EndpointArgs").split("&")
    assert endpoint == {
        "EndpointAddress": NOWHERE,
        "EndpointTopic": "uploads",
        "HasStoredSecret": False,
        "Persistent": True,
        "TimeToLive": "None",
        "MaxRetries": "3",
        "RetrySleepDuration": "None",
    }
    assert user.wire.sns("GetTopic", TopicArn=arn).texts("EndpointAddress") == [NOWHERE]

    user.sns.set_topic_attributes(TopicArn=arn, AttributeName="time_to_live", AttributeValue="60")
    assert Topic(user, "uploads", arn).endpoint()["TimeToLive"] == "60"
    replaced = user.topic(NOWHERE, name="uploads").endpoint()
    assert (replaced["Persistent"], replaced["TimeToLive"], replaced["MaxRetries"]) == (False, "None", "None")

    for _ in range(2):
        user.sns.delete_topic(TopicArn=arn)
    with pytest.raises(ClientError, match=r"\(NotFound\)"):
        user.sns.get_topic_attributes(TopicArn=arn)


def test_ways_to_sign_and_to_pass_parameters(user):
    def form(name):
        return urlencode({"Action": "CreateTopic", "Name": name, "push-endpoint": NOWHERE})

    date = format_datetime(datetime.now(UTC))
    user.wire.send("POST", "/", form("v2").encode(), sigv2_headers(user.keys, "POST", "/", date, FORM)).ok()
    user.wire.request("POST", f"/?{form('query')}").ok()
    body, signer = form("no-region").encode(), SigV4(user.keys, service="sns", region="")
    headers = signer.headers("POST", "/", {"host": user.wire.host, "content-type": FORM}, sha256(body))
    user.wire.send("POST", "/", body, headers).ok()
    assert user.wire.send("POST", "/", form("forgery!!").encode(), headers).status in (400, 403)
    assert user.wire.send("POST", "/", body, {"content-type": FORM}).outcome == (400, "InvalidRequest")

    listed = user.wire.sns("ListTopics")
    assert (listed.texts("Name"), listed.texts("EndpointAddress")) == (["no-region", "query", "v2"], [NOWHERE] * 3)


def test_bad_values_are_refused_by_name(user):
    topic = user.topic(NOWHERE)
    before = topic.endpoint()
    bad = dict.fromkeys(["persistent", "verify-ssl", "cloudevents", "use-ssl", "max_retries", "mechanism"], "maybe")
    bad |= dict.fromkeys(["amqp-ack-level", "kafka-ack-level", "format", "retry_sleep_duration"], "maybe")
    bad |= {"time_to_live": "-1", "push-endpoint": "ftp://127.0.0.1/"}
    for name, value in bad.items():
        created = user.wire.sns("CreateTopic", Name=topic.name, **attribute_entries({name: value}))
        for reply in (created, topic.set(name, value)):
            assert reply.outcome == (400, "InvalidArgument"), name
            assert name in reply.texts("Message")[0]
    assert topic.set("colour", "red").outcome == (400, "InvalidArgument")
    assert topic.set("Policy", "{").outcome == (400, "MalformedPolicyDocument")
    assert topic.endpoint() == before

    for name in ("", "a.b", "a b", "x" * 257):
        assert user.wire.sns("CreateTopic", Name=name).outcome == (400, "InvalidArgument")
    assert user.wire.sns("GetTopicAttributes", TopicArn="nonsense").outcome == (400, "InvalidArgument")
    assert Topic(user, "", topic.arn + "x").set("OpaqueData", "x").outcome == (404, "NotFound")
    for name, attributes in {
        "amqp-exchange": {"push-endpoint": "amqp://127.0.0.1:1"},
        "ca-pem": {"push-endpoint": "https://127.0.0.1:1", "ca-pem": "nonsense"},
    }.items():
        assert name in user.wire.sns("CreateTopic", Name="t", **attribute_entries(attributes)).texts("Message")[0]


def test_listing_pages(user):
    arns = each(lambda number: user.topic(NOWHERE, name=f"topic-{number:03}").arn, range(105))
    pages = [
        [topic["TopicArn"] for topic in page["Topics"]] for page in user.sns.get_paginator("list_topics").paginate()
    ]
    assert pages == [arns[:100], arns[100:]]


def test_without_a_policy_only_attaching_is_open_and_only_to_the_tenant(gateway, user):
    topic, colleague, stranger = user.topic(NOWHERE), User.create(gateway, user.tenant), User.create(gateway)
    for other in (colleague, stranger):
        assert other.wire.sns("GetTopicAttributes", TopicArn=topic.arn).outcome == REFUSED
        assert other.wire.sns("DeleteTopic", TopicArn=topic.arn).outcome == REFUSED
        assert Topic(other, topic.name, topic.arn).set("OpaqueData", "x").outcome == REFUSED
        assert other.sns.list_topics()["Topics"] == []
    assert colleague.wire.sns("CreateTopic", Name=topic.name).outcome == REFUSED
    colleague.put_rules(colleague.bucket(), rule_xml(topic.arn)).ok()
    assert stranger.put_rules(stranger.bucket(), rule_xml(topic.arn)).outcome == (403, "AccessDenied")
    assert stranger.topic("http://127.0.0.1:2", name=topic.name).arn != topic.arn
    assert topic.endpoint()["EndpointAddress"] == NOWHERE


def test_a_policy_grants_exactly_its_actions(gateway, user, webhook):
    topic, stranger = user.topic(webhook.url), User.create(gateway)
    topic.set("Policy", policy(topic, stranger.arn, "sns:Publish", "sns:GetTopicAttributes")).ok()
    bucket = stranger.bucket()
    stranger.put_rules(bucket, rule_xml(topic.arn)).ok()
    stranger.put(bucket, "key").ok()
    assert webhook.keys() == ["key"]
    stranger.wire.sns("GetTopic", TopicArn=topic.arn).ok()
    assert stranger.wire.sns("DeleteTopic", TopicArn=topic.arn).outcome == REFUSED

    topic.set("Policy", policy(topic, user.arn, "sns:DeleteTopic", effect="Deny")).ok()
    assert user.wire.sns("DeleteTopic", TopicArn=topic.arn).outcome == REFUSED


def test_a_subuser_principal_matches_only_that_subusers_keys(gateway, user):
    topic, fred = user.topic(NOWHERE), User.create(gateway)
    topic.set("Policy", policy(topic, f"{fred.arn}:reader", "sns:GetTopicAttributes")).ok()
    assert fred.wire.sns("GetTopic", TopicArn=topic.arn).outcome == REFUSED
    for subuser, status in [("reader", 200), ("other", 403)]:
        info = gateway.admin("key", "create", "--tenant", fred.tenant, "--uid", fred.uid, "--subuser", subuser)
        key = info["keys"][-1]
        caller = User(gateway, Keys(key["access_key"], key["secret_key"]), fred.uid, fred.tenant)
        assert caller.wire.sns("GetTopic", TopicArn=topic.arn).status == status


def test_secrets_are_refused_over_plain_http(launch):
    user = User.create(launch())
    for attributes in (
        {"push-endpoint": "http://fred:hunter2@127.0.0.1:1"},
        {"push-endpoint": "kafka://127.0.0.1:1", "user-name": "fred", "password": "hunter2"},
    ):
        refused = user.wire.sns("CreateTopic", Name="topic", **attribute_entries(attributes))
        assert refused.outcome == (400, "InvalidArgument")
        assert b"hunter2" not in refused.body
    assert user.topic(NOWHERE).set("password", "hunter2").outcome == (400, "InvalidArgument")


@pytest.mark.parametrize(
    ("endpoint", "attributes"),
    [
        ("http://fred:hunter2@127.0.0.1:1", {}),
        ("amqp://fred:hunter2@127.0.0.1:1", {"amqp-exchange": "events"}),
        ("kafka://127.0.0.1:1", {"user-name": "fred", "password": "hunter2"}),
    ],
)
def test_passwords_are_masked_everywhere(launch, authority, endpoint, attributes):
    gateway = launch(tls=authority.issue(), env={"BUCKETBELL_LOG": "debug"})
    user = User.create(gateway)
    bucket, topic = user.notifying_bucket(endpoint, attributes | {"persistent": True})
    user.put(bucket, "key").ok()
    topic.wait_for_error()
    assert topic.endpoint()["HasStoredSecret"] is True
    shown = [user.wire.sns(action, TopicArn=topic.arn).ok().body for action in ("GetTopic", "ListTopics")]
    shown += [topic.endpoint(), *map(topic.admin, ["get", "stats", "dump"]), gateway.log.read_text()]
    assert "hunter2" not in str(shown)
    assert user.keys.secret not in str(shown)
