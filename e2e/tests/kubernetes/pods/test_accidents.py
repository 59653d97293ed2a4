"""Ordinary accidents, none of which may cost data or service."""

import contextlib
import shutil

import pytest
from botocore.exceptions import ClientError

from harness.kube import as_restored, condition, manifest, secret
from harness.kube_release import child, failing_no_request, on_tikv, tls_secret, uids
from harness.kube_stack import SYSTEM, Team
from harness.load import each
from harness.process import wait_for
from harness.tikv import Tikv
from harness.user import User

pytestmark = pytest.mark.timeout(600)


def store_cat(team, *manifests, gateway="default"):
    team.converge(*manifests, team.bucket(gateway=gateway))
    s3 = team.s3()
    s3.put_object(Bucket="photos", Key="cat", Body=b"meow")
    return s3


def has_cat(s3):
    return s3.get_object(Bucket="photos", Key="cat")["Body"].read() == b"meow"


@pytest.mark.full
def test_an_upgrade_onto_another_store_is_held_until_it_is_meant(kube, cluster, release, team, cluster_pd, tmp_path):
    tikv, gateway = on_tikv(cluster_pd), release.gateway
    release.deploy(gateway={"tikv": tikv})
    s3, in_use, pods = store_cat(team), kube.ready(gateway)["storeId"], uids(release.gateway_pods())

    with Tikv(tmp_path, host=cluster.host) as other, failing_no_request(team, s3):
        for number, values in enumerate([{}, {"tikv": tikv | {"pd": [other.address]}}]):
            release.upgrade(gateway=values)
            status = kube.not_ready(gateway, "StoreChanged", f"gateway.abandonStore) to {in_use}")["status"]
            assert (status["storeId"], status["store"], uids(release.gateway_pods())) == (in_use, "TiKV", pods)
            team.converge(team.bucket(f"meanwhile-{number}"))

        # Another way to the same store is no change of store.
        release.upgrade("--wait", gateway={"tikv": tikv | {"pd": [*tikv["pd"], f"{cluster.host}:1"]}})
        assert kube.ready(gateway)["storeId"] == in_use
        wait_for(lambda: not pods & uids(release.gateway_pods()), "the old pod to end", 60)
    assert has_cat(s3)

    release.upgrade("--wait", gateway={"abandonStore": in_use})
    assert kube.ready(gateway)["storeId"] != in_use
    kube.event(gateway, "StoreAbandoned", in_use)
    team.converge(team.bucket(versioning="Enabled"))
    assert team.s3().list_objects_v2(Bucket="photos")["KeyCount"] == 0


def test_a_lost_volume_is_never_served_empty(kube, cluster, installed, own_gateway, team):
    if not cluster.is_local:
        pytest.skip("it empties a volume of the local node")
    s3 = store_cat(team, installed.embedded_gateway(team.name), gateway=team.name)
    in_use, volume = kube.ready(own_gateway)["storeId"], installed.volume_folder(f"bucketbell-{team.name}-data")
    wait_for(lambda: "true" in Team(kube, SYSTEM).variables(f"bucketbell-{team.name}-state")["store"], "the record")

    def replace_pod(source, target):
        for path in list(source.iterdir()):
            path.rename(target / path.name)
        kube.kubectl("delete", "pod", "-n", SYSTEM, "-l", f"bucketbell.io/gateway={team.name}")

    (aside := volume.with_name("aside")).mkdir()
    replace_pod(volume, aside)
    status = kube.not_ready(own_gateway, "StoreChanged", "found an empty one")["status"]
    assert (status["storeId"], status["readyReplicas"], list(volume.iterdir())) == (in_use, 0, [])

    replace_pod(aside, volume)
    kube.ready(own_gateway)
    assert has_cat(s3)

    replace_pod(volume, aside)
    kube.not_ready(own_gateway, "StoreChanged")
    assert team.converge(installed.embedded_gateway(team.name, abandonStore=in_use))["storeId"] != in_use


