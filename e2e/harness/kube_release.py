"""A Helm release of the chart, and pods that use it."""

from pathlib import Path

from harness.kube import CHART, Manifest, manifest
from harness.kube_cluster import CLIENT_IMAGE, Cluster
from harness.kube_stack import SYSTEM, Team
from harness.process import Argument, unique

POD_TIMEOUT = 180


class Release:
    def __init__(self, cluster: Cluster, folder: Path) -> None:
        self.cluster, self.kube, self.folder = cluster, cluster.kube, folder
        self.gateway = manifest("ObjectGateway", "default")
        self.kube.helm("package", CHART, "--destination", folder)
        (self.package,) = folder.glob("*.tgz")

    def helm(self, verb: str, *options: Argument) -> str:
        return self.kube.helm(verb, "bucketbell", *options, "--namespace", SYSTEM).stdout

    def deploy(self, **values: object) -> str:
        """Installs or upgrades, and leaves it to Helm to tell when everything is ready."""
        self.provide_volume()
        return self.helm(
            "upgrade", self.package, "--install", "--reset-values", "--wait", "--values", self.kube.file(values)
        )

    def ensure_installed(self) -> None:
        """For tests that need the operator, whatever its gateway."""
        if not self.kube.get(self.gateway):
            self.deploy()

    def provide_volume(self, claim: str = "bucketbell-default-data") -> None:
        """The local cluster has no provisioner."""
        volume = manifest("PersistentVolume", claim)
        if not self.cluster.is_local or self.kube.get(volume):
            return
        folder = self.folder / claim
        folder.mkdir()
        node = {"key": "kubernetes.io/hostname", "operator": "In", "values": ["node"]}
        volume["spec"] = {
            "capacity": {"storage": "10Gi"},
            "accessModes": ["ReadWriteOnce"],
            "claimRef": {"namespace": SYSTEM, "name": claim},
            "local": {"path": str(folder)},
            "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [node]}]}},
        }
        self.kube.create(volume)

    def gateway_pods(self, gateway: str = "default") -> list[Manifest]:
        return self.kube.items("Pod", SYSTEM, f"labelSelector=bucketbell.io/gateway={gateway}")


def start_client(team: Team, *arguments: str, secret: str = "photos-s3") -> Manifest:
    """A pod whose only configuration is the Bucket's Secret."""
    container = {
        "name": "client",
        "image": CLIENT_IMAGE,
        "command": ["/bin/s3client", *arguments],
        "envFrom": [{"secretRef": {"name": secret}}],
        # With keys in its environment the SDK has no use for instance metadata; this makes sure it never asks.
        "env": [{"name": "AWS_EC2_METADATA_DISABLED", "value": "true"}],
    }
    pod = manifest("Pod", unique("client"), team.name, restartPolicy="Never", containers=[container])
    team.kube.until(manifest("ServiceAccount", "default", team.name), bool)
    return team.kube.create(pod)


def output_of(team: Team, pod: Manifest) -> str:
    """Waits for the pod to end, which it must do with success."""
    ended = team.kube.until(pod, lambda live: live["status"]["phase"] in ("Succeeded", "Failed"), POD_TIMEOUT)
    output = team.kube.logs(team.name, pod["metadata"]["name"])
    assert ended["status"]["phase"] == "Succeeded", output
    return output
