//! Writing one version to a destination. An object goes in the parts that it has here, so it keeps its entity tag.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Method};
use md5::{Digest, Md5};

use super::replicate::{Replicator, SendError, version_id_in};
use crate::Timestamp;
use crate::client::{Call, Failure, Payload, header, retrying};
use crate::objects::encryption::{Cipher, Encryption};
use crate::objects::outbox::replication::Rule;
use crate::objects::version::{Attributes, Content, Part, Version};
use crate::s3::encoding::{HOLDS, MODES, encode_base64, encode_component};
use crate::s3::xml::Writer;
use crate::s3::{REPLICA_HEADER, STORAGE_CLASS};

const PARTS_AT_ONCE: usize = 4;
pub(super) const ENCRYPTION: &str = "x-amz-server-side-encryption";

fn not_encrypted() -> SendError {
    SendError::Permanent("the object is encrypted, and the destination does not say that it encrypts".into())
}

fn document(xml: &mut Writer) -> Payload {
    Payload::Document(xml.finish().into())
}

fn with_attributes(call: Call, Attributes { metadata, tags, lock, .. }: &Attributes, rule: &Rule) -> Call {
    // The classes here mean nothing, and another store may refuse them.
    let call = metadata
        .iter()
        .filter(|(name, _)| name != STORAGE_CLASS)
        .fold(call, |call, (name, value)| call.header(name, value));
    let tags: Vec<_> =
        tags.iter().map(|(key, value)| format!("{}={}", encode_component(key), encode_component(value))).collect();
    let retention = lock.retention.filter(|retention| retention.until > Timestamp::now());
    call.header_if(STORAGE_CLASS, rule.storage_class.as_ref())
        .header_if("x-amz-tagging", (!tags.is_empty()).then(|| tags.join("&")))
        .header_if("x-amz-object-lock-mode", retention.map(|it| MODES.name(it.mode)))
        .header_if("x-amz-object-lock-retain-until-date", retention.map(|it| it.until.to_string()))
        .header_if("x-amz-object-lock-legal-hold", lock.legal_hold.filter(|held| *held).map(|held| HOLDS.name(held)))
}

fn with_encryption(call: Call, encryption: Option<&Encryption>, rule: &Rule) -> Call {
    match (encryption, &rule.kms_key) {
        (None, _) => call,
        (Some(Encryption::Kms(_)), Some(key)) => {
            call.header(ENCRYPTION, "aws:kms").header("x-amz-server-side-encryption-aws-kms-key-id", key)
        }
        (Some(_), _) => call.header(ENCRYPTION, "AES256"),
    }
}

