//! A real Ceph with its S3 gateway, kept in memory, as another store to import from.

use std::fs;
use std::net::{SocketAddr, TcpStream};

use tempfile::TempDir;

use crate::{ACCESS_KEY, Process, SECRET_KEY, Tool, unused_address, wait_until};

const CLUSTER_ID: &str = "5d1c3a52-7a0e-4f0b-9c57-000000000001";
const DISK_ID: &str = "5d1c3a52-7a0e-4f0b-9c57-000000000002";

/// One monitor, one disk and one gateway. Its user has the same key as a test store's root.
pub struct Ceph {
    pub s3_address: SocketAddr,
    _processes: [Process; 3],
    _directory: TempDir,
}

impl Ceph {
    pub fn start() -> Ceph {
        let directory = TempDir::with_prefix("tomos-ceph-").unwrap();
        let (home, monitor, s3_address) = (directory.path().display(), unused_address(), unused_address());
        let settings = [
            format!("fsid = {CLUSTER_ID}"),
            format!("mon_host = v2:{monitor}"),
            "public_addr = 127.0.0.1\ncluster_addr = 127.0.0.1\nms_mon_client_mode = crc".into(),
            ["cluster", "service", "client"].map(|who| format!("auth_{who}_required = none")).join("\n"),
            ["run_dir", "crash_dir", "rgw_data"].map(|name| format!("{name} = {home}")).join("\n"),
            format!(
                "mon_data = {home}/monitor\nosd_data = {home}/disk\nlog_file = /dev/null\nmon_cluster_log_file = /dev/null"
            ),
            "osd_objectstore = memstore\nosd_crush_chooseleaf_type = 0\nmon_data_avail_crit = 0".into(),
            "osd_pool_default_size = 1\nosd_pool_default_pg_num = 1\nosd_pool_default_pg_autoscale_mode = off".into(),
            "paxos_propose_interval = 0.05\nrgw_override_bucket_index_max_shards = 1".into(),
            format!("rgw_frontends = beast endpoint={s3_address} tcp_nodelay=1"),
        ];
        let file = directory.path().join("ceph.conf");
        fs::write(&file, format!("[global]\n{}\n[mon]\npublic_addr = {}\n", settings.join("\n"), monitor.ip()))
            .unwrap();
        fs::create_dir(directory.path().join("disk")).unwrap();
        let tool = |line: &str| {
            let (program, words) = line.split_once(' ').unwrap();
            Tool::new(program).words(words).env("CEPH_CONF", &file).current_dir(directory.path())
        };
        tool(&format!("monmaptool --create --addv a [v2:{monitor}] --fsid {CLUSTER_ID} map")).succeeds();
        tool("ceph-mon -i a --mkfs --monmap map").succeeds();
        let monitor = tool("ceph-mon -f -i a").spawn();
        tool(&format!("ceph osd new {DISK_ID}")).succeeds();
        tool(&format!("ceph-osd -i 0 --mkfs --osd-uuid {DISK_ID} --no-mon-config")).succeeds();
        let disk = tool("ceph-osd -f -i 0").spawn();
        let gateway = tool("radosgw -f -n client.rgw").spawn();
        wait_until("Ceph's gateway to listen", || TcpStream::connect(s3_address).is_ok());
        tool(&format!(
            "radosgw-admin user create --uid test --display-name test --access-key {ACCESS_KEY} --secret {SECRET_KEY}"
        ))
        .succeeds();
        Ceph { s3_address, _processes: [gateway, disk, monitor], _directory: directory }
    }
}
