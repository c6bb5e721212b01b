//! Writing the content of a new object or part. It stays unseen until a handler commits it.

use bytes::Bytes;

use super::multipart;
use crate::objects::checksum::{Algorithm, Hasher};
use crate::objects::encryption::Cipher;
use crate::objects::version::VersionId;
use crate::objects::writer::{ContentWriter, Written};
use crate::s3::Result;
use crate::s3::authorize::Context;
use crate::s3::payload::Payload;
use crate::s3::protocol::checksums;

/// A [`ContentWriter`] that may also compute a checksum.
pub(super) struct Sink {
    writer: ContentWriter,
    hasher: Option<Hasher>,
}

impl Sink {
    pub(super) async fn new(
        cx: &Context<'_>,
        cipher: Option<Cipher>,
        len: Option<u64>,
        sum: Option<Algorithm>,
    ) -> Result<Self> {
        check_quota(cx, len.unwrap_or(0)).await?;
        check_storable(cx, sum).await?;
        Ok(Sink { writer: cx.objects.writer(&cx.bucket, cipher, len)?, hasher: sum.map(Hasher::new) })
    }

    pub(super) async fn write(&mut self, bytes: &Bytes) -> Result<()> {
        if let Some(hasher) = &mut self.hasher {
            hasher.update(bytes);
        }
        Ok(self.writer.write(bytes).await?)
    }

    pub(super) async fn finish(self) -> Result<Written> {
        let mut written = self.writer.finish().await?;
        written.checksum = self.hasher.map(Hasher::finish);
        Ok(written)
    }
}

/// Refuses `len` bytes that would exceed the quota even after what they replace is freed. The commit enforces the
/// quota; this only saves receiving a body in vain.
pub(super) async fn check_quota(cx: &Context<'_>, len: u64) -> Result<()> {
    if cx.objects.check_room(&cx.bucket, len).await.is_ok() {
        return Ok(());
    }
    let replaced = match multipart::part_number(cx.request)? {
        Some(number) => cx.objects.uploaded_parts(cx.upload_id()?, number - 1, 1).await?.pop().map(|part| part.size),
        None => {
            let null = cx.objects.lookup(&cx.bucket.name, cx.key, Some(&VersionId::Null)).await?.1;
            null.and_then(|version| Some(version.content?.size))
        }
    };
    Ok(cx.objects.check_room(&cx.bucket, len.saturating_sub(replaced.unwrap_or(0))).await.map(drop)?)
}

/// Stores and verifies a request's body, with a checksum under `algorithm`.
pub(super) async fn receive(
    cx: &Context<'_>,
    payload: &mut Payload,
    cipher: Option<Cipher>,
    algorithm: Option<Algorithm>,
) -> Result<Written> {
    let mut sink = Sink::new(cx, cipher, payload.upload_len()?, algorithm).await?;
    // The payload computes the checksum that the client sent, to verify it, so the body need not be hashed twice.
    if algorithm == payload.claimed_algorithm() {
        sink.hasher = None;
    }
    while let Some(piece) = payload.next().await? {
        sink.write(&piece).await?;
    }
    let mut written = sink.finish().await?;
    let verified = payload.verify_md5(|| written.md5)?;
    written.checksum = written.checksum.take().or(verified);
    Ok(written)
}

/// Refuses a checksum that the store's format cannot hold yet.
pub(super) async fn check_storable(cx: &Context<'_>, sum: Option<Algorithm>) -> Result<()> {
    match sum.filter(|algorithm| algorithm.needs_upgrade()) {
        Some(algorithm) => super::require_upgrade(cx.objects, checksums::ALGORITHMS.name(algorithm)).await,
        None => Ok(()),
    }
}
