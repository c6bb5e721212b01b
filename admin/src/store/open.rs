//! Starting a store: making a new one on blank drives, or finding an existing one from whatever is left of it.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use futures_util::future::join_all;
use tomos_chunkstore::disk::{Register, register};
use tomos_chunkstore::map::{Address, Map, Member};
use tomos_chunkstore::{Cluster, Network, Server, ServerId, StoreId};
use tomos_codec::{Codec, Layout};
use tomos_gateway::blobs::{self, Blobs, StoreProtection};
use tomos_gateway::catalog::{Batch, Catalog, CatalogError, Embedded, Start};

use super::discover::{Found, Place, check_reach};
use super::{Machine, NodeError, Policy, Store, active_servers};
use crate::status::Severity;

const DEFAULT_DRIVES: usize = 6;
const DEFAULT_PARITY_STEP: u32 = 16;

/// What the command line says of protection. What it leaves out stays as it is.
#[derive(Clone, Copy, Default)]
pub(crate) struct Choices {
    pub(crate) codec: Option<Codec>,
    /// `Some(None)` is `auto`.
    pub(crate) layout: Option<Option<Layout>>,
    pub(crate) parity_step: Option<u32>,
}

impl Choices {
    fn apply(self, policy: &mut Policy, servers: usize) -> Result<(), NodeError> {
        let store = &mut policy.store;
        store.codec = self.codec.unwrap_or(store.codec);
        store.parity_step = self.parity_step.unwrap_or(store.parity_step);
        store.automatic = self.layout.map_or(store.automatic, |layout| layout.is_none());
        if let Some(layout) = self.layout.flatten().filter(|&layout| layout != store.layout) {
            super::membership::check_fits(layout, servers)?;
            store.layout = layout;
        }
        policy.follow(servers);
        Ok(())
    }

    /// The policy of a new store.
    fn first_policy(self, servers: usize) -> Result<Policy, NodeError> {
        let layout = Layout::new(1, 0).expect("1+0 is a layout");
        let store =
            StoreProtection { codec: Codec::default(), layout, automatic: true, parity_step: DEFAULT_PARITY_STEP };
        let mut policy = Policy { store, buckets: Default::default() };
        self.apply(&mut policy, servers).map(|()| policy)
    }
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

    fn named(&self, nothing_recorded: bool) -> Vec<Place> {
        let drives = self.drives.iter().map(|directory| Place::Directory(self.machine.name(directory)));
        let named: Vec<_> = drives.chain(self.chunk_servers.iter().cloned().map(Place::Endpoint)).collect();
        if named.is_empty() && nothing_recorded {
            return (0..DEFAULT_DRIVES).map(|at| Place::Directory(format!("drives/{at}").into())).collect();
        }
        named
    }

    async fn find(&self, places: Vec<Place>) -> anyhow::Result<Vec<Found>> {
        if let Some(twice) = (1..places.len()).find(|&at| places[..at].contains(&places[at])) {
            let name = Found::at(places[twice].clone(), &self.network, &*self.machine, &self.zone).await.name;
            bail!("the same server, {name}, is named twice");
        }
        let found =
            join_all(places.into_iter().map(|at| Found::at(at, &self.network, &*self.machine, &self.zone))).await;
        for (at, one) in found.iter().enumerate() {
            // The drive is there and cannot be used, which waiting will not mend.
            if matches!(one.report, Err(tomos_chunkstore::Failure::Unusable(_))) && one.local.is_some() {
                one.answer()?;
            }
            let boot = |it: &Found| it.report.as_ref().ok().map(|report| report.boot);
            if let Some(twin) = found[..at].iter().find(|other| boot(one).is_some() && boot(other) == boot(one)) {
                bail!("{} and {} are the same server; name it once", twin.name, one.name);
            }
        }
        Ok(found)
    }

    async fn create(&self, found: &mut Vec<Found>) -> anyhow::Result<Arc<Store>> {
        let policy = self.choices.first_policy(found.len())?;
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

    /// Whether what was found is this member's drive. A blank or missing one is known only by its place, and gateways on
    /// different machines may use the same paths, so a directory counts only if the member is known to be on this one.
    fn stands_for(&self, one: &Found, member: &Member, map: &Map, found: &[Found]) -> bool {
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

    async fn resume(&self, mut map: Map, found: &mut Vec<Found>) -> anyhow::Result<Arc<Store>> {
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
            machine: self.machine.clone(),
            zone: self.zone.clone(),
            endpoint: self.endpoint.clone(),
            enrolling: Default::default(),
            changing: Default::default(),
        }))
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

/// The newest of a map and those on some drives, all of which must be one store's.
async fn newest_map(known: Option<Map>, found: &[Found], network: &Network) -> anyhow::Result<Option<Map>> {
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
