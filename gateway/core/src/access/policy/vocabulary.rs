//! The actions, condition keys and variables that a policy may name. Anything else is refused, since a misspelt Deny
//! would otherwise protect nothing.

use std::borrow::Cow;

use super::{Question, Service};
use crate::access::{Action, Context};
use crate::time;

/// AWS's actions that no request here needs. Policies written for AWS name them, and they allow nothing.
const OTHER_S3_ACTIONS: &[&str] = &[
    "s3:CreateBucket",
    "s3:DeleteBucketWebsite",
    "s3:GetAccelerateConfiguration",
    "s3:GetAnalyticsConfiguration",
    "s3:GetBucketLogging",
    "s3:GetBucketWebsite",
    "s3:GetEncryptionConfiguration",
    "s3:GetInventoryConfiguration",
    "s3:GetMetricsConfiguration",
    "s3:GetObjectTorrent",
    "s3:GetObjectVersionForReplication",
    "s3:GetObjectVersionTorrent",
    "s3:GetReplicationConfiguration",
    "s3:ListAllMyBuckets",
    "s3:PutAccelerateConfiguration",
    "s3:PutAnalyticsConfiguration",
    "s3:PutBucketLogging",
    "s3:PutBucketRequestPayment",
    "s3:PutBucketWebsite",
    "s3:PutEncryptionConfiguration",
    "s3:PutInventoryConfiguration",
    "s3:PutMetricsConfiguration",
    "s3:PutReplicationConfiguration",
    "s3:ReplicateDelete",
    "s3:ReplicateObject",
    "s3:ReplicateTags",
    "s3:RestoreObject",
];

const SNS_ACTIONS: &[&str] = &[
    "sns:AddPermission",
    "sns:CreateTopic",
    "sns:DeleteTopic",
    "sns:GetTopicAttributes",
    "sns:ListSubscriptionsByTopic",
    "sns:ListTopics",
    "sns:Publish",
    "sns:RemovePermission",
    "sns:SetTopicAttributes",
    "sns:Subscribe",
];

const CONDITION_KEYS: &[&str] = &[
    "aws:currenttime",
    "aws:epochtime",
    "aws:principalaccount",
    "aws:principalarn",
    "aws:principaltype",
    "aws:referer",
    "aws:securetransport",
    "aws:sourceip",
    "aws:useragent",
    "aws:userid",
    "aws:username",
    "s3:authtype",
    "s3:delimiter",
    "s3:if-match",
    "s3:if-none-match",
    "s3:max-keys",
    "s3:object-lock-legal-hold",
    "s3:object-lock-mode",
    "s3:object-lock-retain-until-date",
    "s3:objectcreationoperation",
    "s3:prefix",
    "s3:requestobjecttagkeys",
    "s3:signatureversion",
    "s3:versionid",
    "s3:x-amz-acl",
    "s3:x-amz-content-sha256",
    "s3:x-amz-copy-source",
    "s3:x-amz-grant-full-control",
    "s3:x-amz-grant-read",
    "s3:x-amz-grant-read-acp",
    "s3:x-amz-grant-write",
    "s3:x-amz-grant-write-acp",
    "s3:x-amz-metadata-directive",
    // No request that succeeds carries these three.
    "s3:x-amz-server-side-encryption",
    "s3:x-amz-server-side-encryption-aws-kms-key-id",
    "s3:x-amz-server-side-encryption-customer-algorithm",
    "s3:x-amz-storage-class",
];
const EXISTING_TAG: &str = "s3:existingobjecttag/";
const REQUEST_TAG: &str = "s3:requestobjecttag/";
const USER_NAME: &str = "${aws:username}";
const USER_ID: &str = "${aws:userid}";

pub fn actions(service: Service) -> impl Iterator<Item = &'static str> {
    let lists = match service {
        Service::S3 => [Action::NAMES, OTHER_S3_ACTIONS],
        Service::Sns => [SNS_ACTIONS, &[]],
    };
    lists.into_iter().flatten().copied()
}

/// Lower case, but for a tag's name.
pub fn condition_key(text: &str) -> Option<String> {
    match text.split_once('/') {
        Some((family, tag)) => {
            let family = format!("{}/", family.to_ascii_lowercase());
            [EXISTING_TAG, REQUEST_TAG].contains(&family.as_str()).then(|| family + tag)
        }
        None => Some(text.to_ascii_lowercase()).filter(|key| CONDITION_KEYS.contains(&key.as_str())),
    }
}

pub fn values(key: &str, question: &Question<'_>) -> Vec<String> {
    let Question { context, target, .. } = question;
    let tag = |tags: &[(String, String)], name: &str| {
        tags.iter().filter(|(key, _)| key == name).map(|(_, value)| value.clone()).collect()
    };
    if let Some(name) = key.strip_prefix(EXISTING_TAG) {
        return target.object.map_or(Vec::new(), |(_, properties)| tag(&properties.tags, name));
    }
    if let Some(name) = key.strip_prefix(REQUEST_TAG) {
        return tag(target.new_tags, name);
    }
    let user = context.user_id();
    let value = match key {
        "s3:requestobjecttagkeys" => return target.new_tags.iter().map(|(name, _)| name.clone()).collect(),
        "s3:prefix" if target.prefix.is_some() => target.prefix.map(str::to_owned),
        "s3:versionid" => target.version.map(|id| id.to_string()),
        "s3:object-lock-legal-hold" => target.new_legal_hold.map(|on| if on { "ON" } else { "OFF" }.to_owned()),
        "s3:object-lock-mode" => target.new_retention.map(|new| format!("{:?}", new.mode).to_uppercase()),
        "s3:object-lock-retain-until-date" => target.new_retention.map(|new| time::iso(new.until)),
        "aws:currenttime" => Some(time::iso(context.now())),
        "aws:epochtime" => Some((context.now() / 1000).to_string()),
        "aws:principalaccount" => user.map(|id| id.tenant.clone()),
        "aws:principalarn" => user.map(|id| format!("arn:aws:iam::{}:user/{}", id.tenant, id.uid)),
        "aws:principaltype" => Some(if user.is_some() { "User" } else { "Anonymous" }.to_owned()),
        "aws:securetransport" => Some(context.facts.secure.to_string()),
        "aws:sourceip" => context.facts.source_ip.map(|ip| ip.to_canonical().to_string()),
        "aws:userid" => user.map(ToString::to_string),
        "aws:username" => user.map(|id| id.uid.clone()),
        _ => {
            let own = context.facts.values.iter().map(|(name, value)| (&**name, value));
            let mut all = target.upload_facts.iter().map(|(name, value)| (name.as_str(), value)).chain(own);
            all.find(|(name, _)| *name == key).map(|(_, value)| value.clone())
        }
    };
    value.into_iter().collect()
}

pub fn has_unknown_variable(text: &str) -> bool {
    text.replace(USER_NAME, "").replace(USER_ID, "").contains("${")
}

/// `None` when the text has a variable and the caller is anonymous.
pub fn expand<'a>(text: &'a str, context: &Context) -> Option<Cow<'a, str>> {
    if !text.contains("${") {
        return Some(text.into());
    }
    let user = context.user_id()?;
    Some(text.replace(USER_NAME, &user.uid).replace(USER_ID, &user.to_string()).into())
}
