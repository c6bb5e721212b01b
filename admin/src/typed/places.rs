//! Drives and servers as people name several at once: ranges such as `{1...4}`, globs, and lists with spaces.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use tomos_chunkstore::disk::{Directory, Disk, FileName, Register};

/// The most names that one value may stand for.
const MAX_NAMES: usize = 1024;

/// The items of a range's inside, such as `1...4`, `01..16` or `a...d`.
fn range_items(inside: &str) -> Option<Vec<String>> {
    let (first, last) = inside.split_once("...").or(inside.split_once(".."))?;
    if let (Ok(from), Ok(to)) = (first.parse::<u32>(), last.parse::<u32>()) {
        let width = if first.starts_with('0') { first.len() } else { 0 };
        return Some((from..=to).take(MAX_NAMES + 1).map(|number| format!("{number:0width$}")).collect());
    }
    let (from, to) = (first.parse::<char>().ok()?, last.parse::<char>().ok()?);
    (from.is_ascii_alphabetic() && to.is_ascii_alphabetic()).then(|| (from..=to).map(String::from).collect())
}

/// All that the ranges in a name stand for.
fn expand_ranges(text: &str) -> anyhow::Result<Vec<String>> {
    let (mut names, mut rest) = (vec![String::new()], text);
    while let Some((before, (inside, after))) =
        rest.split_once('{').and_then(|(it, rest)| Some((it, rest.split_once('}')?)))
    {
        let items = range_items(inside).unwrap_or_else(|| vec![format!("{{{inside}}}")]);
        ensure!(!items.is_empty(), "the range in {text} runs backwards");
        ensure!(names.len() * items.len() <= MAX_NAMES, "{text} stands for more than {MAX_NAMES} names");
        names = names.iter().flat_map(|name| items.iter().map(move |item| format!("{name}{before}{item}"))).collect();
        rest = after;
    }
    Ok(names.into_iter().map(|name| name + rest).collect())
}

/// Chunk servers' addresses.
pub(crate) fn servers(values: &[String]) -> anyhow::Result<Vec<String>> {
    let each = values.iter().flat_map(|value| value.split_whitespace()).map(expand_ranges);
    Ok(each.collect::<anyhow::Result<Vec<_>>>()?.concat())
}

/// Whether the text can only be a machine's address.
pub(crate) fn is_address(text: &str) -> bool {
    text.contains("://")
        || text.parse::<SocketAddr>().is_ok()
        || text.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}

pub(crate) fn has_register(directory: &Path, register: Register) -> bool {
    Directory::new(directory).inspect(FileName::Register(register)).is_ok()
}

/// Adds the drives that one value stands for. The first reading that fits is taken: a plain name or a labelled drive,
/// a list with spaces, a range, a directory that exists, a glob.
fn expand_drive(text: &str, drives: &mut Vec<PathBuf>) -> anyhow::Result<()> {
    let (path, words) = (Path::new(text), text.split_whitespace().collect::<Vec<_>>());
    let is_plain = words == [text] && !text.contains(['{', '}', '*', '?', '[']) && !is_address(text);
    // A plain name is not looked at here, since its drive may hang.
    if is_plain || has_register(path, Register::Label) {
        drives.push(path.into());
        return Ok(());
    }
    let (names, exists) = (expand_ranges(text)?, path.exists());
    let is_list = words.len() < 2 || words[1..].iter().all(|word| word.starts_with('/') || word.starts_with("./"));
    if !exists && words != [text] && is_list {
        words.into_iter().try_for_each(|word| expand_drive(word, drives))?;
    } else if names != [text] {
        names.iter().try_for_each(|name| expand_drive(name, drives))?;
    } else if exists {
        drives.push(path.into());
    } else if is_address(text) {
        bail!("{text} is an address, and a drive is a directory; give a chunk server with --chunk-server HOST:PORT");
    } else if text.contains(['{', '}']) {
        bail!("{text} has a brace that is not part of a range such as {{1...4}}; if that is its name, make it first");
    } else if text.contains(['*', '?', '[']) {
        let matches = glob::glob(text).with_context(|| format!("{text} is not a valid pattern"))?;
        let before = drives.len();
        drives.extend(matches.flatten().filter(|path| path.is_dir() && !path.ends_with("lost+found")));
        ensure!(drives.len() > before, "{text} matches no directory");
    } else {
        super::ask_or_warn(&format!(
            "{text:?} is taken as one drive, with spaces in its name. Commas go between several."
        ))?;
        drives.push(path.into());
    }
    Ok(())
}

/// Drives' directories. A labelled drive keeps its name, whatever that looks like.
pub(crate) fn drives(values: &[PathBuf]) -> anyhow::Result<Vec<PathBuf>> {
    let mut drives = Vec::new();
    for value in values {
        match value.to_str() {
            Some(text) => expand_drive(text, &mut drives)?,
            None => drives.push(value.clone()),
        }
    }
    Ok(drives)
}

/// A listener's address, in which a missing host means all of this machine's.
pub(crate) fn listener(address: &str) -> String {
    if address.starts_with(':') && !address.starts_with("::") {
        format!("0.0.0.0{address}")
    } else {
        address.to_owned()
    }
}

/// Whether a URL names a server, and nothing on it.
pub(crate) fn is_origin(url: &str) -> bool {
    url.parse().is_ok_and(|uri: http::Uri| {
        matches!(uri.scheme_str(), Some("http" | "https")) && uri.path() == "/" && uri.query().is_none()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_multiply_and_keep_their_zeros() {
        assert_eq!(expand_ranges("/{a...b}/d{09..10}").unwrap(), ["/a/d09", "/a/d10", "/b/d09", "/b/d10"]);
        assert_eq!(servers(&["n{1...2}:9100 other:1".into()]).unwrap(), ["n1:9100", "n2:9100", "other:1"]);
        for bad in ["{4...1}", "{1...4000000000}", "{1...40}{1...40}"] {
            assert!(expand_ranges(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_port_alone_listens_everywhere() {
        assert_eq!([":9000", "[::]:9000", "host:1"].map(listener), ["0.0.0.0:9000", "[::]:9000", "host:1"]);
    }
}
