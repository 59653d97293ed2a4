//! HTTPS with a certificate that follows its files.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

const CHECK_EVERY: Duration = Duration::from_secs(1);

#[derive(Debug)]
struct Current(RwLock<Arc<CertifiedKey>>);

impl ResolvesServerCert for Current {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.read().clone())
    }
}

type Files = (Vec<u8>, Vec<u8>);

async fn read(certificate: &Path, key: &Path) -> anyhow::Result<Files> {
    let read =
        async |path: &Path| tokio::fs::read(path).await.with_context(|| format!("cannot read {}", path.display()));
    Ok((read(certificate).await?, read(key).await?))
}

fn parse((certificate, key): &Files) -> anyhow::Result<Arc<CertifiedKey>> {
    let without_bom = |pem: &[u8]| pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(pem).to_vec();
    let chain: Vec<_> = CertificateDer::pem_slice_iter(&without_bom(certificate)).map_while(Result::ok).collect();
    anyhow::ensure!(!chain.is_empty(), "--tls-cert holds no PEM certificate");
    let key = PrivateKeyDer::from_pem_slice(&without_bom(key))
        .ok()
        .context("--tls-key holds no unencrypted PEM private key")?;
    let pair = CertifiedKey::from_der(chain, key, &bucketbell_push::crypto_provider());
    Ok(Arc::new(pair.context("the certificate in --tls-cert and the key in --tls-key do not make a pair")?))
}

/// The files are compared by content, since Kubernetes swaps a Secret's files by a link.
pub async fn reloading_acceptor(certificate: PathBuf, key: PathBuf) -> anyhow::Result<TlsAcceptor> {
    let mut seen = read(&certificate, &key).await?;
    let current = Arc::new(Current(RwLock::new(parse(&seen)?)));
    let config = ServerConfig::builder_with_provider(Arc::new(bucketbell_push::crypto_provider()))
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(current.clone());
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(CHECK_EVERY).await;
            let files = read(&certificate, &key).await.unwrap_or_default();
            if files == seen {
                continue;
            }
            seen = files;
            match parse(&seen) {
                Ok(pair) => {
                    *current.0.write() = pair;
                    tracing::info!("the TLS certificate was reloaded");
                }
                Err(error) => tracing::warn!("the old TLS certificate stays in use: {error:#}"),
            }
        }
    });
    Ok(TlsAcceptor::from(Arc::new(config)))
}
