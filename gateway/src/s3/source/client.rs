//! Signed reads of one bucket of another S3 store.

use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings, UriPathNormalizationMode,
    sign,
};
use aws_sigv4::sign::v4::SigningParams;
use bucketbell_core::blobs::ByteStream;
use bucketbell_core::{Code, Detail, Error, Result};
use bucketbell_push::{Fetcher, Push};
use bucketbell_settings::Import;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Method, Request, StatusCode, Uri};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use percent_encoding::utf8_percent_encode;
use tokio::time::{sleep, timeout};

use crate::http::{UNRESERVED, UNRESERVED_OR_SLASH};
use crate::xml::Element;

const SILENCE: Duration = Duration::from_secs(60);
const PAUSES_IN_MILLIS: [u64; 3] = [0, 200, 1000];
/// A thousand keys of 1 KiB, with every byte encoded.
const MAX_DOCUMENT_BYTES: usize = 8 << 20;

pub struct Client {
    fetcher: Fetcher,
    /// The bucket's URL.
    base: String,
    credentials: Credentials,
    pub region: String,
}

#[derive(Clone, Default)]
pub struct Ask<'a> {
    pub key: Option<&'a str>,
    pub query: Vec<(&'a str, &'a str)>,
    pub headers: Vec<(&'static str, &'a str)>,
    pub is_head: bool,
}

pub struct Reply {
    pub headers: HeaderMap,
    body: Incoming,
}

/// An answer that is no success, and that asking again would not change.
pub struct Refusal {
    pub status: StatusCode,
    pub code: String,
    /// Where it says that the bucket is.
    pub region: Option<String>,
}

impl Refusal {
    /// Servers differ in how they say that there is no such setting, or that they know of none.
    pub fn means_none(&self) -> bool {
        let codes = ["InvalidArgument", "InvalidRequest", "NoSuchObjectLockConfiguration", "UnsupportedArgument"];
        [404, 405, 501].contains(&self.status.as_u16()) || (self.status == 400 && codes.contains(&self.code.as_str()))
    }

    pub fn of(self, what: &str) -> Error {
        fault(format!("{what}: {}", Error::from(self).message))
    }
}

/// Its message is left out, since it can quote the request's token.
impl From<Refusal> for Error {
    fn from(Refusal { status, code, .. }: Refusal) -> Self {
        fault(format!("the source answered {} {code}", status.as_u16()).trim_end())
    }
}

pub fn fault(cause: impl std::fmt::Display) -> Error {
    Code::InvalidArgument.because(cause.to_string()).with(Detail::CopySource)
}

fn outage(cause: impl std::fmt::Display) -> Error {
    Code::ServiceUnavailable.because(format!("the source failed: {cause}")).with(Detail::CopySource)
}

/// The bucket's URL, its host and its port.
fn locate(from: &str) -> Option<(String, String, u16)> {
    let uri: Uri = from.parse().ok()?;
    let (scheme, authority, bucket) = (uri.scheme_str()?, uri.authority()?, uri.path().trim_matches('/'));
    let usual_port = [("http", 80), ("https", 443)].into_iter().find(|(known, _)| *known == scheme)?.1;
    let is_plain = !from.contains(['@', '?', '#']) && !bucket.is_empty() && !bucket.contains('/');
    let port = if authority.as_str() == authority.host() { usual_port } else { authority.port_u16()? };
    // The signature names the host as the request does.
    let shown = if port == usual_port { authority.host() } else { authority.as_str() };
    is_plain
        .then(|| (format!("{scheme}://{shown}/{bucket}"), authority.host().trim_matches(['[', ']']).to_owned(), port))
}

impl Client {
    pub async fn new(push: &Push, import: Import) -> Result<Self> {
        let (base, host, port) =
            locate(&import.from).ok_or_else(|| fault("the source must be http[s]://HOST/BUCKET"))?;
        let fetcher =
            push.fetcher(&host, port, import.ca_pem).await.map_err(|cause| fault(format!("the source: {cause}")))?;
        let token = import.session_token.map(|token| token.expose().to_owned());
        let credentials = Credentials::new(import.access_key, import.secret_key.expose(), token, None, "import");
        Ok(Self { fetcher, base, credentials, region: import.region.unwrap_or_else(|| "us-east-1".into()) })
    }

