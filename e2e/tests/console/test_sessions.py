"""Signing in, and keeping other origins out."""

import json
import socket

import urllib3
from playwright.sync_api import expect

from harness.console import CONSOLE
from harness.gateway import Keys
from harness.process import Process, network_namespace, run, unique, wait_for
from harness.tools import gateway_binary
from harness.user import User

# It tries each way that a page has to act as its reader, or to read what they may.
STRANGERS_PAGE = """<!doctype html>
<form method=post action="{console}/object/delete?bucket={bucket}&key=precious" target=sink></form>
<iframe name=sink></iframe><iframe id=framed src="{console}/"></iframe>
<script src="{console}/download?bucket={bucket}&key=secret.js"></script>
<script>
  const tried = (path, options) =>
    fetch("{console}" + path, {{credentials: "include", ...options}}).then((it) => it.text(), () => "");
  document.forms[0].submit();
  window.outcome = Promise.all([
    tried("/"),
    tried("/object/delete?bucket={bucket}&key=precious", {{method: "POST", mode: "no-cors"}}),
    tried("/upload?bucket={bucket}&key=planted", {{method: "PUT", body: "x"}}),
  ]).then((texts) => texts.join("") + document.cookie + (window.secret ?? ""));
</script>"""


def test_a_session_begins_with_the_right_keys_and_ends_with_its_key(window, gateway, user, bucket):
    console = window(gateway)
    console.open("/bucket/settings", bucket=bucket)
    for wrong in (Keys(user.keys.access, "wrong"), Keys("NOSUCHKEY", user.keys.secret), user.session().keys):
        console.fill_in(wrong)
        console.shows("These keys are not known")
    console.fill_in(Keys(f" {user.keys.access} ", f"{user.keys.secret} "))
    expect(console.page.locator("h1")).to_have_text(bucket)
    (cookie,) = console.context.cookies()
    assert (cookie["httpOnly"], user.keys.secret in cookie["value"]) == (True, False)

    console.submit("Sign out")
    assert console.context.cookies() == []
    console.open("/sign-in", next="//127.0.0.1:1/")
    console.fill_in(user.keys)
    assert console.page.url == f"{console.url}/"
    console.follow("Topics")
    gateway.admin("key", "rm", "--tenant", user.tenant, "--uid", user.uid, "--access-key", user.keys.access)
    expect(console.page.locator("h1")).to_have_text("Sign in")


def test_a_page_on_the_s3_port_can_neither_act_nor_read(console, gateway, user, bucket):
    page = STRANGERS_PAGE.format(console=console.url, bucket=bucket).encode()
    user.put(bucket, "precious").ok()
    user.put(bucket, "secret.js", b"window.secret = 'leaked'", {"content-type": "text/javascript"}).ok()
    user.put(bucket, "page", page, {"content-type": "text/html", "x-amz-acl": "public-read"}).ok()
    refused = gateway.metric("bucketbell_requests_total", operation="Unknown", status="403")

    stranger = console.context.new_page()
    stranger.goto(f"{gateway.endpoint}/{user.tenant}:{bucket}/page")
    assert stranger.evaluate("() => window.outcome") == ""
    assert not any("Sign out" in frame.content() for frame in stranger.frames[1:])
    assert not gateway.metric("bucketbell_requests_total", operation="Unknown", status="403") <= refused
    assert user.keys_in(bucket) == ["page", "precious", "secret.js"]

    stranger.evaluate("(name) => { document.cookie = `${name}=x; Path=/bucket` }", console.context.cookies()[0]["name"])
    console.open("/bucket", bucket=bucket)
    console.shows("clear the host's cookies")


def test_a_stored_page_is_only_ever_saved(console, user, bucket):
    headers = {"content-type": "text/html", "content-disposition": "inline", "cache-control": "public, max-age=99"}
    user.put(bucket, 'a"é.html', b"<script>alert(1)</script>", headers).ok()
    link = console.link("/download", bucket=bucket, key='a"é.html', **{"response-content-type": "text/html"})
    with console.page.expect_download() as download:
        console.page.evaluate("(url) => { location = url }", link)
    assert download.value.suggested_filename.endswith("é.html")
    sent = console.context.request.get(link, headers={"range": "bytes=1-6"})
    assert (sent.status, sent.body()) == (206, b"script")
    assert (sent.headers["content-type"], sent.headers["cache-control"]) == ("application/octet-stream", "no-store")
    assert sent.headers["content-security-policy"].startswith("sandbox;")


def test_over_tls_with_an_audit_log_and_without_the_admin_api(window, launch, authority, tmp_path):
    log, flags = tmp_path / "audit.log", ["--console-s3-url", "https://S3.example:443/", "--create-buckets", "photos"]
    gateway = launch(*CONSOLE, *flags, "--audit-log", log, "--enable-apis", "s3", tls=authority.issue("127.0.0.1"))
    User(gateway, gateway.root, "root", "").put("photos", "key", bytes(300_000)).ok()
    console = window(gateway).sign_in(gateway.root)
    assert console.context.cookies()[0]["secure"]
    assert console.open("/users").status == 405
    console.open("/object", bucket="photos", key="key")
    console.download()
    console.submit("Share by link")
    console.shows("https://s3.example/photos/key?X-Amz-Algorithm", "#link")

    def line_of(operation):
        lines = [json.loads(line) for line in log.read_text().split("\n")[:-1]]
        return next((line for line in lines if line["operation"] == operation), None)

    expected = {"api": "console", "user": "root", "bucket": "photos", "key": "key", "bytes_out": 300_000}
    assert expected.items() <= wait_for(lambda: line_of("ConsoleDownload"), "the download's line").items()
    console.open("/trace", **{"bucket": "photos", "encoded-key": "two%0Alines"})
    assert wait_for(lambda: line_of("ConsoleTrace"), "the trace's line")["key"] == "two\nlines"
    assert line_of("ConsoleSignIn")["authenticated"]
    assert gateway.root.secret not in log.read_text() + gateway.log.read_text()


def test_it_is_on_by_default_only_without_listen_and_a_taken_port_costs_a_warning(tmp_path, cleanup):
    run("ip", "netns", "add", name := unique("console"))
    cleanup.callback(run, "ip", "netns", "delete", name)
    run("ip", "-n", name, "link", "set", "lo", "up")

    def output_of(*flags):
        with Process([gateway_binary(), *flags], tmp_path / "gateway.log") as process:
            process.wait_for_line("^To see a first event")
            if "console: http://127.0.0.1:9003" in process.output():
                assert "root.env" in urllib3.request("GET", "http://127.0.0.1:9003").data.decode()
            return process.output()

    with network_namespace(name):
        assert "open http://127.0.0.1:9003 and sign in" in output_of()
        assert ":9003" not in output_of("--listen", "127.0.0.1:9000")
        with socket.create_server(("127.0.0.1", 9003)):
            assert "the console is off" in output_of()
            asked_for = run(gateway_binary(), "--console-listen", "127.0.0.1:9003", cwd=tmp_path, check=False)
            assert (asked_for.returncode, "cannot listen on 127.0.0.1:9003" in asked_for.stderr) == (1, True)
