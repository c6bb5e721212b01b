//! Finding a store's drives and servers, from the command line and from the maps that they hold. No catalog is open yet.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use futures_util::future::join_all;
use tomos_chunkstore::map::{Address, Map, Member};
use tomos_chunkstore::{Failure, Network, ServerId, StoreId};

use super::Setup;
use crate::store::discover::{Found, Place, check_reachable};

const DEFAULT_DRIVES: usize = 6;
/// A drive that takes longer to open is left to join later. While most are still opening, as when every index is being
/// rebuilt, the start waits on, up to the second limit.
const OPEN_LIMIT: Duration = Duration::from_secs(10);
const LONGEST_OPEN: Duration = Duration::from_secs(600);

impl Setup {
    /// The places on the command line, or the default drives for a store that has no others.
    pub(super) fn named(&self, nothing_recorded: bool) -> Vec<Place> {
        let drives = self.drives.iter().map(|directory| Place::Directory(self.machine.name(directory)));
        let named: Vec<_> = drives.chain(self.chunk_servers.iter().cloned().map(Place::Endpoint)).collect();
        if named.is_empty() && nothing_recorded {
            return (0..DEFAULT_DRIVES).map(|at| Place::Directory(format!("drives/{at}").into())).collect();
        }
        named
    }

    /// Asks each place what it is. `earlier` places were asked before.
    pub(super) async fn find(&self, places: Vec<Place>, earlier: usize) -> anyhow::Result<Vec<Found>> {
        for place in &places {
            if let Place::Directory(directory) = place
                && directory.to_str().is_none()
            {
                bail!("cannot use {}: a drive's path must be UTF-8", directory.display());
            }
        }
        if let Some(twice) = (1..places.len()).find(|&at| places[..at].contains(&places[at])) {
            let name = match &places[twice] {
                Place::Directory(directory) => self.machine.locate(directory).display().to_string(),
                Place::Endpoint(endpoint) => endpoint.clone(),
            };
            bail!("the same server, {name}, is named twice");
        }
        let (began, all, waiting) = (Instant::now(), places.len() + earlier, AtomicUsize::new(places.len()));
        let timeout = async || {
            tokio::time::sleep(OPEN_LIMIT).await;
            while waiting.load(Relaxed) * 2 > all && began.elapsed() < LONGEST_OPEN {
                tracing::info!("waiting for the drives to open");
                tokio::time::sleep(OPEN_LIMIT).await;
            }
        };
        let ask = async |place| {
            let found = Found::at(place, &self.network, &*self.machine, &self.zone, timeout()).await;
            waiting.fetch_sub(1, Relaxed);
            found
        };
        let found = join_all(places.into_iter().map(ask)).await;
        // One drive that is locked or closed to us is set aside. If all are, the mistake is in how we were started.
        let mut local = found.iter().filter(|one| one.local.is_some());
        if earlier == 0 && local.clone().all(|one| matches!(one.report, Err(Failure::Unusable(_)))) {
            local.try_for_each(|one| one.answer().map(drop))?;
        }
        for (at, one) in found.iter().enumerate() {
            let boot = |it: &Found| it.report.as_ref().ok().map(|report| report.boot);
            if let Some(twin) = found[..at].iter().find(|other| boot(one).is_some() && boot(other) == boot(one)) {
                bail!("{} and {} are the same server; name it once", twin.name, one.name);
            }
        }
        Ok(found)
    }

    /// Makes the directories of a new store, and gives its id and a member for each place. Nothing is labelled yet.
    pub(super) async fn first_members(&self, found: &mut Vec<Found>) -> anyhow::Result<(StoreId, Vec<Member>)> {
        found
            .iter()
            .filter(|one| one.local.is_none() || one.set_aside.is_some())
            .try_for_each(|one| one.answer().map(drop))?;
        let places: Vec<_> = std::mem::take(found).into_iter().map(|one| one.place).collect();
        for place in &places {
            if let Place::Directory(directory) = place {
                let failed = || format!("cannot use {}", self.machine.locate(directory).display());
                self.machine.prepare(directory).with_context(failed)?;
            }
        }
        *found = self.find(places, 0).await?;
        // Labels without a map are those of a first start that was cut short.
        let id = found.iter().find_map(Found::label).map_or_else(StoreId::random, |label| label.store);
        let labelled: Vec<_> = found.iter().filter_map(Found::label).map(|label| label.server).collect();
        let fresh = (0..).map(ServerId).filter(|id| !labelled.contains(id));
        let (mut fresh, mut members) = (fresh.peekable(), Vec::new());
        for one in found.iter() {
            let member = one.member(*fresh.peek().context("too many servers")?, self.endpoint.as_deref())?;
            fresh.next_if_eq(&member.id);
            members.push(member);
        }
        check_reachable(&members)?;
        Ok((id, members))
    }

    /// Whether what was found is this member's drive. A blank or missing one is known only by its place, and gateways on
    /// different machines may use the same paths, so a directory counts only if the member is known to be on this one.
    pub(super) fn is_drive_of(&self, one: &Found, member: &Member, map: &Map, found: &[Found]) -> bool {
        let endpoint = &member.address.endpoint;
        let local_members =
            found.iter().filter(|it| it.local.is_some()).filter_map(|it| map.member(it.label()?.server));
        let here = || {
            let named = endpoint.is_some() && *endpoint == self.endpoint;
            self.owns_every_directory(endpoint)
                || named
                || local_members.clone().any(|it| it.address.endpoint == *endpoint)
        };
        match one.label() {
            Some(label) => label.server == member.id,
            None => one.place == Place::of(&member.address) && (one.local.is_none() || here()),
        }
    }

