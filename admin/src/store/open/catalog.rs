//! Making a store's catalog, or opening the one that it has, over the drives that were found.

use std::sync::Arc;

use anyhow::Context;
use futures_util::TryStreamExt;
use futures_util::future::join_all;
use tokio::io::AsyncRead;
use tokio_util::io::StreamReader;
use tomos_chunkstore::Cluster;
use tomos_chunkstore::map::{Map, Member};
use tomos_gateway::blobs::{self, Blobs, StoreProtection};
use tomos_gateway::catalog::{self, Batch, Catalog, CatalogError, Embedded, Start, Target};

use super::{Mode, Recovered, Setup, newest_catalog};
use crate::store::discover::{Found, Place};
use crate::store::moves::Moves;
use crate::store::{Policy, Store};

fn export(recovered: &Recovered) -> impl AsyncRead + Unpin + Send + use<> {
    tracing::warn!("restoring the catalog from {}", recovered.source);
    StreamReader::new(recovered.catalog.export().map_err(std::io::Error::other))
}

impl Setup {
    /// Makes a new store, unless another gateway gets in first.
    pub(super) async fn create(&self, found: &mut Vec<Found>) -> anyhow::Result<Store> {
        let policy = self.choices.first_policy(found.len())?;
        let (id, members) = self.first_members(found).await?;
        let map = Arc::new(Map::new(id, members.clone(), policy.widths()));
        let enrol = async || {
            let each = found.iter().zip(&members).map(|(one, member)| one.enrol(&self.network, id, member));
            join_all(each).await.into_iter().collect::<Result<(), _>>()
        };
        let cluster = Cluster::new(self.network.clone(), map.clone());
        if let Some(catalog) = &self.shared {
            // The database decides which of several gateways makes the store, before any of them labels a drive.
            if let Some(theirs) = commit_first_map(catalog, &map, &policy).await? {
                return self.resume(theirs, found).await;
            }
            enrol().await?;
            return Ok(at_current_level(self.assemble(catalog.clone(), None, cluster).await?).await);
        }
        enrol().await?;
        let start = Start::Create { layout: policy.store.layout };
        let embedded = Embedded::open_on(self.machine.state(), id, cluster.clone(), start).await?;
        commit_first_map(&embedded.catalog(), &map, &policy).await?;
        Ok(at_current_level(self.assemble(embedded.catalog(), Some(embedded), cluster).await?).await)
    }

    /// The servers of a map, each probed, and each at the place where its drive is now.
    async fn probed_cluster(&self, mut map: Map) -> Arc<Cluster> {
        let probed = async |map: &Map| {
            let cluster = Cluster::new(self.network.clone(), Arc::new(map.clone()));
            join_all(map.members.iter().map(|member| cluster.probe(member.id, None))).await;
            cluster
        };
        let cluster = probed(&map).await;
        let moves = Moves::find(&cluster, &mut Default::default());
        if moves.is_empty() {
            return cluster;
        }
        moves.edit(&mut map);
        moves.swap_local_drives(&cluster);
        probed(&map).await
    }

    /// Refuses a start that looks like that of a new store, with one of another's drives among its own.
    fn refuse_as_new_store(&self, map: &Map, found: &[Found]) -> anyhow::Result<()> {
        let is_new = |one: &&Found| {
            let is_blank = one.report.as_ref().is_ok_and(|report| report.label.is_none());
            is_blank && map.members.iter().all(|member| Place::of(&member.address) != one.place)
        };
        let used = found.iter().find(|one| one.label().is_some());
        match used.filter(|_| self.is_takeover && found.iter().filter(is_new).count() * 2 > found.len()) {
            None => Ok(()),
            Some(Found { name, .. }) => anyhow::bail!(
                "{name} belongs to another store ({}). To make a new store, leave it out. To start that one, leave \
                 out the blank drives, and add them afterwards",
                map.store
            ),
        }
    }

    /// Opens the store that a map describes.
    pub(super) async fn resume(&self, map: Map, found: &mut Vec<Found>) -> anyhow::Result<Store> {
        self.refuse_as_new_store(&map, found)?;
        let cluster = self.probed_cluster(self.attach_drives(map, found).await?).await;
        let map = cluster.map();
        let problem = |it: &Member| Some(format!("\n  server {}: {}", it.id, cluster.condition(it.id)?.problem?));
        let read_only = |it: &Member| {
            let said = format!("\n  server {}: its drive is read-only; --read-only serves what it holds", it.id);
            (cluster.condition(it.id)?.details.read_only && self.mode != Mode::ReadOnly).then_some(said)
        };
        let mut problems: String = map.members.iter().filter_map(|it| problem(it).or_else(|| read_only(it))).collect();
        let is_blank = |one: &&Found| one.report.as_ref().is_ok_and(|report| report.label.is_none());
        if let Some(used) = found.iter().find(|one| one.label().is_some())
            && found.iter().filter(is_blank).count() * 2 > found.len()
        {
            let (name, store) = (&used.name, map.store);
            problems +=
                &format!("\n  To make a new store instead, leave out {name}: it belongs to another store ({store})");
        }
        let answers = |member: &Member| cluster.condition(member.id).is_some_and(|it| it.answers);
        let opened = match &self.shared {
            Some(_) if !map.members.iter().any(answers) => Err(anyhow::anyhow!("no chunk server can be used:")),
            Some(catalog) => self.open_shared(catalog, cluster).await,
            None => self.open_embedded(cluster).await,
        };
        opened.map_err(|error| anyhow::anyhow!("{error:#}{problems}"))
    }

