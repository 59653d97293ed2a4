use crate::model::Summary;
use crate::{Code, Result, ensure};

/// Times are whole Unix seconds, as HTTP has them.
#[derive(Clone, Debug, Default)]
pub struct ReadConditions {
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
    pub if_modified_since: Option<u64>,
    pub if_unmodified_since: Option<u64>,
}

impl ReadConditions {
    /// False when the caller's copy is current. A condition on the tag overrides its twin on the time.
    pub(super) fn want(&self, object: &Summary) -> Result<bool> {
        let modified = object.modified() / 1000;
        let holds = match &self.if_match {
            Some(tags) => object.etag.is_among(tags),
            None => self.if_unmodified_since.is_none_or(|time| modified <= time),
        };
        ensure!(holds, PreconditionFailed, "the object fails If-Match or If-Unmodified-Since");
        Ok(match &self.if_none_match {
            Some(tags) => !object.etag.is_among(tags),
            None => self.if_modified_since.is_none_or(|time| modified > time),
        })
    }
}

#[derive(Clone, Debug, Default)]
pub struct WriteConditions {
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
}

impl WriteConditions {
    pub(super) fn check(&self, current: Option<&Summary>) -> Result<()> {
        if let Some(tags) = &self.if_match {
            let current = current.ok_or_else(|| Code::NoSuchKey.because("If-Match needs an existing object"))?;
            ensure!(current.etag.is_among(tags), PreconditionFailed, "the object fails If-Match");
        }
        let unwanted =
            self.if_none_match.as_ref().zip(current).is_some_and(|(tags, current)| current.etag.is_among(tags));
        ensure!(!unwanted, PreconditionFailed, "the object fails If-None-Match");
        Ok(())
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct DeleteConditions {
    pub etag: Option<String>,
    /// Whole Unix seconds.
    pub modified: Option<u64>,
    pub size: Option<u64>,
}

impl DeleteConditions {
    pub(super) fn check(&self, object: &Summary) -> Result<()> {
        let holds = self.etag.as_ref().is_none_or(|tags| object.etag.is_among(tags))
            && self.modified.is_none_or(|time| object.modified() / 1000 == time)
            && self.size.is_none_or(|size| object.size == size);
        ensure!(holds, PreconditionFailed, "the object's tag, time or size is not the one named");
        Ok(())
    }
}
