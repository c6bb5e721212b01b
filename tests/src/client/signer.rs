//! Signature Version 4, written from its specification so that it checks the server's.

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

/// Signs a request, and then each chunk and the trailer of its body, every signature chained to the one before.
#[derive(Clone, Debug)]
pub struct Signer {
    key: Vec<u8>,
    /// Such as `20260101T120000Z`.
    pub time: String,
    /// Such as `20260101/us-east-1/s3/aws4_request`.
    pub scope: String,
    previous: String,
}

impl Signer {
    pub fn new(secret_key: &str, region: &str, time: std::time::SystemTime) -> Signer {
        let time = jiff::Timestamp::try_from(time).unwrap().strftime("%Y%m%dT%H%M%SZ").to_string();
        let scope = format!("{}/{region}/s3/aws4_request", &time[..8]);
        let key = scope.split('/').fold(format!("AWS4{secret_key}").into_bytes(), |key, part| hmac(&key, part));
        Signer { key, time, scope, previous: String::new() }
    }

    /// The signature of any text, such as the policy of a POST form.
    pub fn sign(&self, text: &str) -> String {
        hex::encode(hmac(&self.key, text))
    }

    /// One signed chunk of an `aws-chunked` body. The last one is empty.
    pub fn chunk(&mut self, data: &[u8]) -> Vec<u8> {
        let hashes = format!("{}\n{}\n{}", self.previous, sha256_hex(b""), sha256_hex(data));
        let head = format!("{:x};chunk-signature={}\r\n", data.len(), self.chain("-PAYLOAD", &hashes));
        [head.as_bytes(), data, b"\r\n"].concat()
    }

    /// The last chunk followed by a signed trailer.
    pub fn last_chunk_with_trailer(&mut self, name: &str, value: &str) -> Vec<u8> {
        let last = self.chunk(b"");
        let hashes = format!("{}\n{}", self.previous, sha256_hex(format!("{name}:{value}\n").as_bytes()));
        let trailer = format!("{name}:{value}\r\nx-amz-trailer-signature:{}\r\n\r\n", self.chain("-TRAILER", &hashes));
        [&last[..last.len() - 2], trailer.as_bytes()].concat()
    }

    pub(super) fn sign_request(&mut self, canonical_request: &str) -> String {
        self.chain("", &sha256_hex(canonical_request.as_bytes()))
    }

    fn chain(&mut self, kind: &str, hashes: &str) -> String {
        self.previous = self.sign(&format!("AWS4-HMAC-SHA256{kind}\n{}\n{}\n{hashes}", self.time, self.scope));
        self.previous.clone()
    }
}

pub(super) fn sha256_hex(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

fn hmac(key: &[u8], text: &str) -> Vec<u8> {
    Hmac::<Sha256>::new_from_slice(key).unwrap().chain_update(text).finalize().into_bytes().to_vec()
}
