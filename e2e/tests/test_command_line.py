"""First start, and the admin commands."""

import stat

import pytest

from harness.gateway import Keys
from harness.process import Process, free_port, run, unique
from harness.tools import gateway_binary
from harness.user import User, rule_xml


def keys_of(entry):
    return Keys(entry["access_key"], entry["secret_key"])


def test_first_start_generates_keys_and_leads_to_a_first_event(launch, tmp_path, cleanup):
    gateway = launch(root=None)
    key_file = gateway.data_dir / "root.env"
    assert stat.S_IMODE(key_file.stat().st_mode) == 0o600
    gateway.process.wait_for_line("bucketbell listen")
    assert str(key_file) in gateway.process.output()
    assert gateway.root.secret not in gateway.process.output()

    address = f"127.0.0.1:{free_port()}"
    listener = cleanup.enter_context(Process([gateway_binary(), "listen", "--listen", address], tmp_path / "listen"))
    listener.wait_for_line(address)
    root = User(gateway, gateway.root, "root", "")
    bucket, _ = root.notifying_bucket(f"http://{address}", {"persistent": True})
    root.put(bucket, "first.txt", b"hello").ok()
    listener.wait_for_line("first.txt")

    assert gateway.process.stop() == 0
    gateway.start()
    assert root.get(bucket, "first.txt").body == b"hello"


def test_variables_stand_for_flags(launch):
    user = User.create(launch(env={"BUCKETBELL_REGION": "north", "BUCKETBELL_PLACEMENTS": "fast,slow"}))
    user.s3.create_bucket(Bucket="placed", CreateBucketConfiguration={"LocationConstraint": "north:slow"})
    assert user.s3.get_bucket_location(Bucket="placed")["LocationConstraint"] == "north"
    assert user.topic("http://127.0.0.1:1", name="t").arn == f"arn:aws:sns:north:{user.tenant}:t"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--pd", "127.0.0.1:1"], "BUCKETBELL_ROOT_"),
        (["--pd", "127.0.0.1:1", "--pd-ca", "ca.pem"], "--pd-cert"),
        (["--tls-cert", "absent.crt", "--tls-key", "absent.key"], "absent."),
        (["--endpoint-deny", "everything"], "--endpoint-deny"),
        (["--dialect", "azure"], "--dialect"),
    ],
)
def test_bad_flags_stop_the_start_and_name_the_cause(flags, cause, tmp_path):
    ports = ["--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"]
    done = run(gateway_binary(), *ports, *flags, cwd=tmp_path, check=False, timeout=30)
    assert done.returncode != 0
    assert cause in done.stderr


def test_disabled_apis_do_not_answer(launch):
    gateway = launch("--enable-apis", "s3")
    root = User(gateway, gateway.root, "root", "")
    root.put(root.bucket(), "key").ok()
    assert root.wire.sns("CreateTopic", Name="topic").status >= 400
    assert gateway.command("user", "list").returncode != 0


def test_a_user_from_creation_to_removal(gateway):
    tenant, keys = unique("team-"), Keys(unique("ACCESS"), unique("secret"))
    who = ["--tenant", tenant, "--uid", "fred"]
    create = ["user", "create", *who, "--display-name", "Fréd <F>", "--email", f"{tenant}@example.com"]
    info = gateway.admin(*create, "--access-key", keys.access, "--secret-key", keys.secret)
    assert (info["user_id"], info["display_name"]) == (f"{tenant}$fred", "Fréd <F>")
    assert [keys_of(entry) for entry in info["keys"]] == [keys]
    assert gateway.admin("user", "info", *who) == info
    assert f"{tenant}$fred" in gateway.admin("user", "list")
    assert gateway.command(*create).returncode != 0

    fred = User(gateway, keys, "fred", tenant)
    assert fred.s3.list_buckets()["Owner"] == {"ID": f"{tenant}$fred", "DisplayName": "Fréd <F>"}
    gateway.admin("user", "rm", *who)
    assert fred.wire.request("GET", "/").outcome == (403, "InvalidAccessKeyId")
    assert gateway.command("user", "info", *who).returncode == 2


def test_keys_work_and_stop_working_at_once(gateway, user, bucket):
    who = ["--tenant", user.tenant, "--uid", user.uid]
    second = keys_of(gateway.admin("key", "create", *who)["keys"][-1])
    assert (second.access + second.secret).isalnum()
    User(gateway, second, user.uid, user.tenant).put(bucket, "key").ok()

    gateway.admin("key", "rm", *who, "--access-key", user.keys.access)
    assert user.get(bucket, "key").outcome == (403, "InvalidAccessKeyId")
    User(gateway, second, user.uid, user.tenant).get(bucket, "key").ok()


def test_an_access_key_cannot_be_taken_from_its_user(gateway, user):
    thief = ["--uid", unique("user"), "--display-name", "x", "--access-key", user.keys.access, "--secret-key", "x" * 40]
    assert gateway.command("user", "create", *thief).returncode != 0
    user.wire.request("GET", "/").ok()


def test_only_root_may_administer(gateway, user):
    for keys in (user.keys, Keys(gateway.root.access, "wrong")):
        refused = gateway.command("user", "list", keys=keys)
        assert (refused.returncode != 0, refused.stdout) == (True, "")
    assert user.wire.send("POST", "/_admin/v1/ListUsers", b"{}").status == 403


def test_topic_commands(gateway, user):
    topic = user.topic("http://127.0.0.1:1/hook", {"persistent": True, "max_retries": 3, "OpaqueData": "note"})
    shown = topic.admin("get")
    assert {"owner": user.id, "name": topic.name, "arn": topic.arn, "opaqueData": "note"}.items() <= shown.items()
    expected = {"push_endpoint": "http://127.0.0.1:1/hook", "persistent": True, "max_retries": "3"}
    assert (expected | {"time_to_live": "None", "stored_secret": False}).items() <= shown["dest"].items()

    def listed(*flags):
        topics = gateway.admin("topic", "list", "--tenant", user.tenant, *flags)["topics"]
        return [each["name"] for each in topics]

    assert listed() == listed("--uid", user.uid) == [topic.name]
    assert listed("--uid", "someone-else") == []
    topic.admin("rm")
    assert listed() == []
    assert gateway.command("topic", "get", "--topic", topic.name, "--tenant", user.tenant).returncode == 2


def test_notification_commands(gateway, user, bucket):
    arn = user.topic("http://127.0.0.1:1").arn
    rules = [rule_xml(arn, ["ObjectCreated:Put"], name, S3Key={"prefix": "raw/"}) for name in "abc"]
    user.put_rules(bucket, *rules).ok()

    def notification(verb, *flags):
        return gateway.admin("notification", verb, "--bucket", bucket, "--tenant", user.tenant, *flags)

    assert notification("get", "--notification-id", "b") == {
        "TopicArn": arn,
        "Id": "b",
        "Events": ["s3:ObjectCreated:Put"],
        "Filter": {"S3Key": {"FilterRules": [{"Name": "prefix", "Value": "raw/"}]}, "S3Metadata": {}, "S3Tags": {}},
    }
    notification("rm", "--notification-id", "b")
    assert [rule["Id"] for rule in notification("list")["notifications"]] == ["a", "c"]
    notification("rm")
    assert notification("list") == {"notifications": []}
