//! Whether a rule would match a change, in words. A test holds it to what [`super::emit`] does.

use bucketbell_settings::{RuleTrace, Verdict, Versioning};

use super::matching::{affixes, fits_regex, fits_undecoded, has_metadata, has_prefix, has_suffix, has_tag, wants};
use super::{EventName, Subject, minio};
use crate::model::{Bucket, Properties, Rule, Topic};
use crate::{Dialect, Result};

/// A change that rules are tried on.
#[derive(Clone, Copy)]
pub struct Trial<'a> {
    pub bucket: &'a Bucket,
    pub key: &'a str,
    /// Without `s3:`.
    pub event: &'static str,
    /// `None` where they are not known.
    pub properties: Option<&'a Properties>,
    pub dialect: Dialect,
}

impl Trial<'_> {
    /// For a change that may also have been one of `others`. `topic` is the rule's, if it exists.
    pub fn judge_in_doubt(self, others: &[&'static str], rule: &Rule, topic: Option<&Topic>) -> Result<RuleTrace> {
        let mut judged = self.judge(rule, topic)?;
        let (mut taken, mut left) = match judged.verdict {
            Verdict::DoesNotMatch => (vec![], vec![self.event]),
            _ => (vec![self.event], vec![]),
        };
        for &event in others {
            let of_event = Self { event, ..self }.judge(rule, topic)?;
            if of_event.verdict == Verdict::DoesNotMatch {
                left.push(event);
            } else {
                taken.push(event);
                judged = of_event;
            }
        }
        if !taken.is_empty() && !left.is_empty() {
            let (taken, left) = (taken.join(" or s3:"), left.join(" or s3:"));
            judged.verdict = Verdict::Depends;
            judged
                .reasons
                .push(format!("it takes s3:{taken} but not s3:{left}, and no event tells which the change was"));
        }
        Ok(judged)
    }

    fn judge(self, rule: &Rule, topic: Option<&Topic>) -> Result<RuleTrace> {
        let mut reasons = self.objections_to_change(rule, topic)?;
        reasons.extend(self.objection_of_topic(rule, topic)?);
        let mut verdict = if reasons.is_empty() { Verdict::Matches } else { Verdict::DoesNotMatch };
        let unmet = self.unmet_conditions(rule);
        if verdict == Verdict::Matches && !unmet.is_empty() {
            verdict = if self.properties.is_some() { Verdict::DoesNotMatch } else { Verdict::Depends };
        }
        let demand = if self.properties.is_some() { "the object does not have" } else { "the object must have" };
        reasons.extend(unmet.iter().map(|condition| format!("{demand} {condition}")));
        let rests_on_tags = verdict == Verdict::Matches && !rule.definition.filter.tags.is_empty();
        let caveat =
            "this goes by the object's present tags: those that were set after the change did not count for it";
        let warnings = Vec::from_iter(rests_on_tags.then(|| caveat.to_owned()));
        let (tenant, topic) = (rule.topic.tenant.clone(), rule.topic.name.clone());
        Ok(RuleTrace { id: rule.definition.id.clone(), tenant, topic, verdict, reasons, warnings })
    }

    /// What the change is called in that topic's records.
    fn names(self, topic: Option<&Topic>) -> Result<Vec<&'static str>> {
        let versioning = self.bucket.versioning;
        let all = match self.event {
            "ObjectLifecycle:Expiration:Current" => EventName::of_current_expiry(versioning.is_some()).into(),
            "ObjectLifecycle:Expiration:NonCurrent" => EventName::of_noncurrent_expiry().into(),
            "ObjectLifecycle:Expiration:DeleteMarker" => EventName::of_marker_expiry().into(),
            "ObjectRemoved:DeleteMarkerCreated" if versioning == Some(Versioning::Suspended) => {
                vec![EventName::of_deletion(false, true)]
            }
            name => vec![name.into()],
        };
        let settings = topic.map(Topic::settings).transpose()?;
        let is_aws = settings.and_then(|settings| settings.format).unwrap_or(self.dialect) == Dialect::Aws;
        let is_minio = settings.is_some_and(|settings| settings.has_minio_records);
        let of_minio = all.iter().filter(|_| is_minio).filter_map(|name| minio::name_in_place_of(name.aws));
        Ok(all.iter().map(|name| if is_aws { name.aws } else { name.ceph }).chain(of_minio).collect())
    }

    fn objections_to_change(self, rule: &Rule, topic: Option<&Topic>) -> Result<Vec<String>> {
        let (key, names, (prefix, suffix)) = (self.key, self.names(topic)?, affixes(&rule.definition));
        let (events, regex) = (rule.definition.events.join(", "), &rule.definition.filter.key.regex);
        let is_wanted = names.iter().any(|name| wants(rule, name, Subject::bare(&Properties::default())));
        let checks = [
            (is_wanted, format!("it asks for {events}, and not for s3:{}", names.join(" or s3:"))),
            (has_prefix(key, prefix), format!("the key does not start with {prefix:?}")),
            (has_suffix(key, suffix), format!("the key does not end with {suffix:?}")),
            (fits_regex(rule, key)?, format!("the regex {regex} does not match the whole key")),
        ];
        Ok(checks.into_iter().filter(|(holds, _)| !holds).map(|(_, reason)| reason).collect())
    }

    fn objection_of_topic(self, rule: &Rule, topic: Option<&Topic>) -> Result<Option<String>> {
        let Some(topic) = topic else { return Ok(Some(format!("its topic {} does not exist", rule.topic))) };
        if !rule.is_permitted(&self.bucket.name.tenant, topic) {
            return Ok(Some(format!("its topic {} no longer allows this tenant", rule.topic)));
        }
        let (prefix, suffix) = affixes(&rule.definition);
        let decodes = self.dialect == Dialect::Aws || topic.settings()?.format == Some(Dialect::Aws);
        let needs_decoding =
            has_prefix(self.key, prefix) && has_suffix(self.key, suffix) && !fits_undecoded(rule, self.key);
        let reason = "the key fits only if the prefix and suffix are URL-decoded, which needs a topic with format=aws";
        Ok((needs_decoding && !decodes).then(|| reason.to_owned()))
    }

    fn unmet_conditions(self, rule: &Rule) -> Vec<String> {
        let (filter, nothing) = (&rule.definition.filter, Properties::default());
        let properties = self.properties.unwrap_or(&nothing);
        let metadata = filter.metadata.iter().filter(|(name, value)| !has_metadata(properties, name, value));
        let tags = filter.tags.iter().filter(|(name, value)| !has_tag(properties, name, value));
        let metadata = metadata.map(|(name, value)| format!("the metadata {name:?} with the value {value:?}"));
        metadata.chain(tags.map(|(name, value)| format!("the tag {name:?} with the value {value:?}"))).collect()
    }
}
