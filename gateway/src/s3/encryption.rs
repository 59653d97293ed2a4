//! The headers of server-side encryption, in requests and in replies. An empty one counts as absent.

use std::borrow::Cow;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bucketbell_core::access::Context;
use bucketbell_core::crypto::SecretKey;
use bucketbell_core::model::{Choice, EncryptionRequest, Envelope, RingMode, Under, key_id_in};
use bucketbell_core::{Code, Config, Detail, Result, ensure};
use md5::{Digest, Md5};

use crate::http::{Head, Response, ResponseExt};

const ALGORITHM: &str = "x-amz-server-side-encryption";
const KEY_ID: &str = "x-amz-server-side-encryption-aws-kms-key-id";
const CUSTOMER: CustomerHeaders = CustomerHeaders {
    algorithm: "x-amz-server-side-encryption-customer-algorithm",
    key: "x-amz-server-side-encryption-customer-key",
    md5: "x-amz-server-side-encryption-customer-key-md5",
};
const SOURCE: CustomerHeaders = CustomerHeaders {
    algorithm: "x-amz-copy-source-server-side-encryption-customer-algorithm",
    key: "x-amz-copy-source-server-side-encryption-customer-key",
    md5: "x-amz-copy-source-server-side-encryption-customer-key-md5",
};
/// It is there for a KMS's own policies and logs, of which there are none.
const KMS_CONTEXT: &str = "x-amz-server-side-encryption-context";
const BUCKET_KEY: &str = "x-amz-server-side-encryption-bucket-key-enabled";
const AES256: &str = "AES256";
const KMS: &str = "aws:kms";

struct CustomerHeaders {
    algorithm: &'static str,
    key: &'static str,
    md5: &'static str,
}

fn filled<'a>(head: &'a Head, name: &str) -> Option<Cow<'a, str>> {
    head.header(name).filter(|value| !value.is_empty())
}

impl CustomerHeaders {
    fn names(&self) -> [&'static str; 3] {
        [self.algorithm, self.key, self.md5]
    }

    /// No error quotes a value, since a client may have mixed the headers up.
    fn read(&self, head: &Head, may_carry_secrets: bool) -> Result<Option<SecretKey>> {
        let (algorithm, key, md5) = match self.names().map(|name| filled(head, name)) {
            [None, None, None] => return Ok(None),
            [Some(algorithm), Some(key), Some(md5)] => (algorithm, key, md5),
            _ => return Err(Code::InvalidArgument.because(format!("SSE-C needs all of {}", self.names().join(", ")))),
        };
        if !may_carry_secrets {
            return Err(Code::InvalidRequest
                .because("a key for SSE-C is taken over HTTPS only")
                .with(Detail::Cleartext));
        }
        ensure!(algorithm == AES256, InvalidArgument, "{} must be {AES256}", self.algorithm);
        let bytes = BASE64_STANDARD.decode(&*key).ok().and_then(|bytes| <[u8; 32]>::try_from(bytes).ok());
        let bytes =
            bytes.ok_or_else(|| Code::InvalidArgument.because(format!("{} must be 32 bytes in base64", self.key)))?;
        ensure!(
            md5 == BASE64_STANDARD.encode(Md5::digest(bytes)),
            InvalidArgument,
            "{} is not that of the key",
            self.md5
        );
        Ok(Some(SecretKey::new(bytes)))
    }
}

fn choice(head: &Head, may_carry_secrets: bool) -> Result<Option<Choice>> {
    let (algorithm, key_id) = (filled(head, ALGORITHM), filled(head, KEY_ID));
    match (algorithm.as_deref(), key_id.as_deref(), CUSTOMER.read(head, may_carry_secrets)?) {
        (None, None, customer) => Ok(customer.map(Choice::Customer)),
        (_, _, Some(_)) => Err(Code::InvalidArgument.because(format!("a request has {ALGORITHM} or SSE-C, not both"))),
        (Some(AES256), None, None) => Ok(Some(Choice::S3)),
        (Some(KMS), key_id, None) => Choice::kms(key_id).map(Some),
        (Some("aws:kms:dsse"), ..) => {
            Err(Code::NotImplemented.because("nothing is encrypted twice, as aws:kms:dsse asks"))
        }
        (None | Some(AES256), Some(_), None) => Err(Code::InvalidArgument.because(format!("{KEY_ID} needs {KMS}"))),
        (Some(_), ..) => Err(Code::InvalidArgument.because(format!("{ALGORITHM} must be {AES256} or {KMS}"))),
    }
}

pub fn read_request(head: &Head, may_carry_secrets: bool) -> Result<EncryptionRequest> {
    let is_about_it = |name: &&str| name.starts_with(ALGORITHM) || name.starts_with("x-amz-copy-source-server-side");
    let mut sent = head.headers.keys().map(|name| name.as_str()).filter(is_about_it).peekable();
    if sent.peek().is_none() {
        return Ok(EncryptionRequest::default());
    }
    let known = [&[ALGORITHM, KEY_ID, KMS_CONTEXT, BUCKET_KEY][..], &CUSTOMER.names(), &SOURCE.names()].concat();
    if let Some(name) = sent.find(|name| !known.contains(name)) {
        return Err(Code::NotImplemented.because(format!("the header {name} is not implemented")));
    }
    let asked = choice(head, may_carry_secrets).transpose();
    Ok(EncryptionRequest { asked, source_key: SOURCE.read(head, may_carry_secrets)? })
}

/// Tells the services what the request asks for, and policies what they may ask of that.
pub fn note_request(head: &Head, config: &Config, context: &mut Context) -> Result<()> {
    context.encryption = read_request(head, context.facts.secure || config.allow_cleartext_secrets)?;
    if context.encryption.asked.is_some() {
        for name in [ALGORITHM, KEY_ID, CUSTOMER.algorithm] {
            let Some(value) = filled(head, name) else { continue };
            let value = if name == KEY_ID { key_id_in(&value) } else { &value };
            context.facts.values.push((format!("s3:{name}").into(), value.to_owned()));
        }
    }
    Ok(())
}

pub fn check_is_for_a_read(head: &Head, context: &Context) -> Result<()> {
    let names_the_ring = context.encryption.asked.is_some() && filled(head, ALGORITHM).is_some();
    ensure!(!names_the_ring, InvalidArgument, "{ALGORITHM} is for writing an object, not for reading one");
    Ok(())
}

/// What a copy must say to keep its source's `aws:kms`. Any other is left to the bucket's default.
pub fn headers_that_ask_for(envelope: Option<&Envelope>) -> Vec<(&'static str, String)> {
    match envelope.map(|envelope| &envelope.under) {
        Some(Under::Ring(RingMode::KmsByName, key)) => vec![(ALGORITHM, KMS.into()), (KEY_ID, key.id.clone())],
        Some(Under::Ring(RingMode::KmsByDefault, _)) => vec![(ALGORITHM, KMS.into())],
        _ => Vec::new(),
    }
}

pub fn describe(response: &mut Response, request: &Head, envelope: Option<&Envelope>) {
    match envelope.map(|envelope| &envelope.under) {
        None => {}
        Some(Under::Ring(RingMode::S3, _)) => response.set(ALGORITHM, AES256),
        Some(Under::Ring(RingMode::KmsByDefault | RingMode::KmsByName, key)) => {
            response.set(ALGORITHM, KMS);
            response.set(KEY_ID, &key.id);
        }
        Some(Under::Customer) => {
            response.set(CUSTOMER.algorithm, AES256);
            response.set_some(CUSTOMER.md5, filled(request, CUSTOMER.md5));
        }
    }
}
