//! Servers joining, draining and leaving, drives being replaced, and buckets choosing their protection.

use std::path::Path;
use std::sync::Arc;

use tomos_chunkstore::map::{Map, Member, Role};
use tomos_chunkstore::{DriveId, Label, Report, ServerId};
use tomos_codec::{Codec, Layout};
use tomos_gateway::blobs::{BucketId, BucketProtection};

use super::discover::{Found, Place, check_reachable};
use super::{NodeError, Store, active_servers};
use crate::status::Severity;

const MAX_ZONE_LEN: usize = 64;
/// How long a directory that is being added may take to open.
const OPEN_LIMIT: std::time::Duration = std::time::Duration::from_secs(60);

/// Refuses a layout that needs more servers than there are.
pub(super) fn check_fits(layout: Layout, servers: usize) -> Result<(), NodeError> {
    if layout.width() > servers {
        let needed = layout.width();
        return Err(NodeError::Refused(format!(
            "the layout {layout} needs {needed} servers and there are {servers}; add servers, or choose a narrower one"
        )));
    }
    Ok(())
}

fn member_mut(map: &mut Map, id: ServerId) -> Result<&mut Member, NodeError> {
    let unknown = || NodeError::NotFound(format!("there is no server {id}; `tomos server list` shows them"));
    map.members.iter_mut().find(|member| member.id == id).ok_or_else(unknown)
}

impl Store {
    /// Takes in the chunk server at `HOST:PORT`, or a directory of this machine. One that is draining stays instead.
    pub(crate) async fn add_server(&self, address: &str, zone: Option<String>) -> Result<ServerId, NodeError> {
        if zone.as_ref().is_some_and(|zone| zone.is_empty() || zone.len() > MAX_ZONE_LEN) {
            return Err(NodeError::Invalid(format!("a zone's name has 1 to {MAX_ZONE_LEN} bytes")));
        }
        let place = match address.rsplit_once(':') {
            _ if address.starts_with('/') => Place::Directory(self.machine.name(Path::new(address))),
            Some((_, port)) if port.parse::<u16>().is_ok() => Place::Endpoint(address.into()),
            _ => return Err(NodeError::Invalid(format!("{address} is neither HOST:PORT nor an absolute directory"))),
        };
        let (map, network) = (self.map(), self.cluster().network());
        let ours = |member: &&Member| member.address.directory.is_none() || member.address.endpoint == self.endpoint;
        if let Some(member) = map.members.iter().filter(ours).find(|member| Place::of(&member.address) == place) {
            return self.keep_server(member, zone).await;
        }
        if let Place::Directory(directory) = &place {
            let failed = |error| NodeError::Invalid(format!("cannot use {address}: {error}"));
            self.machine.prepare(directory).map_err(failed)?;
        }
        self.enrol(&Found::at(place, network, &*self.machine, &self.zone, tokio::time::sleep(OPEN_LIMIT)).await, zone)
            .await
    }

    /// For a server that is added again: it stays if it was leaving, and moves to `zone` if that is given.
    async fn keep_server(&self, member: &Member, zone: Option<String>) -> Result<ServerId, NodeError> {
        let zone = zone.unwrap_or_else(|| member.zone.clone());
        if member.role == Role::Active && zone == member.zone {
            return Err(self.already_in(member));
        }
        self.change(|map, _, _| member_mut(map, member.id).map(|it| (it.role, it.zone) = (Role::Active, zone.clone())))
            .await?;
        Ok(member.id)
    }

    /// Refuses a drive that knows a later state of the store than the embedded catalog does, which would overwrite it.
    async fn refuse_later_history(&self, found: &Found) -> Result<(), NodeError> {
        let (Some(embedded), Some(label)) = (&self.embedded, found.label()) else { return Ok(()) };
        let (network, target) = found.direct_target(self.cluster().network(), label);
        if found.answer()?.epoch > self.map().epoch || embedded.is_behind(network, target).await? {
            return Err(NodeError::Refused(format!(
                "{} knows a later state of this store than this catalog does. Was this machine restored from a backup? \
                 Stop it, and start `tomos serve` with an empty state directory and only the newer drives. To give up \
                 what that drive holds instead, empty it and add it again",
                found.name
            )));
        }
        Ok(())
    }

    fn already_in(&self, member: &Member) -> NodeError {
        NodeError::Refused(format!("that is already server {}, at {}", member.id, self.address_of(member)))
    }

