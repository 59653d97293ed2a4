import base64
import json

import standardwebhooks

from harness.kube import condition, is_ready
from harness.webhook import Webhook

# The operator asks after each Topic in turn, those that earlier tests have left too.
ROUND_OF_POLLS = 180


def basic(credentials):
    return "Basic " + base64.b64encode(credentials.encode()).decode()


def attribute(live, name):
    return live["status"].get("attributes", {}).get(name)


def test_declared_attributes_are_enforced_and_the_others_belong_to_sns(kube, team, webhook):
    topic = team.topic(http={"url": webhook.url, "cloudEvents": True}, opaqueData="a & <b>", maxRetries=3)
    status = team.converge(topic)
    assert status["attributes"]["persistent"] == "true"
    sns, arn = team.sns(), team.variables("uploads-sns")["TOPIC_ARN"]
    assert arn == status["arn"]

    for name, value in [("time_to_live", "60"), ("persistent", "false"), ("OpaqueData", "changed")]:
        sns.set_topic_attributes(TopicArn=arn, AttributeName=name, AttributeValue=value)
    kube.event(topic, "DriftCorrected", "OpaqueData")
    assert sns.get_topic_attributes(TopicArn=arn)["Attributes"]["OpaqueData"] == "a & <b>"
    kube.until(topic, lambda live: (attribute(live, "time_to_live"), attribute(live, "persistent")) == ("60", "false"))

    team.converge(team.bucket(), team.rule())
    team.s3().put_object(Bucket="photos", Key="cat", Body=b"")
    assert webhook.wait(1)[0]["opaqueData"] == "a & <b>"
    assert "ce-id" in webhook.attempts[0].headers

    attributes = team.converge(team.topic(webhook.url))["attributes"]
    assert attributes == {"push-endpoint": webhook.url, "time_to_live": "60", "persistent": "false"}


def test_the_gateway_takes_every_field_of_kafka_and_amqp(team, authority):
    secret = team.secret("broker", user="app", token="hunter2", pem=authority.ca.read_text())
    security = {
        "credentialsRef": {"name": "broker", "usernameKey": "user", "passwordKey": "token"},
        "caRef": {"name": "broker", "key": "pem"},
        "verifyTLS": True,
    }
    policy = {"Statement": [{"Effect": "Allow", "Principal": "*", "Action": "sns:Publish", "Resource": "*"}]}
    common = {"format": "aws", "timeToLiveSeconds": 60, "retrySleepSeconds": 2, "policy": json.dumps(policy)}
    kafka = {"brokers": ["127.0.0.1:1", "127.0.0.1:2"], "topic": "t", "ackLevel": "none", "useTLS": True}
    kafka |= {"mechanism": "SCRAM-SHA-512"}
    attributes = team.converge(secret, team.topic(kafka=kafka | security, **common))["attributes"]
    assert attributes["kafka-brokers"] == "127.0.0.1:1,127.0.0.1:2"
    assert (attributes["mechanism"], attributes["password"], attributes["format"]) == ("SCRAM-SHA-512", "***", "aws")

    amqp = {"url": "amqps://127.0.0.1:1/media", "exchange": "events", "routingKey": "k", "ackLevel": "routable"}
    attributes = team.converge(team.topic(amqp=amqp | security, **common))["attributes"]
    assert (attributes["amqp-exchange"], attributes["endpoint-topic"], attributes["password"]) == ("events", "k", "***")
    assert not attributes.keys() & {"kafka-brokers", "mechanism", "use-ssl", "kafka-ack-level"}


def test_a_changed_secret_reaches_the_topic_and_nothing_else(kube, team, authority, operator, cleanup):
    webhook = cleanup.enter_context(Webhook(tls=authority.issue()))
    references = {"credentialsRef": {"name": "hook"}, "caRef": {"name": "hook"}}
    topic = team.topic(http={"url": webhook.url} | references)
    kube.apply(topic, team.secret("hook", username="uploader"))
    assert "password" in condition(kube.not_ready(topic, "SecretIncomplete"))["message"]

    data = {"username": "uploader", "ca.crt": authority.ca.read_text()}
    team.converge(team.secret("hook", password="first-hunter2", **data), topic, team.bucket(), team.rule())
    team.s3().put_object(Bucket="photos", Key="one", Body=b"")
    webhook.wait(1)
    kube.apply(team.secret("hook", password="second-hunter2", **data))
    kube.event(topic, "CredentialsUpdated")
    team.s3().put_object(Bucket="photos", Key="two", Body=b"")
    webhook.wait(2)
    sent = [(delivery.key, delivery.headers["authorization"]) for delivery in webhook.accepted()]
    assert sent == [("one", basic("uploader:first-hunter2")), ("two", basic("uploader:second-hunter2"))]

    shown = json.dumps([kube.get(topic), kube.items("Event", team.name)]) + operator.log.read_text()
    for hidden in ("hunter2", "uploader", team.variables()["AWS_SECRET_ACCESS_KEY"]):
        assert hidden not in shown
    assert kube.events(topic, "DriftCorrected") == []


