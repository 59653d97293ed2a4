import json
import sys

from harness.kube import manifest
from harness.kube_stack import Team
from harness.process import run, wait_for
from harness.tools import REPOSITORY

UPLOAD = """
import boto3, os
for key in ("notes.txt", "raw/cat.jpg"):
    boto3.client("s3").put_object(Bucket=os.environ["BUCKET_NAME"], Key=key, Body=b"meow")
"""
READ = """
import boto3, json, os
s3, bucket = boto3.client("s3"), os.environ["BUCKET_NAME"]
body = s3.get_object(Bucket=bucket, Key="raw/cat.jpg")["Body"].read().decode()
print(json.dumps([body, s3.get_bucket_notification_configuration(Bucket=bucket)["TopicConfigurations"]]))
"""


def test_from_kubectl_apply_to_a_delivered_event(cluster, kube, gateways, webhook):
    kube.kubectl("apply", "-f", REPOSITORY / "docs/examples/quickstart.yaml")
    kube.kubectl("-n", "quickstart", "wait", "--for=condition=Ready", "bucketbell", "--all", "--timeout=60s")
    team, listener = Team(kube, "quickstart"), manifest("Deployment", "listener", "quickstart")
    kube.until(listener, lambda live: live["status"].get("availableReplicas"), timeout=120)
    if not cluster.is_local:
        # Processes outside that cluster cannot resolve its Services.
        team.converge(team.topic(webhook.url))

    variables = team.variables()
    assert variables["AWS_ENDPOINT_URL"] == gateways[0].endpoint
    run(sys.executable, "-c", UPLOAD, env=variables)
    read = run(sys.executable, "-c", READ, env=variables | {"AWS_ENDPOINT_URL": gateways[1].endpoint})
    body, (rule,) = json.loads(read.stdout)
    assert body == "meow"
    assert (rule["Id"], rule["Events"]) == ("new-photos", ["s3:ObjectCreated:*"])
    assert rule["TopicArn"] == kube.ready(team.topic())["arn"] == "arn:aws:sns:default:quickstart:uploads"
    filters = {each["Name"].lower(): each["Value"] for each in rule["Filter"]["Key"]["FilterRules"]}
    assert filters == {"prefix": "raw/", "suffix": ".jpg"}

    (pod,) = kube.items("Pod", "quickstart")

    def delivered():
        text = kube.logs("quickstart", pod["metadata"]["name"]) + json.dumps(webhook.records())
        return "raw/cat.jpg" in text and text

    text = wait_for(delivered, "the record at the listener")
    assert "ObjectCreated:Put" in text
    assert "notes.txt" not in text
    kube.delete(team.namespace)
    kube.gone(team.namespace)
