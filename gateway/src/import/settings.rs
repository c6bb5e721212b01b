//! Copying a bucket's settings. Each goes through this store's own S3 handler, so it is checked like any other.
//!
//! - A setting is written only where the bucket has none, or still has the one that an earlier run wrote.
//! - One that grants access is withheld if one that limits access could not be copied, or if the source's
//!   policy or public access block gave way to one that was made here, which may deny less.
//! - Lifecycle rules arrive disabled, so nothing begins to delete.

use std::collections::BTreeSet;

use bytes::Bytes;
use http::{Method, Request, StatusCode};
use http_body_util::{BodyExt, Full};
use quick_xml::events::{BytesText, Event};
use xxhash_rust::xxh3::xxh3_64;

use super::bucket::ImportError;
use super::run::Run;
use crate::client::{Call, Failure, Payload, retrying};
use crate::objects::bucket::Bucket;
use crate::objects::imported::ImportSource;
use crate::s3::xml::{Element, Writer};
use crate::s3::{Peer, S3};

/// Each subresource, and the root of its XML. Those that limit access come before those that give it.
const SETTINGS: [(&str, &str); 12] = [
    ("object-lock", "ObjectLockConfiguration"),
    ("encryption", "ServerSideEncryptionConfiguration"),
    ("tagging", "Tagging"),
    ("lifecycle", "LifecycleConfiguration"),
    ("cors", "CORSConfiguration"),
    ("website", "WebsiteConfiguration"),
    ("replication", "ReplicationConfiguration"),
    ("notification", "NotificationConfiguration"),
    ("ownershipControls", "OwnershipControls"),
    ("publicAccessBlock", "PublicAccessBlockConfiguration"),
    ("policy", ""),
    ("acl", "AccessControlPolicy"),
];
const LIMITING: [&str; 3] = ["ownershipControls", "publicAccessBlock", "policy"];
const DENYING: [&str; 2] = ["publicAccessBlock", "policy"];
const GRANTING: [&str; 2] = ["policy", "acl"];
const MANAGED_ENCRYPTION: &str = "<ServerSideEncryptionConfiguration><Rule><ApplyServerSideEncryptionByDefault>\
    <SSEAlgorithm>AES256</SSEAlgorithm></ApplyServerSideEncryptionByDefault></Rule></ServerSideEncryptionConfiguration>";

/// What became of a setting.
enum Outcome {
    /// The source has none, or the one that it has is in force here.
    Followed,
    /// The source has one, and the one that was made or changed here stays.
    KeptLocal,
}

struct Transfer<'a> {
    run: &'a Run,
    there: &'a str,
    bucket: &'a Bucket,
}

/// Copies every setting that it can, and notes a problem for each of the others.
pub(super) async fn copy(run: &Run, there: &str, bucket: &Bucket, mut source: ImportSource) -> Result<(), ImportError> {
    let (transfer, before) = (Transfer { run, there, bucket }, source.settings.clone());
    let mut why_withheld =
        source.had_objects.then_some("it would also apply to the objects that the bucket had here before");
    let mut outcome = Ok(());
    for (name, root) in SETTINGS {
        match transfer.copy(name, root, &mut source, why_withheld.filter(|_| GRANTING.contains(&name))).await {
            Ok(Outcome::KeptLocal) if DENYING.contains(&name) => {
                why_withheld = why_withheld.or(Some("a setting that limits access here is not the source's"));
            }
            Ok(_) => {}
            Err(ImportError::Item(reason)) => {
                run.problem(there, None, format!("its {name} setting: {reason}"));
                if LIMITING.contains(&name) {
                    why_withheld = why_withheld.or(Some("another setting that limits access could not be brought"));
                }
            }
            Err(error) => {
                outcome = Err(error);
                break;
            }
        }
    }
    if source.settings != before {
        run.imports.objects.set_setting(bucket, Some(&source)).await?;
    }
    outcome
}

fn private() -> Vec<(String, String)> {
    vec![("x-amz-acl".into(), "private".into())]
}

/// The flags that a public access block sets.
fn flags_of(block: &[u8]) -> BTreeSet<String> {
    let flags = Element::parse_any(block).ok().flatten().map(|root| root.children).unwrap_or_default();
    flags.into_iter().filter(|flag| flag.value() == "true").map(|flag| flag.name).collect()
}

/// The document with every rule switched off.
fn disabled(lifecycle: &[u8]) -> Option<Vec<u8>> {
    let (mut reader, mut writer) =
        (quick_xml::Reader::from_str(str::from_utf8(lifecycle).ok()?), quick_xml::Writer::new(Vec::new()));
    loop {
        match reader.read_event().ok()? {
            Event::Eof => return Some(writer.into_inner()),
            Event::Start(tag) if tag.local_name().into_inner() == "Status" => {
                reader.read_to_end(tag.name()).ok()?;
                writer.create_element("Status").write_text_content(BytesText::new("Disabled")).ok()?;
            }
            event => writer.write_event(event).ok()?,
        }
    }
}

