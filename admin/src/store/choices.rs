//! The store's protection as `tomos serve` is told it.

use tomos_codec::{Codec, Layout};
use tomos_gateway::blobs::StoreProtection;

use super::membership::check_fits;
use super::{NodeError, Policy};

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