    /// Whether a directory that the map has under this endpoint can only be on this machine. After a takeover it is on
    /// the machine that was lost, whatever this one has at that path.
    pub(super) fn owns_every_directory(&self, endpoint: &Option<String>) -> bool {
        self.shared.is_none() && (endpoint.is_none() || !self.is_takeover)
    }

    /// Whether this process may run the drive of a member that the command line does not name.
    fn may_run(&self, member: &Member) -> bool {
        let Address { endpoint, directory: Some(directory) } = &member.address else { return false };
        self.owns_every_directory(endpoint)
            || endpoint.is_none()
            || *endpoint == self.endpoint
            || directory.is_relative()
    }

    /// Finds the rest of a store's local drives and attaches them. Returns the newest map, with the addresses as they
    /// are now.
    pub(super) async fn attach_drives(&self, mut map: Map, found: &mut Vec<Found>) -> anyhow::Result<Map> {
        // Each drive that is opened may have a newer map, which may name further drives.
        loop {
            let is_found = |member: &Member| found.iter().any(|one| self.is_drive_of(one, member, &map, found));
            let others = map.members.iter().filter(|member| self.may_run(member) && !is_found(member));
            let mut others: Vec<_> = others.map(|member| Place::of(&member.address)).collect();
            others.retain(|place| found.iter().all(|one| one.place != *place));
            if others.is_empty() {
                break;
            }
            let earlier = found.len().max(map.members.len().saturating_sub(others.len()));
            found.extend(self.find(others, earlier).await?);
            map = newest_map(Some(map), found, &self.network).await?.context("the map has gone")?;
        }
        let before = map.clone();
        for member in &mut map.members {
            let standing = found.iter().filter(|one| self.is_drive_of(one, member, &before, found));
            let Some(one) = standing.max_by_key(|one| one.label().is_some()) else { continue };
            if let Some(server) = &one.local {
                self.network.attach(member.id, server.clone());
            } else if one.place == Place::of(&member.address) || self.is_still_in_place(member, one, found).await {
                continue;
            }
            member.address = one.address(self.endpoint.as_deref());
        }
        for removed in self.network.attached().into_iter().filter(|&id| map.member(id).is_none()) {
            self.network.detach(removed).await;
        }
        check_reachable(&map.members)?;
        Ok(map)
    }

    /// Whether the drive that answered as `one` also answers at the member's own address, which is then just another
    /// name for it.
    async fn is_still_in_place(&self, member: &Member, one: &Found, found: &[Found]) -> bool {
        let set_aside = found.iter().any(|it| it.set_aside.is_some() && it.place == Place::of(&member.address));
        !set_aside && self.network.probe(&member.into(), None).await.is_ok_and(|report| report.label == one.label())
    }
}

/// The store that most of the drives belong to, unless that is in doubt or is not the `known` one.
fn store_of(known: Option<StoreId>, found: &[Found]) -> anyhow::Result<Option<StoreId>> {
    let stores = || found.iter().filter_map(|one| Some(one.report.as_ref().ok()?.label?.store));
    let count = |store| stores().filter(|&other| other == store).count();
    let Some(store) = known.or_else(|| stores().max_by_key(|&store| count(store))) else { return Ok(None) };
    // A tie is an error, unless the state directory or the database says which store this is.
    let is_rival = |other| other != store && count(other) + usize::from(known.is_none()) > count(store);
    if let Some(rival) = found.iter().find(|one| one.label().is_some_and(|label| is_rival(label.store))) {
        rival.refuse_foreign(store)?;
    }
    Ok(Some(store))
}

/// The newest of a map and those on some drives. Drives of other stores are set aside, and so are all but the most
/// recent of several copies of one drive.
pub(super) async fn newest_map(
    known: Option<Map>,
    found: &mut [Found],
    network: &Arc<Network>,
) -> anyhow::Result<Option<Map>> {
    let Some(store) = store_of(known.as_ref().map(|map| map.store), found)? else { return Ok(None) };
    for one in found.iter_mut() {
        one.set_aside = one.set_aside.take().or(one.refuse_foreign(store).err().map(|why| why.to_string()));
    }
    let on_drives = join_all(found.iter().map(|one| one.map(network))).await;
    let newest = on_drives.into_iter().flatten().map(Arc::unwrap_or_clone).chain(known).max_by_key(|map| map.epoch);

    // Of copies of one server's drive, the best is the one that the map names, then the one that has seen most, then
    // the one that is in its place.
    let mut ranked: Vec<_> = (0..found.len()).filter_map(|at| Some((at, found[at].label()?))).collect();
    ranked.sort_by_key(|&(at, label)| {
        let member = newest.as_ref().and_then(|map| map.member(label.server));
        let report = found[at].report.as_ref().ok();
        let progress = report.map(|it| (it.epoch, it.authority.incarnation, it.authority.term, it.authority.commits));
        let in_place = member.is_some_and(|member| found[at].place == Place::of(&member.address));
        Reverse((member.is_some_and(|member| member.drive == label.drive), progress, in_place))
    });
    for (rank, &(at, label)) in ranked.iter().enumerate() {
        if let Some(&(better, _)) = ranked[..rank].iter().find(|(_, other)| other.server == label.server) {
            let (name, kept) = (&found[at].name, &found[better].name);
            found[at].set_aside = Some(format!("{name} and {kept} are copies of the same drive, and {kept} is used"));
        }
    }
    Ok(newest)
}
