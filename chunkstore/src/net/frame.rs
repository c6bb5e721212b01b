//! Messages on a connection.
//!
//! A frame is the call's number, two lengths, a tag, the message, and its payload. The tag signs the frame's place
//! in the stream and all but the payload, whose blocks carry checksums of their own. So a message cannot be
//! forged, replayed or reordered without the secret. A payload is guarded against accidents, but only TLS keeps it from
//! being changed on purpose.
//!
//! Both lengths are bounded before anything is allocated, and the tag is checked before the message is parsed.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice};

use bytes::{Buf, BufMut, Bytes};
use ring::hmac;
use serde::Serialize;
use serde::de::DeserializeOwned;
use subtle::ConstantTimeEq;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::sync::mpsc;

use crate::message::{Carrier, Failure};

const MAX_MESSAGE_LEN: usize = 8 << 20;
/// A shard is as long as its chunk when `k` is 1, and a little longer with its checksums.
const MAX_PAYLOAD_LEN: usize = crate::MAX_CHUNK_LEN + (1 << 20);
const PREFIX_LEN: usize = 16;
const TAG_LEN: usize = 16;
/// One write takes no further frame once it has so many, or so many bytes.
const FRAMES_PER_WRITE: usize = 16;
const BYTES_PER_WRITE: usize = 256 << 10;

/// Signs the frames of one direction, in order.
pub(super) struct Signer {
    key: hmac::Key,
    frames: u64,
}

impl Signer {
    pub(super) fn new(key: hmac::Key) -> Self {
        Signer { key, frames: 0 }
    }

    /// All of the next frame but its payload.
    fn head(&mut self, call: u64, message: &impl Serialize, payload_len: usize) -> io::Result<Bytes> {
        let mut head = Vec::with_capacity(256);
        head.resize(PREFIX_LEN + TAG_LEN, 0);
        let mut head = postcard::to_extend(message, head).map_err(io::Error::other)?;
        let (start, body) = head.split_at_mut(PREFIX_LEN + TAG_LEN);
        let (prefix, tag) = start.split_at_mut(PREFIX_LEN);
        let mut fields = &mut *prefix;
        fields.put_u64_le(call);
        fields.put_u32_le(body.len() as u32);
        fields.put_u32_le(payload_len as u32);
        tag.copy_from_slice(&self.next_tag(prefix, body).as_ref()[..TAG_LEN]);
        Ok(head.into())
    }

    fn next_tag(&mut self, prefix: &[u8], message: &[u8]) -> hmac::Tag {
        let mut context = hmac::Context::with_key(&self.key);
        [&self.frames.to_le_bytes(), prefix, message].into_iter().for_each(|part| context.update(part));
        self.frames += 1;
        context.sign()
    }
}

/// Sends what arrives on `queue` until it closes. Frames that are waiting together go out in one write. `G` is
/// whatever must be kept until its frame has been sent.
pub(super) async fn send_all<M: Carrier + Serialize, G>(
    mut stream: impl AsyncWrite + Unpin,
    mut signer: Signer,
    mut queue: mpsc::Receiver<(u64, M, G)>,
) -> io::Result<()> {
    let (mut parts, mut kept) = (VecDeque::new(), Vec::new());
    while let Some(first) = queue.recv().await {
        // A write costs more than a small request does, so the tasks that are ready get a turn to add theirs.
        if queue.is_empty() {
            tokio::task::yield_now().await;
        }
        let (mut next, mut bytes) = (Some(first), 0);
        while let Some((call, mut message, guard)) = next {
            let payload = message.payload().map(std::mem::take).unwrap_or_default();
            bytes += payload.len();
            parts.push_back(signer.head(call, &message, payload.len())?);
            parts.extend(Some(payload).filter(|payload| !payload.is_empty()));
            kept.push(guard);
            next = (kept.len() < FRAMES_PER_WRITE && bytes < BYTES_PER_WRITE).then(|| queue.try_recv().ok()).flatten();
        }
        write_parts(&mut stream, &mut parts).await?;
        kept.clear();
    }
    Ok(())
}

async fn write_parts(stream: &mut (impl AsyncWrite + Unpin), parts: &mut VecDeque<Bytes>) -> io::Result<()> {
    while !parts.is_empty() {
        let slices: Vec<_> = parts.iter().map(|part| IoSlice::new(part)).collect();
        let mut written = stream.write_vectored(&slices).await?;
        if written == 0 {
            return Err(ErrorKind::WriteZero.into());
        }
        while let Some(part) = parts.pop_front_if(|part| part.len() <= written) {
            written -= part.len();
        }
        parts.front_mut().into_iter().for_each(|part| part.advance(written));
    }
    stream.flush().await
}

/// Reads frames.
pub(super) struct Frames<R> {
    stream: BufReader<R>,
    signer: Signer,
}

impl<R: AsyncRead + Unpin> Frames<R> {
    pub(super) fn new(stream: R, signer: Signer) -> Self {
        Frames { stream: BufReader::with_capacity(16 << 10, stream), signer }
    }

    /// The number of the next call, and its message. One that is signed but unknown fails that call alone, so that a
    /// later release can add kinds of message.
    pub(super) async fn next<M: Carrier + DeserializeOwned>(&mut self) -> io::Result<(u64, Result<M, Failure>)> {
        let malformed = |what| io::Error::new(ErrorKind::InvalidData, what);
        let mut head = [0; PREFIX_LEN + TAG_LEN];
        self.stream.read_exact(&mut head).await?;
        let (prefix, tag) = head.split_at(PREFIX_LEN);
        let mut fields = prefix;
        let call = fields.get_u64_le();
        let [message_len, payload_len] = [(); 2].map(|()| fields.get_u32_le() as usize);
        if message_len > MAX_MESSAGE_LEN || payload_len > MAX_PAYLOAD_LEN {
            return Err(malformed("a frame is too large"));
        }
        let body = self.read(message_len).await?;
        if !bool::from(self.signer.next_tag(prefix, &body).as_ref()[..TAG_LEN].ct_eq(tag)) {
            return Err(malformed("a frame's signature is wrong"));
        }
        let bytes = self.read(payload_len).await?;
        let Ok(mut message) = postcard::from_bytes::<M>(&body) else {
            return Ok((call, Err(Failure::Malformed("it may come from a newer tomos".into()))));
        };
        if let Some(payload) = message.payload() {
            *payload = bytes.into();
        }
        Ok((call, Ok(message)))
    }

    async fn read(&mut self, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            let missing = len - bytes.len();
            if self.stream.read_buf(&mut (&mut bytes).limit(missing)).await? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(bytes)
    }
}
