"""The chart in a cluster of its own, which has no IPv4."""

import os

import pytest

from harness.kube import manifest
from harness.kube_cluster import start_cluster
from harness.kube_release import Release, output_of, start_client
from harness.kube_stack import SYSTEM, Team
from harness.process import wait_for
from harness.tools import REPOSITORY

pytestmark = [
    pytest.mark.full,
    pytest.mark.cluster,
    pytest.mark.timeout(1800),
    pytest.mark.skipif("KUBECONFIG" in os.environ, reason="it starts the local cluster"),
]


def test_the_quickstart_delivers_an_event(tmp_path):
    with start_cluster(tmp_path, ipv6_only=True) as cluster:
        kube, release = cluster.kube, Release(cluster, tmp_path)
        kube.create(manifest("Namespace", SYSTEM))
        release.deploy()
        assert "Succeeded" in release.helm("test")

        quickstart = (REPOSITORY / "docs/examples/quickstart.yaml").read_text()
        (tmp_path / "quickstart.yaml").write_text(quickstart.replace("0.0.0.0:8080", "[::]:8080"))
        kube.kubectl("apply", "-f", tmp_path / "quickstart.yaml")
        kube.kubectl("-n", "quickstart", "wait", "--for=condition=Ready", "bucketbell", "--all", "--timeout=90s")
        team = Team(kube, "quickstart")
        assert team.variables()["AWS_ENDPOINT_URL"].startswith("http://[fd96::")
        assert output_of(team, start_client(team, "put", "raw/cat.jpg", "meow")) == "meow\n"
        (listener,) = kube.items("Pod", team.name, "labelSelector=app=listener")
        wait_for(lambda: "raw/cat.jpg" in kube.logs(team.name, listener["metadata"]["name"]), "the event", 90)
