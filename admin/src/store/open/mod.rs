//! Starting a store: making a new one on blank drives, or finding an existing one from whatever is left of it.

mod catalog;
mod drives;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::bail;
use tomos_chunkstore::disk::{Register, register};
use tomos_chunkstore::map::Map;
use tomos_chunkstore::{Network, Server};
use tomos_gateway::blobs;
use tomos_gateway::catalog::{Batch, Catalog};

use super::discover::Found;
use super::{Choices, Machine, NodeError, Store, active_servers};
use crate::status::Severity;
use drives::newest_map;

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
    /// Where other processes reach this one's drives.
    pub(crate) endpoint: Option<String>,
    pub(crate) trust_state_dir: bool,
}

impl Setup {
    /// Opens the store, making it first if every drive is blank.
    pub(crate) async fn open(self) -> anyhow::Result<Arc<Store>> {
        let recorded = match &self.shared {
            Some(catalog) => blobs::watch_map(catalog, &mut Batch::default()).await?,
            // Only a hint of where to look: the drives have the map too.
            None => register::read(&*self.machine.state(), Register::Map).ok().flatten().filter(Map::is_valid),
        };
        let mut found = self.find(self.named(recorded.is_none())).await?;
        let store = match newest_map(recorded.clone(), &found, &self.network).await? {
            None => self.create(&mut found).await?,
            Some(_) if recorded.is_none() && self.shared.is_some() => bail!(
                "these drives hold a store, and the database is empty; check --catalog, or load the store's catalog \
                 with `tomos catalog import`"
            ),
            Some(map) => self.resume(map, &mut found).await?,
        };
        self.attach_latecomers(&store).await?;
        store.probe_all().await;
        store.adopt_drives().await.unwrap_or_else(|error| tracing::warn!(%error, "cannot take in a new drive yet"));
        self.record_changes(&store, found).await?;
        Ok(store)
    }

    /// A drive that joined just before a crash may be in the embedded catalog's map and in none on the drives.
    async fn attach_latecomers(&self, store: &Store) -> anyhow::Result<()> {
        store.blobs.refresh_map().await?;
        let (map, attached) = (store.map(), self.network.attached());
        for member in map.members.iter().filter(|member| self.shared.is_none() && !attached.contains(&member.id)) {
            if let Some(directory) = &member.address.directory {
                self.network.attach(member.id, Server::new(self.machine.disk(directory), self.zone.clone()));
            }
        }
        Ok(())
    }

    /// Records what the command line says that the catalog does not: new addresses, servers and protection.
    async fn record_changes(&self, store: &Store, found: Vec<Found>) -> anyhow::Result<()> {
        let image = store.map();
        let moved = store.change(|map, _, _| {
            for member in &mut map.members {
                let here = image
                    .member(member.id)
                    .filter(|it| found.iter().any(|one| self.stands_for(one, it, &image, &found)));
                here.into_iter().for_each(|here| member.address = here.address.clone());
            }
            Ok(())
        });
        moved.await.unwrap_or_else(|error| tracing::warn!(%error, "cannot record the map yet"));
        let is_member = |one: &Found| image.members.iter().any(|member| self.stands_for(one, member, &image, &found));
        let named = self.named(false);
        for one in found.iter().filter(|one| named.contains(&one.place) && !is_member(one)) {
            let name = one.name.clone();
            let outcome = match one.label() {
                Some(_) => {
                    Err(NodeError::Refused("it was removed from the store; `tomos server add` takes it back".into()))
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
