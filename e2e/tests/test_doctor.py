"""`bucketbell doctor`, against clusters that are well and that are set up wrongly."""

import dataclasses
import re

import pytest

from harness.certificates import Authority
from harness.process import free_port, run, wait_for
from harness.tikv import Tikv
from harness.tools import gateway_binary


def doctor(address, identity=None):
    """Its lines by verdict. It must fail exactly if a check does."""
    tls = ["--pd-ca", identity.ca, "--pd-cert", identity.cert, "--pd-key", identity.key] if identity else []
    done = run(gateway_binary(), "doctor", "--pd", address, *tls, check=False)
    lines = {verdict: "\n".join(re.findall(f"(?m)^{verdict} +(.*)", done.stdout)) for verdict in ("ok", "warn", "FAIL")}
    assert done.returncode == bool(lines["FAIL"]), done.stderr
    return lines


def test_a_sound_cluster_passes_and_is_left_as_it_was(authority, tmp_path):
    with Tikv(tmp_path, tls=authority.issue()) as tikv:
        lines = doctor(tikv.address, authority.issue())
        assert lines["FAIL"] == ""
        assert "never moved" in lines["warn"]
        assert [lines["ok"].count(word) for word in ("PD 127", "leads", "store 127", "contract:")] == [3, 1, 3, 8]
        assert float(re.search(r"a commit of 4 KiB takes ([\d.]+) ms", lines["ok"])[1]) > 6
        assert "is removed" in lines["ok"]
        assert (tikv.safepoint(), len(tikv.regions()), tikv.rows()) == (0, 2, 0)


@pytest.mark.parametrize(
    ("server", "client", "finding"),
    [
        ("ours", None, "it speaks TLS, but no certificates were given"),
        (None, "ours", "it speaks no TLS, but certificates were given"),
        ("ours", "foreign", "not signed by the CA"),
        ("misnamed", "ours", "does not name this address"),
        ("ours", "unknown to it", "refuse the client's TLS certificate"),
    ],
)
def test_a_wrong_set_up_of_tls_is_named(server, client, finding, authority, tmp_path):
    foreign = Authority(tmp_path).issue()
    identities = {
        None: None,
        "ours": authority.issue(),
        "misnamed": authority.issue("pd.example"),
        "foreign": foreign,
        "unknown to it": dataclasses.replace(foreign, ca=authority.ca),
    }
    with Tikv(tmp_path, tls=identities[server]) as tikv:
        assert finding in doctor(tikv.address, identities[client])["FAIL"]


def test_a_wrong_api_version_and_a_lost_machine_are_named(tmp_path):
    with Tikv(tmp_path, "-api-version", "V2") as tikv:
        tikv.set_member(1, "silent")
        tikv.set_store(2, "refusing")
        lines = doctor(tikv.members)
    member, store, reading = lines["FAIL"].splitlines()
    assert member.startswith(f"PD {tikv.members.split(',')[1]}: no answer")
    assert store.startswith(f"store {tikv.stores[2]}: Connection refused")
    assert "api-version = 2" in reading
    assert "refused" in doctor(f"127.0.0.1:{free_port()}")["FAIL"]


def test_a_safepoint_that_is_held_back_or_too_young_is_named(tikv, launch):
    held = tikv.set_service_safepoint("backup", ttl=3600)
    tikv.advance(7200)
    gateway = launch("--pd", tikv.address)
    wait_for(lambda: tikv.safepoint() == held, "a safepoint")
    gateway.process.kill()
    # Only the first lines matter here, and a full cluster ends the trial early.
    tikv.set_disks("full")
    lines = doctor(tikv.address)
    assert lines["warn"] == 'safepoint: it is 120 minutes old; the service "backup" holds it back'
    assert "is full" in lines["FAIL"]

    tikv.collect_up_to_now()
    assert "safepoint: it is 0 minutes old" in doctor(tikv.address)["FAIL"]
