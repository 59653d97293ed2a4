"""Topics, queues and traces in the console."""

import json

from playwright.sync_api import expect

from harness.console import CONSOLE
from harness.process import wait_for
from harness.queues import Queue
from harness.tikv import pd_flags
from harness.user import User, rule_xml

KEY = "<img src=x onerror=alert(1)>.jpg"
GIVES_UP = {"persistent": True, "max_retries": 1, "retry_sleep_duration": 0}


def trace_of(user, bucket, key, *flags):
    return user.gateway.admin("notification", "trace", "--bucket", f"{user.tenant}/{bucket}", "--key", key, *flags)


def test_dead_letters_show_their_records_and_are_replayed_or_purged(window, launch, store, webhook):
    user = User.create(gateway := launch(*store, *CONSOLE))
    bucket, topic = user.notifying_bucket(webhook.url, GIVES_UP)
    webhook.respond = lambda _: 418
    console = window(gateway).sign_in(user.keys)
    console.follow("Topics")
    console.follow(topic.name)
    for key in (KEY, "second", "third"):
        user.put(bucket, key).ok()
    letters = console.page.locator("#dead-letters li")
    expect(letters).to_have_count(3, timeout=60_000)
    console.shows("HTTP 418", "#figures")
    letters.first.get_by_text("Record", exact=True).click()
    assert json.loads(letters.first.locator("pre").inner_text())["Records"][0]["s3"]["object"]["key"] == KEY

    webhook.respond = lambda _: 200
    console.submit("Replay", letters.first)
    console.shows("delivered", "#deliveries")
    console.submit("Purge", letters.filter(has_text="second"))
    console.submit("Replay all")
    topic.wait_for_stats(Entries=0, DeadLetters=0)
    wait_for(lambda: webhook.keys() == [KEY, "third"], "both replays")
    expect(letters).to_have_count(0)
    expect(console.page.get_by_role("img", name="Rate: up to")).to_be_visible()


def test_the_live_view_shows_every_gateways_deliveries_and_keeps_the_keyboards_place(window, launch, pd, webhook):
    flags = [*pd_flags(pd), *CONSOLE]
    sender, idle = launch(*flags), launch(*flags, "--deliver", "false")
    user = User.create(sender)
    bucket, topic = user.notifying_bucket(webhook.url, {"persistent": True})
    console = window(sender).sign_in(user.keys)
    console.url = idle.console_url
    console.open("/topic", topic=topic.name)
    user.put(bucket, "one").ok()
    console.shows(f"{bucket}/one", "#deliveries")
    console.page.set_viewport_size({"width": 375, "height": 800})
    expect(console.page.locator("#deliveries time")).to_be_visible()
    console.tab_to(f"{bucket}/one")
    user.put(bucket, "two").ok()
    console.shows(f"{bucket}/two", "#deliveries")
    expect(console.page.get_by_role("link", name=f"{bucket}/one")).to_be_focused()
    console.page.keyboard.press("Enter")
    console.shows("delivered", "#events")

    root = window(idle).sign_in(idle.root)
    root.follow("System")
    assert root.page.locator("#gateways tbody td:last-child").all_text_contents() == ["No", "Yes"]
    idle.process.kill()
    console.url = sender.console_url
    console.open("/topic", topic=topic.name)
    sender.process.kill()
    expect(console.page.locator(".stale")).to_be_visible()


def test_a_trace_gives_each_rules_reason_and_the_endpoints_answer_as_the_command_does(console, user, bucket, webhook):
    topic = user.topic(webhook.url, {"persistent": True, "retry_sleep_duration": 3600})
    rules = [
        rule_xml(topic.arn, ["ObjectCreated:*"], "pictures", S3Key={"suffix": ".jpg"}),
        rule_xml(topic.arn, ["ObjectCreated:*"], "<b>reports", S3Key={"prefix": "<i>/"}),
        rule_xml(topic.arn, ["ObjectCreated:*"], "tagged", S3Tags={"colour": "red"}),
        rule_xml(topic.arn, ["ObjectRemoved:*"], "removals"),
    ]
    user.put_rules(bucket, *rules).ok()
    webhook.respond = lambda _: 500
    for _ in range(2):
        user.put(bucket, KEY).ok()
    wait_for(
        lambda: [it["state"] for it in trace_of(user, bucket, KEY)["events"]] == ["retrying", "waiting"], "a retry"
    )
    printed = user.gateway.admin("notification", "trace", "--tenant", user.tenant, "--bucket", bucket, "--key", KEY)
    assert {rule["id"]: rule["reasons"] for rule in printed["rules"]} == {
        "pictures": [],
        "<b>reports": ['the key does not start with "<i>/"'],
        "tagged": ['the object does not have the tag "colour" with the value "red"'],
        "removals": ["it asks for s3:ObjectRemoved:*, and not for s3:ObjectCreated:Put"],
    }
    assert printed["events"][0]["answer"] == "the endpoint answered HTTP 500 Internal Server Error"

    console.follow("Trace")
    console.page.get_by_label("Bucket").fill(bucket)
    console.page.get_by_label("Key").fill(KEY)
    console.submit("Trace")
    for rule in printed["rules"]:
        for text in [rule["id"], *rule["reasons"], *rule["warnings"]]:
            console.shows(text, "#rules")
    assert console.page.locator("#events .badge").all_text_contents() == ["waiting", "retrying"]
    console.shows(printed["events"][0]["answer"], "#events")
    console.inspect("trace")
    console.page.get_by_label("Change").select_option("ObjectRemoved:Delete")
    console.submit("Trace")
    assert (
        console.page.locator("#rules li", has=console.page.locator(".good")).locator("strong").inner_text()
        == "removals"
    )
    assert console.open("/trace", bucket="no-such-bucket", key="a").status == 404
    console.shows("NoSuchBucket")


