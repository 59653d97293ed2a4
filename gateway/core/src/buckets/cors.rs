//! Which cross-origin requests a bucket allows.

use bucketbell_settings::CorsRule;

use super::load_bucket;
use crate::access::Context;
use crate::model::Name;
use crate::{Node, Result, ensure};

const MAX_RULES: usize = 100;
const MAX_PATTERNS: usize = 100;
const METHODS: [&str; 5] = ["GET", "PUT", "POST", "DELETE", "HEAD"];

pub(super) fn check(rules: &[CorsRule]) -> Result<()> {
    ensure!(rules.len() <= MAX_RULES, InvalidRequest, "a bucket has at most {MAX_RULES} CORS rules");
    for rule in rules {
        let complete = !rule.allowed_origins.is_empty() && !rule.allowed_methods.is_empty();
        ensure!(complete, MalformedXML, "a CORS rule needs an allowed origin and an allowed method");
        ensure!(
            rule.id.as_ref().is_none_or(|id| id.len() <= 255),
            InvalidRequest,
            "a CORS rule's id has up to 255 bytes"
        );
        ensure!(
            rule.allowed_headers.len() <= MAX_PATTERNS,
            InvalidRequest,
            "a CORS rule allows at most {MAX_PATTERNS} headers"
        );
        for method in &rule.allowed_methods {
            ensure!(METHODS.contains(&method.as_str()), InvalidRequest, "CORS does not apply to the method {method:?}");
        }
        for text in rule.allowed_origins.iter().chain(&rule.allowed_headers).chain(&rule.expose_headers) {
            let usable = text.matches('*').count() <= 1 && text.bytes().all(|byte| byte.is_ascii_graphic());
            ensure!(usable, InvalidRequest, "{text:?} must be printable ASCII with no space and at most one *");
        }
    }
    Ok(())
}

fn fits(pattern: &str, text: &str) -> bool {
    let is = |part: Option<&str>, wanted: &str| part.is_some_and(|part| part.eq_ignore_ascii_case(wanted));
    match pattern.split_once('*') {
        Some((start, end)) => {
            text.len() + 1 >= pattern.len()
                && is(text.get(..start.len()), start)
                && is(text.get(text.len() - end.len()..), end)
        }
        None => is(Some(text), pattern),
    }
}

impl Node {
    /// The first rule that allows the request. Anyone may ask, as a browser's preflight is not signed.
    pub async fn cors_rule(
        &self,
        context: &Context,
        name: &Name,
        origin: &str,
        method: &str,
        headers: &[&str],
    ) -> Result<Option<CorsRule>> {
        ensure!(headers.len() <= MAX_PATTERNS, InvalidArgument, "a preflight asks for at most {MAX_PATTERNS} headers");
        let bucket = load_bucket(&context.reader().await?, name).await?;
        let allows = |rule: &&CorsRule| {
            rule.allowed_origins.iter().any(|pattern| fits(pattern, origin))
                && rule.allowed_methods.iter().any(|allowed| allowed == method)
                && headers.iter().all(|header| rule.allowed_headers.iter().any(|pattern| fits(pattern, header)))
        };
        Ok(bucket.cors.iter().find(allows).cloned())
    }
}
