//! The flags of `tomos serve`.

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{anyhow, bail};
use tomos_codec::Codec;
use tomos_gateway::blobs::MAX_PACKED;
use tomos_gateway::s3::Front;

use crate::cluster_security::ClusterArgs;
use crate::store::LayoutChoice;
use crate::typed::duration::TypedDuration;

fn pack_limit(text: &str) -> Result<u64, &'static str> {
    crate::typed::size::parse(text)
        .filter(|&size| size <= MAX_PACKED)
        .ok_or("give a size of at most 1MiB, such as 64KiB, or 0")
}

fn origin(text: &str) -> Result<String, &'static str> {
    let is_origin = crate::typed::places::is_origin(text);
    is_origin.then(|| text.trim_end_matches('/').into()).ok_or("give https://HOST or http://HOST:PORT, with no path")
}

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The state directory. With no drive or chunk server named, six drives are made inside it
    #[arg(env = "TOMOS_DIR")]
    pub(super) dir: PathBuf,
    /// A directory to use as a drive; give one for each disk, or a range such as '/mnt/disk{1...4}'
    #[arg(long, env = "TOMOS_DRIVE", value_name = "DIR", value_delimiter = ',')]
    pub(super) drive: Vec<PathBuf>,
    /// A `tomos chunk-server` to use; give one for each
    #[arg(long, env = "TOMOS_CHUNK_SERVER", value_name = "HOST:PORT", value_delimiter = ',')]
    pub(super) chunk_server: Vec<String>,
    /// Keep the catalog in PostgreSQL, which any number of gateways can share
    #[arg(long, env = "TOMOS_CATALOG", value_name = "postgres://…", hide_env_values = true)]
    pub(super) catalog: Option<String>,
    /// The zone of the local drives [default: the host's name]
    #[arg(long, env = "TOMOS_ZONE", value_name = "NAME")]
    pub(super) zone: Option<String>,
    /// Start from the state directory's catalog although too few drives are left to confirm that it is the latest
    #[arg(long, env = "TOMOS_TRUST_STATE_DIR", conflicts_with = "catalog")]
    pub(super) trust_state_dir: bool,
    /// Start from the newest copy of the catalog on the drives, if the journal is lost or the database is empty
    #[arg(long, env = "TOMOS_RESTORE_CATALOG", conflicts_with = "trust_state_dir")]
    pub(super) restore_catalog: bool,
    /// Serve reads from drives that cannot be written, and change nothing
    #[arg(long, env = "TOMOS_READ_ONLY", conflicts_with_all = ["trust_state_dir", "restore_catalog"])]
    pub(super) read_only: bool,

    /// Start although TOMOS_MASTER_KEY opens nothing in the store, because the key that did is lost
    #[arg(long, env = "TOMOS_LOST_MASTER_KEY")]
    pub(super) lost_master_key: bool,
    /// The budget for buffers and caches [default: a quarter of the machine's or the container's, at most 4GiB]
    #[arg(long, env = "TOMOS_MEMORY", value_name = "SIZE", value_parser = crate::memory::parse)]
    pub(super) memory: Option<u64>,
    /// Write one line of JSON for each S3 request to this file; - is standard output. SIGHUP opens it again
    #[arg(long, env = "TOMOS_ACCESS_LOG", value_name = "FILE")]
    pub(super) access_log: Option<PathBuf>,
    /// Also take the root key from MinIO's variables
    #[arg(long, hide = true)]
    pub(super) minio_key: bool,

    /// Make this bucket if it is missing; :public lets anyone get its objects
    #[arg(
        long,
        env = "TOMOS_BUCKET",
        value_name = "NAME[:public]",
        value_delimiter = ',',
        help_heading = "Provisioning"
    )]
    pub(super) bucket: Vec<String>,
    /// Make the buckets, users, keys, grants and quotas of this TOML file
    #[arg(long, env = "TOMOS_PROVISION", value_name = "FILE", help_heading = "Provisioning")]
    pub(super) provision: Option<PathBuf>,

    /// Where to serve S3
    #[arg(
        long,
        env = "TOMOS_LISTEN",
        value_name = "HOST:PORT",
        default_value = "127.0.0.1:9000",
        help_heading = "Listeners"
    )]
    pub(super) listen: String,
    /// Where to serve the dashboard, the admin API and metrics
    #[arg(
        long,
        env = "TOMOS_ADMIN_LISTEN",
        value_name = "HOST:PORT",
        default_value = "127.0.0.1:9001",
        help_heading = "Listeners"
    )]
    pub(super) admin_listen: String,
    /// Where other gateways and remote chunk servers reach the local drives
    #[arg(long, env = "TOMOS_CLUSTER_LISTEN", value_name = "HOST:PORT", help_heading = "Listeners")]
    pub(super) cluster_listen: Option<String>,
    /// Also take BUCKET.NAME as the address of a bucket
    #[arg(long, env = "TOMOS_DOMAIN", value_name = "NAME", help_heading = "Listeners")]
    domain: Vec<String>,
    /// Serve BUCKET.NAME as a website, on the S3 listener
    #[arg(long, env = "TOMOS_WEBSITE_DOMAIN", value_name = "NAME", help_heading = "Listeners")]
    website_domain: Vec<String>,
    /// Believe X-Forwarded-For, -Proto and -Host from this address or network; give one for each proxy
    #[arg(long, env = "TOMOS_TRUSTED_PROXY", value_name = "CIDR", help_heading = "Listeners")]
    trusted_proxy: Vec<String>,
    /// Let pages from this origin, or from any with *, use the buckets that have no CORS rules of their own
    #[arg(long, env = "TOMOS_CORS_ORIGIN", value_name = "ORIGIN", help_heading = "Listeners")]
    cors_origin: Vec<String>,
    /// Write the admin listener's URL to this file, for `tomos health`
    #[arg(long, env = "TOMOS_URL_FILE", value_name = "FILE", help_heading = "Listeners")]
    pub(super) url_file: Option<PathBuf>,
    /// Where people reach S3, for share links and the lines to paste [default: the S3 listener]
    #[arg(long, env = "TOMOS_S3_URL", value_name = "URL", value_parser = origin, help_heading = "Listeners")]
    pub(super) s3_url: Option<String>,
    /// Serve S3 and the dashboard over TLS, with this PEM certificate chain
    #[arg(long, env = "TOMOS_TLS_CERT", value_name = "FILE", requires = "tls_key", help_heading = "Listeners")]
    pub(super) tls_cert: Option<PathBuf>,
    /// The private key of --tls-cert
    #[arg(long, env = "TOMOS_TLS_KEY", value_name = "FILE", requires = "tls_cert", help_heading = "Listeners")]
    pub(super) tls_key: Option<PathBuf>,

    /// The code for new objects: mojette, mojette-dispersed or rs. The store remembers it [default: mojette]
    #[arg(long, env = "TOMOS_CODEC", help_heading = "Protection")]
    pub(super) codec: Option<Codec>,
    /// Data and parity shards for new objects. The store remembers it [default: auto]
    #[arg(long, env = "TOMOS_LAYOUT", value_name = "auto|K+M", help_heading = "Protection")]
    pub(super) layout: Option<LayoutChoice>,
    /// Under auto, parity rises at N, N² and N³ servers. The store remembers it [default: 16]
    #[arg(long, env = "TOMOS_PARITY_STEP", value_name = "N", value_parser = clap::value_parser!(u32).range(2..), help_heading = "Protection")]
    pub(super) parity_step: Option<u32>,
    /// Objects smaller than this are kept whole in shared stripes; 0 turns that off
    #[arg(long, env = "TOMOS_PACK_BELOW", value_name = "SIZE", default_value = "128KiB", value_parser = pack_limit, help_heading = "Protection")]
    pub(super) pack_below: u64,
    /// How long a server may be down before its shards are rebuilt on others
    #[arg(long, env = "TOMOS_REPAIR_AFTER", value_name = "TIME", default_value = "10m", help_heading = "Protection")]
    pub(super) repair_after: TypedDuration,
    /// How often every shard is read and verified
    #[arg(long, env = "TOMOS_SCRUB_EVERY", value_name = "TIME", default_value = "14d", help_heading = "Protection")]
    pub(super) scrub_every: TypedDuration,
    /// How long deleted data is kept for the reads that had begun
    #[arg(long, env = "TOMOS_GC_GRACE", value_name = "TIME", default_value = "1h", help_heading = "Protection")]
    pub(super) gc_grace: TypedDuration,
    /// How many changes of one bucket may wait for one webhook or destination. Past that, the oldest events are dropped, and replication goes through the whole bucket
    #[arg(long, env = "TOMOS_MAX_BACKLOG", value_name = "COUNT", default_value = "1000000", value_parser = clap::value_parser!(u64).range(1..), help_heading = "Protection")]
    pub(super) max_backlog: u64,

    #[command(flatten)]
    pub(super) cluster: ClusterArgs,
}

impl Args {
    pub(super) fn front(&self) -> anyhow::Result<Front> {
        fn read<T: FromStr<Err = String>>(flag: &str, values: &[String]) -> anyhow::Result<T> {
            values.join(",").parse().map_err(|problem| anyhow!("{flag}: {problem}"))
        }
        let mut front = Front::default();
        front.domains = read("--domain", &self.domain)?;
        front.website_domains = read("--website-domain", &self.website_domain)?;
        front.cors_origins = read("--cors-origin", &self.cors_origin)?;
        front.proxies = read("--trusted-proxy", &self.trusted_proxy)?;
        if let Some(url) = self.s3_url.as_ref().filter(|url| front.website_domains.covers(url))
            && front.domains.shared_with(&url.parse().unwrap_or_default()).is_none()
        {
            bail!(
                "--s3-url {url} would be served as a bucket's website; choose another name, or give it as --domain too"
            );
        }
        match front.domains.shared_with(&front.website_domains) {
            Some(name) => bail!("--domain and --website-domain must differ, since BUCKET.{name} can only be one thing"),
            None => Ok(front),
        }
    }
}
