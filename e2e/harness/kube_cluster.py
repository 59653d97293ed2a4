"""The cluster under test: the one that KUBECONFIG names, or else a local one."""

import contextlib
import os
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from harness.kube import Kube
from harness.process import network_namespace, run
from harness.tools import E2E, gateway_binary, go_tool, locked, operator_binary, released

SCRIPTS = E2E / "cluster"
LOCAL_NETWORK = "bucketbell-e2e"
LOCAL_ADDRESS = "10.88.0.1"
LOCAL_IPV6_ADDRESS = "fd88::1"
CLIENT_IMAGE = "localhost/s3client:test"
BUILD_TIMEOUT = 3600


@dataclass(frozen=True)
class Cluster:
    kube: Kube
    host: str
    """This machine's address, as pods see it."""
    is_local: bool


def build_tools() -> Path:
    """The folder of kubectl, helm and the servers."""
    with locked("apt"):
        return Path(_script("tools"))


def _script(name: str, *words: str | Path) -> str:
    # Builds may need the caller's proxy settings, which `run` would otherwise drop.
    proxies = {name: value for name, value in os.environ.items() if name.lower().endswith("_proxy")}
    return run(SCRIPTS / name, *words, env=proxies, timeout=BUILD_TIMEOUT).stdout.strip()


@contextlib.contextmanager
def start_cluster(
    folder: Path, with_images: bool = True, full: bool = False, ipv6_only: bool = False
) -> Iterator[Cluster]:
    """While it lasts, the calling thread reaches the cluster's Services by address."""
    tools = build_tools()
    go_tool("tikv")
    if with_images:
        _script("images", gateway_binary(), operator_binary(), folder, released() if full else "")
    kubeconfig = os.environ.get("KUBECONFIG")
    with contextlib.ExitStack() as stack:
        if kubeconfig:
            host, load = _required("BUCKETBELL_TEST_HOST"), shlex.split(_required("BUCKETBELL_TEST_LOAD_IMAGE"))
        else:
            stack.callback(_script, "cluster", "down")
            state = _script("cluster", "up", "IPv6" if ipv6_only else "")
            host, load = LOCAL_IPV6_ADDRESS if ipv6_only else LOCAL_ADDRESS, [str(SCRIPTS / "cluster"), "load"]
        for archive in folder.glob("*.tar"):
            run(*load, archive)
            archive.unlink()
        if not kubeconfig:
            stack.enter_context(network_namespace(LOCAL_NETWORK))
        kube = stack.enter_context(Kube(tools, kubeconfig or f"{state}/kubeconfig", folder))
        yield Cluster(kube, host, is_local=not kubeconfig)


def _required(variable: str) -> str:
    value = os.environ.get(variable)
    assert value, f"with KUBECONFIG, {variable} is needed too: see docs/kubernetes/testing.md"
    return value
