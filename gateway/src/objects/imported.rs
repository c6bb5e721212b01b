//! Versions that come from another store, with their ids and times.
//!
//! - An imported version lies beneath all that were written here, and never replaces one.
//! - While a bucket has an [`ImportSource`], each deletion of a version leaves a tombstone, even if the version is not
//!   here yet. An import brings nothing that has one.
//! - Only an earlier import of the id `null`, from the same source, is ever replaced. If versioning is enabled here, it
//!   is kept under another id.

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

/// Keeps an import from bringing back one version. Under the empty id, it stands for all of a key's up to this time.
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

/// The imported version that a missing one must go beneath, because that is later at the source.
#[derive(Clone, Copy)]
pub(crate) struct Ceiling {
    pub(crate) rank: u64,
    /// How many versions need room beneath it, counting the missing one and those after it.
    pub(crate) waiting: u64,
}

/// What an import's batch has done to a key so far. Reads of the catalog do not show it.
struct Staged {
    /// The place of the latest version.
    latest: Option<Place>,
    /// Where the batch has put the object from before versioning.
    moved: Option<Place>,
}

impl Staged {
    /// An object from before versioning is its key's only version, so it is also the latest.
    fn moved_to(place: Place) -> Staged {
        Staged { latest: Some(place), moved: Some(place) }
    }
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
    /// The version that it becomes, which has no place yet. Its list of parts goes into the batch.
    fn to_version(&self, batch: &mut Batch, source: u64, foreign: &ForeignVersion) -> Version {
        let foreign_id = (foreign.id != VersionId::Null).then(|| foreign.id.to_string());
        Version {
            sequence: 0,
            nonce: None,
            modified: foreign.modified,
            content: foreign.content.as_ref().map(|listed| self.content(batch, listed)),
            attributes: self.attributes.clone(),
            ties: Ties { origin: Origin::Imported(source), foreign_id, ..Ties::default() },
        }
    }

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
    pub(super) fn put_tombstone(&mut self, id: &VersionId, modified: Timestamp) {
        let time = Timestamp::now().max(modified);
        match self.tombstone_key(id) {
            Some(_) if self.bucket.versioning == Versioning::Off && *id == VersionId::Null => {
                self.put_key_tombstone(time)
            }
            Some(at) => self.batch.put(at, &Tombstone(time)),
            None => {}
        }
    }

    /// The same for every version of the key up to a time, when no delete marker is left to hide them.
    pub(super) fn put_key_tombstone(&mut self, until: Timestamp) {
        if let Some(at) = self.tombstone_key("") {
            self.batch.put(at, &Tombstone(until));
        }
    }

    /// Whether a tombstone keeps a foreign version out.
    async fn has_tombstone(&mut self, foreign: &ForeignVersion) -> Result<bool> {
        let (Some(of_version), Some(of_key)) = (self.tombstone_key(&foreign.id), self.tombstone_key("")) else {
            return Ok(false);
        };
        let is_earlier = |Tombstone(deleted)| foreign.modified <= deleted;
        // The id `null` is used again, so its tombstone does not cover what the source wrote after the deletion.
        let covers = |tombstone| foreign.id != VersionId::Null || is_earlier(tombstone);
        let catalog = self.objects.catalog();
        Ok(catalog.watch(&mut self.batch, &of_version).await?.is_some_and(covers)
            || catalog.watch(&mut self.batch, &of_key).await?.is_some_and(is_earlier))
    }

