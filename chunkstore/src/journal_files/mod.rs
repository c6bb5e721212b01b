//! What one drive keeps of the catalog's journal, and the messages about it. `journal` drives many of these.

pub(crate) mod anchor;
mod files;
pub(crate) mod log_file;
pub(crate) mod protocol;

pub(crate) use files::JournalFiles;
