//! Starting a store: making a new one on blank drives, or finding an existing one from whatever is left of it.
//!
//! 1. `drives` asks each named place what it holds, and follows the newest map to the rest of the drives.
//! 2. `catalog` makes a new store if no map is found anywhere, and otherwise opens the catalog that [`Mode`] names.
//! 3. The catalog is checked against the servers, and only then are new addresses, drives and settings recorded.

mod catalog;
mod drives;
mod recover;
mod salvage;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{bail, ensure};
use tomos_chunkstore::disk::{Register, register};
use tomos_chunkstore::map::{Map, Member};
use tomos_chunkstore::{Network, Server};
use tomos_gateway::blobs;
use tomos_gateway::catalog::{Batch, Catalog};

use super::discover::Found;
use super::{Choices, Machine, NodeError, Store, active_servers, authority};
use crate::status::Severity;
use drives::newest_map;
pub(crate) use recover::{Recovered, newest_catalog};

/// Which catalog a start uses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Mode {
    /// The journal or the database, and no other.
    #[default]
    Normal,
    /// The state directory's, if the journal cannot be recovered.
    TrustStateDir,
    /// The newest that is left, if the journal cannot be recovered or the database at this URL is empty.
    Restore { database: Option<String> },
    /// The newest that is left. Nothing is written.
    ReadOnly,
}

/// All that is needed to start.
pub(crate) struct Setup {
    pub(crate) machine: Arc<dyn Machine>,
    pub(crate) network: Arc<Network>,
    pub(crate) drives: Vec<PathBuf>,
    pub(crate) chunk_servers: Vec<String>,
    /// The catalog, if it is in PostgreSQL.
    pub(crate) shared: Option<Catalog>,
    pub(crate) choices: Choices,
    pub(crate) zone: String,
    /// Whether the operator named that zone.
    pub(crate) zone_is_given: bool,
    /// Where other processes reach this one's drives.
    pub(crate) endpoint: Option<String>,
    pub(crate) mode: Mode,
    /// The budget for buffers, in bytes.
    pub(crate) memory: u64,
    /// Whether the state directory knows nothing of the store, so that this may be another machine than last time.
    is_takeover: bool,
}

impl Setup {
    /// For a store of local drives alone, with the embedded catalog.
    pub(crate) fn new(machine: Arc<dyn Machine>, network: Arc<Network>, drives: Vec<PathBuf>, zone: String) -> Setup {
        let (chunk_servers, shared, choices, zone_is_given, endpoint, mode, is_takeover) = Default::default();
        Setup {
            machine,
            network,
            drives,
            chunk_servers,
            shared,
            choices,
            zone,
            zone_is_given,
            endpoint,
            mode,
            memory: crate::memory::LEAST,
            is_takeover,
        }
    }

    /// Opens the store, making it first if every drive is blank.
    pub(crate) async fn open(mut self) -> anyhow::Result<Arc<Store>> {
        let recorded = match &self.shared {
            Some(catalog) => blobs::watch_map(catalog, &mut Batch::default()).await?,
            // Only a hint of where to look: the drives have the map too.
            None => register::read(&*self.machine.state(), Register::Map).ok().flatten().filter(Map::is_valid),
        };
        self.is_takeover = recorded.is_none();
        if self.mode == Mode::ReadOnly {
            self.network.forbid_writes();
        }
        let mut found = self.find(self.named(recorded.is_none()), 0).await?;
        let restoring = matches!(self.mode, Mode::Restore { .. });
        let mut store = match newest_map(recorded.clone(), &mut found, &self.network).await? {
            None => {
                ensure!(
                    !restoring && self.mode != Mode::ReadOnly,
                    "these drives hold no store; name its drives or servers"
                );
                self.create(&mut found).await?
            }
            Some(_) if recorded.is_none() && self.shared.is_some() && !restoring => bail!(
                "these drives hold a store, and the database is empty; check --catalog, load the store's catalog \
                 with `tomos catalog import`, or start with --restore-catalog"
            ),
            Some(map) => self.resume(map, &mut found).await?,
        };
        let image = store.map();
        self.attach_newly_joined(&store).await?;
        store.probe_all().await;
        let is_member = |one: &Found| image.members.iter().any(|member| self.is_drive_of(one, member, &image, &found));
        // One that stands in a member's place shows as that member's problem, for as long as it lasts.
        let strangers = found.iter().filter(|one| !is_member(one) || one.label().is_none());
        for (one, why) in strangers.filter_map(|one| Some((one, one.set_aside.as_ref()?))) {
            store.events.record(Severity::Warning, format!("A drive was set aside: {why}"));
            store.notes.extend((!is_member(one)).then(|| format!("A drive was set aside at the start: {why}.")));
        }
        if !store.is_read_only() {
            authority::check_catalog(&store, self.mode == Mode::TrustStateDir).await?;
            store.adopt_drives().await.unwrap_or_else(|error| tracing::warn!(%error, "cannot take in a new drive yet"));
            self.record_changes(&store, &image, found).await?;
        }
        Ok(Arc::new(store))
    }

