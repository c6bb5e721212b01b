//! Reading a version's metadata, tags and lock from the source.

use http::{HeaderMap, Method};

use super::{ImportError, Source};
use crate::Timestamp;
use crate::client::{header, retrying};
use crate::objects::acl::Acl;
use crate::objects::lock::{Lock, Retention};
use crate::objects::version::{Attributes, Tags};
use crate::s3::encoding::{HOLDS, MODES};
use crate::s3::xml::Element;
use crate::s3::{CLASSES, REDIRECT, STORAGE_CLASS, stored_headers};

/// More than Amazon allows an object, and few enough that its record stays small.
const MAX_ATTRIBUTE_BYTES: usize = 16 << 10;

impl Source<'_> {
    /// A subresource of the version, unless the source says that it has none.
    async fn ask(&self, name: &str, root: &str) -> Result<Option<Element>, ImportError> {
        let call = self.call(Method::GET).query(name, "");
        match retrying(|| self.run.client.fetch(&call, root)).await {
            Err(failure) if failure.means_absent() => Ok(None),
            Err(failure) if !failure.is_transient() => {
                Err(ImportError::Item(format!("its {name} cannot be read: {failure}")))
            }
            document => Ok(Some(document?)),
        }
    }

    pub(super) async fn attributes(&self, headers: &HeaderMap) -> Result<Attributes, ImportError> {
        let mut metadata = stored_headers(headers);
        let class = header(headers, STORAGE_CLASS).filter(|class| CLASSES.contains(class));
        metadata.extend(class.map(|class| (STORAGE_CLASS.into(), class.into())));
        metadata.extend(header(headers, REDIRECT).map(|location| (REDIRECT.into(), location.into())));
        // A store leaves the count of tags out for a key that may not read them.
        let try_tags = || async {
            if let Err(ImportError::Item(reason)) = self.ask("tagging", "Tagging").await {
                self.run.problem(
                    &self.pair.source_name,
                    None,
                    format!("any tags on its objects are left out; for the first, {reason}"),
                );
            }
        };
        self.pair.tags_tried.get_or_init(try_tags).await;
        let mut tags = Tags::new();
        if header(headers, "x-amz-tagging-count").is_some_and(|count| count != "0") {
            let document = self
                .ask("tagging", "Tagging")
                .await?
                .ok_or_else(|| ImportError::Item("its tags cannot be read".into()))?;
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
            return Err(ImportError::Item(format!("its metadata and tags have more than {MAX_ATTRIBUTE_BYTES} bytes")));
        }
        Ok(Attributes { acl: Acl::private(self.pair.bucket.owner()), metadata, tags, lock: self.lock(headers).await? })
    }

    /// A store leaves these headers out for a key that may not read them, so in a bucket with locks it is asked outright.
    pub(super) async fn lock(&self, headers: &HeaderMap) -> Result<Lock, ImportError> {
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
        let unreadable = || ImportError::Item("its retention or its legal hold is not in S3's form".into());
        let lock = Lock {
            retention: mode.map(|mode| retention(mode).ok_or_else(unreadable)).transpose()?,
            legal_hold: hold.map(|hold| HOLDS.value(&hold).ok_or_else(unreadable)).transpose()?.filter(|held| *held),
        };
        match self.pair.bucket.lock {
            None if lock.retention.is_some() || lock.legal_hold == Some(true) => {
                Err(ImportError::Item("it is locked, and the bucket here has no object lock".into()))
            }
            None => Ok(Lock::default()),
            Some(_) => Ok(lock),
        }
    }
}
