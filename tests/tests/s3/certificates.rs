//! Certificates as people make them, and their renewal.

use std::fs;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use tomos_tests::{Authority, Certificate, Store, Tool, wait_until};

const NEW_KEY: &str = "-noenc -newkey ec -pkeyopt ec_paramgen_curve:P-256";

fn openssl(store: &Store, words: &str) {
    Tool::new("openssl").words(words).current_dir(store.path("")).succeeds();
}

fn install(files: &Certificate, chain: impl AsRef<[u8]>, key: impl AsRef<[u8]>) {
    fs::write(&files.certificate, chain).unwrap();
    fs::write(&files.key, key).unwrap();
}

fn is_trusted_under(store: &Store, trusted: impl AsRef<std::ffi::OsStr>) -> bool {
    store.cli("status").env("SSL_CERT_FILE", trusted).run().code == Some(0)
}

#[test]
fn a_certificate_is_renewed_under_load_with_no_failed_request() {
    let mut store = Store::builder().drives(6).tls().start();
    let (files, authorities) = (store.certificate.clone().unwrap(), [(); 2].map(|()| Authority::generate()));
    let [second, third] = authorities.each_ref().map(|authority| authority.issue(store.s3_address.ip()));
    let read = |path| fs::read(path).unwrap();
    fs::write(store.path("all.pem"), [&files, &second, &third].map(|it| read(&it.authority)).concat()).unwrap();
    store.curl("/data").words("--fail -X PUT").succeeds();
    let put = store.curl("/data/key").words("--fail -X PUT --data x --cacert").arg(store.path("all.pem"));
    let (done, requests) = (AtomicBool::new(false), AtomicUsize::new(0));
    std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            while !done.load(SeqCst) {
                put.succeeds();
                requests.fetch_add(1, SeqCst);
            }
        });
        let _ends_the_load = SetOnDrop(&done);
        install(&files, read(&second.certificate), read(&third.key));
        store.hang_up();
        wait_until("the broken pair to be reported", || store.stderr().contains("is not the key of"));
        assert!(is_trusted_under(&store, &files.authority));

        install(&files, read(&second.certificate), read(&second.key));
        store.hang_up();
        wait_until("the renewal after SIGHUP", || is_trusted_under(&store, &second.authority));
        install(&files, read(&third.certificate), read(&third.key));
        wait_until("the renewal with no signal", || store.stderr().matches("serving a new certificate").count() == 2);
        assert!(is_trusted_under(&store, &third.authority) && !is_trusted_under(&store, &second.authority));
        let before = requests.load(SeqCst);
        wait_until("more requests", || load.is_finished() || requests.load(SeqCst) > before + 3);
    });
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn a_policy_can_ask_for_a_version_of_tls() {
    let store = Store::builder().tls().start();
    let denial = r#""Effect":"Deny","Principal":"*","Action":"s3:ListBucket","Resource":"arn:aws:s3:::data""#;
    let policy = format!(r#"{{"Statement":{{{denial},"Condition":{{"NumericLessThan":{{"s3:TlsVersion":1.3}}}}}}}}"#);
    store.curl("/data").words("--fail -X PUT").succeeds();
    store.curl("/data?policy=").words("--fail -X PUT --data").arg(policy).succeeds();
    assert!(store.curl("/data").words("--tls-max 1.2").succeeds().contains("AccessDenied"));
    assert!(store.curl("/data").words("--tlsv1.3").succeeds().contains("ListBucketResult"));
}

#[test]
fn sighup_stops_no_server() {
    let mut store = Store::builder().servers(1).start();
    store.hang_up();
    store.servers[0].hang_up();
    store.s3().create_bucket("data").put("key", "x");
    store.stop();
    store.servers[0].stop();
}

#[test]
fn the_usual_openssl_recipes_are_served_and_trusted_and_forgeries_are_not() {
    let mut store = Store::builder().tls().start();
    let (files, host) = (store.certificate.clone().unwrap(), store.s3_address.ip());
    fs::write(store.path("ca.ext"), "basicConstraints=CA:TRUE").unwrap();
    fs::write(store.path("leaf.ext"), "basicConstraints=CA:FALSE").unwrap();
    openssl(&store, &format!("req -x509 {NEW_KEY} -subj /CN={host} -keyout own.key -out own.pem"));
    openssl(&store, &format!("req -x509 {NEW_KEY} -subj /CN=root -keyout twin.key -out twin.pem"));
    openssl(&store, "req -x509 -noenc -newkey rsa:2048 -subj /CN=root -keyout root.key -out root.pem");
    let (serial, names) = ("7a".repeat(24), format!("subjectAltName=IP:{host}"));
    let long = format!("-set_serial 0x{serial} -addext {names} -addext basicConstraints=CA:FALSE");
    openssl(
        &store,
        &format!(
            "req -x509 {NEW_KEY} -subj /CN=long -CA root.pem -CAkey root.key {long} -keyout long.key -out long.pem"
        ),
    );
    // With no extensions, OpenSSL before 3.2 makes a certificate of version 1.
    for (name, subject, issuer, more) in [
        ("middle", "middle", "root", "-extfile ca.ext"),
        ("plain", &host.to_string(), "middle", ""),
        ("other", "other.test", "root", "-extfile leaf.ext"),
        ("forged", &host.to_string(), "other", ""),
    ] {
        openssl(&store, &format!("req {NEW_KEY} -subj /CN={subject} -keyout {name}.key -out {name}.csr"));
        openssl(
            &store,
            &format!("x509 -req -in {name}.csr -CA {issuer}.pem -CAkey {issuer}.key -out {name}.pem {more}"),
        );
    }
    for (chain, key, trusted, is_good) in [
        ("own", "own", "own", true),
        ("own", "own", "root", false),
        ("long", "long", "root", true),
        ("root middle plain", "plain", "root", true),
        ("plain middle", "plain", "twin", false),
        ("plain", "plain", "root", false),
        ("other", "other", "root", false),
        ("forged other", "forged", "root", false),
    ] {
        let read = |name: &str, kind| fs::read(store.path(&format!("{name}.{kind}"))).unwrap();
        install(&files, chain.split(' ').flat_map(|name| read(name, "pem")).collect::<Vec<_>>(), read(key, "key"));
        store.restart();
        assert_eq!(is_trusted_under(&store, store.path(&format!("{trusted}.pem"))), is_good, "{chain} under {trusted}");
    }
}

#[test]
fn a_key_that_cannot_be_used_is_refused_with_the_true_cause() {
    let store = Store::builder().start_without_gateway();
    for (options, cause) in [
        ("-noenc -newkey ec -pkeyopt ec_paramgen_curve:P-521", "P-521"),
        ("-noenc -newkey rsa:1024", "2048"),
        ("-passout pass:made-up -newkey ed25519", "passphrase"),
    ] {
        openssl(&store, &format!("req -x509 {options} -subj /CN=x -keyout x.key -out x.pem"));
        store
            .serve_command()
            .option("--tls-cert", store.path("x.pem"))
            .option("--tls-key", store.path("x.key"))
            .refused(&[cause]);
    }
}