def test_a_token_a_signing_secret_and_a_certificate_reach_the_topic_from_their_secrets(
    kube, team, authority, operator, cleanup
):
    webhook = cleanup.enter_context(Webhook(tls=authority.issue(), clients=authority.ca))
    named = {field: {"name": "hook"} for field in ("tokenRef", "signingSecretRef", "clientCertRef", "caRef")}
    topic = team.topic(http={"url": webhook.url, "concurrency": 4, "timeoutSeconds": 20} | named, format="minio")
    for count, stem in enumerate(["tls", "user"], 1):
        identity, signing = authority.issue(), f"whsec_{base64.b64encode(bytes([count]) * 24).decode()}"
        files = {f"{stem}.crt": identity.cert, f"{stem}.key": identity.key, "ca.crt": authority.ca}
        secret = team.secret(
            "hook", token=f"hunter{count}\n", secret=signing, **{k: v.read_text() for k, v in files.items()}
        )
        if count == 1:
            attributes = team.converge(secret, team.bucket(), team.rule(), topic)["attributes"]
            assert (attributes["concurrency"], attributes["timeout"], attributes["bearer-token"]) == ("4", "20", "***")
        else:
            kube.call("PUT", kube.path_of(secret), secret)
            kube.event(topic, "CredentialsUpdated")
        team.s3().put_object(Bucket="photos", Key="cat", Body=b"")
        webhook.wait(count)
        delivery = webhook.accepted()[-1]
        assert standardwebhooks.Webhook(signing).verify(delivery.body, delivery.headers)["Key"] == "photos/cat"
        assert delivery.headers["authorization"] == f"Bearer hunter{count}"
    shown = json.dumps([kube.get(topic), kube.items("Event", team.name)]) + operator.log.read_text()
    assert not [hidden for hidden in ("hunter", "whsec_", "BEGIN") if hidden in shown]
    assert kube.events(topic, "DriftCorrected") == []
    assert team.converge(team.topic(webhook.url))["attributes"].keys() == {"push-endpoint", "persistent"}


def test_status_follows_delivery(kube, team, webhook, gateways):
    topic = team.topic(webhook.url, retrySleepSeconds=1)
    team.converge(topic, team.bucket(), team.rule())
    webhook.respond = lambda _: 503
    team.s3().put_object(Bucket="photos", Key="cat", Body=b"")

    def delivering(reason):
        return kube.until(topic, lambda live: condition(live, "Delivering").get("reason") == reason, ROUND_OF_POLLS)

    failing = delivering("DeliveryFailing")
    assert (condition(failing, "Delivering")["status"], failing["status"]["backlog"]) == ("False", 1)
    assert "503" in failing["status"]["lastError"]
    assert is_ready(failing)

    kube.patch(topic, spec={"maxRetries": 1})
    status = delivering("DeadLetters")["status"]
    assert (status["backlog"], status["deadLetters"]) == (0, 1)

    webhook.respond = lambda _: 200
    gateways[0].admin("topic", "replay", "--topic", "uploads", "--tenant", team.name)
    assert condition(delivering("NoFailures"), "Delivering")["status"] == "True"
    webhook.wait(1)
    assert webhook.keys() == ["cat"]


def test_deleting_a_topic_says_what_it_discards_unless_it_is_retained(kube, team, gateways):
    deleted, retained = team.topic(), team.topic(name="kept", deletionPolicy="Retain")
    team.converge(deleted, retained, team.bucket(), team.rule())
    team.s3().put_object(Bucket="photos", Key="cat", Body=b"")
    assert (
        gateways[0].admin("topic", "stats", "--topic", "uploads", "--tenant", team.name)["Topic Stats"]["Entries"] == 1
    )
    kube.until(deleted, lambda live: live["status"]["backlog"] == 1, ROUND_OF_POLLS)
    team.remove(deleted, retained)
    kube.event(deleted, "EventsDiscarded", "a backlog of 1")
    assert [topic["name"] for topic in gateways[0].admin("topic", "list", "--tenant", team.name)["topics"]] == ["kept"]
    kube.not_ready(team.rule(), "TopicNotFound")
