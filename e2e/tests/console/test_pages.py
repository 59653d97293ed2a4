"""Every page, empty and full, and a newcomer's way through them by keyboard."""

import json

from playwright.sync_api import expect

from harness.console import CONSOLE
from harness.gateway import Keys
from harness.process import wait_for
from harness.user import User, rule_xml
from harness.wire import Wire

FOR_ROOT = ["/", "/topics", "/trace", "/users", "/system", "/system/jobs", "/system/backups"]


def inspect_all(console, paths, state):
    for path, query in paths:
        assert console.open(path, **query).status == 200, path
        console.inspect(f"{path.strip('/').replace('/', '-') or 'buckets'}-{state}")


def test_a_newcomer_sees_a_first_event_and_makes_a_user_by_keyboard(window, launch, tmp_path):
    gateway = launch(*CONSOLE, root=None)
    console = window(gateway)
    keyboard = console.page.keyboard
    console.open("/")
    console.inspect("sign-in")
    expect(console.page.get_by_label("Access key")).to_be_focused()
    keyboard.type(gateway.root.access)
    console.tab_to("Secret key")
    keyboard.type(gateway.root.secret)
    console.enter("Sign in")
    inspect_all(console, [(path, {}) for path in FOR_ROOT], "empty")

    console.enter("Buckets")
    console.enter("See a first event")
    record = json.loads(console.page.locator("#waiting pre").inner_text())["Records"][0]
    assert (record["eventName"], record["s3"]["bucket"]["name"]) == ("ObjectCreated:Put", "first-event")
    console.inspect("first-event")
    console.enter(f"first-event/{record['s3']['object']['key']}")
    console.shows("matches", "#rules")

    console.enter("Buckets")
    console.tab_to("Name of a new bucket")
    keyboard.type("photos")
    console.enter("Create bucket")
    inspect_all(
        console, [(path, {"bucket": "photos"}) for path in ("/bucket/settings", "/bucket/uploads", "/bucket")], "empty"
    )
    (file := tmp_path / "a.txt").write_text("a")
    with console.page.expect_file_chooser() as chooser:
        console.tab_to("Choose files")
        keyboard.press("Enter")
    chooser.value.set_files(file)
    console.shows("a.txt", "#listing")
    console.tab_to("Select a.txt")
    keyboard.press("Space")
    console.enter("Delete selected")
    console.shows("There are no objects here")

    console.enter("Users")
    console.tab_to("Name")
    keyboard.type("ada")
    console.enter("Create user")
    console.inspect("new-user")
    keys = Keys(*(line.split("=")[1] for line in console.page.locator("#new-key").inner_text().splitlines()))
    ada = User(gateway, keys, "ada", "")
    assert ada.wire.request("GET", "/").status == 200
    console.enter("Remove")
    assert ada.wire.request("GET", "/").status == 403
    console.enter("Create key")
    secret = console.page.locator("#new-key").inner_text().split("=")[-1]
    assert secret not in console.page.reload().text()
    assert len(gateway.admin("user", "info", "--uid", "ada")["keys"]) == 1
    console.enter("Remove user")
    assert gateway.admin("user", "list") == ["root"]


def test_every_page_of_a_store_in_use(window, launch, webhook, tmp_path):
    gateway = launch(*CONSOLE, "--backup-to", tmp_path / "backups")
    info = gateway.admin("user", "create", "--tenant", "media", "--uid", "ada", "--display-name", "<b>Ada")["keys"][0]
    user = User(gateway, Keys(info["access_key"], info["secret_key"]), "ada", "media")
    settings = {"versioning": "Enabled", "lifecycle": [{"id": "tmp", "prefix": "tmp/", "expirationDays": 7}]}
    claim = {"claimant": "Bucket/media/photos", "uid": "ada"}
    call = {"tenant": "media", "name": "photos", "claim": claim, "settings": settings | {"quota": {"maxSize": 8 << 20}}}
    Wire(lambda: gateway.endpoint, gateway.root).request(
        "POST", "/_admin/v1/ApplyBucket", json.dumps(call).encode()
    ).ok()
    user.s3.put_bucket_tagging(Bucket="photos", Tagging={"TagSet": [{"Key": "team", "Value": "media"}]})
    topic = user.topic(webhook.url, {"persistent": True, "max_retries": 1, "retry_sleep_duration": 0}, "thumbnails")
    user.put_rules("photos", rule_xml(topic.arn, ["ObjectCreated:*"], "pictures", S3Key={"suffix": ".jpg"})).ok()
    webhook.respond = lambda delivery: 422 if "broken" in delivery.key else 200
    for key in ["2026/harbour.jpg", "raw/a.dng", "broken.jpg", "cover.jpg", "cover.jpg", "notes.txt"]:
        user.put("photos", key, bytes(1_200_000), {"x-amz-meta-camera": "X100", "x-amz-tagging": "album=trip"}).ok()
    wait_for(lambda: gateway.metric("bucketbell_topic_dead_letters") == 1, "a dead letter")
    wait_for(lambda: gateway.admin("backup", "list", "--from", tmp_path / "backups"), "the first backup")

    console, photos = window(gateway).sign_in(user.keys), {"bucket": "photos"}
    pages = [("/bucket", photos), ("/object", photos | {"key": "cover.jpg"}), ("/topic", {"topic": "thumbnails"})]
    inspect_all(console, [*pages, ("/bucket/settings", photos)], "full")
    enforced = console.page.locator("#settings dl > div", has=console.page.locator(".badge")).locator("dt")
    assert enforced.all_text_contents() == ["Versioning", "Quota", "Lifecycle"]
    console.shows("6.9 MiB of 8.0 MiB")
    console.open("/object", **photos, key="cover.jpg")
    console.submit("Share by link")
    console.inspect("share")
    assert console.open("/users").status == 403
    console.inspect("refused")

    root = window(gateway).sign_in(gateway.root)
    inspect_all(root, [*((path, {}) for path in FOR_ROOT), ("/user", {"user": "media$ada"})], "full")
    root.shows("<b>Ada")
    root.open("/system")
    root.shows(" free, of which", "#space")
    root.shows("media", "#tenants")
    root.follow("Jobs")
    root.shows("lifecycle", "#jobs")
    root.follow("Backups")
    assert root.page.locator("#scheduled tbody tr").count() == 1
