use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use crate::model::{AccessKey, Bucket, Name, Owner, UserId};
use crate::storage::Reader;
use crate::{Code, Result};

/// One request: who sent it, how, and the snapshot that its reads see.
pub struct Context {
    pub(crate) reader: Reader,
    /// The key whose signature the front end has checked; `None` for anonymous callers.
    pub signer: Option<Arc<AccessKey>>,
    pub request_id: String,
    pub facts: Facts,
}

/// What a policy's conditions can ask about a request.
#[derive(Clone, Debug, Default)]
pub struct Facts {
    pub source_ip: Option<IpAddr>,
    pub secure: bool,
    pub expected_owner: Option<String>,
    pub expected_source_owner: Option<String>,
    /// Further condition keys, in lower case.
    pub values: Vec<(Cow<'static, str>, String)>,
}

impl Context {
    pub fn user(&self) -> Option<&Owner> {
        self.signer.as_ref().map(|key| &key.user)
    }

    pub(crate) fn user_id(&self) -> Option<&UserId> {
        self.user().map(|user| &user.id)
    }

    pub(crate) fn require_user(&self) -> Result<&Owner> {
        self.user().ok_or_else(|| Code::AccessDenied.because("this request must be signed"))
    }

    pub fn tenant(&self) -> &str {
        self.user_id().map_or("", |id| &id.tenant)
    }

    pub fn is_root(&self) -> bool {
        self.user_id() == Some(&UserId::root())
    }

    pub fn bucket_name(&self, text: &str) -> Result<Name> {
        Name::of_bucket(text, self.tenant())
    }

    pub(crate) fn owns(&self, bucket: &Bucket) -> bool {
        self.user_id().is_some_and(|id| bucket.is_owned_by(id))
    }

    /// Unix milliseconds when the request began, by the store's clock.
    pub fn now(&self) -> u64 {
        self.reader.now()
    }

    /// The stored key of that id. The caller checks the signature before it makes that the signer.
    pub async fn access_key(&self, id: &str) -> Result<Arc<AccessKey>> {
        let key = match id.len() {
            1..=256 => self.reader.get_shared(&crate::storage::keys::access_key(id)).await?,
            _ => None,
        };
        key.ok_or_else(|| Code::InvalidAccessKeyId.because("no user has this access key"))
    }
}
