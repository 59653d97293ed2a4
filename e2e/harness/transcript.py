"""One script of topic, rule and object calls, written down in a form that two servers can agree on."""

import json
import re
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

from harness.user import attribute_entries, rule_xml, rules_xml
from harness.webhook import Webhook
from harness.wire import Reply, Wire

# These differ from call to call, so only their presence counts. Messages are for people, and are left out.
VOLATILE = re.compile(r"(RequestId|eventTime|x-amz-request-id|x-amz-id-2|bucket/id|sequencer|eventId|versionId)$")
IGNORED = re.compile(r"(Message|HostId|Error/(BucketName|Resource))$")


def _xml_leaves(element: ET.Element, path: str = "") -> Iterator[tuple[str, object]]:
    path += "/" + element.tag.rpartition("}")[2]
    if len(element) == 0:
        yield path, element.text or ""
    for child in element:
        yield from _xml_leaves(child, path)


def _json_leaves(value: Any, path: str = "") -> Iterator[tuple[str, object]]:
    if value and isinstance(value, dict | list):
        for name, child in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _json_leaves(child, f"{path}/{name}")
    else:
        yield path, value


def _lines(leaves: Iterator[tuple[str, object]]) -> list[str]:
    kept = ((path, value) for path, value in leaves if not IGNORED.search(path))
    return [f"{path} = {'*' if value and VOLATILE.search(path) else json.dumps(value)}" for path, value in kept]


def _describe(reply: Reply) -> list[str]:
    lines = [f"status = {reply.status}"]
    if reply.body:
        root = ET.fromstring(reply.body)
        lines += [f"content-type = {reply.headers['content-type']}", f"root = {root.tag}", *_lines(_xml_leaves(root))]
    return lines


