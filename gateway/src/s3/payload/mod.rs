//! A request's body, decoded and verified: its length, its signature or hash, and its checksums.
//!
//! Pieces are handed on as they come, and the verdict comes with the end. So nothing may be committed until
//! [`Payload::next`] has returned `None` and [`Payload::verify_md5`] has passed.

mod chunked;
mod source;

use std::sync::Arc;

use bytes::Bytes;
use http_body::Body;
use md5::{Digest, Md5};
use prometheus_client::metrics::counter::Counter;

use self::chunked::Decoder;
pub(super) use self::source::Budgets;
use self::source::Source;
use super::auth::{CONTENT_SHA256, ChunkSigner, UNSIGNED_PAYLOAD};
use super::error::Code;
use super::limits::MAX_DOCUMENT_BYTES;
use super::protocol::checksums::Claimed;
use super::protocol::encoding::{decode_base64, encode_base64};
use super::protocol::request::Request;
use super::xml::Element;
use super::{Result, S3Error};
use crate::hashing::{HashLane, Sha256};
use crate::objects::checksum::{Algorithm, Checksum};

pub(super) struct Payload {
    source: Source,
    /// Received, but not yet decoded or handed on.
    pending: Bytes,
    decoder: Option<Box<Decoder>>,
    /// The decoded length, if the request states it.
    stated_len: Option<u64>,
    has_framing: bool,
    len: u64,
    sha256: Option<(Box<HashLane<Sha256>>, [u8; 32])>,
    md5: Option<[u8; 16]>,
    claimed: Option<Box<Claimed>>,
    checksum: Option<Checksum>,
    document: Option<Bytes>,
}

fn incomplete() -> S3Error {
    Code::IncompleteBody.because("The body is not as long as the request says, or is badly framed")
}

fn too_long(limit: usize) -> S3Error {
    Code::MaxMessageLengthExceeded.because(format!("The body may have at most {limit} bytes"))
}

impl Payload {
    pub(super) fn new(
        body: impl Body<Data = Bytes> + Send + 'static,
        budgets: Arc<Budgets>,
        received: Counter,
    ) -> Self {
        Payload {
            stated_len: body.size_hint().exact(),
            source: Source::new(body, budgets, received),
            pending: Bytes::new(),
            decoder: None,
            has_framing: false,
            len: 0,
            sha256: None,
            md5: None,
            claimed: None,
            checksum: None,
            document: None,
        }
    }

    /// Learns from the headers how the body is encoded and what to verify.
    pub(super) fn prepare(&mut self, request: &Request, signer: Option<ChunkSigner>) -> Result<()> {
        self.has_framing = ["content-length", "transfer-encoding"].iter().any(|name| request.header(name).is_some());
        if request.header("transfer-encoding").is_none() {
            self.stated_len = request.header_number("content-length")?.or(self.stated_len);
        }
        let decoded_len = request.header_number("x-amz-decoded-content-length")?;
        let is_encoded = request.header("content-encoding").is_some_and(|codings| codings.contains("aws-chunked"))
            && (decoded_len.is_some() || request.header("x-amz-trailer").is_some());
        let decoder = match request.header(CONTENT_SHA256).unwrap_or(UNSIGNED_PAYLOAD) {
            UNSIGNED_PAYLOAD => is_encoded.then(|| Decoder::new(None)),
            "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => Some(Decoder::new(None)),
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => {
                let signer =
                    signer.ok_or_else(|| Code::InvalidRequest.because("Signed chunks need a SigV4 signature"))?;
                Some(Decoder::new(Some(signer)))
            }
            other if other.starts_with("STREAMING-") => return Err(S3Error::not_implemented(other)),
            hash => {
                let mut expected = [0; 32];
                let invalid =
                    |_| Code::InvalidArgument.because("x-amz-content-sha256 must be a hash or UNSIGNED-PAYLOAD");
                hex::decode_to_slice(hash, &mut expected).map_err(invalid)?;
                self.sha256 = Some((Box::default(), expected));
                None
            }
        };
        if let Some(decoder) = decoder {
            (self.decoder, self.stated_len) = (Some(Box::new(decoder)), decoded_len);
        }
        if request.parts.headers.contains_key("content-md5") {
            let digest =
                request.header("content-md5").and_then(decode_base64).and_then(|digest| digest.try_into().ok());
            self.md5 =
                Some(digest.ok_or_else(|| Code::InvalidDigest.because("Content-MD5 must be 16 bytes in base64"))?);
        }
        // On the completion of an upload, a checksum is that of the object.
        if request.parts.method != http::Method::POST || request.query.get("uploadId").is_none() {
            self.claimed = Claimed::read(request)?.map(Box::new);
        }
        Ok(())
    }