    pub(super) async fn enrol(&self, found: &Found, zone: Option<String>) -> Result<ServerId, NodeError> {
        let _enrolling = self.enrolling.lock().await;
        let store = self.map().store;
        found.refuse_foreign(store)?;
        self.refuse_later_history(found).await?;
        let mut joining = found.member(ServerId(0), self.endpoint.as_deref())?;
        joining.zone = zone.unwrap_or(joining.zone);
        let admit = |map: &mut Map, role| {
            let member = Member { id: found.label().map_or(map.next_server, |it| it.server), role, ..joining.clone() };
            let twin = map.members.iter().find(|it| it.id == member.id || it.address == member.address);
            twin.map_or(Ok(()), |twin| Err(self.already_in(twin)))?;
            map.next_server = map.next_server.max(ServerId(member.id.0 + 1));
            map.members.push(member);
            map.members.sort_by_key(|member| member.id);
            check_reachable(&map.members)
        };
        // It is in no row until its drive has a label, so no write is ever sent where it cannot land.
        let entered = self.change(|map, _, _| admit(map, Role::Drained)).await;
        let journal_needs_it = self.journal_is_stuck(&entered);
        if journal_needs_it {
            self.run_ahead(|map| admit(map, Role::Active)).await?
        } else {
            entered?
        }
        let member = self.map().members.iter().find(|member| member.drive == joining.drive).cloned();
        let member = member.ok_or_else(|| NodeError::Unavailable("the server was removed meanwhile".into()))?;
        if let Err(error) = found.enrol(self.cluster().network(), store, &member).await {
            self.remove_server(member.id).await?;
            return Err(error);
        }
        self.cluster().probe(member.id, None).await;
        if self.cluster().condition(member.id).is_some_and(|it| it.answers && it.details.supported < self.blobs.level())
        {
            self.remove_server(member.id).await?;
            return Err(NodeError::Refused(format!("{} runs a tomos that is too old for this store", found.name)));
        }
        if journal_needs_it {
            self.catch_up().await;
            return Ok(member.id);
        }
        self.change(|map, _, _| {
            member_mut(map, member.id)?.role = Role::Active;
            // A server that comes back may hold shards of any group.
            if found.label().is_some() {
                map.groups
                    .iter_mut()
                    .filter(|it| !it.servers().any(|id| id == member.id))
                    .for_each(|it| it.former.push(member.id));
            }
            Ok(())
        })
        .await?;
        self.events.record(Severity::Info, format!("Server {} joined, at {}", member.id, found.name));
        Ok(member.id)
    }

    /// Starts to empty a server. `widest` is the widest layout of any stored chunk.
    pub(crate) async fn drain_server(&self, id: ServerId, widest: Option<Layout>) -> Result<(), NodeError> {
        self.change(|map, policy, _| {
            let member = member_mut(map, id)?;
            if member.role == Role::Active {
                member.role = Role::Draining;
                let fixed = policy.buckets.values().filter_map(|bucket| bucket.layout);
                // An automatic layout may give up data shards, but only while no chunk is stored with them.
                let (left, mut after) = (active_servers(map), policy.clone());
                after.update_auto_layout(left.max(1));
                let own = if after.store.layout.m() < policy.store.layout.m() { policy.store } else { after.store };
                if let Some(layout) = fixed.chain(widest).chain([own.layout]).find(|layout| layout.width() > left) {
                    return Err(NodeError::Refused(format!(
                        "the layout {layout} needs {} servers and {left} would be left; add a server first",
                        layout.width()
                    )));
                }
            }
            Ok(())
        })
        .await
    }

    /// Forgets a server that is drained or down.
    pub(crate) async fn remove_server(&self, id: ServerId) -> Result<(), NodeError> {
        self.cluster().probe(id, None).await;
        let forget = |map: &mut Map| {
            if member_mut(map, id)?.role != Role::Drained && self.cluster().is_up(id) {
                let advice = format!("server {id} is up and holds shards; run `tomos server drain {id} --wait` first");
                return Err(NodeError::Refused(advice));
            }
            map.members.retain(|member| member.id != id);
            if active_servers(map) == 0 {
                return Err(NodeError::Refused("the last server cannot be removed".into()));
            }
            Ok(())
        };
        let removed = self.change(|map, _, _| forget(map)).await;
        if self.journal_is_stuck(&removed) {
            self.run_ahead(forget).await?;
            self.catch_up().await;
        } else {
            removed?;
        }
        self.cluster().network().detach(id).await;
        self.events.record(Severity::Info, format!("Server {id} was removed"));
        Ok(())
    }

