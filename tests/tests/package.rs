//! The Debian package, built from the binary under test and unpacked outside the checkout.

use std::fs;
use std::path::Path;

use tempfile::TempDir;
use tomos_tests::{ACCESS_KEY, CLUSTER_SECRET, Client, Process, SECRET_KEY, Tool, payload, unused_address};

fn build_deb() -> Tool {
    Tool::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("../admin/packaging/build-deb"))
        .env("DPKG_DEB_COMPRESSOR_TYPE", "none")
}

/// Runs a unit's `ExecStart`, with its paths moved under `root`.
fn exec_start(root: &Path, unit: &str, instance: &str) -> Tool {
    let text = fs::read_to_string(root.join("usr/lib/systemd/system").join(unit)).unwrap().replace("%i", instance);
    assert!(text.contains("\nUser=tomos\n") && text.contains("\nProtectSystem=strict\n"), "{text}");
    let line = text.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    let [program, command, directory] = line.split(' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
    let directory = root.join(&directory[1..]);
    fs::create_dir_all(&directory).unwrap();
    Tool::new(root.join(&program[1..])).arg(command).arg(directory).env("TOMOS_CLUSTER_SECRET", CLUSTER_SECRET)
}

/// This runs the image's files with no container engine, which would need more rights than the tests have.
#[test]
fn the_files_of_the_image_run_a_template_that_was_written_for_minio() {
    let (scratch, [s3, admin]) = (TempDir::new().unwrap(), [(); 2].map(|()| unused_address()));
    let root = scratch.path().join("root");
    let build = Tool::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("../admin/packaging/build-image"));
    build.option("--binary", Tool::tomos_path()).option("--rootfs", &root).succeeds();
    let inside = |script: &str| {
        let shell = Tool::new("unshare").arg("--map-root-user").option("--root", &root).args(["/bin/sh", "-c", script]);
        let shell = shell.env("PATH", "/usr/bin").env("TOMOS_URL_FILE", "/tmp/url").with_program("/usr/bin/unshare");
        shell.env("MINIO_ROOT_USER", ACCESS_KEY).env("MINIO_ROOT_PASSWORD", SECRET_KEY)
    };
    let start =
        inside(&format!("mkdir -p /data/made && exec minio server /data --address {s3} --console-address {admin}"));
    let bucket = Client::new(s3, ACCESS_KEY, SECRET_KEY).bucket("made");
    for is_first in [true, false] {
        inside("mc ready local").fails();
        let mut server = start.spawn();
        server.announced("S3 API: ");
        inside(&format!("mc ready local && curl -f http://{s3}/minio/health/live")).succeeds();
        if is_first {
            bucket.put("key", "kept");
        }
        let read = bucket.request("GET", "key").header("origin", "https://app.test").send();
        assert_eq!(read.expect_header("access-control-allow-origin", "*").text(), "kept");
        server.stop();
    }
}

#[test]
fn the_units_of_the_package_run_a_store() {
    let scratch = TempDir::new().unwrap();
    let root = &scratch.path().join("un packed");
    let package = build_deb().option("--binary", Tool::tomos_path()).option("--output", scratch.path()).succeeds();
    Tool::new("dpkg-deb").args(["--extract", package.trim()]).arg(root).succeeds();
    let completions = fs::read_to_string(root.join("usr/share/bash-completion/completions/tomos")).unwrap();
    assert!(completions.contains("chunk-server"));

    let page = Tool::new("zcat").arg(root.join("usr/share/man/man1/tomos-bucket-grant.1.gz")).succeeds();
    assert!(page.contains(".TH") && page.contains("\\-\\-write"), "{page}");

    // Every variable that a settings file offers is one that its command knows.
    for command in ["serve", "chunk-server"] {
        let help = Tool::new(root.join("usr/bin/tomos")).args([command, "--help"]).succeeds();
        let settings = fs::read_to_string(root.join(format!("usr/share/tomos/{command}.env"))).unwrap();
        for name in settings.lines().filter_map(|line| line.strip_prefix("#TOMOS_")?.split('=').next()) {
            let words = || help.split(|c: char| !c.is_ascii_uppercase() && c != '_');
            assert!(words().any(|word| word.strip_prefix("TOMOS_") == Some(name)), "TOMOS_{name} in\n{help}");
        }
    }

    let addresses = [(); 2].map(|()| unused_address().to_string());
    let chunk_server = |(name, address): (&str, &String)| {
        let process = exec_start(root, "tomos-chunk-server@.service", name).env("TOMOS_LISTEN", address).spawn();
        tomos_tests::wait_until("a chunk server to listen", || std::net::TcpStream::connect(address).is_ok());
        process
    };
    let mut servers: Vec<_> = ["a", "b"].into_iter().zip(&addresses).map(chunk_server).collect();
    let s3 = unused_address();
    let mut gateway = exec_start(root, "tomos.service", "")
        .env("TOMOS_LISTEN", s3.to_string())
        .env("TOMOS_ADMIN_LISTEN", unused_address().to_string())
        .env("TOMOS_CHUNK_SERVER", addresses.join(","))
        .env("TOMOS_ACCESS_KEY", ACCESS_KEY)
        .env("TOMOS_SECRET_KEY", SECRET_KEY)
        .spawn();
    gateway.announced("S3 API: ");
    let (bucket, bytes) = (Client::new(s3, ACCESS_KEY, SECRET_KEY).create_bucket("packaged"), payload(1, 100_000));
    bucket.put("key", &bytes);
    assert!(bucket.get("key") == bytes);
    assert!(!root.join("var/lib/tomos/drives").exists());
    gateway.stop();
    servers.iter_mut().for_each(Process::stop);
}

#[test]
fn only_a_tomos_binary_is_packaged() {
    let scratch = TempDir::new().unwrap();
    let build = build_deb().option("--output", scratch.path());
    assert!(build.clone().option("--binary", "missing").fails().contains("is not a file"));
    assert!(build.option("--binary", "/bin/true").fails().contains("is not a tomos"));
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);
}
