"""Buckets and objects in the console."""

import hashlib

import pytest
import urllib3
from playwright.sync_api import expect

from harness.console import CONSOLE
from harness.keys import Ring
from harness.process import wait_for
from harness.sample_files import random_file
from harness.user import User

SCRIPT = "<img src=x onerror=alert(1)><script>alert(2)</script>"
# Each with how it is shown.
HOSTILE_KEYS = {
    SCRIPT.replace("/", "|"): SCRIPT.replace("/", "|"),
    "\"'&amp; #?+%41%": "\"'&amp; #?+%41%",
    "line\r\nbreak\n": r"line\r\nbreak\n",
    "\u202egpj.exe": r"\u{202e}gpj.exe",
    "..": "..",
    " ": r"\u{20}",
    "日本語 😀": "日本語 😀",
    "x" * 900: "x" * 900,
}


def versioned(user, bucket):
    user.s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})


def test_folders_are_paged_and_searched(console, user, bucket):
    keys = [f"logs/{number:03}" for number in range(130)]
    for key in [*keys, "logs/old/a", "logs/", "top"]:
        user.put(bucket, key).ok()
    console.open("/")
    console.follow(bucket)
    assert console.names() == ["logs/", "top"]
    console.follow("logs/")
    first = console.names()
    console.follow("Next page")
    assert sorted(first + console.names()) == ["(this folder's own object)", *(key[5:] for key in keys), "old/"]
    console.page.get_by_label("Name starts with").fill("12")
    console.submit("Find")
    assert console.names() == [f"12{digit}" for digit in range(10)]

    console.page.get_by_label("Select all").check()
    console.page.get_by_label("Select 120").uncheck()
    console.submit("Delete selected")
    assert console.questions == ["Delete the selected objects for good?"]
    assert [key for key in user.keys_in(bucket) if key.startswith("logs/12")] == ["logs/120"]


def test_hostile_names_stay_text_and_each_can_be_opened_shared_and_deleted(console, user, bucket):
    folder = "a\n<b>/../"
    for key in HOSTILE_KEYS:
        user.s3.put_object(Bucket=bucket, Key=folder + key, Body=key.encode(), Metadata={"note": SCRIPT})
        user.s3.put_object_tagging(Bucket=bucket, Key=folder + key, Tagging={"TagSet": [{"Key": SCRIPT, "Value": "&"}]})
    console.open("/bucket", bucket=bucket)
    console.follow(r"a\n<b>/")
    console.follow("../")
    console.inspect("hostile-folder")
    console.submit("Find")
    assert sorted(console.names()) == sorted(HOSTILE_KEYS.values())
    for key, shown in HOSTILE_KEYS.items():
        console.open("/bucket", bucket=bucket, prefix=folder)
        console.follow(shown)
        assert console.page.locator("h1").text_content() == shown
        assert console.page.locator("main bdi", has_text="<script>alert(2)</script>").count() == 2
        assert console.download() == key.encode()
        console.submit("Share by link")
        # As a browser would send it.
        link = console.page.evaluate("() => new URL(document.getElementById('link').textContent).href")
        assert urllib3.request("GET", link).data == key.encode()
    console.open("/bucket", bucket=bucket, prefix=folder)
    console.page.get_by_label("Select all").check()
    console.submit("Delete selected")
    assert user.keys_in(bucket) == []


