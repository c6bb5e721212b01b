//! Deciding whether to trust a server's certificate, for the database and for every other server that Tomos calls.
//!
//! The rules of the web come first. Those refuse what the usual `openssl` recipes make, though psql and curl take it: a
//! self-signed certificate that is marked as an authority, one of version 1, and one with only a common name. So a
//! certificate is also good if it is itself among the trusted ones, or if it and its issuers are plain: none has an
//! extension that could restrict it in a way that is not checked here.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::Certificate;
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::oid::db::rfc5280::ID_KP_SERVER_AUTH;
use x509_cert::der::{AnyRef, Decode, Encode};
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::{
    AuthorityKeyIdentifier, BasicConstraints, ExtendedKeyUsage, KeyUsage, SubjectAltName, SubjectKeyIdentifier,
};
use x509_cert::spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned};

/// The most certificates between a plain one and its trusted issuer.
const MAX_INTERMEDIATES: u8 = 3;

/// What is checked of the server's certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Checks {
    None,
    Issuer,
    IssuerAndName,
}

#[derive(Debug)]
struct Verifier {
    checks: Checks,
    roots: RootCertStore,
    trusted: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

/// TLS to servers that have one of these certificates, or one that was issued under them, for the name that is called.
pub fn client_config(trusted: Vec<CertificateDer<'static>>) -> ClientConfig {
    config_with(Checks::IssuerAndName, trusted)
}

/// TLS to any server at all, for a request that sends no secret and believes little.
pub fn unverified_client_config() -> ClientConfig {
    config_with(Checks::None, Vec::new())
}

pub(crate) fn config_with(checks: Checks, trusted: Vec<CertificateDer<'static>>) -> ClientConfig {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted.iter().cloned());
    #[expect(deprecated, reason = "ring, the one provider that is built in, has no post-quantum key exchange")]
    let builder = ClientConfig::builder();
    let algorithms = builder.crypto_provider().signature_verification_algorithms;
    let verifier = Arc::new(Verifier { checks, roots, trusted, algorithms });
    builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth()
}

fn parse(der: &[u8]) -> Result<Certificate, CertificateError> {
    Certificate::from_der(der).map_err(|_| CertificateError::BadEncoding)
}

/// A certificate's key, in DER. Each of the two parsers refuses some certificates that are in use.
pub fn public_key(certificate: &CertificateDer<'_>) -> Result<Vec<u8>, CertificateError> {
    if let Ok(parsed) = ParsedCertificate::try_from(certificate) {
        return Ok(parsed.subject_public_key_info().to_vec());
    }
    parse(certificate)?.tbs_certificate.subject_public_key_info.to_der().map_err(|_| CertificateError::BadEncoding)
}

fn extensions(certificate: &Certificate) -> impl Iterator<Item = &Extension> {
    certificate.tbs_certificate.extensions.iter().flatten()
}

fn check_dates(certificate: &Certificate, now: UnixTime) -> Result<(), CertificateError> {
    let validity = &certificate.tbs_certificate.validity;
    match now.as_secs() {
        now if now < validity.not_before.to_unix_duration().as_secs() => Err(CertificateError::NotValidYet),
        now if now > validity.not_after.to_unix_duration().as_secs() => Err(CertificateError::Expired),
        _ => Ok(()),
    }
}

fn is_plain(certificate: &Certificate) -> bool {
    let known = [
        AuthorityKeyIdentifier::OID,
        BasicConstraints::OID,
        KeyUsage::OID,
        SubjectAltName::OID,
        SubjectKeyIdentifier::OID,
    ];
    let is_for_servers = |it: &Extension| {
        it.extn_id == ExtendedKeyUsage::OID
            && ExtendedKeyUsage::from_der(it.extn_value.as_bytes())
                .is_ok_and(|uses| uses.0.contains(&ID_KP_SERVER_AUTH))
    };
    extensions(certificate).all(|it| known.contains(&it.extn_id) || is_for_servers(it))
}

/// Whether it may sign certificates, with so many authorities below it.
fn is_authority(certificate: &Certificate, below: u8) -> bool {
    let (constraints, uses) = (certificate.tbs_certificate.get(), certificate.tbs_certificate.get::<KeyUsage>());
    let Ok(Some((_, BasicConstraints { ca: true, path_len_constraint }))) = constraints else { return false };
    path_len_constraint.is_none_or(|most| below <= most)
        && uses.is_ok_and(|uses| uses.is_none_or(|(_, uses)| uses.key_cert_sign()))
}

fn is_same_algorithm(own: &AlgorithmIdentifierOwned, other: &[u8]) -> bool {
    own.to_der().is_ok_and(|der| AnyRef::from_der(&der).is_ok_and(|sequence| sequence.value() == other))
}

fn verifies(
    algorithm: &dyn SignatureVerificationAlgorithm,
    key: &SubjectPublicKeyInfoOwned,
    text: &[u8],
    signature: &[u8],
) -> bool {
    is_same_algorithm(&key.algorithm, &algorithm.public_key_alg_id())
        && algorithm.verify_signature(key.subject_public_key.raw_bytes(), text, signature).is_ok()
}

/// Whether the common name stands for `name`, which it does only if there is no list of other names.
fn has_common_name(certificate: &Certificate, name: &ServerName<'_>) -> bool {
    let mut attributes = certificate.tbs_certificate.subject.0.iter().flat_map(|names| names.0.iter());
    let own = attributes.find(|it| it.oid == COMMON_NAME).and_then(|it| str::from_utf8(it.value.value()).ok());
    let called = name.to_str();
    let is_match = |own: &str| match (own.strip_prefix("*."), name) {
        (Some(domain), ServerName::DnsName(_)) => {
            called.split_once('.').is_some_and(|it| it.1.eq_ignore_ascii_case(domain))
        }
        _ => own.eq_ignore_ascii_case(&called),
    };
    extensions(certificate).all(|it| it.extn_id != SubjectAltName::OID) && own.is_some_and(is_match)
}

impl Verifier {
    fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<(), Error> {
        let parsed = || ParsedCertificate::try_from(leaf);
        let check_name = || match self.checks {
            Checks::IssuerAndName => verify_server_name(&parsed()?, name),
            Checks::Issuer | Checks::None => Ok(()),
        };
        let check_issuer =
            || verify_server_cert_signed_by_trust_anchor(&parsed()?, &self.roots, chain, now, self.algorithms.all);
        let Err(refusal) = check_issuer().and_then(|()| check_name()) else { return Ok(()) };

        // The rules of the web refuse it. The looser ones still check its dates, its issuer and its name.
        let certificate = parse(leaf)?;
        check_dates(&certificate, now)?;
        let is_trusted =
            self.trusted.contains(leaf) || (is_plain(&certificate) && self.has_plain_issuers(&certificate, chain, now));
        if !is_trusted {
            return Err(true_cause(refusal, CertificateError::UnknownIssuer));
        }
        if has_common_name(&certificate, name) {
            return Ok(());
        }
        check_name().map_err(|refusal| true_cause(refusal, CertificateError::NotValidForName))
    }

