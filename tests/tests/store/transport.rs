//! What the cluster protocol shows to someone who can see the wire.

use std::io::{Read, Write};

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use tomos_tests::{Authority, CLUSTER_SECRET, Connection, Dataset, Store, payload};

/// Records a store's first start, an upload and a repair, and says whether an object's bytes were to be seen.
fn shows_plaintext(mut store: Store) -> bool {
    store.servers.iter().for_each(|server| server.proxy().record());
    store.add_gateway(|serve| serve);
    let dataset = Dataset::upload(&store.s3(), "data", [500_000; 6]);
    store.servers[0].replace_disk();
    store.wait_until_servers_answer();
    store.cli("repair --wait").succeeds();
    store.kill_servers(&[1, 2]);
    dataset.verify();

    let carried = |bytes: &[u8]| store.servers.iter().any(|server| server.proxy().has_carried(bytes));
    for secret in [CLUSTER_SECRET.into(), hex::encode(CLUSTER_SECRET), BASE64_STANDARD_NO_PAD.encode(CLUSTER_SECRET)] {
        assert!(!carried(secret.as_bytes()), "{secret} crossed the wire");
    }
    dataset.keys().iter().any(|key| carried(&dataset.content(key)[..32]))
}

#[test]
fn without_tls_the_data_crosses_the_wire_in_the_clear_but_the_secret_does_not() {
    assert!(shows_plaintext(Store::builder().servers(6).proxied().start_without_gateway()));
}

#[test]
fn under_tls_neither_the_data_nor_the_secret_crosses_in_the_clear() {
    assert!(!shows_plaintext(Store::builder().servers(6).proxied().cluster_tls().start_without_gateway()));
}

#[test]
fn a_server_with_no_certificate_or_another_authoritys_cannot_join() {
    let mut store = Store::builder().servers(2).cluster_tls().start();
    let authority = Authority::generate();
    let server = store.start_server(None);
    let foreign = authority.issue(server.listen.ip()).secure_cluster(server.command.clone());
    let flags = ["--cluster-ca", "--cluster-cert", "--cluster-key"];
    let plain = flags.iter().fold(server.command.clone(), |command, flag| command.without_option(flag));

    for (command, cause) in [(foreign, "certificate"), (plain, "TLS")] {
        store.servers[2].command = command;
        store.servers[2].restart();
        store.cli("server add").arg(store.servers[2].address()).refused(&[cause]);
    }
}

#[test]
fn a_chunk_server_hangs_up_on_noise_and_goes_on_serving() {
    let store = Store::builder().servers(1).start();
    let dataset = Dataset::upload(&store.s3(), "data", [1000]);
    for noise in [b"GET / HTTP/1.1\r\n\r\n".repeat(20), vec![0xff; 4096], vec![0; 4096], payload(0, 100_000)] {
        let mut connection = Connection::open(store.servers[0].listen).unwrap();
        let _ = connection.write_all(&noise);
        let ended = connection.read_to_end(&mut Vec::new());
        assert!(ended.is_ok() || ended.is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionReset));
    }
    dataset.verify();
}
