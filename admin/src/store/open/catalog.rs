//! Making a store's catalog, or opening the one that it has, over the drives that were found.

use std::sync::Arc;

use anyhow::ensure;
use futures_util::future::join_all;
use tomos_chunkstore::Cluster;
use tomos_chunkstore::map::{Map, Member};
use tomos_gateway::blobs::{self, Blobs, StoreProtection};
use tomos_gateway::catalog::{Batch, Catalog, CatalogError, Embedded, Start};

use super::Setup;
use crate::store::discover::Found;
use crate::store::{Policy, Store};

impl Setup {
    /// Makes a new store, unless another gateway gets in first.
    pub(super) async fn create(&self, found: &mut Vec<Found>) -> anyhow::Result<Arc<Store>> {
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
            if let Some(theirs) = found_first(catalog, &map, &policy).await? {
                return self.resume(theirs, found).await;
            }
            enrol().await?;
            return self.assemble(catalog.clone(), None, cluster).await;
        }
        enrol().await?;
        let start = Start::Create { layout: policy.store.layout };
        let embedded = Embedded::open_on(self.machine.state(), id, cluster.clone(), start).await?;
        found_first(&embedded.catalog(), &map, &policy).await?;
        self.assemble(embedded.catalog(), Some(embedded), cluster).await
    }

    /// Opens the store that a map describes.
    pub(super) async fn resume(&self, map: Map, found: &mut Vec<Found>) -> anyhow::Result<Arc<Store>> {
        let map = self.gather(map, found).await?;
        let (id, cluster) = (map.store, Cluster::new(self.network.clone(), Arc::new(map)));
        let members = cluster.map().members.clone();
        join_all(members.iter().map(|member| cluster.probe(member.id, None))).await;
        let problem =
            |member: &Member| Some(format!("\n  server {}: {}", member.id, cluster.condition(member.id)?.problem?));
        let problems: Vec<_> = members.iter().filter_map(problem).collect();
        if let Some(catalog) = &self.shared {
            let answers = |member: &Member| cluster.condition(member.id).is_some_and(|it| it.answers);
            ensure!(members.iter().any(answers), "no chunk server can be used:{}", problems.concat());
            return self.assemble(catalog.clone(), None, cluster).await;
        }
        let start =
            if self.trust_state_dir { Start::TrustIndex { extra: blobs::import_batch() } } else { Start::Recover };
        let opened = Embedded::open_on(self.machine.state(), id, cluster.clone(), start).await;
        let embedded = opened.map_err(|error| anyhow::anyhow!("{error}{}", problems.concat()))?;
        self.assemble(embedded.catalog(), Some(embedded), cluster).await
    }

    async fn assemble(
        &self,
        catalog: Catalog,
        embedded: Option<Embedded>,
        cluster: Arc<Cluster>,
    ) -> anyhow::Result<Arc<Store>> {
        let blobs = Blobs::new(catalog, cluster);
        Ok(Arc::new(Store {
            policy: Arc::new(Policy::watch(&blobs, &mut Batch::default()).await?).into(),
            blobs,
            embedded,
            events: Default::default(),
            authority: Default::default(),
            suspended: true.into(),
            unwritable: Default::default(),
            machine: self.machine.clone(),
            zone: self.zone.clone(),
            endpoint: self.endpoint.clone(),
            enrolling: Default::default(),
            changing: Default::default(),
        }))
    }
}

/// Commits the first map and policy, unless the catalog has a map already, which is then returned.
async fn found_first(catalog: &Catalog, map: &Map, policy: &Policy) -> Result<Option<Map>, CatalogError> {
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