impl Replicator<'_> {
    /// A call that the destination, if it is a Tomos, neither replicates further nor carries out twice.
    fn call_for(&self, method: Method, version: &Version) -> Call {
        self.call(method).header(REPLICA_HEADER, version.lasting_id().to_string())
    }

    async fn act(&self, call: &Call, payload: Payload) -> Result<HeaderMap, Failure> {
        self.client.send(call, payload).await?.done().await
    }

    /// Sends a version, and gives its id at the destination.
    pub(super) async fn send(&self, version: &Version, rule: &Rule) -> Result<String, SendError> {
        self.check_that_it_keeps_the_key().await?;
        let Some(content) = &version.content else {
            return match self.act(&self.call_for(Method::DELETE, version), Payload::default()).await {
                Err(failure) if failure.code() == "NoSuchKey" => Ok(String::new()),
                headers => Ok(version_id_in(&headers?)),
            };
        };
        let encryption = content.encryption.as_ref();
        if matches!(encryption, Some(Encryption::Customer { .. })) {
            return Err(SendError::Permanent(
                "the object is under a customer's key, which this store does not have".into(),
            ));
        } else if encryption.is_some() && !self.encrypts.load(Relaxed) {
            self.check_that_it_encrypts(with_encryption(self.call(Method::POST), encryption, rule)).await?;
        }
        let (cipher, parts) =
            (self.objects.open_cipher(encryption, None).await?, self.objects.parts_of(content).await?);
        let described = |method| {
            with_encryption(
                with_attributes(self.call_for(method, version), &version.attributes, rule),
                encryption,
                rule,
            )
        };
        let ([whole], None) = (&parts[..], content.part_count()) else {
            return self.put_in_parts(version, described(Method::POST), (content, cipher.as_ref()), &parts).await;
        };
        let headers = self.put(described(Method::PUT), (content, cipher.as_ref()), whole, 0).await?;
        let id = version_id_in(&headers);
        if encryption.is_none() || headers.contains_key(ENCRYPTION) {
            return Ok(id);
        }
        // It encrypted a moment ago. This is the one deletion that replication makes unasked, and only of its own write.
        self.encrypts.store(false, Relaxed);
        let undo = self.call(Method::DELETE).query_if("versionId", Some(&*id).filter(|id| !id.is_empty()));
        let was_there_before = id == "null" || id == version.lasting_id().to_string();
        if was_there_before || self.act(&undo, Payload::default()).await.is_err() {
            return Err(SendError::Permanent(
                "the object is encrypted, and the destination may now hold it in the clear".into(),
            ));
        }
        Err(not_encrypted())
    }

    /// Some stores read a key as a path, so that `a//b` would overwrite `a/b`. An upload that is never completed shows that.
    async fn check_that_it_keeps_the_key(&self) -> Result<(), SendError> {
        let mut segments = self.key.strip_suffix('/').unwrap_or(self.key).split('/');
        if !segments.any(|segment| matches!(segment, "" | "." | "..")) {
            return Ok(());
        }
        let started =
            self.client.fetch(&self.call(Method::POST).query("uploads", ""), "InitiateMultipartUploadResult").await?;
        self.abort(started.text_of("UploadId").ok_or_else(|| Failure::malformed("it has no <UploadId>"))?).await;
        match started.child("Key").and_then(|key| key.verbatim().ok()).as_deref() == Some(self.key) {
            true => Ok(()),
            false => Err(SendError::Permanent(
                "the destination reads its key as a path, and would store it under another".into(),
            )),
        }
    }

    /// Some stores pass over the header that asks for encryption. An upload of one made-up byte, which is never
    /// completed, shows that before any content has gone.
    async fn check_that_it_encrypts(&self, create: Call) -> Result<(), SendError> {
        let (upload, says_encrypted) = self.create_upload(create).await?;
        let part = self.act(&self.part_call(&upload, 1), Payload::Document(Bytes::from_static(b"?"))).await;
        self.abort(&upload).await;
        if !(part?.contains_key(ENCRYPTION) || says_encrypted) {
            return Err(not_encrypted());
        }
        self.encrypts.store(true, Relaxed);
        Ok(())
    }

    async fn create_upload(&self, call: Call) -> Result<(String, bool), Failure> {
        let reply = self.client.send(&call.query("uploads", ""), Payload::default()).await?;
        let says_encrypted = reply.headers.contains_key(ENCRYPTION);
        let upload = reply.xml("InitiateMultipartUploadResult").await?.text_of("UploadId").map(str::to_owned);
        Ok((upload.ok_or_else(|| Failure::malformed("it has no <UploadId>"))?, says_encrypted))
    }

    fn part_call(&self, upload: &str, number: usize) -> Call {
        self.call(Method::PUT).query("partNumber", &number.to_string()).query("uploadId", upload)
    }

    async fn abort(&self, upload: &str) {
        drop(self.act(&self.call(Method::DELETE).query("uploadId", upload), Payload::default()).await);
    }

    /// Sends one part's bytes with their MD5, so that the destination verifies them.
    async fn put(
        &self,
        call: Call,
        (content, cipher): (&Content, Option<&Cipher>),
        part: &Part,
        start: u64,
    ) -> Result<HeaderMap, SendError> {
        let read = |range: Range<u64>| self.objects.read(content, cipher.cloned(), range);
        let range = start..start + part.size;
        let md5 = match part.md5(cipher) {
            Some(md5) => md5,
            None => {
                let hash = |md5: Md5, piece: Bytes| std::future::ready(Ok(md5.chain_update(piece)));
                read(range.clone()).await?.try_fold(Md5::new(), hash).await?.finalize().into()
            }
        };
        let call = call.header("content-md5", encode_base64(md5));
        let attempt = || async {
            let pieces = read(range.clone()).await.map_err(|error| Failure::Unsendable(error.to_string()))?;
            self.act(
                &call,
                Payload::Stream { len: part.size, pieces: pieces.map_err(io::Error::other).boxed(), sha256: None },
            )
            .await
        };
        // A whole object is tried again by its queue. To lose one part would waste all the others.
        Ok(if content.part_count().is_some() { retrying(attempt).await } else { attempt().await }?)
    }

    async fn put_in_parts(
        &self,
        version: &Version,
        create: Call,
        source: (&Content, Option<&Cipher>),
        parts: &[Part],
    ) -> Result<String, SendError> {
        let (upload, mut says_encrypted) = self.create_upload(create).await?;
        let (mut start, mut puts) = (0, Vec::new());
        for (index, part) in parts.iter().enumerate() {
            puts.push((index, start));
            start += part.size;
        }
        let complete = async {
            let put = |(index, start): (usize, u64)| {
                self.put(self.part_call(&upload, index + 1), source, &parts[index], start)
            };
            let (mut replies, mut etags) = (stream::iter(puts).map(put).buffered(PARTS_AT_ONCE), Vec::new());
            while let Some(headers) = replies.try_next().await? {
                says_encrypted |= headers.contains_key(ENCRYPTION);
                etags.push(
                    header(&headers, "etag")
                        .map(crate::client::excerpt)
                        .ok_or_else(|| Failure::malformed("a part got no ETag"))?,
                );
            }
            if source.1.is_some() && !says_encrypted {
                self.encrypts.store(false, Relaxed);
                return Err(not_encrypted());
            }
            let mut xml = Writer::new("CompleteMultipartUpload");
            xml.groups("Part", etags.iter().zip(1..), |xml, (etag, number)| {
                xml.leaf("PartNumber", number).leaf("ETag", etag)
            });
            let (call, list) =
                (self.call_for(Method::POST, version).query("uploadId", &upload), Bytes::from(xml.finish()));
            let attempt = || async {
                let reply = self.client.send(&call, Payload::Document(list.clone())).await?;
                let id = version_id_in(&reply.headers);
                reply.xml("CompleteMultipartUploadResult").await.map(|_| id)
            };
            Ok::<_, SendError>(retrying(attempt).await?)
        };
        let outcome = complete.await;
        if outcome.is_err() {
            self.abort(&upload).await;
        }
        outcome
    }

    /// Sends the tags and the lock of a version that is there as `id`.
    pub(super) async fn amend(&self, version: &Version, id: String, is_latest: bool) -> Result<String, SendError> {
        // A destination with no versions has only the latest.
        if id.is_empty() && !is_latest {
            return Ok(id);
        }
        let Attributes { tags, lock, .. } = &version.attributes;
        let call = |method, name| {
            self.call_for(method, version).query(name, "").query_if("versionId", Some(&*id).filter(|id| !id.is_empty()))
        };
        if tags.is_empty() {
            self.act(&call(Method::DELETE, "tagging"), Payload::default()).await?;
        } else {
            let mut xml = Writer::new("Tagging");
            xml.group("TagSet", |xml| {
                xml.groups("Tag", tags, |xml, (key, value)| xml.leaf("Key", key).leaf("Value", value))
            });
            self.act(&call(Method::PUT, "tagging"), document(&mut xml)).await?;
        }
        if let Some(held) = lock.legal_hold {
            self.act(
                &call(Method::PUT, "legal-hold"),
                document(Writer::new("LegalHold").leaf("Status", HOLDS.name(held))),
            )
            .await?;
        }
        if let Some(retention) = lock.retention.filter(|retention| retention.until > Timestamp::now()) {
            let mut xml = Writer::new("Retention");
            xml.leaf("Mode", MODES.name(retention.mode)).leaf("RetainUntilDate", retention.until);
            match self.act(&call(Method::PUT, "retention"), document(&mut xml)).await {
                // A lock there is only ever made longer. If it is longer already, to ask again would hold up the key.
                Err(failure) if failure.code() == "AccessDenied" => {
                    return Err(SendError::Permanent(failure.briefly()));
                }
                outcome => drop(outcome?),
            }
        }
        Ok(id)
    }
}
