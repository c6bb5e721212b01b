//! A copy that outlasts its client's patience.

use std::io::{BufReader, Read};

use tomos_tests::{Bucket, Connection, Response, Store, assert_same_bytes, payload, wait_until};

use crate::MIB;

/// Has a copy answered while the servers are held up, and lets them go on after `meanwhile`.
fn slow_copy(store: &Store, target: &Bucket, meanwhile: impl FnOnce(&mut Option<Connection>)) -> (Response, String) {
    store.wait_until_servers_answer();
    store.servers.iter().for_each(|server| server.proxy().stall_after(0));
    let copy = target.request("PUT", "copy").header("x-amz-copy-source", "source/key").header("connection", "close");
    let mut connection = copy.begin().0;
    let (head, mut connection) = (connection.response_head().unwrap().expect(200), Some(connection));
    meanwhile(&mut connection);
    store.servers.iter().for_each(|server| server.proxy().heal());
    let mut chunks = String::new();
    connection.into_iter().for_each(|mut connection| _ = connection.read_to_string(&mut chunks).unwrap());
    (head, chunks)
}

#[test]
fn it_is_answered_early_with_its_version_and_stops_if_the_client_leaves() {
    let store =
        Store::builder().servers(6).proxied().postgres().env("TOMOS_LOG", "info,tomos_gateway::s3=debug").start();
    let (content, target) = (payload(1, MIB), store.s3().create_bucket("target"));
    store.s3().create_bucket("source").put("key", &content);
    target.enable_versioning();

    slow_copy(&store, &target, |connection| {
        *connection = None;
        wait_until("the gateway to notice", || store.stderr().contains("a connection ended early"));
    });

    // An empty object needs no server.
    target.put("copy", "");

    let (head, body) = slow_copy(&store, &target, |connection| {
        target.delete("copy");
        let mut bytes = BufReader::with_capacity(1, connection.as_mut().unwrap()).bytes().map(Result::unwrap);
        assert!(bytes.any(|byte| byte == b'>') && bytes.any(|byte| byte == b' '), "a space keeps the connection alive");
    });
    assert!(body.contains("<CopyObjectResult"), "{body}");
    assert_same_bytes("copy", &target.get("copy"), &content);
    assert_eq!(target.head("copy").version(), head.version());
    assert_eq!(target.setting("", "versions").elements("Size"), [MIB.to_string(), "0".into()]);

    // Whichever of several commits first, each keeps the version that it was told.
    store.servers.iter().for_each(|server| server.proxy().stall_after(0));
    let copy = target.request("PUT", "raced").header("x-amz-copy-source", "source/key").header("connection", "close");
    let mut connections = [(); 4].map(|()| copy.clone().begin().0);
    let versions = connections.each_mut().map(|connection| connection.response_head().unwrap().version());
    store.servers.iter().for_each(|server| server.proxy().heal());
    for (mut connection, version) in connections.into_iter().zip(versions) {
        let mut body = String::new();
        connection.read_to_string(&mut body).unwrap();
        assert!(body.contains("<CopyObjectResult"), "{body}");
        target.request("HEAD", "raced").query("versionId", &version).send().expect(200);
    }
}