def test_dropped_files_and_folders_upload_and_ask_before_they_replace(window, launch, store, webhook, tmp_path):
    user = User.create(gateway := launch(*store, *CONSOLE))
    bucket, _ = user.notifying_bucket(webhook.url, {"persistent": True})
    (tree := tmp_path / "tree/deep").mkdir(parents=True)
    (tree / "é #1.txt").write_text("small")
    (empty := tmp_path / "empty").touch()
    large = random_file(tmp_path / "large.bin", 40 << 20)
    console = window(gateway).sign_in(user.keys)
    console.open("/bucket", bucket=bucket, prefix="in/")
    console.drop(tree.parent, empty, large)
    expect(console.page.locator("#listing tbody a")).to_have_text(["tree/", "empty", "large.bin"], timeout=120_000)
    assert console.page.get_by_role("progressbar", name="large.bin").evaluate("(it) => it.value") == 40 << 20
    console.shows("40.0 MiB", "#usage")
    console.inspect("uploads")
    assert user.s3.head_object(Bucket=bucket, Key="in/tree/deep/é #1.txt")["ContentType"] == "text/plain"
    names = sorted(record["eventName"] for record in webhook.wait(3))
    assert names == ["ObjectCreated:CompleteMultipartUpload", "ObjectCreated:Put", "ObjectCreated:Put"]

    empty.write_text("new")
    for console.agrees, outcome, body in [(False, "Skipped", b""), (True, "Uploaded", b"new")]:
        console.page.locator("#files").set_input_files(empty)
        expect(console.page.locator("#uploads li").last).to_contain_text(outcome)
        assert user.get(bucket, "in/empty").body == body
    assert console.questions == ["empty exists. Replace it?"] * 2
    console.follow("large.bin")
    assert hashlib.md5(console.download()).digest() == hashlib.md5(large.read_bytes()).digest()


def test_an_upload_that_is_refused_or_cancelled_says_so_and_leaves_nothing(console, gateway, user, bucket, tmp_path):
    large = random_file(tmp_path / "large.bin", 20 << 20)
    console.open("/bucket", bucket=bucket)
    console.page.route("**/upload?*partNumber=2", lambda _: None)
    console.drop(large)
    wait_for(lambda: console.page.locator("progress").evaluate("(it) => it.value") >= 16 << 20, "the first part")
    console.button("Cancel").click()
    console.shows("Cancelled", "#uploads")
    console.page.unroute_all()

    scope = ["--quota-scope", "bucket", "--tenant", user.tenant, "--bucket", bucket]
    gateway.admin("quota", "set", *scope, "--max-size", "1M")
    console.drop(large)
    console.shows("QuotaExceeded", "#uploads")
    assert (user.keys_in(bucket), user.s3.list_multipart_uploads(Bucket=bucket).get("Uploads")) == ([], None)


def test_a_large_file_is_not_sent_before_its_question_and_a_part_is_never_an_object(console, user, bucket, tmp_path):
    user.put(bucket, "large.bin").ok()
    console.open("/bucket", bucket=bucket)
    console.agrees, methods = False, []
    console.page.on("request", lambda request: methods.append(request.method))
    console.drop(random_file(tmp_path / "large.bin", 17 << 20))
    console.shows("Skipped", "#uploads")
    assert not {"PUT", "POST"} & set(methods)
    put = "(url) => fetch(url, {method: 'PUT', body: 'part'}).then((reply) => reply.ok)"
    for query in ({"uploadId": ""}, {}):
        assert not console.page.evaluate(
            put, console.link("/upload", bucket=bucket, key="large.bin", partNumber="2", **query)
        )
    assert user.get(bucket, "large.bin").body == b"data"


def test_a_write_only_key_finds_its_prefix_and_uploads(window, gateway, user, bucket, tmp_path):
    console = window(gateway).sign_in(user.role(f"Write:{bucket}/in/img-").keys)
    console.follow(bucket)
    console.follow("in/img-")
    console.drop(random_file(tmp_path / "img-1", 10))
    console.shows("Uploaded", "#uploads")
    assert user.keys_in(bucket) == ["in/img-1"]


def test_an_old_version_of_a_deleted_object_comes_back_with_an_event(console, user, webhook):
    bucket, _ = user.notifying_bucket(webhook.url)
    versioned(user, bucket)
    for body in (b"first", b"second one"):
        user.put(bucket, "a b+c", body).ok()
    console.open("/object", bucket=bucket, key="a b+c")
    console.submit("Delete")
    console.shows("has been deleted")
    console.open("/bucket", bucket=bucket)
    assert console.names() == []
    console.follow("Show deleted")
    console.follow("a b+c")
    console.submit("Restore", console.page.get_by_role("row").filter(has_text="5 B"))
    assert (user.get(bucket, "a b+c").body, webhook.wait(4)[-1]["eventName"]) == (b"first", "ObjectCreated:Copy")

    console.submit("Delete for good", console.page.get_by_role("row").filter(has_text="10 B"))
    assert [version["Size"] for version in user.s3.list_object_versions(Bucket=bucket)["Versions"]] == [5, 5]
    console.page.locator("#versions a").last.click()
    console.shows("This is one version")
    assert console.download() == b"first"


