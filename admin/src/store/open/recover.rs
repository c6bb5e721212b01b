//! Finding the newest catalog that is left, when the journal or the database cannot be relied on. Nothing is changed.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use tokio_util::io::StreamReader;
use tomos_chunkstore::disk::Disk;
use tomos_chunkstore::{Authority, Cluster};
use tomos_gateway::blobs::Blobs;
use tomos_gateway::catalog::{Batch, Catalog, Unproven};

use crate::store::authority;

/// A catalog that can be read, and not written.
pub(crate) struct Recovered {
    pub(crate) catalog: Catalog,
    /// Where it was found, in words.
    pub(crate) source: String,
    /// Why it may lack the latest commits. There is none for a journal that is proven whole.
    pub(crate) doubt: Option<String>,
}

/// The newest copy on the drives that proves whole.
async fn newest_copy(state: &Arc<dyn Disk>, cluster: &Arc<Cluster>) -> Option<(Catalog, String)> {
    for (copy, servers) in cluster.catalog_copies().await.into_iter().rev() {
        let time = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(copy.time.min(1 << 37)));
        for server in servers {
            let input = StreamReader::new(cluster.read_catalog_copy(server, copy.time));
            match Catalog::read_export(state.clone(), input).await {
                Ok(catalog) => return Some((catalog, format!("the copy of {time} on server {server}"))),
                Err(error) => tracing::warn!("passing over the catalog's copy of {time} on server {server}: {error}"),
            }
        }
    }
    None
}

/// The newest of these catalogs: `others`, the journal, the index in the state directory, and the copies on the drives.
///
/// A higher incarnation wins. Within one, a catalog that another has replaced loses, and then more commits win. A tie
/// goes to a journal that is proven whole, or else to the first in that list.
pub(crate) async fn newest_catalog(
    state: Arc<dyn Disk>,
    cluster: &Arc<Cluster>,
    others: Vec<(Catalog, String)>,
) -> anyhow::Result<Option<Recovered>> {
    let store = cluster.map().store;
    let index = Catalog::read_index(state.clone(), store).await?;
    let journal = Catalog::read_journal(state.clone(), store, cluster.clone()).await;
    let doubt = match &journal {
        Ok((_, None)) => "the journal on the drives is older".to_owned(),
        Ok((_, Some(Unproven(why)))) => why.clone(),
        Err(why) => why.to_string(),
    };
    let doubted = |(catalog, source)| Recovered { catalog, source, doubt: Some(doubt.clone()) };
    let mut found: Vec<_> = others.into_iter().map(doubted).collect();
    if let Ok((catalog, unproven)) = journal {
        found.push(Recovered { catalog, source: "the journal on the drives".into(), doubt: unproven.map(|it| it.0) });
    }
    found.extend(index.map(|catalog| (catalog, "the state directory".into())).map(doubted));
    found.extend(newest_copy(&state, cluster).await.map(doubted));

    found.sort_by_key(|candidate| candidate.doubt.is_some());
    let mut newest = None::<(Authority, Recovered)>;
    for candidate in found {
        let blobs = Blobs::new(candidate.catalog.clone(), cluster.clone());
        let (own, _) = authority::granted(&blobs, &mut Batch::default()).await?;
        let is_newer = match &newest {
            None => true,
            Some((best, _)) if own.incarnation != best.incarnation => own.incarnation > best.incarnation,
            Some((_, best)) if best.catalog.has_replaced(&candidate.catalog).await? => false,
            Some((best, _)) => (own.commits, own.term) > (best.commits, best.term),
        };
        if is_newer {
            newest = Some((own, candidate));
        }
    }
    Ok(newest.map(|(_, recovered)| recovered))
}
