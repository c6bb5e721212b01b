//! A fresh bucket for each test, on two stores that the tests share for as long as any of them is running.
//!
//! One store has the embedded catalog. The other has two gateways on PostgreSQL, and its clients alternate between
//! them, so whatever one gateway is told the other must know at once.

use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use tomos_tests::{Bucket, Client, Request, Store, StoreBuilder};

pub(crate) const DOMAIN: &str = "s3.tomos.test";
pub(crate) const WEBSITE_DOMAIN: &str = "web.tomos.test";
pub(crate) const MASTER_KEY: &str = "YS1tYWRlLXVwLW1hc3Rlci1rZXktZm9yLXRlc3RzISE=";
pub(crate) const KMS_KEY: &str = "payroll";
/// The access key and secret of `alice`, who owns each site's bucket. Neither she nor `bob` is an administrator.
pub(crate) const ALICE: (&str, &str) = ("TOMOSTESTALICE000001", "a-made-up-secret-for-alice-0123456789");
const BOB: (&str, &str) = ("TOMOSTESTBOB00000001", "a-made-up-secret-for-bob-0123456789");

/// An empty bucket, with the methods of [`Bucket`] as its owner calls them.
pub(crate) struct Site {
    pub(crate) store: Arc<Store>,
    bucket: Bucket,
    /// The same bucket, as another user.
    pub(crate) bob: Bucket,
}

/// A site on each store.
pub(crate) fn sites() -> impl Iterator<Item = Site> {
    static CLUSTERED: Mutex<Weak<Store>> = Mutex::new(Weak::new());
    let stores = [embedded(), shared(&CLUSTERED, Store::builder().servers(6).gateways(2))];
    (0..stores.len()).map(move |n| {
        println!("with {} gateways:", stores[n].gateways.len());
        Site::on(stores[n].clone())
    })
}

/// A site on the embedded catalog alone, for what the catalog has no part in.
pub(crate) fn site() -> Site {
    Site::on(embedded())
}

/// A bucket name that no other test uses.
pub(crate) fn unused_name() -> String {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    format!("bucket-{:05}", COUNT.fetch_add(1, Ordering::Relaxed))
}

fn embedded() -> Arc<Store> {
    static EMBEDDED: Mutex<Weak<Store>> = Mutex::new(Weak::new());
    shared(&EMBEDDED, Store::builder().drives(6))
}

/// A static would never be dropped, which would leave the store's files behind and its log unchecked.
fn shared(slot: &Mutex<Weak<Store>>, shape: StoreBuilder) -> Arc<Store> {
    let mut slot = slot.lock().unwrap_or_else(PoisonError::into_inner);
    slot.upgrade().unwrap_or_else(|| {
        let store = Arc::new(
            shape
                .flags(&format!("--domain {DOMAIN} --website-domain {WEBSITE_DOMAIN}"))
                .env("TOMOS_MASTER_KEY", MASTER_KEY)
                .start(),
        );
        for (user, (access_key, secret)) in [("alice", ALICE), ("bob", BOB)] {
            store.cli(&format!("user add {user} --email {user}@tomos.test")).succeeds();
            store.cli(&format!("key create {user} --access-key {access_key} --secret-key {secret}")).succeeds();
        }
        store.cli("kms create").arg(KMS_KEY).succeeds();
        *slot = Arc::downgrade(&store);
        store
    })
}

impl Site {
    fn on(store: Arc<Store>) -> Site {
        let root = match store.gateways.get(1) {
            Some(second) => store.s3().alternating_with(second.s3_address),
            None => store.s3(),
        };
        let bucket = root.with_key(ALICE.0, ALICE.1).create_bucket(&unused_name());
        Site { store, bob: root.with_key(BOB.0, BOB.1).bucket(&bucket.name), bucket }
    }

    /// A request to the bucket without credentials.
    pub(crate) fn anonymous(&self, method: &str, key: &str) -> Request {
        self.request(method, key).anonymous()
    }

    /// A client with the root key.
    pub(crate) fn root(&self) -> Client {
        self.client.with_key(tomos_tests::ACCESS_KEY, tomos_tests::SECRET_KEY)
    }

    /// One more bucket of the same owner, made with these headers.
    pub(crate) fn another_bucket(&self, headers: &[(&str, &str)]) -> Bucket {
        let bucket = self.client.bucket(&unused_name());
        bucket.request("PUT", "").headers(headers).send().expect(200);
        bucket
    }
}

impl Deref for Site {
    type Target = Bucket;

    fn deref(&self) -> &Bucket {
        &self.bucket
    }
}
