//! Reading and writing S3's XML.

mod reader;
mod writer;

pub(crate) use reader::Element;
pub(super) use reader::malformed;
pub(super) use writer::DECLARATION;
pub(crate) use writer::Writer;
