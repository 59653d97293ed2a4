"""Real clients on their default settings, with every byte compared."""

import hashlib
import random
import socket
import ssl

import pytest

from harness.certificates import Authority
from harness.process import run, wait_for
from harness.user import User
from harness.wire import SigV4, sha256

NAMES = ["plain.txt", "empty", "with space.txt", "a+b=c&d.txt", "100%.txt", "naïve/日本語.txt", "deep/er/[x]#?~'.bin"]


def write_random(path, size):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(random.randbytes(size))


def connect(gateway):
    return socket.create_connection(("127.0.0.1", int(gateway.endpoint.rpartition(":")[2])))


def digests(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): hashlib.sha256(path.read_bytes()).digest() for path in files}


@pytest.fixture
def tree(tmp_path):
    """Odd names, and a file that every client sends in parts."""
    for name in NAMES:
        write_random(tmp_path / "tree" / name, 0 if name == "empty" else random.randrange(1, 200_000))
    write_random(tmp_path / "tree/large.bin", 17_000_000)
    return tmp_path / "tree"


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_boto3(scheme, store, launch, authority, tree, tmp_path):
    user = User.create(launch(*store, tls=authority.issue() if scheme == "https" else None))
    bucket, sent = user.bucket(), []
    user.s3.meta.events.register("before-send.s3", lambda request, **_: sent.append(request.headers))
    for name in digests(tree):
        user.s3.upload_file(tree / name, bucket, name)
        user.s3.copy({"Bucket": bucket, "Key": name}, bucket, f"copy/{name}")
        (tmp_path / "back" / name).parent.mkdir(parents=True, exist_ok=True)
        user.s3.download_file(bucket, f"copy/{name}", tmp_path / "back" / name)
    assert digests(tmp_path / "back") == digests(tree)
    assert any("X-Amz-Trailer" in headers for headers in sent) == (scheme == "https")


@pytest.mark.parametrize("exists", [True, False])
def test_an_empty_upload_gets_its_100_continue_or_loses_its_connection(user, bucket, exists):
    """Otherwise the AWS CLI misreads the next upload's reply on that connection, and hangs for a minute."""
    target = f"/{bucket if exists else 'absent'}/empty"
    headers = SigV4(user.keys).headers("PUT", target, {"host": user.wire.host}, sha256(b""))
    lines = [f"PUT {target} HTTP/1.1", *map(": ".join, headers.items()), "Expect: 100-continue", "Content-Length: 0"]
    with connect(user.gateway) as connection:
        connection.sendall("\r\n".join([*lines, "", ""]).encode())
        reply = connection.recv(4096).lower()
    assert reply.startswith(b"http/1.1 100") or b"connection: close" in reply


def test_aws_cli(gateway, user, bucket, tree, tmp_path):
    def aws(*words):
        return run("aws", "--endpoint-url", gateway.endpoint, "s3", *words, env=gateway.client_env(user.keys)).stdout

    write_random(tree / "large.bin", 200_000_000)
    aws("sync", "--no-progress", tree, f"s3://{bucket}/tree")
    assert aws("sync", "--no-progress", tree, f"s3://{bucket}/tree") == ""
    aws("sync", "--no-progress", f"s3://{bucket}/tree", tmp_path / "back")
    assert digests(tmp_path / "back") == digests(tree)
    aws("rb", "--force", f"s3://{bucket}")
    assert user.s3.list_buckets()["Buckets"] == []


def test_rclone(gateway, user, tree, tmp_path):
    remote = {"TYPE": "s3", "PROVIDER": "Other", "ENDPOINT": gateway.endpoint}
    remote |= {"ACCESS_KEY_ID": user.keys.access, "SECRET_ACCESS_KEY": user.keys.secret}

    def rclone(*words):
        env = {f"RCLONE_CONFIG_STORE_{name}": value for name, value in remote.items()}
        run("rclone", "--config", tmp_path / "rclone.conf", *words, env=env)

    rclone("sync", tree, "store:backup/tree")
    (tree / "plain.txt").unlink()
    write_random(tree / "100%.txt", 1234)
    rclone("sync", tree, "store:backup/tree")
    rclone("check", tree, "store:backup/tree")
    rclone("sync", "store:backup/tree", tmp_path / "back")
    assert digests(tmp_path / "back") == digests(tree)


def test_s3cmd_with_signature_v2(user, tree, tmp_path):
    settings = {"access_key": user.keys.access, "secret_key": user.keys.secret, "signature_v2": True}
    settings |= {"host_base": user.wire.host, "host_bucket": user.wire.host, "use_https": False}
    config = tmp_path / "s3cfg"
    config.write_text("[default]\n" + "".join(f"{name} = {value}\n" for name, value in settings.items()))

    def s3cmd(*words):
        return run("s3cmd", "--config", config, *words, env={"LC_ALL": "C.UTF-8"})

    log = s3cmd("--debug", "mb", "s3://backup").stderr
    assert "Using signature v2" in log
    assert "Using signature v4" not in log
    s3cmd("sync", f"{tree}/", "s3://backup/tree/")
    s3cmd("sync", "s3://backup/tree/", f"{tmp_path}/back/")
    assert digests(tmp_path / "back") == digests(tree)
    s3cmd("rb", "--recursive", "--force", "s3://backup")
    assert user.s3.list_buckets()["Buckets"] == []


def test_restic(gateway, user, tree, tmp_path):
    def restic(*words):
        env = gateway.client_env(user.keys) | {"RESTIC_PASSWORD": "password"}
        run("restic", "--no-cache", "--repo", f"s3:{gateway.endpoint}/backup", *words, env=env, cwd=tree)

    restic("init")
    restic("backup", ".")
    restic("check", "--read-data")
    restic("restore", "latest", "--target", tmp_path / "back")
    assert digests(tmp_path / "back") == digests(tree)


def test_certificates_are_reloaded_when_their_files_change(launch, authority, tmp_path):
    identity, renewed = authority.issue(), Authority(tmp_path).issue()
    gateway = launch(tls=identity)

    def trusted_by(ca):
        context = ssl.create_default_context(cafile=ca)
        try:
            with connect(gateway) as connection:
                context.wrap_socket(connection, server_hostname="localhost").close()
        except ssl.SSLCertVerificationError:
            return False
        return True

    # Between the two writes the files do not match, and the old pair must keep serving.
    identity.cert.write_bytes(renewed.cert.read_bytes())
    gateway.process.wait_for_line("WARN.*(?i:certificate|key)")
    assert trusted_by(identity.ca)
    identity.key.write_bytes(renewed.key.read_bytes())
    wait_for(lambda: trusted_by(renewed.ca), "the new certificate")
