//! Versions that come from another store, with their ids and times.
//!
//! - An imported version lies beneath all that were written here, and never replaces one.
//! - While a bucket has an [`ImportSource`], each deletion of a version leaves a tombstone, even if the version is not
//!   here yet. An import brings nothing that has one.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::bucket::Bucket;
use super::checksum::{Checksum, Coverage, StoredChecksum};
use super::completion::digest_of;
use super::encryption::Cipher;
use super::history::{Edit, History};
use super::multipart::{UploadId, part_list};
use super::outbox::Route;
use super::settings::{Setting, SettingKind};
use super::version::{Attributes, Content, Origin, Place, Ties, Version, VersionId};
use super::writer::Written;
use super::{ObjectError, Objects, Result, Versioning, keys};
use crate::Timestamp;
use crate::catalog::{Batch, KeyRange, Record, Table};

/// Between the ranks of neighbours, so that a version which could not be read at first can be put in its place later.
pub(super) const RANK_GAP: u64 = 1 << 24;
const TOMBSTONES_PER_COMMIT: usize = 1000;

/// Says that some version in the bucket has, or had, another store's id.
#[derive(Serialize, Deserialize)]
pub(super) struct ForeignIds;

impl Record for ForeignIds {
    const NAME: &'static str = "foreign ids";
}

impl Setting for ForeignIds {
    const KIND: SettingKind = SettingKind::ForeignIds;
}

/// What a bucket is imported from, and what later runs must remember.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ImportSource {
    pub(crate) id: u64,
    pub(crate) route: Route,
    /// Whether the bucket held objects of its own before.
    pub(crate) had_objects: bool,
    /// For each setting that was brought, digests of it as it was there and as it then was here.
    pub(crate) settings: BTreeMap<String, (u64, u64)>,
}

impl Record for ImportSource {
    const NAME: &'static str = "import source";
}

impl Setting for ImportSource {
    const KIND: SettingKind = SettingKind::ImportSource;
}

/// For one version, or with no id for all of a key's up to this time.
#[derive(Serialize, Deserialize)]
struct Tombstone(Timestamp);

impl Record for Tombstone {
    const NAME: &'static str = "tombstone";
}

fn tombstones(bucket: &str, source: u64) -> Vec<u8> {
    Table::Tombstone.key(&[bucket.as_bytes(), &[0], format!("{source:016x}").as_bytes(), &[0]])
}

/// A version as another store lists it.
#[derive(Clone, Debug)]
pub(crate) struct ForeignVersion {
    pub(crate) id: VersionId,
    pub(crate) modified: Timestamp,
    /// The size, and the entity tag without quotes. A delete marker has none.
    pub(crate) content: Option<(u64, String)>,
}

/// What this store knows of a foreign version.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Standing {
    Missing,
    /// With its rank, if it was imported.
    Held(Option<u64>),
    /// It was deleted here, or a later write here has its id.
    Superseded,
    /// An earlier write here, or a later import, has its id, which is `null`. To bring it would destroy that.
    InTheWay,
}

/// A foreign version's attributes and bytes, flushed and verified.
pub(crate) struct Arrival {
    pub(crate) attributes: Attributes,
    pub(crate) cipher: Option<Cipher>,
    /// One for each part. A delete marker has none.
    pub(crate) pieces: Vec<Written>,
    pub(crate) is_multipart: bool,
    pub(crate) checksum: Option<Checksum>,
}

/// The checksum of an object that is made of these pieces, if they all have one.
pub(crate) fn checksum_of(pieces: &[Written], coverage: Coverage) -> Option<Checksum> {
    let sums = pieces.iter().map(|piece| Some((piece.checksum.as_ref()?, piece.size))).collect::<Option<Vec<_>>>()?;
    match (&sums[..], coverage) {
        ([(only, _)], Coverage::FullObject) => Some((*only).clone()),
        ([(first, _), ..], _) if first.algorithm.supports(coverage) => {
            Some(Checksum::of_parts(first.algorithm, coverage, &sums))
        }
        _ => None,
    }
}