def test_a_trace_follows_a_message_through_a_queue_and_tells_of_a_lost_event(user, bucket):
    queue = Queue(user).fed_by(bucket)
    user.put(bucket, "key").ok()
    user.put(bucket, "key").ok()

    def states(bucket=bucket):
        return [event["state"] for event in trace_of(user, bucket, "key")["events"]]

    assert states() == ["waiting", "waiting"]
    received = queue.receive()
    assert states() == ["received", "waiting"]
    queue.delete(received)
    assert states() == ["delivered", "waiting"]

    direct, _ = user.notifying_bucket("http://127.0.0.1:1")
    user.put(direct, "key").ok()
    assert states(direct) == ["lost"]
    assert "not persistent" in trace_of(user, direct, "key")["rules"][0]["warnings"][0]


def test_a_trace_takes_a_newer_event_for_the_latest_change(user, bucket, webhook):
    user.s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    topic = user.topic(webhook.url)
    rules = [rule_xml(topic.arn, [f"{kind}:*"], kind) for kind in ("ObjectTagging", "ObjectRemoved")]
    user.put_rules(bucket, *rules).ok()
    _, newest = (user.s3.put_object(Bucket=bucket, Key="key", Body=b"")["VersionId"] for _ in range(2))

    def matching():
        return [rule["id"] for rule in trace_of(user, bucket, "key")["rules"] if rule["verdict"] == "matches"]

    assert matching() == []
    user.s3.put_object_tagging(Bucket=bucket, Key="key", Tagging={"TagSet": [{"Key": "a", "Value": "b"}]})
    assert matching() == ["ObjectTagging"]
    user.s3.delete_object(Bucket=bucket, Key="key", VersionId=newest)
    assert matching() == ["ObjectRemoved"]


def test_a_topic_that_loses_events_says_so_and_their_keys_can_be_traced_again(console, user):
    bucket, _ = user.notifying_bucket("http://127.0.0.1:1")
    user.put(bucket, "two\nlines").ok()
    console.follow("Topics")
    console.shows("losing events", "#topics")
    console.open("/trace", bucket=bucket, key="two\nlines")
    console.submit("Trace")
    console.shows("lost", "#events")


def test_the_settings_mark_a_rule_whose_topic_is_gone(console, user, bucket, webhook):
    topics = {name: user.topic(webhook.url) for name in ("kept", "orphan")}
    user.put_rules(bucket, *(rule_xml(it.arn, ["ObjectCreated:*"], name) for name, it in topics.items())).ok()
    user.sns.delete_topic(TopicArn=topics["orphan"].arn)
    console.open("/bucket/settings", bucket=bucket)
    marked = console.page.locator("#rules tr", has_text="does not exist")
    assert marked.locator("td:first-child").all_text_contents() == ["orphan"]
    assert console.page.locator("#rules a").all_text_contents() == [topics["kept"].name]
    console.inspect("orphan-rule")


def test_each_user_of_a_tenant_can_see_a_first_event(window, gateway, user):
    for visitor in (user, User.create(gateway, tenant=user.tenant)):
        console = window(gateway).sign_in(visitor.keys)
        console.submit("See a first event")
        console.shows("ObjectCreated:Put", "#waiting")
        console.follow("Upload more to that bucket")
        assert len(console.names()) == 1


def test_without_the_notification_api_no_rule_is_shown_or_made(window, launch):
    user = User.create(gateway := launch(*CONSOLE, "--enable-apis", "s3,sqs,admin"))
    console = window(gateway).sign_in(user.keys)
    expect(console.button("See a first event")).to_have_count(0)
    assert console.page.request.post(console.link("/first-event"), headers={"origin": console.url}).status == 405
    console.open("/bucket/settings", bucket=(bucket := user.bucket()))
    expect(console.page.locator("#rules")).to_have_count(0)
    assert console.open("/trace", bucket=bucket, key="key").status == 405


def test_an_event_leaves_the_page_while_it_has_the_focus(console, user, bucket):
    queue = Queue(user).fed_by(bucket)
    user.put(bucket, "key").ok()
    console.open("/topic", topic=queue.name)
    console.page.get_by_text("Record", exact=True).click()
    queue.take(1)
    console.shows("No event is waiting", "#waiting")
    expect(console.page.locator("#waiting")).to_be_focused()


def test_a_topics_secrets_are_masked(console, user):
    topic = user.topic(
        "http://name:hunter2@127.0.0.1:1", {"persistent": True, "OpaqueData": "<script>alert(1)</script>"}
    )
    for path, query in [("/topics", {}), ("/topic", {"topic": topic.name})]:
        assert "hunter2" not in console.open(path, **query).text()
        console.shows("name:***@")
    console.shows("<script>alert(1)</script>")
