//! The manual is true: the guide's commands work, the reference matches the binary, and links lead somewhere.

use std::fs;
use std::path::Path;
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use tomos_tests::Tool;

const PAGES_AT_ONCE: usize = 3;
/// Longer than run.py gives a page, so that it is the one to say which page was slow.
const LIMIT: Duration = Duration::from_secs(300);

fn script(name: &str) -> Tool {
    Tool::python(&format!("guide/{name}")).env("TOMOS", Tool::tomos_path()).limit(LIMIT)
}

#[test]
fn the_commands_of_every_page_of_the_guide_work_as_written() {
    let guide = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/guide");
    let files = fs::read_dir(guide).unwrap().map(|entry| entry.unwrap().path());
    let pages: Vec<_> = files.filter(|path| path.extension().is_some_and(|it| it == "md")).collect();
    assert!(!pages.is_empty());
    let pages = Mutex::new(pages);
    let next = || pages.lock().unwrap().pop();
    thread::scope(|scope| {
        for _ in 0..PAGES_AT_ONCE {
            scope.spawn(|| {
                while let Some(page) = next() {
                    script("run.py").arg(page).succeeds();
                }
            });
        }
    });
}

#[test]
fn a_page_with_a_failing_command_fails() {
    let directory = tempfile::tempdir().unwrap();
    let page = directory.path().join("wrong.md");
    fs::write(&page, "Text\n\n```sh\ntomos no-such-command\ntrue\n```\n").unwrap();
    script("run.py").arg(page).refused(&["wrong.md:3: this failed: tomos no-such-command"]);
}

#[test]
fn the_reference_has_every_command_flag_and_variable() {
    script("commands.py").arg("--check").succeeds();
}

#[test]
fn every_link_leads_somewhere() {
    script("links.py").succeeds();
}