    fn has_signed(&self, issuer: &Certificate, certificate: &Certificate) -> bool {
        let (signed, key) = (&certificate.tbs_certificate, &issuer.tbs_certificate.subject_public_key_info);
        let by = |algorithm: &&dyn SignatureVerificationAlgorithm| {
            is_same_algorithm(&certificate.signature_algorithm, &algorithm.signature_alg_id())
                && signed.to_der().is_ok_and(|text| verifies(*algorithm, key, &text, certificate.signature.raw_bytes()))
        };
        issuer.tbs_certificate.subject == signed.issuer && self.algorithms.all.iter().any(by)
    }

    fn has_plain_issuers(&self, leaf: &Certificate, chain: &[CertificateDer<'_>], now: UnixTime) -> bool {
        let mut certificate = leaf.clone();
        for below in 0..=MAX_INTERMEDIATES {
            let issuer_in = |candidates: &[CertificateDer<'_>]| {
                candidates.iter().filter_map(|der| parse(der).ok()).find(|it| {
                    is_plain(it)
                        && is_authority(it, below)
                        && check_dates(it, now).is_ok()
                        && self.has_signed(it, &certificate)
                })
            };
            if issuer_in(&self.trusted).is_some() {
                return true;
            }
            let Some(issuer) = issuer_in(chain) else { break };
            certificate = issuer;
        }
        false
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.checks != Checks::None {
            self.verify(leaf, chain, name, now)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = SubjectPublicKeyInfoOwned::from_der(&public_key(leaf)?).map_err(|_| CertificateError::BadEncoding)?;
        let mut algorithms = self.algorithms.mapping.iter().filter(|it| it.0 == signed.scheme).flat_map(|it| it.1);
        match algorithms.any(|algorithm| verifies(*algorithm, &key, message, signed.signature())) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature_with_raw_key(message, &public_key(leaf)?.into(), signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// The web's refusal, unless that is of the certificate's version or kind, which is not why it is refused here.
fn true_cause(refusal: Error, otherwise: CertificateError) -> Error {
    match refusal {
        Error::InvalidCertificate(CertificateError::Other(_)) => otherwise.into(),
        refusal => refusal,
    }
}