    async fn recover(&self, cluster: &Arc<Cluster>) -> anyhow::Result<Recovered> {
        let recovered = newest_catalog(self.machine.state(), cluster, Vec::new()).await?;
        recovered.context("no catalog and no copy of one can be read; `tomos salvage` saves the data without its names")
    }

    async fn open_shared(&self, catalog: &Catalog, cluster: Arc<Cluster>) -> anyhow::Result<Store> {
        if blobs::watch_map(catalog, &mut Batch::default()).await?.is_none()
            && let Mode::Restore { database: Some(url) } = &self.mode
        {
            let export = export(&self.recover(&cluster).await?);
            catalog::import(&Target::Postgres(url.clone()), export, blobs::import_batch()).await?;
        }
        self.assemble(if self.mode == Mode::ReadOnly { catalog.read_only() } else { catalog.clone() }, None, cluster)
            .await
    }

    async fn open_embedded(&self, cluster: Arc<Cluster>) -> anyhow::Result<Store> {
        let state = self.machine.state();
        let start = match self.mode {
            Mode::Normal => Start::Recover,
            Mode::TrustStateDir => Start::TrustIndex { extra: blobs::import_batch() },
            Mode::ReadOnly => {
                let Recovered { catalog, source, doubt } = self.recover(&cluster).await?;
                let doubt =
                    doubt.map(|why| format!("The catalog is from {source}, and may lack the latest changes: {why}."));
                return Ok(Store { doubt, ..self.assemble(catalog, None, cluster).await? });
            }
            Mode::Restore { .. } if !cluster.map().members.iter().any(|member| cluster.is_up(member.id)) => {
                anyhow::bail!("no drive can be used:")
            }
            Mode::Restore { .. } => match self.recover(&cluster).await? {
                Recovered { doubt: None, .. } => {
                    tracing::info!("the journal is whole, so there is nothing to restore");
                    Start::Recover
                }
                recovered => {
                    let restoring =
                        Embedded::restore(state, cluster.clone(), export(&recovered), blobs::import_batch());
                    let embedded = restoring.await?;
                    return self.assemble(embedded.catalog(), Some(embedded), cluster).await;
                }
            },
        };
        let embedded = Embedded::open_on(state, cluster.map().store, cluster.clone(), start).await?;
        self.assemble(embedded.catalog(), Some(embedded), cluster).await
    }

    async fn assemble(
        &self,
        catalog: Catalog,
        embedded: Option<Embedded>,
        cluster: Arc<Cluster>,
    ) -> anyhow::Result<Store> {
        let blobs = Blobs::with_memory(catalog, cluster, self.memory, self.machine.locate("".as_ref()));
        blobs.refresh_level().await?;
        Ok(Store {
            policy: Arc::new(Policy::watch(&blobs, &mut Batch::default()).await?).into(),
            blobs,
            embedded,
            in_postgres: self.shared.is_some(),
            memory: self.memory,
            notes: Vec::new(),
            doubt: None,
            duplicates: Default::default(),
            copying: Default::default(),
            events: Default::default(),
            authority: Default::default(),
            suspended: true.into(),
            unwritable: Default::default(),
            machine: self.machine.clone(),
            zone: self.zone.clone(),
            endpoint: self.endpoint.clone(),
            enrolling: Default::default(),
            changing: Default::default(),
        })
    }
}

/// A new store starts at the highest level that its servers know.
async fn at_current_level(store: Store) -> Store {
    if let Err(why) = store.upgrade().await {
        tracing::warn!("the new store stays at format level {}: {why}", store.blobs.level());
    }
    store
}

/// Commits the first map and policy, unless the catalog has a map already, which is then returned.
async fn commit_first_map(catalog: &Catalog, map: &Map, policy: &Policy) -> Result<Option<Map>, CatalogError> {
    loop {
        let mut batch = Batch::default();
        if let Some(existing) = blobs::watch_map(catalog, &mut batch).await? {
            return Ok(Some(existing));
        }
        blobs::put_map(&mut batch, None, map);
        batch.put(StoreProtection::key(), &policy.store);
        match catalog.commit(batch).await {
            Err(CatalogError::Conflict) => {}
            outcome => return outcome.map(|()| None),
        }
    }
}
