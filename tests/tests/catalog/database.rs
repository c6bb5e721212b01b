//! Gateways on a PostgreSQL that goes away, fails over, or is named wrongly.

use tomos_tests::{Authority, Certificate, Dataset, Ledger, Postgres, Store, Tool, seed, unused_address, wait_until};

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
fn certificates_from_the_postgresql_manual_are_checked_as_psql_checks_them() {
    let mut store = Store::builder().servers(1).postgres().start_without_gateway();
    let (host, directory) = (store.postgres.as_ref().unwrap().address().ip(), store.path(""));
    for words in [
        format!("req -new -x509 -noenc -text -out own.crt -keyout own.key -subj /CN={host}"),
        "req -new -x509 -noenc -text -out root.crt -keyout root.key -subj /CN=root".into(),
        format!("req -new -noenc -text -out issued.csr -keyout issued.key -subj /CN={host}"),
        "x509 -req -in issued.csr -text -CA root.crt -CAkey root.key -out issued.crt".into(),
    ] {
        Tool::new("openssl").words(&words).current_dir(&directory).succeeds();
    }
    for (name, right, wrong) in [("own", "own.crt", "root.crt"), ("issued", "root.crt", "own.crt")] {
        let [certificate, key] = ["crt", "key"].map(|kind| directory.join(format!("{name}.{kind}")));
        store.postgres.as_ref().unwrap().enable_tls(&Certificate {
            authority: directory.join(right),
            certificate,
            key,
        });
        store.postgres.as_mut().unwrap().restart();
        let trusting =
            |serve: Tool, file| serve.env("PGSSLMODE", "verify-full").env("PGSSLROOTCERT", directory.join(file));
        trusting(store.serve_command(), wrong).refused(&["certificate"]);
        store.add_gateway(|serve| trusting(serve, right)).stop();
        store.add_gateway(|serve| serve.env("PGSSLMODE", "require")).stop();
    }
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
