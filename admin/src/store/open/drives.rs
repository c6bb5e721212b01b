//! Finding a store's drives and servers, from the command line and from the maps that they hold. No catalog is open yet.

use std::sync::Arc;

use anyhow::{Context, bail};
use futures_util::future::join_all;
use tomos_chunkstore::map::{Address, Map, Member};
use tomos_chunkstore::{Failure, Network, ServerId, StoreId};

use super::Setup;
use crate::store::discover::{Found, Place, check_reach};

const DEFAULT_DRIVES: usize = 6;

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

    /// Asks each place what it is.
    pub(super) async fn find(&self, places: Vec<Place>) -> anyhow::Result<Vec<Found>> {
        for place in &places {
            if let Place::Directory(directory) = place
                && directory.to_str().is_none()
            {
                bail!("cannot use {}: a drive's path must be UTF-8", directory.display());
            }
        }
        if let Some(twice) = (1..places.len()).find(|&at| places[..at].contains(&places[at])) {
            let name = Found::at(places[twice].clone(), &self.network, &*self.machine, &self.zone).await.name;
            bail!("the same server, {name}, is named twice");
        }
        let found =
            join_all(places.into_iter().map(|at| Found::at(at, &self.network, &*self.machine, &self.zone))).await;
        for (at, one) in found.iter().enumerate() {
            // The drive is there and cannot be used, which waiting will not mend.
            if matches!(one.report, Err(Failure::Unusable(_))) && one.local.is_some() {
                one.answer()?;
            }
            let boot = |it: &Found| it.report.as_ref().ok().map(|report| report.boot);
            if let Some(twin) = found[..at].iter().find(|other| boot(one).is_some() && boot(other) == boot(one)) {
                bail!("{} and {} are the same server; name it once", twin.name, one.name);
            }
        }
        Ok(found)
    }

    /// Makes the directories of a new store, and gives its id and a member for each place. Nothing is labelled yet.
    pub(super) async fn first_members(&self, found: &mut Vec<Found>) -> anyhow::Result<(StoreId, Vec<Member>)> {
        found.iter().filter(|one| one.local.is_none()).try_for_each(|one| one.answer().map(drop))?;
        let places: Vec<_> = std::mem::take(found).into_iter().map(|one| one.place).collect();
        for place in &places {
            if let Place::Directory(directory) = place {
                let failed = || format!("cannot use {}", self.machine.locate(directory).display());
                self.machine.prepare(directory).with_context(failed)?;
            }
        }
        *found = self.find(places).await?;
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
        check_reach(&members)?;
        Ok((id, members))
    }

    /// Whether what was found is this member's drive. A blank or missing one is known only by its place, and gateways on
    /// different machines may use the same paths, so a directory counts only if the member is known to be on this one.
    pub(super) fn stands_for(&self, one: &Found, member: &Member, map: &Map, found: &[Found]) -> bool {
        let endpoint = &member.address.endpoint;
        let local_members =
            found.iter().filter(|it| it.local.is_some()).filter_map(|it| map.member(it.label()?.server));
        let here = || {
            let named = endpoint.is_some() && *endpoint == self.endpoint;
            self.shared.is_none() || named || local_members.clone().any(|it| it.address.endpoint == *endpoint)
        };
        match one.label() {
            Some(label) => label.server == member.id,
            None => one.place == Place::of(&member.address) && (one.local.is_none() || here()),
        }
    }

    /// Whether this process may run the drive of a member that the command line does not name.
    fn may_run(&self, member: &Member) -> bool {
        let Address { endpoint, directory: Some(directory) } = &member.address else { return false };
        self.shared.is_none() || endpoint.is_none() || *endpoint == self.endpoint || directory.is_relative()
    }

    /// Finds the rest of a store's local drives and attaches them. Returns the newest map, with the addresses as they
    /// are now.
    pub(super) async fn gather(&self, mut map: Map, found: &mut Vec<Found>) -> anyhow::Result<Map> {
        // Each drive that is opened may have a newer map, which may name further drives.
        loop {
            let is_found = |member: &Member| found.iter().any(|one| self.stands_for(one, member, &map, found));
            let others = map.members.iter().filter(|member| self.may_run(member) && !is_found(member));
            let mut others: Vec<_> = others.map(|member| Place::of(&member.address)).collect();
            others.retain(|place| found.iter().all(|one| one.place != *place));
            if others.is_empty() {
                break;
            }
            found.extend(self.find(others).await?);
            map = newest_map(Some(map), found, &self.network).await?.context("the map has gone")?;
        }
        let before = map.clone();
        for member in &mut map.members {
            let standing = found.iter().filter(|one| self.stands_for(one, member, &before, found));
            let Some(one) = standing.max_by_key(|one| one.label().is_some()) else { continue };
            if let Some(server) = &one.local {
                self.network.attach(member.id, server.clone());
            } else if one.place == Place::of(&member.address)
                || self.network.probe(&(&*member).into(), None).await.is_ok()
            {
                continue;
            }
            member.address = one.address(self.endpoint.as_deref());
        }
        for removed in self.network.attached().into_iter().filter(|&id| map.member(id).is_none()) {
            self.network.detach(removed).await;
        }
        check_reach(&map.members)?;
        Ok(map)
    }
}

/// The newest of a map and those on some drives, all of which must be one store's.
pub(super) async fn newest_map(known: Option<Map>, found: &[Found], network: &Network) -> anyhow::Result<Option<Map>> {
    let stores = || found.iter().filter_map(Found::label).map(|label| label.store);
    let commonest = stores().max_by_key(|&store| stores().filter(|&other| other == store).count());
    let Some(store) = known.as_ref().map(|map| map.store).or(commonest) else { return Ok(None) };
    found.iter().try_for_each(|one| one.refuse_foreign(store))?;
    let server = |one: &Found| one.label().map(|label| label.server);
    for (at, one) in found.iter().enumerate() {
        if let Some(twin) = found[..at].iter().find(|other| server(one).is_some() && server(other) == server(one)) {
            bail!("{} and {} are copies of the same drive; name only one of them", twin.name, one.name);
        }
    }
    let on_drives = join_all(found.iter().map(|one| one.map(network))).await;
    Ok(on_drives.into_iter().flatten().map(Arc::unwrap_or_clone).chain(known).max_by_key(|map| map.epoch))
}