impl Arrival {
    fn content(&self, batch: &mut Batch, (size, etag): &(u64, String)) -> Content {
        let content = match &self.pieces[..] {
            [whole] if !self.is_multipart => whole.to_content(),
            pieces => {
                let list = UploadId::new(Timestamp::now());
                let parts: Vec<_> = pieces.iter().zip(1..).map(|(piece, number)| piece.to_part(list, number)).collect();
                let (digest, data) = (digest_of(&parts), part_list::store(batch, list.0, &parts));
                let encryption = self.cipher.as_ref().map(|cipher| cipher.encryption.clone());
                Content { size: *size, digest, checksum: StoredChecksum::None, encryption, data, foreign_etag: None }
            }
        };
        Content {
            checksum: StoredChecksum::new(self.checksum.clone(), self.cipher.as_ref(), &content.digest),
            foreign_etag: Some(etag.clone()).filter(|etag| !etag.is_empty() && *etag != content.etag()),
            ..content
        }
    }
}

impl History<'_> {
    fn tombstone_key(&self, id: impl ToString) -> Option<Vec<u8>> {
        let prefix = tombstones(&self.bucket.name, self.import_source.as_ref()?.id);
        Some([&prefix, self.key.as_bytes(), &[0], id.to_string().as_bytes()].concat())
    }

    /// Records that a version has been deleted here, if an import could bring it. It was written at `modified`, by a
    /// clock that may be ahead of this one.
    pub(super) fn keep_from_import(&mut self, id: &VersionId, modified: Timestamp) {
        let time = Timestamp::now().max(modified);
        match self.tombstone_key(id) {
            Some(_) if self.bucket.versioning == Versioning::Off && *id == VersionId::Null => {
                self.keep_key_from_import(time)
            }
            Some(at) => self.batch.put(at, &Tombstone(time)),
            None => {}
        }
    }

    /// The same for every version of the key up to a time, when no delete marker is left to hide them.
    pub(super) fn keep_key_from_import(&mut self, until: Timestamp) {
        if let Some(at) = self.tombstone_key("") {
            self.batch.put(at, &Tombstone(until));
        }
    }

    /// How a foreign version stands, and the earlier import of its `null` id that it would replace.
    async fn standing(&mut self, source: u64, foreign: &ForeignVersion) -> Result<(Standing, Option<Version>)> {
        let at =
            self.tombstone_key(&foreign.id).filter(|_| self.import_source.as_ref().is_some_and(|it| it.id == source));
        let at = at.ok_or_else(|| ObjectError::Invalid("the bucket no longer takes this import".into()))?;
        let Some(local) = self.find(&foreign.id).await? else {
            // The id `null` is used again, and a write that follows the deletion does not undo it.
            let buries = |Tombstone(at)| foreign.id != VersionId::Null || foreign.modified <= at;
            let (catalog, of_key) = (self.objects.catalog(), self.tombstone_key("").unwrap_or_default());
            let is_deleted = catalog.watch(&mut self.batch, &at).await?.is_some_and(buries)
                || catalog.watch(&mut self.batch, &of_key).await?.is_some_and(|Tombstone(at)| foreign.modified <= at);
            return Ok((if is_deleted { Standing::Superseded } else { Standing::Missing }, None));
        };
        let is_same = local.content.as_ref().map(|content| (content.size, content.etag())) == foreign.content;
        let rank = matches!(local.ties.origin, Origin::Imported(_)).then(|| match local.ties.rank {
            0 => RANK_GAP,
            rank => rank,
        });
        let standing = match local.ties.origin {
            _ if foreign.id != VersionId::Null => Standing::Held(rank),
            Origin::Imported(_) if local.modified > foreign.modified && !is_same => Standing::InTheWay,
            Origin::Imported(by) if by == source && (local.modified < foreign.modified || !is_same) => {
                return Ok((Standing::Missing, Some(local)));
            }
            _ if is_same => Standing::Held(rank),
            _ if local.modified >= foreign.modified => Standing::Superseded,
            _ => Standing::InTheWay,
        };
        Ok((standing, None))
    }

    /// The place for the first of `count` versions that go just beneath a rank, or else above all that were imported.
    async fn free_place(&mut self, beneath: Option<(u64, u64)>, moved: Option<&Version>) -> Result<Place> {
        let ceiling = Place::imported(beneath.map_or(u64::MAX, |(rank, _)| rank));
        let below = [self.beneath(ceiling).await?.map(|it| it.place()), moved.map(Version::place)];
        let floor = below.into_iter().flatten().filter(|place| *place < ceiling).max().map_or(0, |place| place.rank);
        match beneath.map_or(RANK_GAP, |(rank, count)| (rank - floor) / (count + 1)) {
            0 => Err(ObjectError::Invalid("too many versions have been put between its neighbours".into())),
            step => Ok(Place::imported(floor + step)),
        }
    }
}