def test_a_restored_version_keeps_its_key_and_its_class(window, launch, tmp_path):
    user = User.create(gateway := launch(*CONSOLE, *Ring(tmp_path / "keys", "default", "payroll").flags("default")))
    versioned(user, bucket := user.bucket())
    asked = {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": "payroll", "StorageClass": "STANDARD_IA"}
    user.s3.put_object(Bucket=bucket, Key="key", Body=b"first", WebsiteRedirectLocation="/new", **asked)
    user.put(bucket, "key", b"second").ok()
    console = window(gateway).sign_in(user.keys)
    console.open("/object", bucket=bucket, key="key")
    console.submit("Restore")
    console.shows("With the key payroll")
    assert (asked | {"WebsiteRedirectLocation": "/new"}).items() <= user.s3.head_object(
        Bucket=bucket, Key="key"
    ).items()


def test_unfinished_uploads_are_paged_and_aborted(console, user, bucket):
    for _ in range(101):
        user.s3.create_multipart_upload(Bucket=bucket, Key=SCRIPT)
    console.open("/bucket", bucket=bucket)
    console.follow("Uploads")
    console.follow("Next page")
    assert console.page.locator("#unfinished tbody td:first-child").all_text_contents() == [SCRIPT]
    console.inspect("unfinished-uploads")
    console.submit("Abort")
    assert len(user.s3.list_multipart_uploads(Bucket=bucket)["Uploads"]) == 100


@pytest.mark.parametrize("key", ["dir/", "k"])
def test_a_keys_versions_are_paged(console, user, bucket, key):
    versioned(user, bucket)
    for name in [key] * 53 + [f"{key}2"]:
        user.put(bucket, name).ok()
    console.open("/object", bucket=bucket, key=key)
    assert console.page.locator("#versions tbody tr").count() == 50
    console.follow("Next page")
    assert console.page.locator("#versions tbody tr").count() == 3


def test_a_read_only_key_sees_its_prefix_and_is_offered_no_change(window, gateway, user, bucket):
    for key in ("public/a", "private/b"):
        user.put(bucket, key).ok()
    console = window(gateway).sign_in(user.role(f"Read:{bucket}/public/").keys)
    console.follow(bucket)
    console.shows("AccessDenied")
    console.inspect("narrow-key")
    console.follow("public/")
    assert console.page.locator("#uploader, [type=checkbox]").count() == 0
    console.follow("a")
    assert (console.download(), console.button("Delete").count()) == (b"data", 0)
    status = "(url) => fetch(url, {method: 'POST'}).then((reply) => reply.status)"
    assert console.page.evaluate(status, console.link("/object/delete", bucket=bucket, key="public/a")) == 403
    assert console.open("/object", bucket=bucket, key="private/b").status == 403
    assert user.keys_in(bucket) == ["private/b", "public/a"]


def test_another_tenant_sees_nothing_and_root_sees_settings_but_no_objects(window, gateway, user, bucket):
    user.put(bucket, "their-key").ok()
    user.s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": [{"Key": "their-tag", "Value": "1"}]})
    for keys, is_root in [(User.create(gateway).keys, False), (gateway.root, True)]:
        console = window(gateway).sign_in(keys)
        console.open("/", tenant=user.tenant)
        assert (bucket in console.page.content()) == is_root
        console.open("/bucket/settings", bucket=f"{user.tenant}:{bucket}")
        assert ("their-tag" in console.page.content()) == is_root
        console.follow("Objects")
        console.shows("AccessDenied")
        assert "their-key" not in console.page.content()