    /// The length of an upload, if it is stated. One with no length and no chunks is refused.
    pub(super) fn upload_len(&self) -> Result<Option<u64>> {
        let missing = || Code::MissingContentLength.because("An upload needs a Content-Length");
        self.has_framing.then_some(self.stated_len).ok_or_else(missing)
    }

    /// The algorithm of the checksum that the client sends with the body.
    pub(super) fn claimed_algorithm(&self) -> Option<Algorithm> {
        self.claimed.as_ref().map(|claimed| claimed.algorithm)
    }

    /// The next piece of the body; `None` once all of it has passed every check but the MD5.
    pub(super) async fn next(&mut self) -> Result<Option<Bytes>> {
        loop {
            if self.pending.is_empty() {
                match self.source.next().await? {
                    Some(bytes) => self.pending = bytes,
                    None => return self.verify().await.map(|()| None),
                }
            }
            let piece = match &mut self.decoder {
                Some(decoder) => decoder.decode(&mut self.pending)?,
                None => std::mem::take(&mut self.pending),
            };
            if piece.is_empty() {
                continue;
            }
            self.len += piece.len() as u64;
            if self.stated_len.is_some_and(|stated| self.len > stated) {
                return Err(incomplete());
            }
            if let Some((sha256, _)) = &mut self.sha256 {
                sha256.update(&piece).await;
            }
            if let Some(claimed) = &mut self.claimed {
                claimed.update(&piece);
            }
            return Ok(Some(piece));
        }
    }

    async fn verify(&mut self) -> Result<()> {
        let trailers = self.decoder.take().map(|decoder| decoder.finish()).transpose()?.unwrap_or_default();
        if self.stated_len.is_some_and(|stated| self.len != stated) {
            return Err(incomplete());
        }
        if let Some((sha256, expected)) = self.sha256.take() {
            let sha256 =
                sha256.finish().await.ok_or_else(|| Code::ServiceUnavailable.because("The server is stopping"))?;
            if sha256.finish().as_ref() != expected {
                return Err(Code::XAmzContentSHA256Mismatch.because("The body does not match x-amz-content-sha256"));
            }
        }
        match self.claimed.take() {
            Some(claimed) => self.checksum = Some(claimed.verify(&trailers)?),
            None if trailers.is_empty() => {}
            None => return Err(Code::MalformedTrailerError.because("x-amz-trailer does not name the trailer")),
        }
        Ok(())
    }

    /// The last check of a body, given its MD5. Returns its verified checksum, if the client sent one.
    pub(super) fn verify_md5(&mut self, md5: impl FnOnce() -> [u8; 16]) -> Result<Option<Checksum>> {
        if let Some((expected, actual)) = self.md5.map(|expected| (expected, md5())).filter(|pair| pair.0 != pair.1) {
            let error = Code::BadDigest.because("The body does not match Content-MD5");
            return Err(error
                .with("ExpectedDigest", hex::encode(expected))
                .with("CalculatedDigest", encode_base64(actual)));
        }
        Ok(self.checksum.take())
    }

    /// The whole body, verified. It stays in memory, so it can be asked for again.
    pub(super) async fn document(&mut self, limit: usize) -> Result<Bytes> {
        if let Some(document) = &self.document {
            return Ok(document.clone());
        }
        let mut buffer = self.source.buffer(self.stated_len, limit)?;
        while let Some(piece) = self.next().await? {
            buffer.append(&piece).await?;
        }
        let document = Bytes::from_owner(buffer);
        self.verify_md5(|| Md5::digest(&document).into())?;
        Ok(self.document.insert(document).clone())
    }

    /// The body as a setting in XML with the given root, read by `read` so that the tree is not kept.
    pub(super) async fn xml<T>(&mut self, root: &str, read: impl FnOnce(&Element) -> Result<T>) -> Result<T> {
        read(&Element::parse(&self.document(MAX_DOCUMENT_BYTES).await?, root)?)
    }

    /// The whole body as it came, before anything is known about it. It is still to be read as usual.
    pub(super) async fn read_ahead(&mut self, limit: usize) -> Result<&[u8]> {
        let mut buffer = self.source.buffer(self.stated_len, limit)?;
        while let Some(piece) = self.source.next().await? {
            buffer.append(&piece).await?;
        }
        self.pending = Bytes::from_owner(buffer);
        Ok(&self.pending)
    }

    /// Says that the sender has been authenticated or authorised, and so no longer uses the budgets of unknown senders.
    pub(super) fn mark_known(&mut self) {
        self.source.mark_known();
    }

    pub(super) fn is_finished(&self) -> bool {
        self.source.is_finished()
    }

    /// Whether a handler could run again and see the same body.
    pub(super) fn can_restart(&self) -> bool {
        self.len == 0 || self.document.is_some()
    }
}
