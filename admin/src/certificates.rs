//! A listener's certificate and key: reading them, and following their files when they are renewed.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow, bail, ensure};
use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::crypto::ring::sign::any_supported_type;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::{CertifiedKey, SigningKey};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tomos_gateway::trust;
use x509_cert::Certificate;
use x509_cert::der::Decode;

use crate::typed::read_text;

const CHECK_INTERVAL: Duration = Duration::from_secs(10);

/// The certificates in a PEM file.
pub(crate) fn read(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let failed = || format!("cannot read a PEM certificate from {}", path.display());
    let text = read_text(path).with_context(failed)?;
    let chain = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>().with_context(failed)?;
    ensure!(!chain.is_empty(), failed());
    ensure!(chain.iter().all(|der| trust::public_key(der).is_ok()), "a certificate in {} is damaged", path.display());
    Ok(chain)
}

fn read_key(path: &Path) -> anyhow::Result<Arc<dyn SigningKey>> {
    let (name, failed) = (path.display(), || format!("cannot read a PEM private key from {}", path.display()));
    let text = read_text(path).with_context(failed)?;
    if text.contains("BEGIN ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
        bail!("the key in {name} is encrypted with a passphrase; `openssl pkey -in {name} -out NEW` removes that");
    }
    let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).with_context(failed)?;
    any_supported_type(&key).map_err(|_| {
        anyhow!(
            "the kind of key in {name} is not supported. Use RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384 \
             (not P-521), or Ed25519"
        )
    })
}

/// The key with its certificate first and then each one's issuer, in whatever order the file has them. It also says
/// what is wrong with that certificate's dates, if anything.
fn read_pair(chain_path: &Path, key_path: &Path) -> anyhow::Result<(CertifiedKey, Option<&'static str>)> {
    let key = read_key(key_path)?;
    // One that this parser refuses, for a long serial number say, keeps its place in the file.
    let with_fields =
        |der: CertificateDer<'static>| (Certificate::from_der(&der).ok().map(|it| it.tbs_certificate), der);
    let mut rest: Vec<_> = read(chain_path)?.into_iter().map(with_fields).collect();
    let public = key.public_key().map(|key| key.to_vec());
    let own = rest.iter().position(|(_, der)| trust::public_key(der).ok() == public);
    let own = own.with_context(|| format!("{} is not the key of {}", key_path.display(), chain_path.display()))?;
    let mut chain = vec![rest.remove(own)];
    while let Some((Some(last), _)) = chain.last()
        && let Some(issuer) = rest.iter().position(|(it, _)| it.as_ref().is_some_and(|it| it.subject == last.issuer))
    {
        chain.push(rest.remove(issuer));
    }
    let untimely = match chain[0].0.as_ref().map(|it| it.validity) {
        Some(dates) if dates.not_after.to_system_time() < SystemTime::now() => Some("has expired"),
        Some(dates) if dates.not_before.to_system_time() > SystemTime::now() => Some("is not valid yet"),
        _ => None,
    };
    Ok((CertifiedKey::new(chain.into_iter().chain(rest).map(|(_, der)| der).collect(), key), untimely))
}

/// The last good pair that two files held.
#[derive(Debug)]
struct Renewable {
    chain_path: PathBuf,
    key_path: PathBuf,
    current: RwLock<Arc<CertifiedKey>>,
}

impl ResolvesServerCert for Renewable {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current.read().clone())
    }
}

impl Renewable {
    fn reload(&self) -> anyhow::Result<()> {
        let (pair, untimely) = read_pair(&self.chain_path, &self.key_path)?;
        if pair.cert != self.current.read().cert {
            if let Some(problem) = untimely {
                bail!("the certificate in {} {problem}", self.chain_path.display());
            }
            *self.current.write() = Arc::new(pair);
            tracing::info!(file = %self.chain_path.display(), "serving a new certificate");
        }
        Ok(())
    }

    /// A problem is logged when it is new, and at each SIGHUP.
    async fn follow(self: Arc<Self>, mut hangups: Signal) {
        let mut reported = None;
        loop {
            let was_asked = tokio::time::timeout(CHECK_INTERVAL, hangups.recv()).await.is_ok();
            let own = self.clone();
            let Ok(outcome) = tokio::task::spawn_blocking(move || own.reload()).await else { return };
            let problem = outcome.err().map(|error| format!("{error:#}"));
            if let Some(problem) = problem.as_ref().filter(|_| was_asked || problem != reported) {
                tracing::warn!("keeping the old certificate: {problem}");
            }
            reported = problem;
        }
    }
}

/// What a listener needs to speak TLS. New connections get a renewed certificate soon, or at once after SIGHUP.
pub(crate) fn server_tls(chain_path: &Path, key_path: &Path) -> anyhow::Result<Arc<ServerConfig>> {
    let (pair, untimely) = read_pair(chain_path, key_path)?;
    if let Some(problem) = untimely {
        tracing::warn!(file = %chain_path.display(), "the certificate {problem}, and clients that check it will refuse it");
    }
    let (chain_path, key_path, current) = (chain_path.into(), key_path.into(), RwLock::new(Arc::new(pair)));
    let renewable = Arc::new(Renewable { chain_path, key_path, current });
    tokio::spawn(renewable.clone().follow(signal(SignalKind::hangup())?));
    #[expect(deprecated, reason = "rustls marks every way to choose ring, which builds with cargo alone")]
    Ok(Arc::new(ServerConfig::builder().with_no_client_auth().with_cert_resolver(renewable)))
}
