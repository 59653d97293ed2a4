import pytest

from harness.backups import restore
from harness.gateway import Gateway
from harness.process import unique
from harness.tikv import pd_flags


@pytest.fixture
def place(tmp_path):
    return tmp_path / "backups"


@pytest.fixture
def other_store(store, request):
    """The flags of an empty store of the kind that `store` is not."""
    return [] if store else pd_flags(request.getfixturevalue("pd"))


@pytest.fixture
def revive(tmp_path, cleanup):
    """Restores into the store of these flags, and starts a gateway there."""

    def revive(place, *flags, at=(), folder=None, env=None):
        folder = folder or tmp_path / unique("restored")
        restored = restore(place, folder, *flags, *at, env=env)
        assert restored.returncode == 0, restored.stderr
        return cleanup.enter_context(Gateway(folder, *flags, env=env))

    return revive
