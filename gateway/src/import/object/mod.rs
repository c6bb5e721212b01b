//! Reading one version from the source into blobs here, and verifying it.
//!
//! What was read must match the source's entity tag or its checksum. Where neither can be worked out from the bytes, as
//! under SSE-KMS or when the sizes of the parts cannot be learned, the object is read a second time and must be the same.

mod attributes;
mod parts;

use std::ops::Range;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Method, StatusCode};
use md5::{Digest, Md5};

use super::bucket::{BucketPair, ImportError};
use super::run::Run;
use crate::client::listing::bare_etag;
use crate::client::{Call, Failure, Payload, Reply, header, retrying};
use crate::objects::ObjectError;
use crate::objects::acl::Acl;
use crate::objects::checksum::{Algorithm, Coverage, Hasher};
use crate::objects::encryption::{Cipher, KeyChoice};
use crate::objects::imported::{Arrival, ForeignVersion, checksum_of};
use crate::objects::lock::Lock;
use crate::objects::version::Attributes;
use crate::objects::writer::{ContentWriter, MAX_BLOB_BYTES, Written};
use crate::s3::checksums;
use parts::Partition;

const MIB: u64 = 1 << 20;
const PIECES_AT_ONCE: usize = 4;
const ENCRYPTION: &str = "x-amz-server-side-encryption";

/// One version at the source.
struct Source<'a> {
    run: &'a Run,
    pair: &'a BucketPair,
    key: &'a str,
    version: &'a ForeignVersion,
    size: u64,
    etag: &'a str,
}

/// How the object is stored here, as the source's headers decide it.
struct StoreAs {
    cipher: Option<Cipher>,
    checksum: Option<(Algorithm, String)>,
}

/// A version's bytes, stored here but not yet verified.
struct Download {
    headers: HeaderMap,
    store_as: StoreAs,
    partition: Partition,
    pieces: Vec<Written>,
}

/// The version's bytes and attributes, flushed here and verified.
pub(super) async fn fetch(
    run: &Run,
    pair: &BucketPair,
    key: &str,
    version: &ForeignVersion,
) -> Result<Arrival, ImportError> {
    let Some((size, etag)) = &version.content else {
        let attributes = Attributes { acl: Acl::private(pair.bucket.owner()), ..Attributes::default() };
        return Ok(Arrival { attributes, cipher: None, pieces: Vec::new(), is_multipart: false, checksum: None });
    };
    let source = Source { run, pair, key, version, size: *size, etag };
    run.imports.objects.check_room(&pair.bucket, *size).await?;
    match source.fetch().await {
        // A second try tells a fault on the way from one at the source.
        Ok(None) => source.fetch().await?,
        outcome => outcome?,
    }
    .ok_or_else(|| {
        ImportError::Item(
            "what the source gives does not match its own ETag or checksum, so it may be damaged there".into(),
        )
    })
}

/// The lock that a version has at the source now.
pub(super) async fn lock_of(
    run: &Run,
    pair: &BucketPair,
    key: &str,
    version: &ForeignVersion,
) -> Result<Lock, ImportError> {
    let Some((size, etag)) = &version.content else { return Ok(Lock::default()) };
    let source = Source { run, pair, key, version, size: *size, etag };
    let call = source.call(Method::HEAD);
    source.lock(&retrying(|| run.client.send(&call, Payload::default())).await.map_err(explain)?.headers).await
}

fn etag_of(pieces: &[Written], is_multipart: bool) -> String {
    match pieces {
        [whole] if !is_multipart => hex::encode(whole.md5),
        _ => format!(
            "{}-{}",
            hex::encode(pieces.iter().fold(Md5::new(), |md5, it| md5.chain_update(it.md5)).finalize()),
            pieces.len()
        ),
    }
}

