//! The main job: aws-cli copies a tree in and out, under each codec, while drives are lost.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use tomos_tests::{Store, Tool, payload, seed, sized};

const MIB: usize = 1 << 20;
const MEMORY_LIMIT: u64 = 256 << 20;
const NAMES: [&str; 7] = ["plain", "two words", "a+b", "café crème", "100% & more", "日本語", "it's (=?#;)"];

#[test]
fn a_tree_survives_two_rounds_of_lost_drives_under_mojette() {
    sync_through_losses("mojette", [0, 1], [2, 3]);
}

#[test]
fn a_tree_survives_two_rounds_of_lost_drives_under_dispersed_mojette() {
    sync_through_losses("mojette-dispersed", [2, 5], [0, 4]);
}

#[test]
fn a_tree_survives_two_rounds_of_lost_drives_under_reed_solomon() {
    sync_through_losses("rs", [3, 4], [1, 5]);
}

fn sync_through_losses(codec: &str, emptied: [usize; 2], unplugged: [usize; 2]) {
    let store = Store::builder().drives(6).flags(&format!("--codec {codec} --memory 128MiB")).start();
    let (tree, copy) = (store.path("tree"), store.path("copy"));
    write_tree(&tree);
    let timed = |what: &str, tool: Tool| {
        let started = Instant::now();
        tool.limit(Duration::from_secs(sized(120, 1800))).succeeds();
        println!("{codec}: {what} took {:.1?}", started.elapsed());
    };
    let comes_back = |when: &str| {
        timed(&format!("the download {when}"), store.aws("s3 sync --only-show-errors s3://tree").arg(&copy));
        Tool::new("diff").words("--recursive --brief").arg(&tree).arg(&copy).succeeds();
        fs::remove_dir_all(&copy).unwrap();
    };

    store.s3().create_bucket("tree");
    timed("the upload", store.aws("s3 sync --only-show-errors").arg(&tree).arg("s3://tree"));
    assert_eq!(store.status()["codec"], codec);
    comes_back("from six drives");

    emptied.iter().for_each(|&n| store.drives[n].empty());
    comes_back("with two drives emptied");
    timed("the repair", store.cli("repair --wait"));
    assert_eq!(store.status()["health"], "ok");

    // Nothing can refill a drive that is gone, so all of this download is decoded, from the repaired shards.
    unplugged.iter().for_each(|&n| store.drives[n].unplug());
    unplugged.iter().for_each(|&n| drop(store.wait_for_server(&store.drives[n].address(), "down")));
    comes_back("with two others gone");

    let peak = store.peak_memory();
    println!("{codec}: peak memory was {} MiB", peak >> 20);
    assert!(peak < MEMORY_LIMIT, "peak memory was {peak} bytes");
}

fn write_tree(root: &Path) {
    let mut random = fastrand::Rng::with_seed(seed());
    for n in 0..sized(100, 3000) {
        let folder = root.join(NAMES[n % NAMES.len()]).join(format!("level {}", n % 5));
        fs::create_dir_all(&folder).unwrap();
        let magnitude = random.u32(1..=20);
        let content = payload(random.u64(..), random.usize(..1 << magnitude));
        fs::write(folder.join(format!("{n} {}.bin", random.choice(NAMES).unwrap())), content).unwrap();
    }
    fs::write(root.join("empty"), "").unwrap();
    let mut large = File::create(root.join("large")).unwrap();
    for _ in 0..sized(25, 1024) {
        large.write_all(&payload(random.u64(..), MIB)).unwrap();
    }
}