class Transcript:
    """`name` is given to the bucket and the topic, which must not exist and are removed at the end."""

    def __init__(self, wire: Wire, webhook: Webhook, name: str) -> None:
        self.steps: dict[str, list[str]] = {}
        self._wire, self._webhook, self._name = wire, webhook, name
        wire.request("PUT", f"/{name}").ok()
        (self._arn,) = self._create("create a bare topic", {}).ok().texts("TopicArn")
        try:
            self._topic_calls()
            self._topic_errors()
            self._rule_calls()
            self._rule_errors()
            self._plain_events()
            self._versioned_events()
        finally:
            self._clean_up()

    def _note(self, label: str, reply: Reply) -> Reply:
        self.steps[label] = _describe(reply)
        return reply

    def _create(self, label: str, attributes: dict[str, object], name: str = "") -> Reply:
        return self._note(
            label, self._wire.sns("CreateTopic", Name=name or self._name, **attribute_entries(attributes))
        )

    def _topic(self, label: str, action: str, **parameters: str) -> None:
        self._note(label, self._wire.sns(action, **{"TopicArn": self._arn} | parameters))

    def _set(self, name: str, value: str) -> None:
        self._topic(f"set {name} to {value!r}", "SetTopicAttributes", AttributeName=name, AttributeValue=value)

    def _rules(self, label: str, method: str, query: str = "", body: bytes = b"") -> None:
        self._note(label, self._wire.request(method, f"/{self._name}?notification{query}", body))

    def _topic_calls(self) -> None:
        self._topic("attributes of a bare topic", "GetTopicAttributes")
        rich = {"push-endpoint": "http://127.0.0.1:1/hook", "persistent": True, "OpaqueData": "a <note>"}
        self._create("replace it", rich | {"max_retries": 3, "verify-ssl": False, "colour": "red"})
        for action in ("GetTopicAttributes", "GetTopic", "ListTopics"):
            self._topic(action, action)
        for name, value in [("time_to_live", "60"), ("cloudevents", "true"), ("OpaqueData", "")]:
            self._set(name, value)
        self._topic("attributes after setting", "GetTopicAttributes")
        kafka = {"push-endpoint": "kafka://127.0.0.1:1", "kafka-ack-level": "none", "use-ssl": True}
        self._create("replace it with Kafka", kafka)
        self._topic("attributes of a Kafka topic", "GetTopicAttributes")
        sdk_style = self._wire.sns("CreateTopic", Name=self._name, Version="2010-03-31", **attribute_entries(rich))
        self._note("replace it as an SDK does", sdk_style)
        self._topic("attributes after an SDK's call", "GetTopicAttributes")

    def _topic_errors(self) -> None:
        self._create("a bad name", {}, name="a.b")
        self._create("a bad URL", {"push-endpoint": "nonsense"})
        self._create("a bad policy", {"Policy": "{"})
        self._create("a bad number", {"max_retries": "many"})
        self._create("a secret over HTTP", {"push-endpoint": "http://fred:secret@127.0.0.1:1"})
        self._set("colour", "blue")
        self._topic("a bad ARN", "GetTopicAttributes", TopicArn="nonsense")
        for action in ("GetTopicAttributes", "GetTopic", "DeleteTopic"):
            self._topic(f"{action} of an unknown topic", action, TopicArn=self._arn + "x")
        form = {"content-type": "application/x-www-form-urlencoded"}
        self._note("an anonymous caller", self._wire.send("POST", "/", b"Action=ListTopics", form))

    def _rule_calls(self) -> None:
        self._rules("no rules", "GET")
        filters = {"S3Key": {"regex": ".*", "suffix": ".jpg", "prefix": "raw/"}, "S3Tags": {"kind": "photo"}}
        filtered = rule_xml(self._arn, ["ObjectCreated:Put"], "b", S3Metadata={"x-amz-meta-a": "1"}, **filters)
        self._rules("put a rule", "PUT", body=rules_xml(filtered))
        self._rules("merge another", "PUT", body=rules_xml(rule_xml(self._arn, [], "a")))
        self._rules("all rules", "GET")
        self._rules("one rule", "GET", "=b")
        self._rules("an unknown rule", "GET", "=z")
        self._rules("delete an unknown rule", "DELETE", "=z")
        self._rules("delete one rule", "DELETE", "=b")
        self._rules("the rule that is left", "GET")
        self._rules("put an empty configuration", "PUT", body=rules_xml())
        self._rules("rules after that", "GET")

    def _rule_errors(self) -> None:
        for label, body in {
            "no body": b"",
            "bad XML": b"<NotificationConfiguration>",
            "another root": b"<Other/>",
            "an empty Id": rules_xml(rule_xml(self._arn, [], "")),
            "no Id": rules_xml(rule_xml(self._arn, [], None)),
            "no Topic": rules_xml("<TopicConfiguration><Id>a</Id></TopicConfiguration>"),
            "a bad ARN": rules_xml(rule_xml("nonsense")),
            "an unknown topic": rules_xml(rule_xml(self._arn + "x")),
            "an unknown event": rules_xml(rule_xml(self._arn, ["ObjectEaten"])),
            "an unknown filter": rules_xml(rule_xml(self._arn, S3Key={"infix": "x"})),
            "a broken regex": rules_xml(rule_xml(self._arn, S3Key={"regex": "("})),
            "a queue": rules_xml("<QueueConfiguration><Queue>q</Queue></QueueConfiguration>"),
        }.items():
            self._rules(f"put rules with {label}", "PUT", body=body)
        self._rules("put rules under an Id", "PUT", "=a", rules_xml(rule_xml(self._arn)))
        self._rules("delete all rules", "DELETE")
        self._note("rules of an unknown bucket", self._wire.request("GET", f"/{self._name}x?notification"))

    def _event(self, label: str, method: str, target: str, body: bytes = b"", **headers: str) -> Reply:
        """The topic is synchronous, so the call's records have arrived when it returns."""
        self._webhook.attempts.clear()
        amz_headers = {f"x-amz-{name.replace('_', '-')}": value for name, value in headers.items()}
        reply = self._wire.request(method, f"/{self._name}{target}", body, amz_headers).ok()
        messages = [json.loads(delivery.body) for delivery in self._webhook.attempts]
        self.steps[f"records of {label}"] = _lines(_json_leaves(messages))
        return reply

    def _plain_events(self) -> None:
        self._create("point the topic at a webhook", {"push-endpoint": self._webhook.url, "OpaqueData": "note"})
        self._rules("subscribe", "PUT", body=rules_xml(rule_xml(self._arn)))
        self._event("a put", "PUT", "/a%20b%2B%C3%A9", b"hello", meta_b="2", meta_a="1", tagging="kind=photo")
        self._event("a copy", "PUT", "/copy", copy_source=f"{self._name}/a%20b%2B%C3%A9")
        self._event("a first append", "PUT", "/log?append&position=0", b"abc")
        self._event("a second append", "PUT", "/log?append&position=3", b"de")
        (upload,) = self._event("starting an upload", "POST", "/parts?uploads", meta_a="1").texts("UploadId")
        etag = self._event("a part", "PUT", f"/parts?partNumber=1&uploadId={upload}", b"abc").headers["etag"]
        part = f"<Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part>"
        parts = f"<CompleteMultipartUpload>{part}</CompleteMultipartUpload>".encode()
        self._event("completing it", "POST", f"/parts?uploadId={upload}", parts)
        self._event("a delete", "DELETE", "/a%20b%2B%C3%A9")
        self._event("deleting a missing key", "DELETE", "/missing")
        for key in ("parts", "missing"):
            batch = f"<Delete><Object><Key>{key}</Key></Object></Delete>".encode()
            self._event(f"DeleteObjects of {key}", "POST", "?delete", batch)

    def _versioned_events(self) -> None:
        def versioning(status: str) -> None:
            body = f"<VersioningConfiguration><Status>{status}</Status></VersioningConfiguration>".encode()
            self._wire.request("PUT", f"/{self._name}?versioning", body).ok()

        versioning("Enabled")
        version = self._event("a versioned put", "PUT", "/v", b"hello", meta_a="1").headers["x-amz-version-id"]
        marker = self._event("adding a marker", "DELETE", "/v").headers["x-amz-version-id"]
        self._event("deleting the marker", "DELETE", f"/v?versionId={marker}")
        self._event("deleting the version", "DELETE", f"/v?versionId={version}")
        self._event("a marker on a missing key", "DELETE", "/missing")
        versioning("Suspended")
        self._event("a put while suspended", "PUT", "/v", b"hello")
        self._event("a delete while suspended", "DELETE", "/v")

    def _clean_up(self) -> None:
        self._topic("delete the topic", "DeleteTopic")
        listing = self._wire.request("GET", f"/{self._name}?versions")
        for key, version in zip(listing.texts("Key"), listing.texts("VersionId"), strict=True):
            self._wire.request("DELETE", f"/{self._name}/{quote(key)}?versionId={version}")
        self._wire.request("DELETE", f"/{self._name}")
