//! Changing protection as an operator asks: the store's through `tomos serve`, and a bucket's through `bucket protect`.

use tomos_codec::{Codec, Layout};
use tomos_gateway::blobs::{BucketId, BucketProtection, StoreProtection};

use super::{NodeError, Policy, Store, active_servers};

const DEFAULT_PARITY_STEP: u32 = 16;

/// A layout, or `None` for `auto`.
#[derive(Clone, Copy)]
pub(crate) struct LayoutChoice(pub(crate) Option<Layout>);

impl std::str::FromStr for LayoutChoice {
    type Err = tomos_codec::ParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        (text != "auto").then(|| text.parse()).transpose().map(LayoutChoice)
    }
}

impl std::fmt::Display for LayoutChoice {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.map_or("auto".to_owned(), |layout| layout.to_string()).fmt(f)
    }
}

/// What the command line says of protection. What it leaves out stays as it is.
#[derive(Clone, Copy, Default)]
pub(crate) struct Choices {
    pub(crate) codec: Option<Codec>,
    /// `Some(None)` is `auto`.
    pub(crate) layout: Option<Option<Layout>>,
    pub(crate) parity_step: Option<u32>,
}

impl Choices {
    pub(super) fn apply(self, policy: &mut Policy, servers: usize) -> Result<(), NodeError> {
        let store = &mut policy.store;
        store.codec = self.codec.unwrap_or(store.codec);
        store.parity_step = self.parity_step.unwrap_or(store.parity_step);
        store.automatic = self.layout.map_or(store.automatic, |layout| layout.is_none());
        if let Some(layout) = self.layout.flatten().filter(|&layout| layout != store.layout) {
            check_fits(layout, servers)?;
            store.layout = layout;
        }
        policy.update_auto_layout(servers);
        Ok(())
    }

    /// The policy of a new store.
    pub(super) fn first_policy(self, servers: usize) -> Result<Policy, NodeError> {
        let layout = Layout::new(1, 0).expect("1+0 is a layout");
        let store =
            StoreProtection { codec: Codec::default(), layout, automatic: true, parity_step: DEFAULT_PARITY_STEP };
        let mut policy =
            Policy { store, buckets: Default::default(), level: Default::default(), rechunked: Default::default() };
        self.apply(&mut policy, servers).map(|()| policy)
    }
}

impl Store {
    /// Sets a bucket's codec, layout or both, for new and stored objects.
    pub(crate) async fn protect(
        &self,
        bucket: BucketId,
        codec: Option<Codec>,
        layout: Option<Option<Layout>>,
    ) -> Result<(), NodeError> {
        self.change(|map, policy, batch| {
            layout.flatten().map_or(Ok(()), |layout| check_fits(layout, active_servers(map)))?;
            // With `auto`, the bucket gives up all that it had chosen.
            let kept = policy.buckets.remove(&bucket).filter(|_| layout != Some(None)).unwrap_or_default();
            let chosen = BucketProtection { codec: codec.or(kept.codec), layout: layout.unwrap_or(kept.layout) };
            if chosen == BucketProtection::default() {
                batch.delete(BucketProtection::key(bucket));
            } else {
                batch.put(BucketProtection::key(bucket), &chosen);
                policy.buckets.insert(bucket, chosen);
            }
            Ok(())
        })
        .await
    }

    /// Has a bucket's stored objects rewritten in chunks of the present size.
    pub(crate) async fn rechunk(&self, bucket: BucketId) -> Result<(), NodeError> {
        if self.blobs.refresh_level().await? == tomos_chunkstore::Level::FIRST {
            return Err(NodeError::Refused("larger chunks need format level 2; run `tomos upgrade` first".into()));
        }
        self.change(|_, policy, batch| {
            policy.rechunked.0.insert(bucket);
            batch.put(super::policy::Rechunked::key(), &policy.rechunked);
            Ok(())
        })
        .await
    }
}

/// Refuses a layout that needs more servers than there are.
fn check_fits(layout: Layout, servers: usize) -> Result<(), NodeError> {
    if layout.width() > servers {
        let needed = layout.width();
        return Err(NodeError::Refused(format!(
            "the layout {layout} needs {needed} servers and there are {servers}; add servers, or choose a narrower one"
        )));
    }
    Ok(())
}