/// The headers that give an ACL's grants to groups, and how many grants it has to others than its owner.
fn group_grants(acl: &Element) -> (Vec<(String, String)>, usize) {
    let (owner, mut headers, mut to_users) =
        (acl.child("Owner").and_then(|owner| owner.text_of("ID")), Vec::<(String, String)>::new(), 0);
    for grant in acl.all("AccessControlList").flat_map(|list| list.all("Grant")) {
        let grantee = |name| grant.child("Grantee").and_then(|grantee| grantee.text_of(name));
        let Some(group) = grantee("URI") else {
            to_users +=
                usize::from(grantee("ID").is_some_and(|id| Some(id) != owner) || grantee("EmailAddress").is_some());
            continue;
        };
        let name =
            format!("x-amz-grant-{}", grant.text_of("Permission").unwrap_or_default().to_lowercase().replace('_', "-"));
        match headers.iter_mut().find(|(other, _)| *other == name) {
            Some((_, grantees)) => *grantees += &format!(", uri={group:?}"),
            None => headers.push((name, format!("uri={group:?}"))),
        }
    }
    (headers, to_users)
}

impl Transfer<'_> {
    /// The setting at the source, unless it has none, or knows no such thing.
    async fn read_there(&self, name: &str, root: &str) -> Result<Option<Bytes>, Failure> {
        let call = Call::new(Method::GET, self.there, "").query(name, "");
        let bytes =
            match retrying(|| async { self.run.client.send(&call, Payload::default()).await?.bytes().await }).await {
                Err(failure) if failure.means_absent() => return Ok(None),
                bytes => bytes?,
            };
        match Element::parse_any(bytes.trim_ascii()).ok().flatten() {
            Some(error) if error.name == "Error" => {
                Err(Failure::refused(StatusCode::OK, Default::default(), Some(&error)))
            }
            // A store that passes the parameter over gives a listing.
            Some(document)
                if document.name == "ListBucketResult" || document.children.iter().all(Element::is_empty) =>
            {
                Ok(None)
            }
            // Ceph gives this under another root, and for every bucket.
            Some(document) if name == "publicAccessBlock" => {
                let mut blocks = document.children.iter().filter(|block| block.value() == "true").peekable();
                let mut xml = Writer::new("PublicAccessBlockConfiguration");
                Ok(blocks
                    .peek()
                    .is_some()
                    .then(|| blocks.fold(&mut xml, |xml, block| xml.leaf(&block.name, true)).finish().into()))
            }
            _ if bytes.trim_ascii().is_empty() => Ok(None),
            None if !root.is_empty() => Err(Failure::Unsendable("it is not XML".into())),
            _ => Ok(Some(bytes)),
        }
    }

    /// Calls this store as root. A refusal is the error, and its status with it.
    async fn call(
        &self,
        method: Method,
        name: &str,
        headers: &[(String, String)],
        body: Bytes,
    ) -> Result<Bytes, (StatusCode, String)> {
        let imports = &self.run.imports;
        let request = Request::builder().method(method).uri(format!("/{}?{name}", self.bucket.name));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(name, value));
        let request =
            request.extension(Peer { address: std::net::Ipv4Addr::LOCALHOST.into(), tls: true }).body(Full::new(body));
        let request = request.map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))?;
        let (head, body) = imports.s3.call_as(imports.identity.root_access_key(), request).await.into_parts();
        let body = body.collect().await.map_err(|error| (head.status, error.to_string()))?.to_bytes();
        if head.status.is_success() {
            return Ok(body);
        }
        let error = Element::parse_any(&body).ok().flatten();
        Err((head.status, error.as_ref().and_then(|error| error.text_of("Message")).unwrap_or_default().to_owned()))
    }

    /// A digest of the setting here, unless the bucket has none.
    async fn digest_here(&self, name: &str) -> Result<Option<u64>, ImportError> {
        let is_private = async || {
            let bucket = self.run.imports.objects.bucket(&self.bucket.name).await?;
            Ok::<_, ImportError>(!bucket.acl.reaches_beyond(self.bucket.owner()))
        };
        match self.call(Method::GET, name, &[], Bytes::new()).await {
            Ok(_) if name == "acl" && is_private().await? => Ok(None),
            Ok(document) if Element::parse_any(&document).ok().flatten().is_some_and(|root| root.is_empty()) => {
                Ok(None)
            }
            Ok(document) => Ok(Some(xxh3_64(&document))),
            Err((StatusCode::NOT_FOUND, _)) => Ok(None),
            Err((_, why)) => Err(ImportError::Item(why)),
        }
    }

    async fn put(
        &self,
        name: &str,
        headers: &[(String, String)],
        document: impl Into<Bytes>,
    ) -> Result<(), ImportError> {
        self.call(Method::PUT, name, headers, document.into())
            .await
            .map(drop)
            .map_err(|(_, why)| ImportError::Item(why))
    }

    /// A grant to a name that is free would go to whoever is given that name later.
    async fn check_users_exist(&self, document: &[u8]) -> Result<(), ImportError> {
        for user in S3::users_named_in(&String::from_utf8_lossy(document)) {
            let found = self.run.imports.identity.user(&user).await;
            if found.map_err(|error| ImportError::Outage(error.to_string()))?.is_none() {
                return Err(ImportError::Item(format!(
                    "it names the user {user:?}, who does not exist here; add the user and import again"
                )));
            }
        }
        Ok(())
    }

    /// The outcome for a setting that stays as it is here. A public access block with all of the source's flags is as good.
    async fn keep_local(&self, name: &str, there: &[u8]) -> Result<Outcome, ImportError> {
        if name != "publicAccessBlock" {
            return Ok(Outcome::KeptLocal);
        }
        let here = match self.call(Method::GET, name, &[], Bytes::new()).await {
            Ok(document) => flags_of(&document),
            Err((StatusCode::NOT_FOUND, _)) => BTreeSet::new(),
            Err((_, why)) => return Err(ImportError::Item(why)),
        };
        Ok(if here.is_superset(&flags_of(there)) { Outcome::Followed } else { Outcome::KeptLocal })
    }

    /// Takes away a policy or an ACL that an earlier run wrote, and that the source no longer has.
    async fn withdraw(&self, name: &str, source: &mut ImportSource) -> Result<(), ImportError> {
        let Some(&(_, written)) = source.settings.get(name).filter(|_| GRANTING.contains(&name)) else { return Ok(()) };
        if self.digest_here(name).await? == Some(written) {
            let (method, headers) = if name == "acl" { (Method::PUT, private()) } else { (Method::DELETE, Vec::new()) };
            self.call(method, name, &headers, Bytes::new()).await.map_err(|(_, why)| ImportError::Item(why))?;
            source.settings.remove(name);
        }
        Ok(())
    }

    async fn copy(
        &self,
        name: &str,
        root: &str,
        source: &mut ImportSource,
        why_withheld: Option<&str>,
    ) -> Result<Outcome, ImportError> {
        let Some(document) = self.read_there(name, root).await? else {
            return self.withdraw(name, source).await.map(|()| Outcome::Followed);
        };
        let (groups, to_users) = Element::parse(&document, root)
            .ok()
            .filter(|_| name == "acl")
            .as_ref()
            .map(group_grants)
            .unwrap_or_default();
        let (there, here) = (xxh3_64(&document), self.digest_here(name).await?);
        match source.settings.get(name) {
            _ if name == "acl" && groups.is_empty() && to_users == 0 => {
                return self.withdraw(name, source).await.map(|()| Outcome::Followed);
            }
            // It has been changed here, or was made here.
            Some((_, written)) if *written != here.unwrap_or(0) => return self.keep_local(name, &document).await,
            None if here.is_some() => return self.keep_local(name, &document).await,
            // It has not changed at the source.
            Some((copied, _)) if *copied == there => return Ok(Outcome::Followed),
            _ => {}
        }
        if let Some(why) = why_withheld {
            return Err(ImportError::Item(format!("it was left out, since {why}; set one here")));
        }
        // A caveat is reported by this run alone, since the setting is recorded as copied all the same.
        let mut caveat = None;
        match name {
            "replication" | "notification" => {
                return Err(ImportError::Item("it names things at the source; set one here".into()));
            }
            "lifecycle" => {
                self.put(name, &[], disabled(&document).ok_or_else(|| ImportError::Item("it is not XML".into()))?)
                    .await?
            }
            "encryption" if self.put(name, &[], document.clone()).await.is_err() => {
                self.put(name, &[], MANAGED_ENCRYPTION).await?;
                caveat = Some("its key is not one of this store's, so the bucket has SSE-S3 by default".to_owned());
            }
            "encryption" => {}
            "acl" => {
                self.put(name, &if groups.is_empty() { private() } else { groups }, Bytes::new()).await?;
                caveat = (to_users > 0)
                    .then(|| format!("{to_users} of its grants are to the source's users; use `tomos bucket grant`"));
            }
            _ => {
                self.check_users_exist(&document).await?;
                self.put(name, &[], document).await?;
            }
        }
        source.settings.insert(name.to_owned(), (there, self.digest_here(name).await?.unwrap_or(0)));
        caveat.map_or(Ok(Outcome::Followed), |caveat| Err(ImportError::Item(caveat)))
    }
}
