"""Persistent topics: order, retries, dead letters, the queue limit and metrics."""

import itertools
import re
import time

import pytest

from harness.load import each
from harness.process import wait_for
from harness.records import first_arrivals, key_of
from harness.user import User
from harness.webhook import Webhook

PERSISTENT = {"persistent": True}
AT_ONCE = PERSISTENT | {"retry_sleep_duration": 0}


def sizes(records):
    return [record["s3"]["object"]["size"] for record in records]


def write_in_order(users, bucket, keys, versions):
    """Each key gets bodies of 1, 2, 3... bytes, through the users in turn."""

    def write(key):
        for size in range(1, versions + 1):
            users[size % len(users)].put(bucket, key, bytes(size)).ok()

    each(write, keys)


def dead_letters(topic):
    return topic.admin("dump", "--dead-letters")


def test_without_faults_each_record_arrives_once_and_in_order(store, launch, webhook):
    user = User.create(launch(*store))
    users = [user, *(user.through(launch(*store)) for _ in range(2 if store else 0))]
    bucket, topic = user.notifying_bucket(webhook.url, PERSISTENT)
    keys = [f"key-{number}" for number in range(30)]
    write_in_order(users, bucket, keys, 20)
    topic.drain()
    histories = first_arrivals(webhook.records())
    assert {key: sizes(history) for key, history in histories.items()} == {key: list(range(1, 21)) for key in keys}
    assert len(webhook.attempts) == 600


def test_a_failing_key_holds_back_only_itself(user, webhook):
    webhook.respond = lambda delivery: 500 if delivery.key == "bad" else 200
    bucket, topic = user.notifying_bucket(webhook.url, PERSISTENT | {"retry_sleep_duration": 1})
    good = [f"good-{number}" for number in range(100)]
    write_in_order([user], bucket, ["bad"], 3)
    write_in_order([user], bucket, good, 1)
    topic.wait_for_stats(Entries=3, DeadLetters=0)
    assert set(sizes(attempt.record for attempt in webhook.attempts if attempt.key == "bad")) == {1}
    assert "500" in topic.wait_for_error()

    webhook.respond = lambda _: 200
    topic.drain()
    assert sorted(webhook.keys()) == sorted(["bad"] * 3 + good)
    assert sizes(first_arrivals(webhook.records())["bad"]) == [1, 2, 3]


def test_a_key_rejected_for_ever_becomes_a_dead_letter_and_can_be_replayed(user, webhook):
    webhook.respond = lambda delivery: 422 if delivery.key == "bad" else 200
    bucket, topic = user.notifying_bucket(webhook.url, AT_ONCE | {"max_retries": 2})
    good = [f"good-{number}" for number in range(100)]
    write_in_order([user], bucket, [*good[:50], "bad", *good[50:]], 1)
    topic.wait_for_stats(Entries=0, DeadLetters=1)
    assert sorted(webhook.keys()) == sorted(good)
    rejected = [attempt.record for attempt in webhook.attempts if attempt.key == "bad"]
    (letter,) = dead_letters(topic)
    assert (letter["attempts"], len(rejected)) == (3, 3)
    assert "422" in letter["last_error"]

    webhook.respond = lambda _: 200
    user.put(bucket, "bad", b"newer").ok()
    assert sizes(webhook.wait(101)[100:]) == [5]
    assert topic.admin("replay") == {"events": 1}
    topic.wait_for_stats(Entries=0, DeadLetters=0)
    assert webhook.records()[101:] == rejected[:1]


def test_expired_events_become_dead_letters_and_can_be_purged(user, webhook):
    webhook.respond = lambda _: 500
    bucket, topic = user.notifying_bucket(webhook.url, PERSISTENT | {"time_to_live": 1})
    write_in_order([user], bucket, ["a", "b"], 2)
    topic.wait_for_stats(Entries=0, DeadLetters=4)
    assert all(letter["last_error"] for letter in dead_letters(topic))
    assert topic.admin("purge") == {"events": 4}
    assert (dead_letters(topic), topic.admin("replay")) == ([], {"events": 0})


def test_attempts_follow_the_gateways_defaults_and_survive_a_restart(store, launch, webhook):
    webhook.respond = lambda _: 500
    gateway = launch(*store, "--topic-max-retries", 2, "--topic-retry-sleep-duration", 2)
    user = User.create(gateway)
    bucket, topic = user.notifying_bucket(webhook.url, PERSISTENT)
    user.put(bucket, "key").ok()
    wait_for(lambda: topic.admin("dump")[0]["attempts"] == 2, "a second attempt")
    gateway.crash()
    topic.wait_for_stats(Entries=0, DeadLetters=1)
    gaps = [later.arrived - earlier.arrived for earlier, later in itertools.pairwise(webhook.attempts)]
    assert len(gaps) == 2
    assert min(gaps) > 1.9


@pytest.mark.parametrize("change", ["set", "recreate", "recreate as synchronous"])
def test_a_changed_topic_keeps_its_queue_and_applies_to_it(user, webhook, change):
    bucket, topic = user.notifying_bucket("http://127.0.0.1:1", PERSISTENT | {"retry_sleep_duration": 1})
    user.put(bucket, "key").ok()
    topic.wait_for_error()
    if change == "set":
        topic.set("OpaqueData", "new").ok()
        topic.set("push-endpoint", webhook.url).ok()
    else:
        user.topic(webhook.url, {"OpaqueData": "new", "persistent": change == "recreate"}, topic.name)
    assert [record["opaqueData"] for record in webhook.wait(1)] == ["new"]


