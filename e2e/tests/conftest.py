import contextlib
import os

import pytest

from harness.certificates import Authority
from harness.gateway import Gateway
from harness.process import environment, unique
from harness.tikv import NO_DELAY, Tikv, pd_flags
from harness.user import User
from harness.webhook import Webhook

STORES = ["embedded", "tikv"]


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="also run long fault runs and outside suites")


def pytest_configure():
    # The clients in this process get the same protection from the caller's AWS settings as the children.
    isolated = {name: value for name, value in environment().items() if name.startswith("AWS_")}
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ.update(isolated)


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--full"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("full")])
        items[:] = [item for item in items if not item.get_closest_marker("full")]


@pytest.fixture
def cleanup():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture(scope="session")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("ca"))


@pytest.fixture
def webhook():
    with Webhook() as hook:
        yield hook


@pytest.fixture(scope="session")
def pd(tmp_path_factory):
    """The addresses of the user's PD, or of a stand-in that no test disturbs and that adds no delay."""
    if addresses := os.environ.get("BUCKETBELL_TEST_PD"):
        yield addresses
    else:
        with Tikv(tmp_path_factory.mktemp("tikv"), *NO_DELAY) as stand_in:
            yield stand_in.address


@pytest.fixture
def tikv(tmp_path):
    """A stand-in of the test's own, for faults."""
    with Tikv(tmp_path) as stand_in:
        yield stand_in


def flags_of(request):
    return pd_flags(request.getfixturevalue("pd")) if request.param == "tikv" else []


@pytest.fixture(params=STORES)
def store(request):
    """The flags of an empty store of each kind, for tests that start their own gateway."""
    return flags_of(request)


@pytest.fixture
def launch(tmp_path, cleanup):
    """Starts gateways that end with the test. It takes Gateway's arguments, without the folder."""
    return lambda *flags, **options: cleanup.enter_context(Gateway(tmp_path / unique("gateway"), *flags, **options))


@pytest.fixture(scope="session", params=STORES)
def gateway(request, tmp_path_factory, authority):
    """One gateway on each store, shared by the tests that do not disturb it."""
    flags = ["--allow-cleartext-secrets", "--ca-dir", authority.ca.parent, "--domain", "s3.test"]
    with Gateway(tmp_path_factory.mktemp("gateway"), *flags_of(request), *flags) as shared:
        yield shared


@pytest.fixture
def user(gateway):
    return User.create(gateway)


@pytest.fixture
def bucket(user):
    return user.bucket()
