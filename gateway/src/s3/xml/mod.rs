//! Reading and writing S3's XML.

mod reader;
mod writer;

pub(super) use reader::{Element, malformed};
pub(super) use writer::{DECLARATION, Writer};
