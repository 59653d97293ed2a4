"""Runs the Rust tests that need a PD, which `cargo test` alone ignores."""

import os
import re

import pytest

from harness.process import run
from harness.tools import REPOSITORY

pytestmark = pytest.mark.timeout(3600)


def cargo_test(*selection, **env):
    command = ["cargo", "test", "--locked", "--workspace", "--features", "bucketbell/gssapi", "--tests"]
    output = run(*command, "--", "--ignored", *selection, env=env, cwd=REPOSITORY, timeout=3500).stdout
    assert sum(map(int, re.findall(r"test result: ok\. (\d+) passed", output))) > 0, "no test was selected"


def test_contract(pd):
    cargo_test("tikv", "--skip", "tikv_faults", BUCKETBELL_TEST_PD=pd)


@pytest.mark.skipif(bool(os.environ.get("BUCKETBELL_TEST_PD")), reason="a real PD takes no orders for faults")
def test_faults(tikv):
    cargo_test(
        "tikv_faults", "--test-threads=1", BUCKETBELL_TEST_PD=tikv.address, BUCKETBELL_TEST_PD_CONTROL=tikv.control
    )