@pytest.mark.full
def test_a_release_whose_volume_is_gone_comes_back_from_a_backup(kube, cluster, release, team, launch):
    if not cluster.is_local:
        pytest.skip("it empties a volume of the local node")
    vault = User.create(launch(host=cluster.host))
    keys = vault.gateway.client_env(vault.keys) | {"AWS_ALLOW_HTTP": "true", "AWS_EC2_METADATA_DISABLED": "true"}
    kube.apply(secret("vault", SYSTEM, keys))
    place, gateway = {"url": f"s3://{vault.bucket()}/backups", "credentialsRef": {"name": "vault"}}, release.gateway
    release.deploy()
    s3, in_use = store_cat(team), kube.ready(gateway)["storeId"]
    release.upgrade("--wait", gateway={"backup": place | {"keep": 3}})
    backup = kube.until(gateway, lambda live: "lastId" in live["status"].get("backup", {}))["status"]["backup"]
    assert backup["lastSuccessTime"] < backup["dueTime"]
    team.converge(team.bucket("later"))
    later = team.s3("later")

    for path in list(release.volume_folder("bucketbell-default-data").iterdir()):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    kube.kubectl("delete", "pod", "-n", SYSTEM, "-l", "bucketbell.io/gateway=default")
    kube.not_ready(gateway, "StoreChanged", "spec.restore")
    release.upgrade("--wait", gateway={"backup": place, "restore": place})
    live = kube.until(gateway, lambda live: condition(live, "Restored").get("status") == "True")
    assert backup["lastId"] in condition(live, "Restored")["message"]
    assert (kube.ready(gateway)["storeId"], has_cat(s3)) == (in_use, True)

    def works():
        with contextlib.suppress(ClientError):
            return later.put_object(Bucket="later", Key="dog", Body=b"woof")

    wait_for(works, "the keys of a Bucket that is newer than the backup", 60)


@pytest.mark.full
def test_a_release_moves_onto_tikv(kube, release, team, cluster_pd):
    release.deploy()
    s3, in_use, tikv = store_cat(team), kube.ready(release.gateway)["storeId"], on_tikv(cluster_pd)
    back_up = "bucketbell backup create --to /data/backups"
    restore = f"bucketbell restore --from /data/backups --pd {cluster_pd} --pd-prefix {tikv['prefix']}"
    keys = "AWS_ACCESS_KEY_ID=$BUCKETBELL_ROOT_ACCESS_KEY AWS_SECRET_ACCESS_KEY=$BUCKETBELL_ROOT_SECRET_KEY"

    def run_in_pod(script):
        shell = ["sh", "-ec", f"export AWS_ENDPOINT_URL=http://127.0.0.1:9000 {keys}; {script}"]
        kube.kubectl("exec", "-n", SYSTEM, "deployment/bucketbell-default", "--", *shell)

    for script in (f"{back_up}; {restore}", f"bucketbell writes pause; {back_up}; {restore}"):
        s3.put_object(Bucket="photos", Key="last", Body=script.encode())
        run_in_pod(script)
    release.upgrade("--wait", gateway={"tikv": tikv})
    assert {"storeId": in_use, "store": "TiKV"}.items() <= kube.ready(release.gateway).items()
    assert team.s3().get_object(Bucket="photos", Key="last")["Body"].read() == script.encode()
    team.s3().put_object(Bucket="photos", Key="dog", Body=b"woof")

    # The move is called off, which also leaves the volume fit for the next test.
    release.deploy()
    wait_for(lambda: len(release.gateway_pods()) == 1, "the pods on TiKV to end", 60)
    run_in_pod("bucketbell writes resume")
    team.s3().put_object(Bucket="photos", Key="bird", Body=b"tweet")
    assert "dog" not in [entry["Key"] for entry in team.s3().list_objects_v2(Bucket="photos")["Contents"]]


@pytest.mark.full
def test_an_empty_store_is_left_for_one_that_can_start(kube, installed, own_gateway, team, cluster_pd):
    installed.provide_claim(team.name)
    blobs = {"claimName": team.name}
    first = team.converge(installed.embedded_gateway(team.name, blobs=blobs))["storeId"]
    kube.apply(manifest("ObjectGateway", team.name, tikv=on_tikv(cluster_pd), blobs=blobs))
    kube.not_ready(own_gateway, "TrialFailed", "a place of blobs that no other has used")
    assert team.converge(manifest("ObjectGateway", team.name, tikv=on_tikv(cluster_pd)))["storeId"] != first


