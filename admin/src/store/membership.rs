//! Servers joining, draining and leaving.

use std::path::Path;

use tomos_chunkstore::ServerId;
use tomos_chunkstore::map::{Map, Member, Role};
use tomos_codec::Layout;

use super::discover::{Found, Place, check_reachable};
use super::{NodeError, Store, active_servers};
use crate::status::Severity;

const MAX_ZONE_LEN: usize = 64;
/// How long a directory that is being added may take to open.
const OPEN_LIMIT: std::time::Duration = std::time::Duration::from_secs(60);

pub(super) fn member_mut(map: &mut Map, id: ServerId) -> Result<&mut Member, NodeError> {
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

    /// Makes a server a member in three steps: it enters the map outside every row, its drive is labelled, and it
    /// becomes active. If the journal cannot commit without it, the image runs ahead instead of the first and last.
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
        // A server that comes back may hold shards of any group.
        let list_as_former = |map: &mut Map| {
            let Some(server) = found.label().map(|label| label.server) else { return };
            let others = map.groups.iter_mut().filter(|group| !group.servers().any(|id| id == server));
            others.for_each(|group| group.former.push(server));
        };
        // It is in no row until its drive has a label, so no write is ever sent where it cannot land.
        let entered = self.change(|map, _, _| admit(map, Role::Drained)).await;
        let journal_needs_it = self.journal_is_stuck(&entered);
        if journal_needs_it {
            self.run_ahead(|map| admit(map, Role::Active).map(|()| list_as_former(map))).await?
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
            list_as_former(map);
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
                // It never gives up parity for a drain.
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
}