    /// How a foreign version stands, and the earlier import of its `null` id that it would replace.
    async fn standing(&mut self, source: u64, foreign: &ForeignVersion) -> Result<(Standing, Option<Version>)> {
        if self.import_source.as_ref().is_none_or(|it| it.id != source) {
            return Err(ObjectError::Invalid("the bucket no longer takes this import".into()));
        }
        let Some(local) = self.find(&foreign.id).await? else {
            return Ok((
                if self.has_tombstone(foreign).await? { Standing::Superseded } else { Standing::Missing },
                None,
            ));
        };
        let is_same = local.content.as_ref().map(|content| (content.size, content.etag())) == foreign.content;
        let rank = matches!(local.ties.origin, Origin::Imported(_)).then(|| match local.ties.rank {
            // It came before versioning, and `begin_versioning` will give it this rank.
            0 => RANK_GAP,
            rank => rank,
        });
        // Any other id names one version for good. Under `null`, the two stores may hold different writes.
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

    /// Adds an imported version in its place, instead of `outdated` if that has its id.
    async fn add_imported(
        &mut self,
        mut version: Version,
        outdated: Option<Version>,
        ceiling: Option<Ceiling>,
    ) -> Result<()> {
        let mut staged = Staged { latest: self.latest().await?.map(|latest| latest.place()), moved: None };
        match outdated {
            Some(outdated) if self.bucket.versioning == Versioning::Enabled => {
                self.keep_outdated(outdated, &mut staged).await?
            }
            Some(outdated) => self.erase_outdated(&outdated, &mut staged).await?,
            None => {}
        }
        if self.bucket.versioning != Versioning::Off {
            if let Some(moved) = self.begin_versioning() {
                self.set_current(Some(&moved));
                staged = Staged::moved_to(moved.place());
            }
            version = version.at(self.free_place(ceiling, staged.moved).await?);
        } else if version.ties.foreign_id.is_some() || version.content.is_none() {
            return Err(ObjectError::BucketState("the bucket here has never had versioning"));
        }
        let is_latest = staged.latest.is_none_or(|latest| latest < version.place());
        // One that lies beneath others is not replicated: it would reach a destination after them, and hide them there.
        if is_latest {
            self.outgoing.replicate(&mut version, true, self.import_source.as_ref().map(|source| &source.route));
        }
        self.add(&version, is_latest);
        Ok(())
    }

    /// With versioning enabled here, an overwrite at the source destroys nothing. The earlier import only gives up the
    /// id `null`.
    async fn keep_outdated(&mut self, mut outdated: Version, staged: &mut Staged) -> Result<()> {
        let id = outdated.lasting_id();
        // A source that lists whole seconds may give two writes one time.
        let is_taken = self.find(&id).await?.is_some();
        outdated.ties.foreign_id = Some(if is_taken { format!("{id}-{}", outdated.ties.rank) } else { id.to_string() });
        if outdated.place() == Place::UNVERSIONED {
            outdated = outdated.at(Place::imported(RANK_GAP));
            self.current = None;
            *staged = Staged::moved_to(outdated.place());
        }
        self.rewrite(&outdated);
        Ok(())
    }

    /// Otherwise the earlier import is destroyed, as it was at the source. This is no local deletion, so it leaves no
    /// tombstone.
    async fn erase_outdated(&mut self, outdated: &Version, staged: &mut Staged) -> Result<()> {
        self.erase_without_tombstone(outdated, Timestamp::now(), false).await?;
        if staged.latest == Some(outdated.place()) {
            let previous = self.beneath(outdated.place()).await?;
            self.current = None;
            self.set_current(previous.as_ref());
            staged.latest = previous.map(|previous| previous.place());
        }
        Ok(())
    }

    /// A place beneath the ceiling that leaves equal room for all that wait. With no ceiling, one above all that were
    /// imported.
    async fn free_place(&mut self, ceiling: Option<Ceiling>, moved: Option<Place>) -> Result<Place> {
        let top = Place::imported(ceiling.map_or(u64::MAX, |ceiling| ceiling.rank));
        let below = [self.beneath(top).await?.map(|it| it.place()), moved];
        let floor = below.into_iter().flatten().filter(|place| *place < top).max().map_or(0, |place| place.rank);
        match ceiling.map_or(RANK_GAP, |Ceiling { rank, waiting }| (rank - floor) / (waiting + 1)) {
            0 => Err(ObjectError::Invalid("too many versions have been put between its neighbours".into())),
            step => Ok(Place::imported(floor + step)),
        }
    }
}

impl Objects {
    /// Whether a foreign version is still to be imported. [`Objects::import`] checks again when it commits.
    pub(crate) async fn standing(
        &self,
        bucket: &Bucket,
        source: u64,
        key: &str,
        foreign: &ForeignVersion,
    ) -> Result<Standing> {
        Ok(Edit::new(self, bucket, key).begin().await?.standing(source, foreign).await?.0)
    }

    /// Stores a foreign version if it is still missing, and says how it stood before.
    pub(crate) async fn import(
        &self,
        (bucket, source): (&Bucket, u64),
        key: &str,
        foreign: &ForeignVersion,
        arrival: &Arrival,
        ceiling: Option<Ceiling>,
    ) -> Result<Standing> {
        let mut edit = Edit::new(self, bucket, key);
        loop {
            let mut history = edit.begin().await?;
            let (standing, outdated) = history.standing(source, foreign).await?;
            if standing != Standing::Missing {
                return Ok(standing);
            }
            let version = arrival.to_version(&mut history.batch, source, foreign);
            history.add_imported(version, outdated, ceiling).await?;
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
