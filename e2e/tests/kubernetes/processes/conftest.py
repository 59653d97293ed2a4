"""The operator and two gateways on one TiKV store, as processes. The operator and the Secrets use the first gateway."""

import contextlib

import pytest

from harness.kube_stack import Operator, chart_rights, delete_all_resources, external_gateway, gateway_with_cluster_dns
from harness.tikv import pd_flags
from harness.user import User

# No resync happens during a test, so whatever converges does so because the operator was told of a change.
FLAGS = ["--identity", "first", "--resync-seconds", 3600, "--deletion-timeout-seconds", 10]


@pytest.fixture(scope="package")
def gateways(cluster, cluster_pd, tmp_path_factory):
    folder, flags = tmp_path_factory.mktemp("gateways"), pd_flags(cluster_pd)
    with (
        gateway_with_cluster_dns(cluster, folder / "first", *flags) as first,
        gateway_with_cluster_dns(cluster, folder / "second", *flags) as second,
    ):
        yield first, second


@pytest.fixture(scope="package", autouse=True)
def operator(kube, gateways, tmp_path_factory):
    default = external_gateway("default", gateways[0].endpoint)
    with chart_rights(kube):
        try:
            with contextlib.closing(Operator(kube, tmp_path_factory.mktemp("operator"), *FLAGS)) as started:
                kube.apply(default)
                kube.ready(default)
                yield started
        finally:
            delete_all_resources(kube)


@pytest.fixture
def rest(team, gateways):
    """A user of the team's tenant that no manifest made, at the gateway that the operator does not talk to."""
    return User.create(gateways[1], tenant=team.name)
