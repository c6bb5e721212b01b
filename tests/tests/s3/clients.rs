//! Real work through real clients, each set up as `docs/guide/clients.md` says.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use tomos_tests::{ACCESS_KEY, SECRET_KEY, Store, Tool, payload};

use crate::MIB;
use crate::site::MASTER_KEY;

/// Names that clients encode in different ways, and sizes on both sides of where they switch to parts.
const FILES: [(&str, usize); 7] = [
    ("empty", 0),
    ("large.bin", 17 * MIB + 1),
    ("notes/a b+c.txt", 100),
    ("notes/100% & more=yes?.txt", 70_000),
    ("notes/deep/er/été 日本語.md", 5000),
    ("notes/~tilde (1),[2];'3'!.txt", 1),
    ("stale.txt", 10),
];

fn http() -> Store {
    Store::builder().drives(6).env("TOMOS_MASTER_KEY", MASTER_KEY).start()
}

fn https() -> Store {
    Store::builder().drives(6).env("TOMOS_MASTER_KEY", MASTER_KEY).tls().start()
}

/// Fills the folder `tree` in the store's directory, and gives that directory for the client to work in.
fn workplace(store: &Store) -> PathBuf {
    for (seed, (name, size)) in (0..).zip(FILES) {
        let path = store.path("tree").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, payload(seed, size)).unwrap();
        // Objects' times are in whole seconds, so a file from the second of its upload would look newer.
        fs::File::open(path).unwrap().set_modified(SystemTime::now() - Duration::from_secs(60)).unwrap();
    }
    store.path("")
}

/// Removes one file of the tree and rewrites another.
fn edit_tree(place: &Path) {
    fs::remove_file(place.join("tree/stale.txt")).unwrap();
    fs::write(place.join("tree/notes/a b+c.txt"), "edited").unwrap();
}

fn expect_same_tree(place: &Path, copy: &str) {
    Tool::new("diff").args(["--recursive", "tree", copy]).current_dir(place).succeeds();
}

fn download(store: &Store, url: &str) -> String {
    store.client(Tool::new("curl")).words("--silent --fail-with-body --insecure").arg(url.trim()).succeeds()
}

/// `aws` gives an aws-cli command that reaches the store.
pub(crate) fn aws_cli_syncs_a_tree(store: &Store, aws: impl Fn(&str) -> Tool) {
    let place = workplace(store);
    let aws = |words| aws(words).current_dir(&place);
    aws("s3 mb s3://files").succeeds();
    aws("s3 sync tree s3://files/tree").succeeds();
    edit_tree(&place);
    assert_eq!(aws("s3 sync --delete --no-progress tree s3://files/tree").succeeds().lines().count(), 2);
    aws("s3 mv --recursive --sse AES256 s3://files/tree s3://files/moved").succeeds();
    aws("s3 sync s3://files/moved back").succeeds();
    expect_same_tree(&place, "back");
    assert_eq!(aws("s3 sync --exact-timestamps s3://files/moved back").succeeds(), "");
    let link = aws("s3 presign").arg("s3://files/moved/notes/a b+c.txt").succeeds();
    assert_eq!(download(store, &link), "edited");
    aws("s3 rb --force s3://files").succeeds();
}

#[test]
fn aws_cli_over_http() {
    let store = http();
    aws_cli_syncs_a_tree(&store, |words| store.aws(words));
}

#[test]
fn aws_cli_over_https() {
    let store = https();
    aws_cli_syncs_a_tree(&store, |words| store.aws(words));
}

#[test]
fn boto3() {
    for store in [http(), https()] {
        store.python("clients/with_boto3.py").succeeds();
    }
}

#[test]
fn pyarrow() {
    http().python("clients/with_pyarrow.py").succeeds();
}

#[test]
fn everything_in_botocores_model_is_honoured_refused_or_safely_passed_over() {
    let store = http();
    store.cli("kms create named").succeeds();
    store.python("clients/against_the_model.py").succeeds();
}

#[test]
fn amazons_common_runtime() {
    http().python("clients/with_crt.py").succeeds();
}

#[test]
fn s3fs() {
    let (store, python) = (http(), Tool::from_venv("../s3fs/bin/python"));
    store.python("clients/with_s3fs.py").with_program(python.program()).succeeds();
}

#[test]
fn minio_sdk() {
    http().python("clients/with_minio.py").succeeds();
}

#[test]
fn deltalake_with_racing_writers() {
    http().python("clients/with_deltalake.py").succeeds();
}