def test_deleting_a_topic_discards_its_queue_aloud(gateway, user, webhook):
    bucket, topic = user.notifying_bucket("http://127.0.0.1:1", PERSISTENT)
    write_in_order([user], bucket, ["old"], 7)
    user.sns.delete_topic(TopicArn=topic.arn)
    pattern = rf"discarded.*{topic.name} events=(\d+)"
    wait_for(lambda: sum(map(int, re.findall(pattern, gateway.process.output()))) == 7, "the log to count seven")
    user.put(bucket, "unheard").ok()
    user.topic(webhook.url, PERSISTENT, topic.name)
    user.put(bucket, "new").ok()
    topic.drain()
    assert webhook.keys() == ["new"]


@pytest.mark.parametrize("filled_with", ["backlog", "dead letters"])
def test_a_full_queue_refuses_writes_before_storing_them(store, launch, webhook, filled_with):
    webhook.respond = lambda _: 500
    user = User.create(launch(*store, "--queue-limit", 20))
    retries = (
        AT_ONCE | {"max_retries": 1} if filled_with == "dead letters" else PERSISTENT | {"retry_sleep_duration": 1}
    )
    bucket, topic = user.notifying_bucket(webhook.url, retries)
    keys = [f"key-{number:02}" for number in range(20)]
    write_in_order([user], bucket, keys, 1)
    if filled_with == "dead letters":
        topic.wait_for_stats(timeout=60, DeadLetters=20)

    def refused():
        """The limit is soft, so a few more writes may get in."""
        key = f"late-{len(keys):03}"
        if (reply := user.put(bucket, key)).status == 200:
            keys.append(key)
        return reply.outcome == (503, "SlowDown")

    wait_for(refused, "a refusal")
    assert topic.stats()["Full"] is True
    assert user.wire.request("DELETE", f"/{bucket}/key-00").outcome == (503, "SlowDown")
    assert user.keys_in(bucket) == keys
    user.put(user.bucket(), "elsewhere").ok()

    webhook.respond = lambda _: 200
    topic.drain()
    topic.admin("replay")
    topic.wait_for_stats(Entries=0, DeadLetters=0, Full=False)
    assert sorted(webhook.keys()) == keys
    user.put(bucket, "again").ok()


def test_a_hanging_endpoint_delays_nobody_else(user, webhook):
    with Webhook() as hanging:
        hanging.respond = lambda _: 200 if hanging.closed.wait() else 500
        stuck, stuck_topic = user.notifying_bucket(hanging.url, PERSISTENT)
        bucket, topic = user.notifying_bucket(webhook.url, PERSISTENT)
        keys = [f"key-{number}" for number in range(200)]
        write_in_order([user], stuck, keys, 1)
        write_in_order([user], bucket, keys, 1)
        topic.drain()
        assert (len(webhook.keys()), stuck_topic.stats()["Entries"]) == (200, 200)
        assert hanging.attempts
        stuck_topic.admin("rm")


def test_a_dead_endpoint_is_probed_gently(user, webhook):
    webhook.respond = lambda _: 503
    bucket, topic = user.notifying_bucket(webhook.url, PERSISTENT)
    keys = [f"key-{number}" for number in range(400)]
    write_in_order([user], bucket, keys, 1)
    before = len(webhook.attempts)
    time.sleep(3)
    assert len(webhook.attempts) - before < 40
    assert len(webhook.attempts) < len(keys)

    webhook.respond = lambda _: 200
    topic.drain(timeout=60)
    assert sorted(map(key_of, webhook.records())) == sorted(keys)


def test_metrics(store, launch, webhook):
    gateway = launch(*store)
    user = User.create(gateway)
    webhook.respond = lambda delivery: 500 if delivery.key.startswith("bad") else 200

    def reaches(expected, name, **labels):
        wait_for(
            lambda: gateway.metric(name, **labels) == expected,
            lambda: f"{name} to be {expected}, not {gateway.metric(name, **labels)}",
        )

    bucket, _ = user.notifying_bucket(webhook.url)
    write_in_order([user], bucket, ["good-1", "good-2", "bad"], 1)
    assert user.get(bucket, "absent").status == 404
    for name, value in {"event_triggered": 3, "event_lost": 1, "push_ok": 2, "push_fail": 1, "push_pending": 0}.items():
        reaches(value, f"pubsub_{name}")
    reaches(3, "bucketbell_requests_total", operation="PutObject", status="200")
    reaches(1, "bucketbell_requests_total", operation="GetObject", status="404")
    reaches(3, "bucketbell_request_seconds_count", operation="PutObject")

    bucket, topic = user.notifying_bucket(webhook.url, PERSISTENT | {"retry_sleep_duration": 1})
    labels = {"tenant": user.tenant, "topic": topic.name}
    write_in_order([user], bucket, ["good", "bad-1", "bad-2"], 1)
    reaches(1, "bucketbell_topic_delivery_seconds_count", **labels)
    reaches(2, "bucketbell_topic_backlog", **labels)
    wait_for(lambda: gateway.metric("bucketbell_topic_oldest_age_seconds", **labels) >= 1, "the backlog to age")
    topic.set("max_retries", "1").ok()
    reaches(2, "bucketbell_topic_dead_letters", **labels)
    reaches(0, "bucketbell_topic_backlog", **labels)
    topic.admin("rm")
    assert topic.name not in gateway.metrics()
