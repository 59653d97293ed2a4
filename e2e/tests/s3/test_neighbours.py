"""What one tenant does leaves the others, the admin API and the probes their share."""

import os
import select
import socket
import threading

import pytest

from harness.load import each
from harness.process import wait_for
from harness.tikv import pd_flags
from harness.user import User, attribute_entries

MIB = 1 << 20


def answered(connections):
    """Those that the gateway has replied on, or closed."""
    poll = select.poll()
    for connection in connections:
        poll.register(connection, select.POLLIN)
    return len(poll.poll(0))


def stalled_uploads(user, connect, count, size=MIB):
    """Each has been told to send its body, and so holds its slots."""
    bucket = user.bucket()
    heads = [user.wire.head("PUT", f"/{bucket}/{number}", size, {"expect": "100-continue"}) for number in range(count)]
    connections = [connect(user, head) for head in heads]
    return connections, each(lambda connection: connection.recv(4096), connections, count)


def test_a_tenant_that_holds_every_transfer_slot_has_to_share(launch, connect):
    gateway = launch("--max-transfers", 16)
    greedy, modest, rival = (User.create(gateway) for _ in range(3))
    held, replies = stalled_uploads(greedy, connect, 16)
    assert all(b" 100 " in reply for reply in replies)

    bucket = modest.bucket()
    for _ in range(3):
        modest.put(bucket, "key", bytes(MIB)).ok()
        assert modest.get(bucket, "key").body == bytes(MIB)
    assert answered(held) == 0

    _, replies = stalled_uploads(rival, connect, 16)
    assert 8 <= sum(b" 100 " in reply for reply in replies) <= 10
    assert sum(b"--max-transfers" in reply for reply in replies) >= 6
    assert 4 <= answered(held) <= 8


@pytest.mark.parametrize("signed", [True, False], ids=["signed", "silent"])
def test_a_tenant_that_holds_every_connection_has_to_share(launch, connect, signed):
    gateway = launch("--max-connections", 16)
    greedy, other = User.create(gateway), User.create(gateway)
    request = greedy.wire.head("GET", "/", 0)
    for _ in range(400):
        connection = connect(greedy, request if signed else b"")
        last_reply = connection.recv(4096) if signed else None
        connect(greedy, url=gateway.metrics_url)
    assert not signed or b"--max-connections" in last_reply

    assert [gateway.probe(path) for path in ("/healthz", "/readyz")] == [200, 200]
    assert other.id in gateway.admin("user", "list")
    kept = [connect(other, other.wire.head("GET", "/", 0)) for _ in range(7)]
    assert all(b" 200 " in connection.recv(4096) for connection in kept)
    assert answered(kept) == 0


def test_an_upload_to_remote_blobs_takes_the_slots_that_its_buffer_needs(launch, connect):
    backend = User.create(launch())
    env = backend.gateway.client_env(backend.keys) | {"AWS_ALLOW_HTTP": "true"}
    user = User.create(launch("--blobs", f"s3://{backend.bucket()}", "--max-transfers", 44, env=env))
    _, replies = stalled_uploads(user, connect, 10, 100 * MIB)
    assert sum(b" 100 " in reply for reply in replies) == 4


@pytest.mark.skipif(os.geteuid() != 0, reason="a resolver of the test's own needs root")
def test_a_name_that_resolves_slowly_holds_up_only_its_own_topic(launch, tmp_path, cleanup):
    silent_dns = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    silent_dns.bind(("127.53.0.1", 53))
    silent_dns.settimeout(30)
    (tmp_path / "resolv.conf").write_text("nameserver 127.53.0.1\noptions timeout:30 attempts:1\n")
    own_resolver = f'mount --bind {tmp_path}/resolv.conf /etc/resolv.conf && exec "$@"'
    gateway = launch(wrapper=["unshare", "--mount", "sh", "-c", own_resolver, "sh"])
    slow, other = User.create(gateway), User.create(gateway)
    bucket, others_bucket = slow.bucket(), other.bucket()
    each(lambda number: slow.put(bucket, f"{number}").ok(), range(300))
    other.put(others_bucket, "key", bytes(MIB)).ok()
    slow.subscribe(bucket, slow.topic("http://slow.test/"))

    keys = "".join(f"<Object><Key>{number}</Key></Object>" for number in range(300))
    delete = threading.Thread(
        target=slow.try_request, args=("POST", f"/{bucket}?delete", f"<Delete>{keys}</Delete>".encode())
    )
    delete.start()
    cleanup.callback(delete.join)
    cleanup.callback(gateway.process.kill)
    silent_dns.recv(512)
    wait_for(lambda: gateway.metric("pubsub_push_pending") == 32, "the sends to begin")
    assert other.get(others_bucket, "key").body == bytes(MIB)
    assert gateway.thread_names().count("lookup") == 1
    assert len(gateway.thread_names()) < 32
    assert gateway.metric("pubsub_push_pending") <= 32


def test_the_store_s_own_servers_are_never_endpoints(tikv, launch, webhook):
    gateway = launch(*pd_flags(tikv.address), "--endpoint-allow", "127.0.0.0/8")
    user = User.create(gateway)
    # PD names the stand-in's control port as its store's status port.
    for address in (tikv.address, tikv.stores[1], tikv.control):
        port = address.rpartition(":")[2]
        for url in (f"http://{address}/split", f"kafka://127.0.0.2:{port}"):
            refused = user.wire.sns("CreateTopic", Name="aimed", **attribute_entries({"push-endpoint": url}))
            assert refused.status == 400
            assert "metadata store" in refused.texts("Message")[0]
        bucket, topic = user.notifying_bucket(f"http://localhost:{port}/cut-off", {"persistent": True})
        user.put(bucket, "key").ok()
        assert "metadata store" in topic.wait_for_error()
    bucket, _ = user.notifying_bucket(webhook.url)
    user.put(bucket, "key").ok()
    assert webhook.keys() == ["key"]


def test_a_request_that_is_being_worked_on_is_not_cut_and_holds_no_slot(launch, connect, webhook):
    gateway = launch("--max-connections", 20, "--max-transfers", 16)
    waiting, other = User.create(gateway), User.create(gateway)
    released = threading.Event()
    webhook.respond = lambda _: released.wait(30) and 200
    bucket, _ = waiting.notifying_bucket(webhook.url)
    heads = [waiting.wire.head("PUT", f"/{bucket}/{number}", 70_000) for number in range(17)]
    held = [connect(waiting, head + bytes(70_000)) for head in heads]
    wait_for(lambda: len(webhook.attempts) == 17, "every write to commit")
    each(lambda connection: connection.recv(4096), [connect(other, other.wire.head("GET", "/", 0)) for _ in range(9)])
    released.set()
    assert all(b" 200 " in connection.recv(4096) for connection in held)