#[test]
fn s5cmd() {
    let store = http();
    let place = workplace(&store);
    let s5cmd = store.client(Tool::from_venv("s5cmd")).option("--endpoint-url", store.s3_url()).current_dir(&place);
    let s5cmd = |words| s5cmd.clone().words("--retry-count 0").words(words);

    s5cmd("mb s3://files").succeeds();
    s5cmd("sync --part-size 5 tree/ s3://files/tree/").succeeds();
    edit_tree(&place);
    s5cmd("sync --delete tree/ s3://files/tree/").succeeds();
    s5cmd("cp s3://files/tree/* back/").succeeds();
    expect_same_tree(&place, "back");

    let bucket = store.s3().bucket("files");
    ["a b", "a+b"].iter().for_each(|key| drop(bucket.put(key, key)));
    s5cmd("mv").args(["s3://files/a b", "s3://files/moved"]).succeeds();
    assert_eq!([bucket.get("moved"), bucket.get("a+b")], [b"a b", b"a+b"]);
    s5cmd("rm s3://files/*").succeeds();
    s5cmd("rb s3://files").succeeds();
}

#[test]
fn javascript_sdk() {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("clients/javascript/with-sdk.mjs");
    for store in [http(), https()] {
        store.client(Tool::new("node")).arg(&script).env("AWS_REGION", "us-east-1").succeeds();
    }
}

#[test]
fn s3cmd() {
    let store = http();
    let (place, host) = (workplace(&store), store.s3_address);
    let keys = format!("access_key = {ACCESS_KEY}\nsecret_key = {SECRET_KEY}");
    let settings = format!("[default]\n{keys}\nhost_base = {host}\nhost_bucket = {host}\nuse_https = False\n");
    fs::write(place.join("s3cfg"), settings).unwrap();
    let s3cmd = |words| Tool::new("s3cmd").words("--config s3cfg").words(words).current_dir(&place);

    s3cmd("mb s3://files").succeeds();
    s3cmd("sync tree/ s3://files/").succeeds();
    edit_tree(&place);
    s3cmd("sync --signature-v2 --delete-removed tree/ s3://files/").succeeds();
    assert_eq!(s3cmd("sync --dry-run tree/ s3://files/").succeeds(), "");
    s3cmd("sync s3://files/ back/").succeeds();
    expect_same_tree(&place, "back");

    s3cmd("cp").args(["s3://files/notes/a b+c.txt", "s3://files/copy"]).succeeds();
    assert_eq!(download(&store, &s3cmd("signurl s3://files/copy +600").succeeds()), "edited");
    s3cmd("setacl --acl-public s3://files/copy").succeeds();
    assert_eq!(download(&store, &format!("{}/files/copy", store.s3_url())), "edited");
    s3cmd("expire --expiry-days 30 --expiry-prefix notes/ s3://files").succeeds();
    assert!(s3cmd("info s3://files").succeeds().contains("'notes/' will expire in '30' day(s)"));
    s3cmd("rb --recursive --force s3://files").succeeds();
}

#[test]
fn rclone() {
    let store = http();
    let place = workplace(&store);
    let remote = format!("[tomos]\ntype = s3\nprovider = Other\nenv_auth = true\nendpoint = {}\n", store.s3_url());
    fs::write(place.join("rclone.conf"), remote).unwrap();
    let rclone = store.client(Tool::new("rclone")).current_dir(&place);
    let rclone = rclone.words("--config rclone.conf --retries 1 --low-level-retries 1 --s3-upload-cutoff 6M");
    let rclone = |words| rclone.clone().words(words);

    rclone("sync tree tomos:files/tree").succeeds();
    rclone("check tree tomos:files/tree").succeeds();
    edit_tree(&place);
    assert!(rclone("check tree tomos:files/tree").fails().contains("2 differences found"));
    rclone("sync tree tomos:files/tree").succeeds();
    rclone("move --s3-copy-cutoff 6M tomos:files/tree tomos:files/moved").succeeds();
    rclone("check --download tree tomos:files/moved").succeeds();
    assert_eq!(
        download(&store, &rclone("link --expire 1h").arg("tomos:files/moved/notes/a b+c.txt").succeeds()),
        "edited"
    );
    rclone("purge tomos:files").succeeds();
    store.s3().request("HEAD", "/files").send().expect(404);
}

#[test]
fn restic() {
    let store = http();
    let place = workplace(&store);
    let restic = store.client(Tool::new("restic")).env("RESTIC_REPOSITORY", format!("s3:{}/backups", store.s3_url()));
    let restic = restic.env("RESTIC_PASSWORD", "made up").arg("--no-cache").current_dir(&place);
    let restic = |words| restic.clone().words(words).succeeds();

    restic("init");
    restic("backup tree");
    edit_tree(&place);
    restic("backup tree");
    restic("forget --keep-last 1 --prune --max-unused 0");
    restic("check --read-data");
    restic("restore latest --target back");
    expect_same_tree(&place, "back/tree");
}

#[test]
fn plain_http_to_the_https_port_gets_nothing_and_harms_nothing() {
    let store = https();
    assert!(store.s3().request("PUT", "/plain").try_send().is_err());
    assert!(store.curl("/plain").succeeds().contains("NoSuchBucket"));
}
