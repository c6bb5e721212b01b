//! Finding out what is at the places that an operator names, before anything is changed.

use std::path::PathBuf;
use std::sync::Arc;

use tomos_chunkstore::map::{Address, Map, Member, Role};
use tomos_chunkstore::{DriveId, Failure, Label, Network, Report, Server, ServerId, StoreId, Target};

use super::{Machine, NodeError};

/// An id that no member has, under which a server is asked what it is.
const UNASSIGNED_ID: ServerId = ServerId(u32::MAX);

/// Where a server is, as an operator names it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    Directory(PathBuf),
    Endpoint(String),
}

impl Place {
    pub(super) fn of(address: &Address) -> Place {
        let remote = || Place::Endpoint(address.endpoint.clone().unwrap_or_default());
        address.directory.clone().map_or_else(remote, Place::Directory)
    }
}

/// A place, and what answered there.
pub(super) struct Found {
    pub(super) place: Place,
    /// The place as messages give it.
    pub(super) name: String,
    /// The server that this process runs for a directory.
    pub(super) local: Option<Arc<Server>>,
    pub(super) report: Result<Report, Failure>,
    /// Why its drive is not used, if it is another store's or a second copy.
    pub(super) set_aside: Option<String>,
}

impl Found {
    /// Asks a place what it is. A drive that has not opened by the end of `timeout` goes on opening.
    pub(super) async fn at(
        place: Place,
        network: &Network,
        machine: &dyn Machine,
        zone: &str,
        timeout: impl Future<Output = ()>,
    ) -> Found {
        let (name, local, report) = match &place {
            Place::Directory(directory) => {
                let server = Server::new(machine.disk(directory), zone.to_owned());
                let report = tokio::select! {
                    report = server.probe() => report,
                    () = timeout => Err(Failure::silence("from its drive, which is hung or still being opened")),
                };
                (machine.locate(directory).display().to_string(), Some(server), report)
            }
            Place::Endpoint(endpoint) => {
                let target = Target { server: UNASSIGNED_ID, drive: DriveId(0), endpoint: Some(endpoint.clone()) };
                (endpoint.clone(), None, network.probe(&target, None).await)
            }
        };
        Found { place, name, local, report, set_aside: None }
    }

    /// A way to its drive that does not make it a member.
    pub(super) fn direct_target(&self, network: &Arc<Network>, label: Label) -> (Arc<Network>, Target) {
        let target = Target { server: UNASSIGNED_ID, drive: label.drive, endpoint: self.address(None).endpoint };
        let Some(server) = &self.local else { return (network.clone(), target) };
        let own = Network::new(None);
        own.attach(UNASSIGNED_ID, server.clone());
        (own, target)
    }

    /// The label of its drive, unless that is set aside.
    pub(super) fn label(&self) -> Option<Label> {
        self.report.as_ref().ok().filter(|_| self.set_aside.is_none())?.label
    }

    /// Its report, or an error that says why there is none.
    pub(super) fn answer(&self) -> Result<&Report, NodeError> {
        if let Some(why) = &self.set_aside {
            return Err(NodeError::Refused(why.clone()));
        }
        self.report.as_ref().map_err(|failure| NodeError::Invalid(format!("cannot use {}: {failure}", self.name)))
    }

    pub(super) fn refuse_foreign(&self, store: StoreId) -> Result<(), NodeError> {
        match self.label().filter(|label| label.store != store) {
            None => Ok(()),
            Some(label) => Err(NodeError::Refused(format!(
                "{} belongs to another store ({}, and this is {store}). To open the store that is on it, start with \
                 that store's state directory or an empty one. To use it here, empty it if its data is not needed",
                self.name, label.store
            ))),
        }
    }

    /// Its address, for a process that others reach at `endpoint`.
    pub(super) fn address(&self, endpoint: Option<&str>) -> Address {
        match &self.place {
            Place::Directory(path) => Address { endpoint: endpoint.map(Into::into), directory: Some(path.clone()) },
            Place::Endpoint(endpoint) => Address { endpoint: Some(endpoint.clone()), directory: None },
        }
    }

    /// The member that it would be. A drive that has a label keeps it; a blank one gets `fresh`.
    pub(super) fn member(&self, fresh: ServerId, endpoint: Option<&str>) -> Result<Member, NodeError> {
        let report = self.answer()?;
        let (id, drive) = report.label.map_or((fresh, DriveId::random()), |label| (label.server, label.drive));
        let (address, zone, capacity) = (self.address(endpoint), report.zone.clone(), report.space.total);
        Ok(Member { id, drive, address, zone, capacity, role: Role::Active, mount_point: report.mount_point })
    }

    /// Makes it answer as a member, and labels its drive if that is blank.
    pub(super) async fn enrol(&self, network: &Network, store: StoreId, member: &Member) -> Result<(), NodeError> {
        if let Some(server) = &self.local {
            network.attach(member.id, server.clone());
        }
        if self.label().is_none() {
            let formatted =
                network.format(&member.into(), Label { store, server: member.id, drive: member.drive }).await;
            formatted.map_err(|failure| NodeError::Unavailable(format!("cannot write to {}: {failure}", self.name)))?;
        }
        Ok(())
    }

    /// The newest map that its drive was given.
    pub(super) async fn map(&self, network: &Arc<Network>) -> Option<Arc<Map>> {
        let (network, target) = self.direct_target(network, self.label()?);
        network.map(&target).await.ok().flatten()
    }
}

/// Refuses a map in which some server could not reach another.
pub(super) fn check_reachable(members: &[Member]) -> Result<(), NodeError> {
    let hidden = members.iter().any(|member| member.address.endpoint.is_none());
    if hidden && members.iter().any(|member| member.address.endpoint.is_some()) {
        return Err(NodeError::Refused(
            "local drives and remote chunk servers repair each other's shards, so `tomos serve` must be started with \
             --cluster-listen HOST:PORT, an address at which the others reach it"
                .into(),
        ));
    }
    Ok(())
}
