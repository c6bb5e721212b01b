//! `server DIR`, as MinIO is started. It is `serve` with MinIO's flags, variables and defaults.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use clap::{CommandFactory, FromArgMatches, Parser};

use super::environment;
use crate::security::variable;
use crate::typed::places;

/// MinIO's variables, and the flags of `serve` that they stand for.
const VARIABLES: [(&str, &str); 3] =
    [("MINIO_DOMAIN", "--domain"), ("MINIO_SERVER_URL", "--s3-url"), ("MINIO_DEFAULT_BUCKETS", "--bucket")];

/// Run a store with MinIO's flags. `tomos serve` has Tomos's own, whose TOMOS_… variables work here too.
#[derive(Parser)]
#[command(name = "tomos server")]
struct Args {
    /// One directory to hold everything, or several as drives, such as /mnt/disk{1...4}
    #[arg(env = "MINIO_VOLUMES", required = true, value_name = "DIR")]
    directories: Vec<PathBuf>,
    /// Where to serve S3 [default: :9000]
    #[arg(long, env = "MINIO_ADDRESS", value_name = "[HOST]:PORT")]
    address: Option<String>,
    /// Where to serve the dashboard [default: :9001]
    #[arg(long, env = "MINIO_CONSOLE_ADDRESS", value_name = "[HOST]:PORT")]
    console_address: Option<String>,
    /// Serve over TLS if public.crt and private.key are in it [default: ~/.minio/certs]
    #[arg(long, short = 'S', value_name = "DIR")]
    certs_dir: Option<PathBuf>,
    /// Log as JSON
    #[arg(long)]
    json: bool,
    /// Accepted, with no effect
    #[arg(long, alias = "anonymous", overrides_with = "quiet")]
    quiet: bool,
}

fn is_directory(path: impl AsRef<Path>) -> bool {
    path.as_ref().to_string_lossy().contains(['/', '{']) || path.as_ref().is_dir()
}

/// Whether the words after the program's name start a server as MinIO's would, and are not `tomos server list` or its kin.
fn is_minios(words: &[OsString], own_actions: &[&str]) -> bool {
    let Some((_, rest)) = words.split_first().filter(|(first, _)| *first == "server") else { return false };
    let is_own = |word: &OsString| own_actions.iter().chain(&["help", "-h", "--help"]).any(|action| word == action);
    let has_address = rest.iter().any(|word| word.to_string_lossy().contains("address"));
    let begins_as_minios =
        rest.first().is_none_or(|word| is_directory(word) || word.as_encoded_bytes().starts_with(b"-"));
    let describes_a_server = rest.iter().any(is_directory) || has_address || variable("MINIO_VOLUMES").is_some();
    !rest.iter().any(is_own) && begins_as_minios && describes_a_server
}

/// Templates make a bucket with `mkdir /data/NAME` before they start MinIO.
fn premade_buckets(directory: &Path) -> Vec<String> {
    let is_empty = |path: &Path| path.read_dir().is_ok_and(|mut entries| entries.next().is_none());
    let entries = directory.read_dir().into_iter().flatten().flatten().filter(|entry| is_empty(&entry.path()));
    let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
    names.filter(|name| name != "drives" && tomos_gateway::s3::S3::check_bucket_name(name).is_ok()).collect()
}

/// The command line in Tomos's own words.
pub(super) fn translate(mut words: Vec<OsString>, own_actions: &[&str]) -> anyhow::Result<Vec<OsString>> {
    // MinIO's image takes its own name as the first word of a command.
    if words.get(1).is_some_and(|word| word == "minio") {
        words.remove(1);
    }
    if !is_minios(words.get(1..).unwrap_or_default(), own_actions) {
        return Ok(words);
    }
    let args = Args::from_arg_matches(&environment::with_set_variables(Args::command()).get_matches_from(&words[1..]))?;
    // A mistyped action must not start a store in a directory of that name.
    if args.directories.len() > 1 && !args.directories.iter().all(is_directory) {
        return Ok(words);
    }
    if let Some(remote) = args.directories.iter().find(|it| it.to_string_lossy().contains("://")) {
        bail!("{} is on another machine; a store spans machines with `tomos chunk-server`", remote.display());
    }
    let drives = places::drives(&args.directories)?;
    let first = drives.first().context("name a directory")?;
    let mut flags: Vec<(&str, OsString)> =
        premade_buckets(first).into_iter().map(|name| ("--bucket", name.into())).collect();
    let state = if drives.len() == 1 { first.clone() } else { first.join(".state") };
    flags.extend(drives.iter().filter(|_| drives.len() > 1).map(|drive| ("--drive", drive.into())));
    for (flag, given, own_variable, default) in [
        ("--listen", args.address, "TOMOS_LISTEN", ":9000"),
        ("--admin-listen", args.console_address, "TOMOS_ADMIN_LISTEN", ":9001"),
        ("--cors-origin", variable("MINIO_API_CORS_ALLOW_ORIGIN"), "TOMOS_CORS_ORIGIN", "*"),
    ] {
        flags.push((flag, given.or(variable(own_variable)).unwrap_or(default.into()).into()));
    }
    flags.extend(VARIABLES.iter().filter_map(|(name, flag)| Some((*flag, variable(name)?.into()))));
    flags.extend(variable("TOMOS_BUCKET").map(|names| ("--bucket", names.into())));
    flags.extend(args.json.then(|| ("--log-format", "json".into())));
    let certificates = args.certs_dir.or_else(|| Some(std::env::home_dir()?.join(".minio/certs")));
    if let Some(directory) = certificates.filter(|it| it.join("public.crt").exists()) {
        flags.extend([
            ("--tls-cert", directory.join("public.crt").into()),
            ("--tls-key", directory.join("private.key").into()),
        ]);
    }
    let start = ["tomos".into(), "serve".into(), "--minio-key".into(), state.into()];
    Ok(start.into_iter().chain(flags.into_iter().flat_map(|(flag, value)| [flag.into(), value])).collect())
}
