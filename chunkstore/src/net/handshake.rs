//! The opening of a connection: both ends agree on the version, and prove that they know the cluster's secret
//! without sending it.

use std::io;

use ring::hmac;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::ids::random_bytes;
use crate::level::Level;
use crate::secret::Secret;

const MAGIC: &[u8; 7] = b"TOMOSCS";
const VERSION: u8 = 1;
/// Follows the version, with the sender's format level. The first release has random bytes there, and ignores them.
const LEVEL_MARK: &[u8; 7] = b"FORMAT=";
const GREETING_LEN: usize = 8 + 32;
const PROOF_LEN: usize = 32;
/// The first bytes of TLS's alert and handshake records.
const TLS_RECORDS: [u8; 2] = [0x15, 0x16];

/// The keys that sign this connection's frames, one for each direction.
pub(super) struct SessionKeys {
    pub(super) send: hmac::Key,
    pub(super) receive: hmac::Key,
    /// The highest level that the other end knows.
    pub(super) level: Level,
}

/// Both greetings under the secret, from which the proofs and the session's keys are derived.
struct Transcript {
    secret: hmac::Key,
    greetings: Vec<u8>,
}

impl Transcript {
    fn new(secret: &Secret, client: &[u8], server: &[u8]) -> Self {
        Transcript { secret: hmac::Key::new(hmac::HMAC_SHA256, secret.expose()), greetings: [client, server].concat() }
    }

    fn derive(&self, purpose: &str) -> Secret {
        Secret::new(hmac::sign(&self.secret, &[purpose.as_bytes(), &self.greetings].concat()).as_ref())
    }

    fn keys(&self, send: &str, receive: &str, theirs: &[u8; GREETING_LEN]) -> SessionKeys {
        let key = |purpose| hmac::Key::new(hmac::HMAC_SHA256, self.derive(purpose).expose());
        let level = theirs[MAGIC.len() + 1..].strip_prefix(LEVEL_MARK).map_or(Level::FIRST, |rest| Level(rest[0]));
        SessionKeys { send: key(send), receive: key(receive), level }
    }
}

fn greeting() -> Vec<u8> {
    [&MAGIC[..], &[VERSION], LEVEL_MARK, &[Level::CURRENT.0], &random_bytes::<24>()].concat()
}

async fn send(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

async fn read_greeting(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<[u8; GREETING_LEN]> {
    let mut greeting = [0; GREETING_LEN];
    stream.read_exact(&mut greeting[..1]).await?;
    if TLS_RECORDS.contains(&greeting[0]) {
        return Err(io::Error::other(
            "the other end speaks TLS; give both ends --cluster-ca, -cert and -key, or neither",
        ));
    }
    if greeting[0] == MAGIC[0] {
        stream.read_exact(&mut greeting[1..]).await?;
    }
    match greeting.strip_prefix(MAGIC).map(|rest| rest[0]) {
        Some(VERSION) => Ok(greeting),
        Some(version) => Err(io::Error::other(format!(
            "the other end speaks version {version} of the cluster protocol and this one {VERSION}; upgrade the older"
        ))),
        None => Err(io::Error::other("the other end is not a Tomos chunk server")),
    }
}

async fn check_proof(stream: &mut (impl AsyncRead + Unpin), expected: Secret) -> io::Result<()> {
    let mut proof = [0; PROOF_LEN];
    stream.read_exact(&mut proof).await?;
    if Secret::new(proof) != expected {
        return Err(io::Error::other(
            "the cluster secret is wrong; TOMOS_CLUSTER_SECRET must be the same at both ends",
        ));
    }
    Ok(())
}

pub(super) async fn as_client(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    secret: &Secret,
) -> io::Result<SessionKeys> {
    let mine = greeting();
    send(stream, &mine).await?;
    let theirs = read_greeting(stream).await?;
    let transcript = Transcript::new(secret, &mine, &theirs);
    send(stream, transcript.derive("client proof").expose()).await?;
    check_proof(stream, transcript.derive("server proof")).await?;
    Ok(transcript.keys("requests", "replies", &theirs))
}

pub(super) async fn as_server(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    secret: &Secret,
) -> io::Result<SessionKeys> {
    let mine = greeting();
    send(stream, &mine).await?;
    let theirs = read_greeting(stream).await?;
    let transcript = Transcript::new(secret, &theirs, &mine);
    if let Err(error) = check_proof(stream, transcript.derive("client proof")).await {
        // A stranger gets nothing to test guesses against, only the news that it failed.
        send(stream, &[0; PROOF_LEN]).await?;
        return Err(error);
    }
    send(stream, transcript.derive("server proof").expose()).await?;
    Ok(transcript.keys("replies", "requests", &theirs))
}
