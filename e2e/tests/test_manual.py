"""The manual's commands work as they are written, and its links lead somewhere."""

import itertools
import os
import time

import pytest

from harness.gateway import ROOT
from harness.keys import keys_in_use
from harness.kube_cluster import start_cluster
from harness.kube_release import Release
from harness.load import acknowledged, repeating
from harness.manual import Terminal, anchors, links, steps
from harness.process import network_namespace, run, unique
from harness.tikv import NO_DELAY, Tikv
from harness.tools import REPOSITORY, gateway_binary
from harness.user import User

DOCS = REPOSITORY / "docs"
PAGES = [REPOSITORY / "README.md", *sorted(DOCS.rglob("*.md"))]


@pytest.fixture
def own_loopback():
    """The pages use the default ports, which may be taken on this machine."""
    name = unique("manual")
    run("ip", "netns", "add", name)
    try:
        run("ip", "-n", name, "link", "set", "lo", "up")
        with network_namespace(name):
            yield
    finally:
        run("ip", "netns", "delete", name)


def test_the_tutorial_and_the_pages_that_go_on_from_it(own_loopback, tmp_path):
    *tutorial, clean_up = steps(DOCS / "tutorial.md")
    assert any("ObjectCreated:Put" in step.output for step in tutorial)
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/bucketbell").symlink_to(gateway_binary())
    with Terminal(tmp_path, {"PATH": f"{tmp_path}/bin:{os.environ['PATH']}"}) as terminal:
        later = [step for page in ("events", "queues", "access", "quotas") for step in steps(DOCS / f"{page}.md")]
        for step in [*tutorial, *later, clean_up]:
            terminal.follow(step)
    assert not (tmp_path / "bucketbell-data").exists()


def test_making_a_ring_and_rotating_it(own_loopback, launch, tmp_path):
    make_ring, *later = steps(DOCS / "encryption.md")
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/bucketbell").symlink_to(gateway_binary())
    root = {"AWS_ACCESS_KEY_ID": ROOT.access, "AWS_SECRET_ACCESS_KEY": ROOT.secret}
    with Terminal(tmp_path, {"PATH": f"{tmp_path}/bin:{os.environ['PATH']}"} | root) as terminal:
        terminal.follow(make_ring)
        gateway = launch("--key-dir", tmp_path / "keys", "--create-buckets", "photos", port=9000)
        for step in later:
            terminal.follow(step)
    assert keys_in_use(gateway) == ["second"]


def test_backing_up_and_the_move_under_load(own_loopback, tmp_path, launch, cleanup):
    old = launch(port=9000)
    cleanup.enter_context(Tikv(tmp_path, *NO_DELAY, port=2379))
    user, numbers, written = User.create(old), itertools.count(), []
    bucket = user.bucket()
    user.put(bucket, "read", bytes(300_000)).ok()

    def write_and_read(_):
        key = f"{next(numbers)}"
        if acknowledged(lambda: user.put(bucket, key)):
            written.append(key)
        user.get(bucket, "read").ok()
        time.sleep(0.02)

    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/bucketbell").symlink_to(gateway_binary())
    with Terminal(tmp_path, old.client_env() | {"PATH": f"{tmp_path}/bin:{os.environ['PATH']}"}) as terminal:
        with repeating(write_and_read, 2):
            for step in steps(DOCS / "backup.md"):
                terminal.follow(step)
        new = user.s3_with("http://127.0.0.1:9100")
        pages = new.get_paginator("list_objects_v2").paginate(Bucket=bucket)
        assert written
        assert {entry["Key"] for page in pages for entry in page["Contents"]} == {*written, "read"}
        assert new.get_object(Bucket=bucket, Key="read")["Body"].read() == bytes(300_000)
        new.put_object(Bucket=bucket, Key="new", Body=b"")


@pytest.mark.full
@pytest.mark.cluster
@pytest.mark.timeout(1800)
@pytest.mark.skipif("KUBECONFIG" in os.environ, reason="it starts the local cluster")
def test_the_kubernetes_tutorial(tmp_path):
    *tutorial, follow_the_log = steps(DOCS / "kubernetes/tutorial.md")
    assert "ObjectCreated:Put" in follow_the_log.output
    (clone := tmp_path / "clone").mkdir()
    for name in ("charts", "docs"):
        (clone / name).symlink_to(REPOSITORY / name)
    with start_cluster(tmp_path, full=True) as cluster:
        Release(cluster, tmp_path).provide_volume()
        with Terminal(clone, cluster.kube.env | {"PATH": f"{cluster.kube.tools}:{os.environ['PATH']}"}) as terminal:
            for step in tutorial:
                terminal.follow(step)
            terminal.follow(follow_the_log, ends=False)


def test_every_link_within_the_repository_leads_somewhere():
    broken, reached = [], set()
    for page in PAGES:
        for link in (link for link in links(page) if "://" not in link):
            path, _, anchor = link.partition("#")
            target = (page.parent / path).resolve() if path else page
            reached.add(target)
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.relative_to(REPOSITORY)}: {link}")
    assert broken == []
    assert set(PAGES) <= reached