impl Objects {
    pub(crate) async fn standing(
        &self,
        bucket: &Bucket,
        source: u64,
        key: &str,
        foreign: &ForeignVersion,
    ) -> Result<Standing> {
        Ok(Edit::new(self, bucket, key).begin().await?.standing(source, foreign).await?.0)
    }

    /// Stores a foreign version if it is still missing, and says how it stood. `beneath` is the rank of the next later
    /// version that is here already, and how many are yet to go beneath that.
    pub(crate) async fn import(
        &self,
        (bucket, source): (&Bucket, u64),
        key: &str,
        foreign: &ForeignVersion,
        arrival: &Arrival,
        beneath: Option<(u64, u64)>,
    ) -> Result<Standing> {
        let mut edit = Edit::new(self, bucket, key);
        loop {
            let mut history = edit.begin().await?;
            let (standing, outdated) = history.standing(source, foreign).await?;
            if standing != Standing::Missing {
                return Ok(standing);
            }
            let mut version = Version {
                sequence: 0,
                nonce: None,
                modified: foreign.modified,
                content: foreign.content.as_ref().map(|listed| arrival.content(&mut history.batch, listed)),
                attributes: arrival.attributes.clone(),
                ties: Ties {
                    origin: Origin::Imported(source),
                    foreign_id: (foreign.id != VersionId::Null).then(|| foreign.id.to_string()),
                    ..Ties::default()
                },
            };
            let (mut latest, mut moved) = (history.latest().await?, None);
            match outdated {
                // With versioning enabled here, an overwrite destroys nothing. The earlier one only gives up its id.
                Some(outdated) if history.bucket.versioning == Versioning::Enabled => {
                    let mut kept = outdated.clone();
                    if outdated.place() == Place::UNVERSIONED {
                        (kept, history.current) = (kept.at(Place::imported(RANK_GAP)), None);
                        (latest, moved) = (Some(kept.clone()), Some(kept.clone()));
                    }
                    kept.ties.foreign_id = Some(outdated.lasting_id().to_string());
                    history.rewrite(&kept);
                }
                Some(outdated) => {
                    // This is no local deletion, so it leaves no tombstone.
                    let source = history.import_source.take();
                    history.erase(&outdated, Timestamp::now(), false).await?;
                    history.import_source = source;
                    if latest.as_ref().is_some_and(|latest| latest.place() == outdated.place()) {
                        latest = history.beneath(outdated.place()).await?;
                        history.current = None;
                        history.set_current(latest.as_ref());
                    }
                }
                None => {}
            }
            if history.bucket.versioning != Versioning::Off {
                if let Some(version) = history.begin_versioning() {
                    history.set_current(Some(&version));
                    (latest, moved) = (Some(version.clone()), Some(version));
                }
                version = version.at(history.free_place(beneath, moved.as_ref()).await?);
            } else if foreign.id != VersionId::Null || foreign.content.is_none() {
                return Err(ObjectError::BucketState("the bucket here has never had versioning"));
            }
            let is_latest = latest.is_none_or(|latest| latest.place() < version.place());
            // One that lies beneath others would reach a destination after them, and so be left out.
            if is_latest {
                let came_from = history.import_source.clone();
                history.outgoing.replicate(&mut version, true, came_from.as_ref().map(|source| &source.route));
            }
            history.add(&version, is_latest);
            for piece in &arrival.pieces {
                piece.link(&mut history.batch).await?;
            }
            if edit.commit(history).await? {
                return Ok(Standing::Missing);
            }
        }
    }

    /// Deletes the tombstones of the sources that their buckets no longer have.
    pub(crate) async fn remove_old_tombstones(&self) -> Result<()> {
        let mut rest = KeyRange::prefix(Table::Tombstone.key(&[]));
        while let Some((first, _)) = self.catalog().scan(&rest, 1).await?.pop() {
            let (name, id) = keys::split(&first);
            let prefix = Table::Tombstone.key(&[name.as_bytes(), &[0], id.as_bytes(), &[0]]);
            let source = match self.bucket(name).await {
                Err(ObjectError::NoSuchBucket) => None,
                bucket => self.setting::<ImportSource>(&bucket?).await?,
            };
            if source.is_some_and(|source| tombstones(name, source.id) == prefix) {
                rest.start = KeyRange::prefix(prefix).end;
                continue;
            }
            let mut batch = Batch::default();
            let page = self.catalog().scan(&KeyRange::prefix(prefix), TOMBSTONES_PER_COMMIT).await?;
            page.into_iter().map(|(at, _)| at).chain([first]).for_each(|at| batch.delete(at));
            self.catalog().commit(batch).await?;
        }
        Ok(())
    }
}