    fn signed(&self, ask: &Ask<'_>) -> std::result::Result<Request<()>, Box<dyn std::error::Error>> {
        let mut url = self.base.clone();
        url.extend(ask.key.map(|key| format!("/{}", utf8_percent_encode(key, UNRESERVED_OR_SLASH))));
        for (index, (name, value)) in ask.query.iter().enumerate() {
            url += &format!("{}{name}={}", if index == 0 { '?' } else { '&' }, utf8_percent_encode(value, UNRESERVED));
        }
        let mut settings = SigningSettings::default();
        settings.percent_encoding_mode = PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        let (identity, method) =
            (self.credentials.clone().into(), if ask.is_head { Method::HEAD } else { Method::GET });
        let parameters = SigningParams::builder().identity(&identity).region(&self.region).name("s3");
        let parameters = parameters.time(SystemTime::now()).settings(settings).build()?.into();
        let signable =
            SignableRequest::new(method.as_str(), &url, ask.headers.iter().copied(), SignableBody::Bytes(&[]))?;
        let (signature, _) = sign(signable, &parameters)?.into_parts();
        let request = Request::builder().method(method).uri(url).header("user-agent", "bucketbell");
        // A proxy must not pack the bytes on their way.
        let headers = ask.headers.iter().copied().chain(signature.headers()).chain([("accept-encoding", "identity")]);
        Ok(headers.fold(request, |request, (name, value)| request.header(name, value)).body(())?)
    }

    pub async fn send(&self, ask: &Ask<'_>) -> Result<std::result::Result<Reply, Refusal>> {
        let mut pauses = PAUSES_IN_MILLIS.into_iter();
        loop {
            match (self.send_once(ask).await, pauses.next()) {
                (Err(error), Some(millis)) if error.code == Code::ServiceUnavailable => {
                    sleep(Duration::from_millis(millis)).await
                }
                (outcome, _) => return outcome,
            }
        }
    }

    async fn send_once(&self, ask: &Ask<'_>) -> Result<std::result::Result<Reply, Refusal>> {
        let request =
            self.signed(ask).map_err(|_| fault("no request can be made of the source's keys and this name"))?;
        let response = timeout(SILENCE, self.fetcher.send(request)).await.map_err(|_| outage("it does not answer"))?;
        let (head, body) = response.map_err(outage)?.into_parts();
        let (status, reply) = (head.status, Reply { headers: head.headers, body });
        if status.is_success() {
            return Ok(Ok(reply));
        }
        let named = reply.header("x-amz-bucket-region").map(str::to_owned);
        let error = reply.document("Error").await.unwrap_or_default();
        let word = |name| {
            Some(error.word_of(name).ok()??.chars().filter(|one| one.is_ascii_graphic()).take(64).collect::<String>())
        };
        let refusal = Refusal { status, code: word("Code").unwrap_or_default(), region: word("Region").or(named) };
        let may_pass = [408, 429, 500, 502, 503, 504].contains(&status.as_u16()) || refusal.code == "RequestTimeout";
        if may_pass { Err(outage(format_args!("{} {}", status.as_u16(), refusal.code))) } else { Ok(Err(refusal)) }
    }
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub fn bytes(self) -> ByteStream {
        let next = async |mut body: Incoming| {
            let frame = timeout(SILENCE, body.frame()).await.map_err(|_| outage("it has stalled"))?;
            Ok(frame.transpose().map_err(outage)?.map(|frame| (frame.into_data().unwrap_or_default(), body)))
        };
        stream::try_unfold(self.body, next).boxed()
    }

    pub async fn whole(self) -> Result<Bytes> {
        let add = async |mut all: Vec<u8>, more: Bytes| {
            all.extend_from_slice(&more);
            if all.len() > MAX_DOCUMENT_BYTES { Err(fault("the source's reply is too large")) } else { Ok(all) }
        };
        self.bytes().try_fold(Vec::new(), add).await.map(Bytes::from)
    }

    pub async fn document(self, root: &str) -> Result<Element> {
        Element::parse(&self.whole().await?, &[root]).map_err(unreadable)
    }
}

pub fn unreadable(error: Error) -> Error {
    fault(format!("the source's reply cannot be read: {}", error.message))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_is_a_plain_url_of_one_bucket() {
        assert_eq!(locate("https://host:443/box/"), Some(("https://host/box".into(), "host".into(), 443)));
        assert_eq!(locate("http://[::1]:9/t:box"), Some(("http://[::1]:9/t:box".into(), "::1".into(), 9)));
        for text in [
            "host/box",
            "s3://box",
            "http://host",
            "http://host/box/key",
            "http://a:b@host/box",
            "http://host:99999/box",
        ] {
            assert_eq!(locate(text), None, "{text}");
        }
    }
}