@pytest.mark.full
def test_a_bad_edit_leaves_the_only_pod_serving(kube, installed, own_gateway, team, authority):
    s3 = store_cat(team, installed.embedded_gateway(team.name), gateway=team.name)
    host, pods = f"bucketbell-{team.name}.{SYSTEM}.svc", uids(installed.gateway_pods(team.name))
    mismatched = tls_secret("mismatched", authority.issue(host))
    mismatched["stringData"]["tls.key"] = authority.issue(host).key.read_text()
    kube.apply(mismatched, tls_secret("misnamed", authority.issue("elsewhere.example")))
    installed.provide_claim("other-volume")

    def tls(name):
        return {"tls": {"secretRef": {"name": name}}}

    with failing_no_request(team, s3):
        for spec, reason, cause in [
            (tls("misnamed"), "CertificateInvalid", "elsewhere.example"),
            (tls("mismatched"), "TrialFailed", "do not make a pair"),
            ({"env": {"BUCKETBELL_MAX_TRANSFERS": "many"}}, "TrialFailed", "--max-transfers"),
            ({"env": {"BUCKETBELL_LISTEN": "127.0.0.1:9000"}}, "Invalid", "BUCKETBELL_LISTEN"),
            ({"image": "localhost/absent:1", "imagePullPolicy": "Never"}, "TrialPending", "localhost/absent"),
            ({"nodeSelector": {"disk": "none"}}, "TrialPending", "node affinity/selector"),
            ({"serviceAccountName": "absent"}, "TrialPending", '"absent" not found'),
            ({"affinity": {"nodeAfinity": {}}}, "Invalid", "nodeAfinity"),
            ({"blobs": {"store": True}}, "Invalid", "another place of blobs"),
            ({"embedded": {"claimName": "absent"}}, "ClaimNotFound", "absent"),
            ({"embedded": {"claimName": "other-volume"}}, "StoreChanged", "found an empty one"),
            ({"service": {"clusterIP": "10.96.200.200"}}, "Invalid", "clusterIP"),
            (
                {"external": {"endpoint": "http://127.0.0.1:1", "credentialsRef": root_of(team)}},
                "GatewayUnavailable",
                "",
            ),
            (tls("absent"), "SecretNotFound", "absent"),
        ]:
            kube.apply(manifest("ObjectGateway", team.name, **spec))
            kube.not_ready(own_gateway, reason, cause)
        with installed.operator_stopped():
            kube.apply(late := team.bucket("late", gateway=team.name))
        kube.ready(late)
    assert uids(installed.gateway_pods(team.name)) == pods

    # A refused edit stays refused while the pod is away.
    kube.apply(manifest("ObjectGateway", team.name, **tls("mismatched")))
    kube.not_ready(own_gateway, "TrialFailed")
    kube.kubectl("delete", "pod", "-n", SYSTEM, "-l", f"bucketbell.io/gateway={team.name}")
    team.converge(team.bucket("later", gateway=team.name))
    team.converge(own_gateway)
    kube.gone(manifest("Deployment", f"trial-bucketbell-{team.name}", SYSTEM))

    assert team.converge(manifest("ObjectGateway", team.name, region="eu"))["region"] == "eu"


def root_of(team):
    return {"namespace": SYSTEM, "name": f"bucketbell-{team.name}-root"}


