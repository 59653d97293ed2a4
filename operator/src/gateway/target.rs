//! Where the operator and clients find a gateway.

use std::net::{IpAddr, SocketAddr};

use bucketbell_crds::ExternalGateway;
use k8s_openapi::api::core::v1::Secret;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::ParsedCertificate;
use url::Url;

use super::children::Running;
use super::plan::{Plan, S3_PORT};
use crate::context::Context;
use crate::link::Target;
use crate::outcome::Failure;
use crate::secrets::{self, ACCESS_KEY, CA, SECRET_KEY};

pub async fn external(
    context: &Context,
    external: &ExternalGateway,
    advertised: Option<&str>,
) -> Result<Target, Failure> {
    let root = secrets::read(context, &external.credentials_ref.namespace, &external.credentials_ref.name).await?;
    let ca = match &external.ca_ref {
        Some(ca) => Some(secrets::required(&secrets::read(context, &ca.namespace, &ca.name).await?, CA)?.to_owned()),
        None => None,
    };
    let target = with_keys(&root, &external.endpoint, advertised)?;
    let invalid = |error| Failure::stalled("Invalid", format!("{} is no URL: {error}", target.client_url));
    let url = Url::parse(&target.client_url).map_err(invalid)?;
    let (host, port) = (url.host_str().unwrap_or_default().into(), url.port_or_known_default().unwrap_or_default());
    Ok(Target { ca, host, port, ..target })
}

/// Most SDKs put the bucket into a host name, which cluster DNS cannot resolve, but never into an address. So the URL
/// holds the Service's address, unless the certificate would not be valid for it.
pub fn managed(plan: &Plan, namespace: &str, running: &Running) -> Result<Target, Failure> {
    let host = format!("{}.{namespace}.svc", plan.name());
    let address = running.service.spec.as_ref().and_then(|spec| spec.cluster_ip.as_ref()?.parse().ok());
    let address: IpAddr = address.ok_or_else(|| Failure::waiting("ServicePending", "the Service has no address"))?;
    let socket = SocketAddr::new(address, S3_PORT);
    let url = match &running.certificate {
        None => format!("http://{socket}"),
        Some(secret) if names_address(secrets::required(secret, "tls.crt")?, address) => format!("https://{socket}"),
        Some(_) => format!("https://{host}:{S3_PORT}"),
    };
    let ca = running.certificate.as_ref().and_then(|secret| secrets::value(secret, CA)).map(Into::into);
    let target = with_keys(&running.root, &url, plan.gateway.spec.advertised_endpoint.as_deref())?;
    Ok(Target { ca, host, port: S3_PORT, store_id: plan.store_id(), ..target })
}

fn with_keys(root: &Secret, url: &str, advertised: Option<&str>) -> Result<Target, Failure> {
    Ok(Target {
        admin_url: url.into(),
        client_url: advertised.unwrap_or(url).trim_end_matches('/').into(),
        access_key: secrets::required(root, ACCESS_KEY)?.into(),
        secret_key: secrets::required(root, SECRET_KEY)?.into(),
        ..Default::default()
    })
}

fn names_address(chain: &str, address: IpAddr) -> bool {
    CertificateDer::from_pem_slice(chain.as_bytes()).is_ok_and(|leaf| {
        let parsed = ParsedCertificate::try_from(&leaf);
        parsed.is_ok_and(|leaf| rustls::client::verify_server_name(&leaf, &ServerName::from(address)).is_ok())
    })
}