impl Source<'_> {
    fn call(&self, method: Method) -> Call {
        let id = self.pair.is_versioned.then(|| self.version.id.to_string());
        Call::new(method, &self.pair.source_name, self.key).query_if("versionId", id.as_deref())
    }

    /// Sends a read once, and refuses a reply that is of another object than the one listed.
    async fn open(&self, call: Call) -> Result<Reply, Failure> {
        // Some stores unpack a compressed object for a client that does not ask for it as it is.
        let call = call.header("x-amz-checksum-mode", "ENABLED").header("accept-encoding", "identity");
        let mut reply = self.run.client.send(&call, Payload::default()).await?;
        let length = |reply: &Reply| header(&reply.headers, "content-length").and_then(|len| len.parse::<u64>().ok());
        if reply.status == StatusCode::OK && length(&reply) != Some(self.size) {
            reply = self.run.client.send(&call.header("accept-encoding", "gzip"), Payload::default()).await?;
        }
        match header(&reply.headers, "etag").map(bare_etag) {
            Some(etag) if !self.etag.is_empty() && etag != self.etag => {
                Err(Failure::Unsendable("the object has changed since it was listed; import again".into()))
            }
            _ => Ok(reply),
        }
    }

    /// `None` if it is not what the source says it is.
    async fn fetch(&self) -> Result<Option<Arrival>, ImportError> {
        let is_multipart = self.part_count().is_some() || self.size > MAX_BLOB_BYTES;
        let Download { headers, store_as, partition, pieces } =
            if is_multipart { self.download_in_parts().await? } else { self.download_whole().await? };
        let coverage = |text: &str| if text.contains('-') { Coverage::Composite } else { Coverage::FullObject };
        let own = store_as.checksum.as_ref().and_then(|(_, text)| Some((checksum_of(&pieces, coverage(text))?, text)));
        // A checksum of parts proves nothing wrong if the parts were only guessed.
        let checksum_differs = own.as_ref().is_some_and(|(own, text)| {
            !own.matches(text) && (partition.is_certain || own.coverage() == Coverage::FullObject)
        });
        if checksum_differs {
            return Ok(None);
        }
        let checksum = own.filter(|(own, text)| own.matches(text)).map(|(own, _)| own);
        let is_verified = etag_of(&pieces, is_multipart).eq_ignore_ascii_case(self.etag) || checksum.is_some();
        let etag_must_match = partition.is_certain && self.etag_is_made_of_md5s(&headers, is_multipart);
        if !is_verified && (etag_must_match || !self.reads_the_same(&partition, &pieces).await?) {
            return Ok(None);
        }
        let attributes = self.attributes(&headers).await?;
        Ok(Some(Arrival { attributes, cipher: store_as.cipher, pieces, is_multipart, checksum }))
    }

    fn etag_is_made_of_md5s(&self, headers: &HeaderMap, is_multipart: bool) -> bool {
        let digest = self.etag.split('-').next().unwrap_or_default();
        // Under SSE-S3, only the entity tag of a single PUT is an MD5 in every store.
        let hides_md5 = header(headers, ENCRYPTION).is_some_and(|kind| kind != "AES256" || is_multipart);
        !hides_md5 && digest.len() == 32 && hex::decode(digest).is_ok()
    }

    async fn download_in_parts(&self) -> Result<Download, ImportError> {
        let headers = retrying(|| self.open(self.call(Method::HEAD))).await.map_err(explain)?.headers;
        let (store_as, mut partition) = (self.store_as(&headers).await?, self.likely_partition().await?);
        let mut pieces = self.store_all(&partition, &store_as).await?;
        // Its first part does not tell of the others, if they differ in size.
        if etag_of(&pieces, true) != self.etag
            && let Some(exact) = self.exact_partition().await?
        {
            if exact.sizes != partition.sizes {
                drop(pieces);
                pieces = self.store_all(&exact, &store_as).await?;
            }
            partition = exact;
        }
        Ok(Download { headers, store_as, partition, pieces })
    }

    async fn download_whole(&self) -> Result<Download, ImportError> {
        let _permit = if self.size > MIB { self.run.large_pieces.acquire().await.ok() } else { None };
        // The outer error is the source's, and may be retried. The inner one is this store's.
        let attempt = || async {
            let reply = self.open(self.call(Method::GET)).await?;
            let headers = reply.headers.clone();
            let store_as = match self.store_as(&headers).await {
                Ok(store_as) => store_as,
                Err(error) => return Ok(Err(error)),
            };
            let partition = Partition { sizes: vec![self.size], is_certain: true };
            let stored = self.store(reply, self.size, &store_as).await?;
            Ok(stored
                .map(|whole| Download { headers, store_as, partition, pieces: vec![whole] })
                .map_err(ImportError::from))
        };
        retrying(attempt).await.map_err(explain)?
    }

    async fn store_as(&self, headers: &HeaderMap) -> Result<StoreAs, ImportError> {
        let objects = &self.run.imports.objects;
        let choice = match (header(headers, ENCRYPTION), header(headers, "x-amz-server-side-encryption-aws-kms-key-id"))
        {
            (None, _) => self.pair.bucket.encryption.as_ref().map(|default| default.choice()),
            (Some(_), Some(name)) => Some(KeyChoice::Kms(name.to_owned())),
            (Some(_), None) => Some(KeyChoice::Managed),
        };
        let cipher = match choice {
            None => None,
            Some(choice) => Some(match objects.new_cipher(choice).await {
                Err(ObjectError::NoSuchKmsKey(_)) => objects.new_cipher(KeyChoice::Managed).await?,
                Err(ObjectError::NoMasterKey) => {
                    return Err(ImportError::Item(
                        "it is encrypted, and must stay so, but TOMOS_MASTER_KEY is not set here".into(),
                    ));
                }
                cipher => cipher?,
            }),
        };
        let checksum = checksums::HEADERS
            .0
            .iter()
            .find_map(|(name, algorithm)| Some((*algorithm, header(headers, name)?.to_owned())));
        Ok(StoreAs { cipher, checksum })
    }

    async fn open_range(&self, range: &Range<u64>) -> Result<Reply, Failure> {
        if *range == (0..self.size) {
            return self.open(self.call(Method::GET)).await;
        }
        let span = format!("{}-{}", range.start, range.end - 1);
        let reply = self.open(self.call(Method::GET).header("range", format!("bytes={span}"))).await?;
        match header(&reply.headers, "content-range") == Some(&format!("bytes {span}/{}", self.size)) {
            true => Ok(reply),
            false => Err(Failure::Unsendable("it gave another range than was asked for".into())),
        }
    }

    fn writer(&self, store_as: &StoreAs, len: u64) -> Result<ContentWriter, ObjectError> {
        self.run.imports.objects.writer(&self.pair.bucket, store_as.cipher.clone(), Some(len))
    }

    async fn store_all(&self, partition: &Partition, store_as: &StoreAs) -> Result<Vec<Written>, ImportError> {
        let store = |range: Range<u64>| async move {
            let _permit = self.run.large_pieces.acquire().await;
            if range.is_empty() {
                return Ok(self.writer(store_as, 0)?.finish().await?);
            }
            let attempt =
                || async { self.store(self.open_range(&range).await?, range.end - range.start, store_as).await };
            Ok(retrying(attempt).await??)
        };
        stream::iter(partition.ranges()).map(store).buffered(PIECES_AT_ONCE).try_collect().await
    }

    /// Stores a body that must have `len` bytes. The inner error is this store's.
    async fn store(
        &self,
        mut reply: Reply,
        len: u64,
        store_as: &StoreAs,
    ) -> Result<Result<Written, ObjectError>, Failure> {
        let mut writer = match self.writer(store_as, len) {
            Ok(writer) => writer,
            Err(error) => return Ok(Err(error)),
        };
        let (mut hasher, mut left) = (store_as.checksum.as_ref().map(|(algorithm, _)| Hasher::new(*algorithm)), len);
        while let Some(piece) = next_of(&mut reply, &mut left).await? {
            hasher.iter_mut().for_each(|hasher| hasher.update(&piece));
            if let Err(error) = writer.write(&piece).await {
                return Ok(Err(error));
            }
            self.run.progress.lock().counts.bytes += piece.len() as u64;
        }
        Ok(writer.finish().await.map(|mut written| {
            written.checksum = hasher.map(Hasher::finish);
            written
        }))
    }

    /// Reads the object from the source again, and says whether each piece has the MD5 that it had the first time.
    async fn reads_the_same(&self, partition: &Partition, pieces: &[Written]) -> Result<bool, Failure> {
        for (range, piece) in partition.ranges().into_iter().zip(pieces).filter(|(range, _)| !range.is_empty()) {
            let attempt = || async {
                let (mut reply, mut md5, mut left) = (self.open_range(&range).await?, Md5::new(), piece.size);
                while let Some(bytes) = next_of(&mut reply, &mut left).await? {
                    md5.update(bytes);
                }
                Ok(md5.finalize())
            };
            if retrying(attempt).await?[..] != piece.md5 {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// The next piece of a body of which exactly `left` bytes must remain.
async fn next_of(reply: &mut Reply, left: &mut u64) -> Result<Option<bytes::Bytes>, Failure> {
    let piece = reply.next().await?;
    match &piece {
        Some(piece) => {
            *left =
                left.checked_sub(piece.len() as u64).ok_or_else(|| Failure::malformed("it is longer than listed"))?
        }
        None if *left > 0 => return Err(Failure::malformed("it is shorter than listed")),
        None => {}
    }
    Ok(piece)
}

/// Puts the usual reasons for which a listed version cannot be read into words.
fn explain(failure: Failure) -> ImportError {
    match (failure.status(), failure.code()) {
        (Some(StatusCode::BAD_REQUEST), "" | "InvalidRequest" | "InvalidArgument") => ImportError::Item(format!(
            "it is probably under a customer's key (SSE-C), which an import does not have: {failure}"
        )),
        (Some(StatusCode::NOT_FOUND), "" | "NoSuchKey" | "NoSuchVersion") => {
            ImportError::Item("the source lists it and does not give it; it may have been deleted meanwhile".into())
        }
        (_, "InvalidObjectState") => ImportError::Item("it is archived; restore it at the source first".into()),
        _ => failure.into(),
    }
}
