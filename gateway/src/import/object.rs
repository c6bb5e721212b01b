//! Reading one version from the source into blobs here, and verifying it.
//!
//! What was read must match the source's entity tag or its checksum. Where neither can be worked out from the bytes, as
//! under SSE-KMS or when the sizes of the parts cannot be learned, the object is read a second time and must be the same.

use std::ops::Range;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Method, StatusCode};
use md5::{Digest, Md5};

use super::bucket::{Pair, Stop};
use super::run::Run;
use crate::Timestamp;
use crate::client::listing::bare_etag;
use crate::client::{Call, Failure, Payload, Reply, header, retrying};
use crate::objects::acl::Acl;
use crate::objects::checksum::{Algorithm, Coverage, Hasher};
use crate::objects::encryption::{Cipher, KeyChoice};
use crate::objects::imported::{Arrival, ForeignVersion, checksum_of};
use crate::objects::lock::{Lock, Retention};
use crate::objects::multipart::MAX_PARTS;
use crate::objects::version::{Attributes, Tags};
use crate::objects::writer::{MAX_BLOB_BYTES, Written};
use crate::objects::{MIN_PART_BYTES, ObjectError};
use crate::s3::encoding::{HOLDS, MODES};
use crate::s3::xml::Element;
use crate::s3::{CLASSES, REDIRECT, STORAGE_CLASS, checksums, stored_headers};

const MIB: u64 = 1 << 20;
const PIECES_AT_ONCE: usize = 4;
/// The sizes of part that common clients choose, in MiB, for a source that does not tell.
const USUAL_PARTS: [u64; 12] = [8, 5, 16, 50, 15, 10, 32, 64, 100, 128, 256, 512];
/// More than Amazon allows an object, and few enough that its record stays small.
const MAX_ATTRIBUTE_BYTES: usize = 16 << 10;
const ENCRYPTION: &str = "x-amz-server-side-encryption";

/// One version at the source.
struct Source<'a> {
    run: &'a Run,
    pair: &'a Pair,
    key: &'a str,
    version: &'a ForeignVersion,
    size: u64,
    etag: &'a str,
}

/// How the object is stored here, as the source's headers decide it.
struct Recipe {
    cipher: Option<Cipher>,
    checksum: Option<(Algorithm, String)>,
}

/// How an object is cut into pieces.
struct Cut {
    sizes: Vec<u64>,
    /// Whether these are known to be the parts that it was uploaded in.
    is_certain: bool,
}

/// The version's bytes and attributes, flushed here and verified.
pub(super) async fn fetch(run: &Run, pair: &Pair, key: &str, version: &ForeignVersion) -> Result<Arrival, Stop> {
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
        Stop::Item("what the source gives does not match its own ETag or checksum, so it may be damaged there".into())
    })
}

/// The lock that a version has at the source now.
pub(super) async fn lock_of(run: &Run, pair: &Pair, key: &str, version: &ForeignVersion) -> Result<Lock, Stop> {
    let Some((size, etag)) = &version.content else { return Ok(Lock::default()) };
    let source = Source { run, pair, key, version, size: *size, etag };
    let call = source.call(Method::HEAD);
    source.lock(&retrying(|| run.client.send(&call, Payload::default())).await.map_err(explain)?.headers).await
}

