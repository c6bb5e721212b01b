//! How values are stored: one byte of version, then postcard.

use serde::Serialize;
use serde::de::DeserializeOwned;
use tomos_chunkstore::map::Map;

use super::{CatalogError, Table};

/// A type that is kept in the catalog.
pub trait Record: Serialize + DeserializeOwned {
    /// What to call it in an error.
    const NAME: &'static str;
    /// Raised with any change to the fields; `decode` must then convert the earlier versions.
    const VERSION: u8 = 1;

    /// The stored bytes.
    fn encode(&self) -> Vec<u8> {
        encode_as(Self::VERSION, self)
    }

    /// The inverse of [`Record::encode`].
    fn decode(bytes: &[u8]) -> Result<Self, CatalogError> {
        decode_as(Self::NAME, Self::VERSION, bytes)
    }
}

/// The fields of a record called `name`, which must be stored in this version.
pub(crate) fn decode_as<T: DeserializeOwned>(name: &str, version: u8, bytes: &[u8]) -> Result<T, CatalogError> {
    let problem = match bytes.split_first() {
        Some((&stored, body)) if stored == version => match postcard::from_bytes(body) {
            Ok(record) => return Ok(record),
            Err(error) => error.to_string(),
        },
        Some((stored, _)) => format!("it has format {stored} and this tomos reads {version}; upgrade"),
        None => "it is empty".to_owned(),
    };
    Err(CatalogError::Unreadable(format!("a {name} record: {problem}")))
}

/// The bytes of a record that is stored in the earliest version that can hold it.
pub(crate) fn encode_as(version: u8, fields: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(fields, vec![version]).expect("records have no part that can fail to serialise")
}

/// The map is the one record that this layer reads itself: it says which store an export belongs to.
impl Record for Map {
    const NAME: &'static str = "map";
}

pub(crate) fn map_key() -> Vec<u8> {
    Table::Store.key(&[b"map"])
}
