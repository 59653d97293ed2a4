use bucketbell_core::access::Context;
use bucketbell_core::model::Name;
use bucketbell_core::{Code, Result, ensure};
use http::{HeaderMap, Method};

use crate::gateway::Gateway;
use crate::http::{Head, ResponseExt};

/// The CORS headers for a request's reply, whether it succeeds or not. A preflight that is not allowed is an error.
pub async fn cors_headers(
    gateway: &Gateway,
    head: &Head,
    context: &Context,
    access_key: Option<&str>,
) -> Result<HeaderMap> {
    // A preflight repeats a URL that was signed for another method, so its key tells the tenant and proves nothing.
    let key = match access_key {
        Some(id) => context.access_key(id).await.ok(),
        None => None,
    };
    let allowed = allow(gateway, head, context, key.as_ref().map_or("", |key| &key.user.id.tenant)).await;
    if head.method == Method::OPTIONS { allowed } else { Ok(allowed.unwrap_or_default()) }
}

async fn allow(gateway: &Gateway, head: &Head, context: &Context, tenant: &str) -> Result<HeaderMap> {
    let (origin, asked_method) = (head.header("origin"), head.header("access-control-request-method"));
    let is_complete = origin.is_some() && (asked_method.is_some() || head.method != Method::OPTIONS);
    ensure!(is_complete, InvalidArgument, "a preflight needs Origin and Access-Control-Request-Method");
    let (origin, method) = (origin.unwrap_or_default(), asked_method.unwrap_or(head.method.as_str().into()));
    let asked_headers = head.header("access-control-request-headers").unwrap_or_default();
    let names: Vec<_> = asked_headers.split(',').map(str::trim).filter(|name| !name.is_empty()).collect();
    let bucket = Name::of_bucket(head.bucket.as_deref().unwrap_or_default(), tenant)?;
    let rule = gateway.node.cors_rule(context, &bucket, &origin, &method, &names).await?;
    let rule = rule.ok_or_else(|| Code::AccessDenied.because("no CORS rule of the bucket allows this request"))?;

    let mut headers = HeaderMap::new();
    let is_open = rule.allowed_origins.iter().any(|pattern| pattern == "*");
    headers.set("access-control-allow-origin", if is_open { "*" } else { &origin });
    headers.set_some("access-control-allow-credentials", (!is_open).then_some(true));
    headers.set("access-control-allow-methods", method);
    headers.set_some("access-control-allow-headers", (!names.is_empty()).then(|| names.join(", ")));
    headers.set_some(
        "access-control-expose-headers",
        (!rule.expose_headers.is_empty()).then(|| rule.expose_headers.join(", ")),
    );
    headers.set_some("access-control-max-age", rule.max_age_seconds);
    headers.set("vary", "Origin, Access-Control-Request-Headers, Access-Control-Request-Method");
    Ok(headers)
}
