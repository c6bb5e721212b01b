//! Gateways on a PostgreSQL that goes away, fails over, or is named wrongly.

use tomos_tests::{Authority, Dataset, Ledger, Postgres, Store, seed, unused_address, wait_until};

#[test]
fn killing_the_primary_and_promoting_a_synchronous_standby_loses_no_acknowledged_write() {
    let mut store = Store::builder().servers(6).postgres().start_without_gateway();
    let mut primary = store.postgres.take().unwrap();
    let standby = primary.synchronous_standby();
    store.add_gateway(|serve| serve.option("--catalog", Postgres::url_of(&[primary.address(), standby.address()])));

    let mut ledger = Ledger::new(&store.s3().create_bucket("load"), seed());
    ledger.under_load(|load| {
        load.wait_for_operations(150);
        primary.kill();
        standby.promote();
        load.wait_for_operations(150);
    });
    ledger.audit();
    store.cli("gc --grace 0s --wait").succeeds();
    ledger.audit();
}

#[test]
fn while_the_database_is_away_requests_get_503_and_then_succeed_without_a_restart() {
    let mut store = Store::builder().servers(6).postgres().start();
    let bucket = store.s3().create_bucket("data");
    bucket.put("kept", b"before");
    let ready = |store: &Store| store.admin("GET", "/health/ready").send().status;

    store.postgres.as_mut().unwrap().kill();
    bucket.request("GET", "kept").send().expect(503);
    bucket.request("PUT", "kept").body(b"meanwhile").send().expect(503);
    bucket.request("GET", "").send().expect(503);
    wait_until("the gateway to say that it is not ready", || ready(&store) == 503);

    store.postgres.as_mut().unwrap().restart();
    assert_eq!(bucket.get("kept"), b"before");
    bucket.put("kept", b"after");
    wait_until("the gateway to be ready", || ready(&store) == 200);
}

#[test]
fn a_bad_url_is_refused_by_cause_without_its_password_and_a_good_one_may_use_tls() {
    let mut store = Store::builder().servers(6).postgres().start_without_gateway();
    let (address, nowhere) = (store.postgres.as_ref().unwrap().address(), unused_address());
    let authority = Authority::generate();
    let certificate = authority.issue(address.ip());
    let secure = format!(
        "postgres://tomos:hush@{address}/postgres?sslmode=verify-full&sslrootcert={}",
        certificate.authority.display()
    );
    for (url, cause) in [
        (format!("postgres://tomos:hush@{nowhere}/postgres"), "refused"),
        (format!("postgres://tomos:hush@{address}/missing"), "does not exist"),
        (format!("postgres://tomos:p@hush@{address}/postgres"), "%40"),
        (format!("mysql://tomos:hush@{address}/postgres"), "postgres://"),
        (secure.clone(), "TLS"),
    ] {
        let message = store.serve_command().option("--catalog", url).fails();
        assert!(message.contains(cause) && !message.contains("hush"), "{message}");
    }

    store.postgres.as_ref().unwrap().enable_tls(&certificate);
    store.add_gateway(|serve| serve.option("--catalog", secure));
    Dataset::upload(&store.s3(), "data", [1000; 5]).verify();
    let plain = "select count(*) from pg_stat_activity join pg_stat_ssl using (pid)
        where application_name = 'tomos' and not ssl";
    assert_eq!(store.postgres.as_ref().unwrap().sql(plain), "0");
    assert!(!(store.stdout() + &store.stderr() + &store.status().to_string()).contains("hush"));
}