def test_a_restore_keeps_every_key(kube, installed, own_gateway, team):
    """The local API server enforces OwnerReferencesPermissionEnforcement."""
    address = {"clusterIP": "10.96.0.200"}
    gateway, topic = installed.embedded_gateway(team.name, service=address), team.topic(gateway=team.name)
    bucket = team.bucket(gateway=team.name, keyOverlapSeconds=0)
    s3 = store_cat(team, gateway, topic, gateway=team.name)
    team.converge(bucket, team.rule())
    first = team.variables()
    kube.kubectl("annotate", "-n", team.name, "bucket/photos", "bucketbell.io/rotate-keys=once")
    wait_for(lambda: team.variables() != first, "new keys")
    keys, s3 = [team.variables(name) for name in ("photos-s3", "uploads-sns")], team.s3()

    # Velero's order: Secrets, Services, then the other kinds by name.
    secrets = [team.secret("photos-s3"), team.secret("uploads-sns"), child("Secret", "-state", team.name)]
    service, deployment = (child(kind, gateway=team.name) for kind in ("Service", "Deployment"))
    resources = [team.rule(), bucket, gateway, topic]
    backup = [as_restored(kube.get(each)) for each in [*secrets, service, deployment, *resources]]
    with installed.operator_stopped():
        for each_one in resources:
            kube.patch(each_one, metadata={"finalizers": None})
        team.remove(*resources, secrets[-1])
        kube.gone(*secrets, service, deployment)
        wait_for(lambda: not installed.gateway_pods(team.name), "the gateway to end", 60)
    for restored in backup:
        kube.create(restored)
    kube.ready(*resources, timeout=120)
    assert [team.variables(name) for name in ("photos-s3", "uploads-sns")] == keys
    assert has_cat(s3)
    assert kube.events(bucket, "KeysRotated") == ["Secret photos-s3 has new keys; the old ones work for 0ns more"]

    kube.delete(team.secret("photos-s3"))
    assert team.variables() == keys[0]
    kube.kubectl("annotate", "--overwrite", "-n", team.name, "bucket/photos", "bucketbell.io/rotate-keys=twice")
    wait_for(lambda: team.variables()["AWS_ACCESS_KEY_ID"] != keys[0]["AWS_ACCESS_KEY_ID"], "new keys")

    team.remove(topic)
    assert "AWS_SECRET_ACCESS_KEY" not in team.variables("uploads-sns")
    team.converge(topic)
    assert team.variables("uploads-sns")["AWS_SECRET_ACCESS_KEY"] != keys[1]["AWS_SECRET_ACCESS_KEY"]


@pytest.mark.full
def test_one_secret_makes_at_most_200_mirrors(kube, installed, own_gateway, team):
    s3 = store_cat(team, installed.embedded_gateway(team.name), gateway=team.name)
    each(lambda number: s3.create_bucket(Bucket=f"flood-{number}"), range(230), 4)

    def settles_at(mirrors, left_out):
        expected = [{"namespace": team.name, "kind": "Bucket", "count": left_out}] if left_out else None
        kube.until(own_gateway, lambda live: live["status"].get("unmirrored") == expected, 120)
        wait_for(lambda: len(team.mirrors("Bucket")) == mirrors, f"{mirrors} mirrors")

    settles_at(200, 30)
    (event,) = kube.items("Event", team.name, "fieldSelector=reason=MirrorLimitReached")
    assert "200" in event["message"]
    for mirror in team.mirrors("Bucket")[:10]:
        s3.delete_bucket(Bucket=mirror["spec"]["bucketName"])
    settles_at(200, 20)
    kube.patch(own_gateway, spec={"mirrorLimit": 190})
    settles_at(190, 30)
    kube.patch(own_gateway, spec={"mirrorLimit": 220})
    settles_at(220, 0)


@pytest.mark.full
def test_a_refused_resize_is_not_asked_for_again(kube, cluster, installed, own_gateway, team):
    if not cluster.is_local:
        pytest.skip("it needs a volume that cannot grow")
    team.converge(installed.embedded_gateway(team.name))
    team.converge(installed.embedded_gateway(team.name, embedded={"size": "20Gi"}))
    assert "keeps its size" in condition(kube.get(own_gateway), "ResizeRefused")["message"]
    before = kube.writes("persistentvolumeclaims")
    kube.patch(child("Service", gateway=team.name), spec={"selector": {"bucketbell.io/gateway": "edited"}})
    kube.until(child("Service", gateway=team.name), lambda live: "edited" not in live["spec"]["selector"].values())
    assert kube.writes("persistentvolumeclaims") == before
    team.converge(installed.embedded_gateway(team.name))
    assert not condition(kube.get(own_gateway), "ResizeRefused")