    /// Sets a bucket's codec, layout or both, for new and stored objects.
    pub(crate) async fn protect(
        &self,
        bucket: BucketId,
        codec: Option<Codec>,
        layout: Option<Option<Layout>>,
    ) -> Result<(), NodeError> {
        self.change(|map, policy, batch| {
            layout.flatten().map_or(Ok(()), |layout| check_fits(layout, active_servers(map)))?;
            // With `auto`, the bucket gives up all that it had chosen.
            let kept = policy.buckets.remove(&bucket).filter(|_| layout != Some(None)).unwrap_or_default();
            let chosen = BucketProtection { codec: codec.or(kept.codec), layout: layout.unwrap_or(kept.layout) };
            if chosen == BucketProtection::default() {
                batch.delete(BucketProtection::key(bucket));
            } else {
                batch.put(BucketProtection::key(bucket), &chosen);
                policy.buckets.insert(bucket, chosen);
            }
            Ok(())
        })
        .await
    }

    /// Has a bucket's stored objects rewritten in chunks of the present size.
    pub(crate) async fn rechunk(&self, bucket: BucketId) -> Result<(), NodeError> {
        if self.blobs.refresh_level().await? == tomos_chunkstore::Level::FIRST {
            return Err(NodeError::Refused("larger chunks need format level 2; run `tomos upgrade` first".into()));
        }
        self.change(|_, policy, batch| {
            policy.rechunked.0.insert(bucket);
            batch.put(super::policy::Rechunked::key(), &policy.rechunked);
            Ok(())
        })
        .await
    }

    /// The report of a member that answers with a blank drive, or with another of its own than the map names.
    fn replacement(&self, map: &Map, member: &Member) -> Option<Arc<Report>> {
        let report = self.cluster().condition(member.id).filter(|condition| condition.answers)?.report?;
        let replaced = match report.label {
            None => report.mount_point || !member.mount_point,
            Some(label) => label.store == map.store && label.server == member.id && label.drive != member.drive,
        };
        replaced.then_some(report)
    }

    /// Labels a member's blank replacement, and says whether it could.
    async fn label_blank(&self, member: &Member, label: Label) -> bool {
        let Err(failure) = self.cluster().network().format(&member.into(), label).await else {
            self.unwritable.lock().remove(&member.id);
            return true;
        };
        let problem = format!("its drive is blank, and cannot be written ({failure})");
        if self.unwritable.lock().insert(member.id, problem.clone()).as_ref() != Some(&problem) {
            self.events.record(Severity::Warning, format!("Server {} stays down: {problem}", member.id));
        }
        false
    }

    /// Why a member's blank replacement is not being filled, if this process has tried.
    pub(crate) fn blank_drive_problem(&self, member: &Member) -> Option<String> {
        self.replacement(&self.map(), member).filter(|report| report.label.is_none())?;
        self.unwritable.lock().get(&member.id).cloned()
    }

    /// Takes in every drive that replaces a member's, labelling it if it is blank. Repair then fills it.
    pub(crate) async fn adopt_drives(&self) -> Result<(), NodeError> {
        let _enrolling = self.enrolling.lock().await;
        let (map, mut adopted) = (self.map(), Vec::new());
        for member in map.members.iter().filter(|it| it.role != Role::Drained && self.replacement(&map, it).is_some()) {
            self.cluster().probe(member.id, None).await;
            let Some(report) = self.replacement(&map, member).filter(|_| self.map().epoch == map.epoch) else {
                continue;
            };
            let label = report.label.unwrap_or(Label { store: map.store, server: member.id, drive: DriveId::random() });
            if report.label.is_none() && !self.label_blank(member, label).await {
                continue;
            }
            adopted.push((label, report));
        }
        if adopted.is_empty() {
            return Ok(());
        }
        let swap = |map: &mut Map| {
            for (label, report) in &adopted {
                if let Ok(member) = member_mut(map, label.server) {
                    (member.drive, member.capacity, member.mount_point) =
                        (label.drive, report.space.total, report.mount_point);
                }
            }
            Ok(())
        };
        if self.embedded.is_some() {
            self.run_ahead(swap).await?;
            // Otherwise the journal is restored beside repair, which need not wait for a snapshot.
            if self.catalog().check_writable().await.is_err() {
                self.maintain_journal(false).await?;
            }
        }
        for (label, _) in &adopted {
            self.events
                .record(Severity::Warning, format!("Server {} has a new drive, which repair will fill", label.server));
        }
        self.change(|map, _, _| swap(map)).await?;
        self.probe_all().await;
        Ok(())
    }
}