    /// A drive that joined just before a crash may be in the embedded catalog's map and in none on the drives.
    async fn attach_newly_joined(&self, store: &Store) -> anyhow::Result<()> {
        store.blobs.refresh_map().await?;
        let (map, attached) = (store.map(), self.network.attached());
        let is_ours =
            |endpoint: &_| self.owns_every_directory(endpoint) || (self.shared.is_none() && *endpoint == self.endpoint);
        for member in
            map.members.iter().filter(|member| !attached.contains(&member.id) && is_ours(&member.address.endpoint))
        {
            if let Some(directory) = &member.address.directory {
                self.network.attach(member.id, Server::new(self.machine.disk(directory), self.zone.clone()));
            }
        }
        Ok(())
    }

    /// Records what the command line says that the catalog does not: new addresses, servers and protection.
    /// `image` is the map with the addresses at which the drives were found.
    async fn record_changes(&self, store: &Store, image: &Map, found: Vec<Found>) -> anyhow::Result<()> {
        let facts = async {
            store
                .change(|map, _, _| {
                    for member in &mut map.members {
                        let named = |it: &Member| found.iter().any(|one| self.is_drive_of(one, it, image, &found));
                        // A later map than the image may have moved a server that this start did not look for.
                        let here = image.member(member.id).filter(|it| named(it) || map.epoch == image.epoch);
                        here.into_iter().for_each(|here| member.address = here.address.clone());
                    }
                    Ok(())
                })
                .await?;
            if self.zone_is_given {
                store.take_first_zone().await?;
            }
            store.follow_reports().await?;
            store.catch_up_with_level().await
        };
        facts.await.unwrap_or_else(|error| tracing::warn!(%error, "cannot record the map yet"));
        let image = store.map();
        let is_member = |one: &Found| image.members.iter().any(|member| self.is_drive_of(one, member, &image, &found));
        let named = self.named(false);
        for one in found.iter().filter(|one| named.contains(&one.place) && !is_member(one) && one.set_aside.is_none()) {
            let name = one.name.clone();
            if let Err(failure) = &one.report {
                store.events.record(Severity::Warning, format!("Not using {name}: {failure}"));
                continue;
            }
            let outcome = match one.label() {
                Some(_) => {
                    Err(NodeError::Refused("it is not in the store's map; `tomos server add` takes it in".into()))
                }
                None => store.enrol(one, None).await.map(drop),
            };
            outcome.unwrap_or_else(|why| store.events.record(Severity::Warning, format!("Not using {name}: {why}")));
        }
        let mut chosen = (*store.policy()).clone();
        self.choices.apply(&mut chosen, active_servers(&store.map()))?;
        if chosen != *store.policy() {
            store.change(|map, policy, _| self.choices.apply(policy, active_servers(map))).await?;
        }
        store.save_map_hint();
        Ok(())
    }
}
