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
        postcard::to_extend(self, vec![Self::VERSION]).expect("records have no part that can fail to serialise")
    }

    /// The inverse of [`Record::encode`].
    fn decode(bytes: &[u8]) -> Result<Self, CatalogError> {
        let problem = match bytes.split_first() {
            Some((&version, body)) if version == Self::VERSION => match postcard::from_bytes(body) {
                Ok(record) => return Ok(record),
                Err(error) => error.to_string(),
            },
            Some((version, _)) => format!("it has format {version} and this tomos reads {}; upgrade", Self::VERSION),
            None => "it is empty".to_owned(),
        };
        Err(CatalogError::Unreadable(format!("a {} record: {problem}", Self::NAME)))
    }
}

/// The map is the one record that this layer reads itself: it says which store an export belongs to.
impl Record for Map {
    const NAME: &'static str = "map";
}

pub(crate) fn map_key() -> Vec<u8> {
    Table::Store.key(&[b"map"])
}
