//! A cluster of the first release is upgraded under load, taken back, upgraded again, and raised to the new format.
//!
//! `TOMOS_TEST_OLD_BINARY` names that release. `tests/run` builds it, and `tests/upgrade` takes its path.

use std::path::PathBuf;

use tomos_tests::{Dataset, Gateway, Ledger, Placement, Store, StoreBuilder, Tool, wait_until};

fn old_binary() -> PathBuf {
    let built = Tool::tomos_path().parent().unwrap().with_file_name("released").join("tomos-1");
    let binary = std::env::var_os("TOMOS_TEST_OLD_BINARY").map_or(built, PathBuf::from);
    assert!(binary.is_file(), "{} is missing: run `tests/run install` first", binary.display());
    binary
}

fn restart_as(gateway: &mut Gateway, binary: &PathBuf) {
    gateway.stop();
    gateway.command = gateway.command.clone().with_program(binary);
    gateway.restart();
}

struct Cluster {
    store: Store,
    ledger: Ledger,
}

impl Cluster {
    fn start(shape: StoreBuilder) -> (Cluster, Dataset) {
        let store = shape.servers(6).binary(old_binary()).start();
        let dataset = Dataset::mixed(&store.s3(), "data");
        (Cluster { ledger: Ledger::new(&store.s3().create_bucket("load"), 1), store }, dataset)
    }

    /// Does something while clients work through one gateway. None of their requests may fail.
    fn under_load(&mut self, gateway: usize, work: impl FnOnce(&mut Store)) {
        self.ledger.switch_to(&self.store.gateways[gateway].s3().bucket("load"));
        let load = self.ledger.under_load(|load| {
            load.wait_for_operations(20);
            work(&mut self.store);
            load.wait_for_operations(20);
        });
        load.assert_no_failure();
        self.ledger.audit();
    }

    fn restart_servers_as(&mut self, binary: &PathBuf) {
        self.under_load(0, |store| {
            for n in 0..store.servers.len() {
                store.servers[n].stop();
                store.servers[n].command = store.servers[n].command.clone().with_program(binary);
                store.servers[n].restart();
                store.wait_until_servers_answer();
            }
        });
    }

    /// With two gateways the clients use the other one. With one they wait, as they would behind a proxy.
    fn restart_gateways_as(&mut self, binary: &PathBuf) {
        if self.store.gateways.len() == 1 {
            return restart_as(&mut self.store.gateways[0], binary);
        }
        (0..2).for_each(|n| self.under_load(1 - n, |store| restart_as(&mut store.gateways[n], binary)));
    }
}

fn upgrade(shape: StoreBuilder) {
    let ((mut cluster, dataset), old, new) = (Cluster::start(shape), old_binary(), Tool::tomos_path());
    // Only the first release takes this policy, and later ones must still load it.
    let useless_policy =
        r#"{"Statement":{"Effect":"Deny","Principal":"*","Action":"s3:DeleteObject","Resource":"arn:aws:s3:::newer"}}"#;
    cluster.store.s3().create_bucket("newer").configure("", "policy", useless_policy).expect(204);
    cluster.restart_servers_as(&new);
    cluster.restart_gateways_as(&new);
    cluster.under_load(0, |store| drop(store.cli("catalog copy").succeeds()));
    let status = cluster.store.status();
    assert!(status["format"]["level"] == 1 && status["advice"].to_string().contains("tomos upgrade"), "{status:#}");
    let written_by_new = Dataset::mixed(&cluster.store.s3(), "newer");
    let newer = &written_by_new.bucket;
    assert_eq!(newer.setting("", "policy").expect(200).text(), useless_policy);
    let with_newer_key =
        useless_policy.replace(r#"newer""#, r#"newer/*","Condition":{"Null":{"s3:TlsVersion":false}}"#);
    let with_newer_checksum = newer.request("PUT", "key").header("x-amz-checksum-algorithm", "XXHASH3");
    for refused in [newer.configure("", "policy", with_newer_key), with_newer_checksum.send()] {
        assert!(refused.expect(501).element("Message").contains("tomos upgrade"));
    }
    let website = "<WebsiteConfiguration><IndexDocument><Suffix>i</Suffix></IndexDocument></WebsiteConfiguration>";
    newer.configure("", "website", website).expect(200);
    newer.copy("object-00002", "object-00002").header("x-amz-storage-class", "STANDARD_IA").send().expect(200);

    cluster.restart_gateways_as(&old);
    cluster.restart_servers_as(&old);
    dataset.verify();
    written_by_new.verify();
    cluster.store.cli("scrub --wait").with_program(&old).succeeds();

    // Forward again, with the gateways first this time, and with one old gateway forgotten.
    let forgotten = if cluster.store.postgres.is_some() {
        cluster.restart_gateways_as(&new);
        cluster.store.add_gateway(|serve| serve);
        cluster.store.gateways.pop().unwrap()
    } else {
        cluster.store.add_gateway(|serve| serve.with_program(&new));
        cluster.store.gateways.remove(0)
    };
    cluster.store.cli("upgrade --yes").refused(&["older tomos"]);
    cluster.restart_servers_as(&new);
    cluster.store.cli("upgrade").refused(&["--yes"]);
    cluster.store.cli("bucket protect data --rechunk").refused(&["tomos upgrade"]);
    cluster.under_load(0, |store| drop(store.cli("upgrade --yes").succeeds()));
    assert_eq!(cluster.store.status()["format"]["level"], 2);

    let bucket = forgotten.s3().bucket("data");
    for (method, key) in
        [("HEAD", "object-00001"), ("GET", "object-00001"), ("GET", ""), ("PUT", "key"), ("DELETE", "object-00001")]
    {
        assert_eq!(bucket.request(method, key).send().status, 503, "{method} {key:?} through the old gateway");
    }
    let old_command = forgotten.command.clone();
    drop(forgotten);
    old_command.refused(&["upgrade"]);
    cluster.store.servers[0].stop();
    cluster.store.servers[0].command.clone().with_program(&old).refused(&["format 2", "upgrade"]);
    cluster.store.revive_servers();
    wait_until("repair to finish", || cluster.store.cli("repair --wait").run().code == Some(0));
    let chunks = || Placement::of(&dataset, &cluster.store).chunks.len();
    let before = chunks();
    cluster.store.cli("bucket protect data --rechunk --wait").succeeds();
    assert!(chunks() <= before - 3, "the two objects of several chunks have one each");
    dataset.through(&cluster.store.s3()).verify();
    written_by_new.through(&cluster.store.s3()).verify();
    cluster.ledger.audit();
}

#[test]
fn with_the_embedded_catalog() {
    upgrade(Store::builder());
}

#[test]
fn with_postgresql() {
    upgrade(Store::builder().gateways(2));
}

#[test]
fn the_old_release_refuses_a_new_store_of_local_drives() {
    let mut store = Store::start();
    assert_eq!(store.status()["format"]["level"], 2);
    store.stop();
    store.command.clone().with_program(old_binary()).refused(&["format 2", "upgrade"]);
}
