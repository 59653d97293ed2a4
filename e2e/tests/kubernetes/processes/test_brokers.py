"""Topics declared by manifest, against real brokers."""

import pytest

from harness import kafka_broker, rabbitmq
from harness.kerberos import Kdc

pytestmark = pytest.mark.full


def broker_secret(team, module, authority):
    return team.secret("broker", username=module.USER, password=module.PASSWORD, **{"ca.crt": authority.ca.read_text()})


SECURITY = {"credentialsRef": {"name": "broker"}, "caRef": {"name": "broker"}}


def test_a_kafka_topic_delivers_over_tls_with_scram(team, authority, tmp_path, cleanup):
    (tmp_path / "kdc").mkdir()
    kdc = cleanup.enter_context(Kdc(tmp_path / "kdc"))
    broker = cleanup.enter_context(kafka_broker.Kafka(tmp_path, authority.issue(), kdc))
    name, address = broker.create_topic(), f"localhost:{broker.ports['SASL_SSL']}"
    kafka = {"brokers": [address], "topic": name, "useTLS": True, "mechanism": "SCRAM-SHA-512"} | SECURITY
    team.converge(broker_secret(team, kafka_broker, authority), team.topic(kafka=kafka), team.bucket(), team.rule())
    team.s3().put_object(Bucket="photos", Key="cat", Body=b"")
    assert [message.key for message in broker.read(name, 1)] == [b"photos/cat"]


def test_an_amqp_topic_delivers_over_tls(team, authority, tmp_path, cleanup):
    broker = cleanup.enter_context(rabbitmq.RabbitMq(tmp_path, authority.issue()))
    queue, url = broker.create_queue(vhost=rabbitmq.VHOST), broker.url("amqps", vhost=rabbitmq.VHOST)
    amqp = {"url": url, "exchange": rabbitmq.EXCHANGE, "routingKey": queue, "ackLevel": "routable"} | SECURITY
    team.converge(broker_secret(team, rabbitmq, authority), team.topic(amqp=amqp), team.bucket(), team.rule())
    team.s3().put_object(Bucket="photos", Key="cat", Body=b"")
    ((_, body),) = broker.take(queue, 1, rabbitmq.VHOST)
    assert b'"cat"' in body