/// `count` parts of one size, of which the last may be shorter, if that adds up.
fn even_cut(size: u64, count: u64, part: u64) -> Option<Vec<u64>> {
    let fits = (MIN_PART_BYTES..=MAX_BLOB_BYTES).contains(&part) && size.div_ceil(part) == count;
    fits.then(|| (0..count).map(|n| part.min(size - n * part)).collect())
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
        Call::new(method, &self.pair.there, self.key).query_if("versionId", id.as_deref())
    }

    /// How many parts its entity tag speaks of.
    fn part_count(&self) -> Option<u64> {
        self.etag.rsplit_once('-')?.1.parse().ok().filter(|count| (1..=MAX_PARTS.into()).contains(count))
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
    async fn fetch(&self) -> Result<Option<Arrival>, Stop> {
        let is_multipart = self.part_count().is_some() || self.size > MAX_BLOB_BYTES;
        let (headers, recipe, mut cut, mut pieces);
        if is_multipart {
            headers = retrying(|| self.open(self.call(Method::HEAD))).await.map_err(explain)?.headers;
            (recipe, cut) = (self.recipe(&headers).await?, self.first_cut().await?);
            pieces = self.store_all(&cut, &recipe).await?;
            // Its first part does not tell of the others, if they differ in size.
            if etag_of(&pieces, true) != self.etag
                && let Some(exact) = self.exact_cut().await?
            {
                if exact.sizes != cut.sizes {
                    drop(pieces);
                    pieces = self.store_all(&exact, &recipe).await?;
                }
                cut = exact;
            }
        } else {
            let _place = if self.size > MIB { self.run.large_pieces.acquire().await.ok() } else { None };
            let attempt = || async {
                let reply = self.open(self.call(Method::GET)).await?;
                let headers = reply.headers.clone();
                Ok(match self.recipe(&headers).await {
                    Ok(recipe) => self
                        .store(reply, self.size, &recipe)
                        .await?
                        .map(|whole| (headers, recipe, whole))
                        .map_err(Stop::from),
                    Err(stop) => Err(stop),
                })
            };
            let stored = retrying(attempt).await.map_err(explain)??;
            (headers, recipe, pieces, cut) =
                (stored.0, stored.1, vec![stored.2], Cut { sizes: vec![self.size], is_certain: true });
        }
        let coverage = |text: &str| if text.contains('-') { Coverage::Composite } else { Coverage::FullObject };
        let own = recipe.checksum.as_ref().and_then(|(_, text)| Some((checksum_of(&pieces, coverage(text))?, text)));
        let is_contradicted = own.as_ref().is_some_and(|(own, text)| {
            !own.matches(text) && (cut.is_certain || own.coverage() == Coverage::FullObject)
        });
        let checksum = own.filter(|(own, text)| own.matches(text)).map(|(own, _)| own);
        let is_verified = etag_of(&pieces, is_multipart).eq_ignore_ascii_case(self.etag) || checksum.is_some();
        let digest = self.etag.split('-').next().unwrap_or_default();
        // Under SSE-S3, only the entity tag of a single PUT is an MD5 in every store.
        let hides_md5 = header(&headers, ENCRYPTION).is_some_and(|kind| kind != "AES256" || is_multipart);
        let etag_must_match = cut.is_certain && !hides_md5 && digest.len() == 32 && hex::decode(digest).is_ok();
        if is_contradicted || (!is_verified && (etag_must_match || !self.reads_the_same(&cut, &pieces).await?)) {
            return Ok(None);
        }
        Ok(Some(Arrival {
            attributes: self.attributes(&headers).await?,
            cipher: recipe.cipher,
            pieces,
            is_multipart,
            checksum,
        }))
    }

    async fn recipe(&self, headers: &HeaderMap) -> Result<Recipe, Stop> {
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
                    return Err(Stop::Item(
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
        Ok(Recipe { cipher, checksum })
    }

    /// The size of a part, if the source tells.
    async fn part_size(&self, number: u64, count: u64) -> Result<Option<u64>, Failure> {
        let call = self.call(Method::HEAD).query("partNumber", &number.to_string());
        match retrying(|| self.run.client.send(&call, Payload::default())).await {
            Ok(reply) => {
                let number = |name| header(&reply.headers, name).and_then(|text| text.parse::<u64>().ok());
                Ok(number("content-length").filter(|_| number("x-amz-mp-parts-count") == Some(count)))
            }
            Err(failure) if failure.is_passing() => Err(failure),
            Err(_) => Ok(None),
        }
    }

    /// Its likeliest parts, or else any pieces that can be stored.
    async fn first_cut(&self) -> Result<Cut, Stop> {
        let (size, count) = (self.size, self.part_count().unwrap_or(0));
        // Some releases of MinIO end a random entity tag in `-1`.
        if count == 1 && size <= MAX_BLOB_BYTES {
            return Ok(Cut { sizes: vec![size], is_certain: false });
        }
        let told = if count > 1 { self.part_size(1, count).await? } else { None };
        let guesses = told
            .into_iter()
            .chain(USUAL_PARTS.map(|part| part * MIB))
            .chain([size.div_ceil(count.max(1)).next_multiple_of(MIB)]);
        let any = size.div_ceil(MAX_PARTS.into()).max(1024 * MIB);
        let sizes = guesses.filter(|_| count > 0).find_map(|part| even_cut(size, count, part));
        let sizes = sizes.or_else(|| if size == 0 { Some(vec![0]) } else { even_cut(size, size.div_ceil(any), any) });
        Ok(Cut {
            sizes: sizes.ok_or_else(|| Stop::Item("it is larger than an object can be".into()))?,
            is_certain: false,
        })
    }

    /// Its parts, if the source tells each one's size and they can be stored as they are.
    async fn exact_cut(&self) -> Result<Option<Cut>, Failure> {
        let (count, mut sizes) = (self.part_count().unwrap_or(0), Vec::new());
        for number in 1..=count {
            let least = if number < count { MIN_PART_BYTES } else { 0 };
            let Some(size) =
                self.part_size(number, count).await?.filter(|size| (least..=MAX_BLOB_BYTES).contains(size))
            else {
                return Ok(None);
            };
            sizes.push(size);
        }
        Ok((count > 1 && sizes.iter().sum::<u64>() == self.size).then_some(Cut { sizes, is_certain: true }))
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

    async fn store_all(&self, cut: &Cut, recipe: &Recipe) -> Result<Vec<Written>, Stop> {
        let store = |range: Range<u64>| async move {
            let _place = self.run.large_pieces.acquire().await;
            if range.is_empty() {
                return Ok(self
                    .run
                    .imports
                    .objects
                    .writer(&self.pair.bucket, recipe.cipher.clone(), Some(0))?
                    .finish()
                    .await?);
            }
            let attempt =
                || async { self.store(self.open_range(&range).await?, range.end - range.start, recipe).await };
            Ok(retrying(attempt).await??)
        };
        stream::iter(ranges(cut)).map(store).buffered(PIECES_AT_ONCE).try_collect().await
    }

    /// Stores a body that must have `len` bytes. The inner error is this store's.
    async fn store(
        &self,
        mut reply: Reply,
        len: u64,
        recipe: &Recipe,
    ) -> Result<Result<Written, ObjectError>, Failure> {
        let mut writer = match self.run.imports.objects.writer(&self.pair.bucket, recipe.cipher.clone(), Some(len)) {
            Ok(writer) => writer,
            Err(error) => return Ok(Err(error)),
        };
        let (mut hasher, mut left) = (recipe.checksum.as_ref().map(|(algorithm, _)| Hasher::new(*algorithm)), len);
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

    async fn reads_the_same(&self, cut: &Cut, pieces: &[Written]) -> Result<bool, Failure> {
        for (range, piece) in ranges(cut).into_iter().zip(pieces).filter(|(range, _)| !range.is_empty()) {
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

    /// A subresource of the version, unless the source says that it has none.
    async fn ask(&self, name: &str, root: &str) -> Result<Option<Element>, Stop> {
        let call = self.call(Method::GET).query(name, "");
        match retrying(|| self.run.client.fetch(&call, root)).await {
            Err(failure) if failure.means_absent() => Ok(None),
            Err(failure) if !failure.is_passing() => Err(Stop::Item(format!("its {name} cannot be read: {failure}"))),
            document => Ok(Some(document?)),
        }
    }

    async fn attributes(&self, headers: &HeaderMap) -> Result<Attributes, Stop> {
        let mut metadata = stored_headers(headers);
        let class = header(headers, STORAGE_CLASS).filter(|class| CLASSES.contains(class));
        metadata.extend(class.map(|class| (STORAGE_CLASS.into(), class.into())));
        metadata.extend(header(headers, REDIRECT).map(|location| (REDIRECT.into(), location.into())));
        // A store leaves the count of tags out for a key that may not read them.
        let try_tags = || async {
            if let Err(Stop::Item(reason)) = self.ask("tagging", "Tagging").await {
                self.run.problem(
                    &self.pair.there,
                    None,
                    format!("any tags on its objects are left out; for the first, {reason}"),
                );
            }
        };
        self.pair.tags_tried.get_or_init(try_tags).await;
        let mut tags = Tags::new();
        if header(headers, "x-amz-tagging-count").is_some_and(|count| count != "0") {
            let document =
                self.ask("tagging", "Tagging").await?.ok_or_else(|| Stop::Item("its tags cannot be read".into()))?;
            let text = |tag: &Element, name| tag.child(name).and_then(|it| it.verbatim().ok()).unwrap_or_default();
            tags.extend(
                document.all("TagSet").flat_map(|set| set.all("Tag")).map(|tag| (text(tag, "Key"), text(tag, "Value"))),
            );
            tags.sort();
        }
        let len = metadata
            .iter()
            .map(|(name, value)| name.len() + value.len())
            .chain(tags.iter().map(|(key, value)| key.len() + value.len()));
        if len.sum::<usize>() > MAX_ATTRIBUTE_BYTES {
            return Err(Stop::Item(format!("its metadata and tags have more than {MAX_ATTRIBUTE_BYTES} bytes")));
        }
        Ok(Attributes { acl: Acl::private(self.pair.bucket.owner()), metadata, tags, lock: self.lock(headers).await? })
    }

    /// A store leaves these headers out for a key that may not read them, so in a bucket with locks it is asked outright.
    async fn lock(&self, headers: &HeaderMap) -> Result<Lock, Stop> {
        let [mut mode, mut until, mut hold] = ["mode", "retain-until-date", "legal-hold"].map(|name| {
            header(headers, &format!("x-amz-object-lock-{name}")).filter(|it| !it.is_empty()).map(str::to_owned)
        });
        let text =
            |document: &Option<Element>, name| document.as_ref().and_then(|it| it.text_of(name)).map(str::to_owned);
        let has_locks = self.pair.bucket.lock.is_some() && self.pair.is_versioned;
        if has_locks && mode.is_none() {
            let retention = self.ask("retention", "Retention").await?;
            (mode, until) = (text(&retention, "Mode"), text(&retention, "RetainUntilDate"));
        }
        if has_locks && hold.is_none() {
            hold = text(&self.ask("legal-hold", "LegalHold").await?, "Status");
        }
        let retention =
            |mode: String| Some(Retention { mode: MODES.value(&mode)?, until: Timestamp::parse(until.as_ref()?)? });
        let unreadable = || Stop::Item("its retention or its legal hold is not in S3's form".into());
        let lock = Lock {
            retention: mode.map(|mode| retention(mode).ok_or_else(unreadable)).transpose()?,
            legal_hold: hold.map(|hold| HOLDS.value(&hold).ok_or_else(unreadable)).transpose()?.filter(|held| *held),
        };
        match self.pair.bucket.lock {
            None if lock.retention.is_some() || lock.legal_hold == Some(true) => {
                Err(Stop::Item("it is locked, and the bucket here has no object lock".into()))
            }
            None => Ok(Lock::default()),
            Some(_) => Ok(lock),
        }
    }
}

fn ranges(cut: &Cut) -> Vec<Range<u64>> {
    cut.sizes.iter().scan(0, |start, size| Some(std::mem::replace(start, *start + size)..*start)).collect()
}

/// The next piece of a body of which exactly `left` bytes must remain.
async fn next_of(reply: &mut Reply, left: &mut u64) -> Result<Option<bytes::Bytes>, Failure> {
    let piece = reply.next().await?;
    match &piece {
        Some(piece) => {
            *left = left.checked_sub(piece.len() as u64).ok_or_else(|| Failure::nonsense("it is longer than listed"))?
        }
        None if *left > 0 => return Err(Failure::nonsense("it is shorter than listed")),
        None => {}
    }
    Ok(piece)
}

/// Puts the usual reasons for which a listed version cannot be read into words.
fn explain(failure: Failure) -> Stop {
    match (failure.status(), failure.code()) {
        (Some(StatusCode::BAD_REQUEST), "" | "InvalidRequest" | "InvalidArgument") => Stop::Item(format!(
            "it is probably under a customer's key (SSE-C), which an import does not have: {failure}"
        )),
        (Some(StatusCode::NOT_FOUND), "" | "NoSuchKey" | "NoSuchVersion") => {
            Stop::Item("the source lists it and does not give it; it may have been deleted meanwhile".into())
        }
        (_, "InvalidObjectState") => Stop::Item("it is archived; restore it at the source first".into()),
        _ => failure.into(),
    }
}
