//! CopyObject and UploadPartCopy. A copy shares its source's blobs where it can, and otherwise writes the bytes anew.

use std::ops::Range;

use super::Objects;
use super::put::ObjectWrite;
use super::read::find_for;
use super::share::Original;
use super::versions::Versions;
use super::{ExpectedChecksum, NewObject, Object, Payload, ReadConditions, StoredPart, UploadRef, WriteConditions};
use crate::access::{Action, Context, Target};
use crate::buckets::load_bucket;
use crate::model::{Algorithm, Name, STORED_LABELS, Version, VersionId};
use crate::{Code, Detail, Result, ensure};

const EVENT: &str = "ObjectCreated:Copy";

#[derive(Clone, Debug, Default)]
pub struct CopySource {
    pub bucket: Name,
    pub key: String,
    pub version: Option<VersionId>,
    pub conditions: ReadConditions,
}

#[derive(Debug, Default)]
pub struct CopyRequest {
    pub source: CopySource,
    pub new: NewObject,
    /// Else the source's headers and metadata are kept.
    pub replace_headers: bool,
    pub replace_tags: bool,
    pub checksum: Option<Algorithm>,
    pub conditions: WriteConditions,
}

impl CopySource {
    async fn find(&self, objects: &Objects, context: &Context) -> Result<Original<'_>> {
        // What is known of the source must not pass for facts about the target.
        let of_source = |error: crate::Error| error.with(Detail::CopySource);
        let bucket = load_bucket(&context.reader().await?, &self.bucket).await.map_err(of_source)?;
        let reader = &context.reader().await?;
        let versions = Versions { reader, bucket: &bucket, key: &self.key };
        let target = Target { copy_source: true, ..Target::default() };
        let found = find_for(context, versions, self.version, Action::GetObject, target).await;
        let version = found.map_err(of_source)?.version;
        let object_key = objects.key_in(version.encryption.as_ref(), context.encryption.source_key.as_ref());
        let object_key = object_key.map_err(|error| error.code.because(format!("the source: {}", error.message)))?;
        self.conditions.check_as_copy_source(&version.summary)?;
        Ok(Original { object: Object { bucket, version }, key: &self.key, object_key })
    }
}

impl CopyRequest {
    /// What the copy is to have besides its bytes.
    fn describe(&self, source: &Version) -> NewObject {
        let mut new = self.new.clone();
        if !self.replace_headers {
            new.headers.retain(|(name, _)| is_never_copied(name));
            new.headers.extend(source.properties.headers.iter().filter(|(name, _)| !is_never_copied(name)).cloned());
        }
        if !self.replace_tags {
            new.tags.clone_from(&source.properties.tags);
        }
        new
    }

    fn check_changes_something(&self, name: &Name, key: &str, is_encrypted: bool) -> Result<()> {
        let onto_itself = self.source.bucket == *name && self.source.key == key && self.source.version.is_none();
        let relabels = self.new.headers.iter().any(|(name, _)| is_never_copied(name));
        ensure!(
            !onto_itself
                || self.replace_headers
                || self.replace_tags
                || relabels
                || self.checksum.is_some()
                || is_encrypted,
            InvalidRequest,
            "a copy of an object onto itself must change something, such as its metadata"
        );
        Ok(())
    }
}

fn is_never_copied(header: &str) -> bool {
    STORED_LABELS.contains(&header)
}

/// `bounds` are the first and the last byte.
fn range_within(source: &Version, bounds: Option<(u64, u64)>) -> Result<Range<u64>> {
    let size = source.summary.size;
    match bounds {
        None => Ok(0..size),
        Some((first, last)) if first <= last && last < size => Ok(first..last + 1),
        Some(_) => {
            Err(Code::InvalidRange.because(format!("the copy source has {size} bytes")).with(Detail::ObjectSize(size)))
        }
    }
}

impl Objects {
    async fn payload_of(
        &self,
        context: &Context,
        source: &Original<'_>,
        range: Range<u64>,
    ) -> Result<Payload<'static>> {
        let (length, object_key) = (Some(range.end - range.start), source.object_key.clone());
        let bytes = self.open_bytes(&context.reader().await?, &source.object.version, object_key, range).await?;
        Ok(Payload { bytes, length, md5: None, checksum: None })
    }

    /// Gives the copy, and the id of the version that was copied.
    pub async fn copy_object<Room>(
        &self,
        context: &Context,
        name: &Name,
        key: &str,
        request: CopyRequest,
        room: impl Future<Output = Result<Room>>,
    ) -> Result<(Object, Option<VersionId>)> {
        let conditions = &request.conditions;
        let original = request.source.find(self, context).await?;
        let by_default = original.object.bucket.encryption.algorithm.is_some() || self.config.ring.options.encrypts_all;
        let is_encrypted = by_default || context.encryption.asked.is_some() || context.encryption.source_key.is_some();
        request.check_changes_something(name, key, is_encrypted)?;
        let new = &request.describe(&original.object.version);
        let write = ObjectWrite { context, new, conditions, origin: self.origin_of(context), event: EVENT };
        if let Some(copy) = self.share_object(&original, name, key, &write, request.checksum).await? {
            self.metrics.copied_bytes_shared.inc_by(copy.version.summary.size);
            return Ok((copy, original.object.version_id()));
        }

        let _room = room.await?;
        // Sharing may have failed because the source has just been replaced.
        let original = request.source.find(self, context).await?;
        let source = &original.object.version;
        let algorithm = request.checksum.or(source.checksum.as_ref().map(|own| own.algorithm));
        let checksum = Some(ExpectedChecksum::computed(algorithm.unwrap_or(Algorithm::Crc64Nvme)));
        let payload = Payload { checksum, ..self.payload_of(context, &original, 0..source.summary.size).await? };
        let write = ObjectWrite { new: &request.describe(source), ..write };
        let copy = self.store_object(name, key, &write, payload, source.encryption.as_ref()).await?;
        self.metrics.copied_bytes_written.inc_by(copy.version.summary.size);
        Ok((copy, original.object.version_id()))
    }

    pub async fn copy_part<Room>(
        &self,
        context: &Context,
        upload: UploadRef<'_>,
        number: u16,
        source: &CopySource,
        bounds: Option<(u64, u64)>,
        room: impl Future<Output = Result<Room>>,
    ) -> Result<(StoredPart, Option<VersionId>)> {
        let original = source.find(self, context).await?;
        let range = range_within(&original.object.version, bounds)?;
        if let Some(copy) = self.share_part(context, &original, &range, upload, number).await? {
            self.metrics.copied_bytes_shared.inc_by(copy.part.segment.size);
            return Ok((copy, original.object.version_id()));
        }

        let _room = room.await?;
        let original = source.find(self, context).await?;
        let payload = self.payload_of(context, &original, range_within(&original.object.version, bounds)?).await?;
        let copy = self.upload_part(context, upload, number, payload).await?;
        self.metrics.copied_bytes_written.inc_by(copy.part.segment.size);
        Ok((copy, original.object.version_id()))
    }
}
