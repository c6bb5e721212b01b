//! Finding a version of an object, and streaming its bytes.

use std::ops::Range;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};

use super::bucket::Bucket;
use super::encryption::Cipher;
use super::encryption::segments::{DataKey, Decryptor};
use super::version::{Content, Data, Piece, Place, Version, VersionId};
use super::{ObjectError, Objects, Result, Versioning, keys};
use crate::catalog::Record;

type ByteStream = BoxStream<'static, Result<Bytes>>;

impl Objects {
    /// The bucket and a version of one of its keys: by default the latest, which may be a delete marker.
    pub(crate) async fn lookup(
        &self,
        name: &str,
        key: &str,
        id: Option<&VersionId>,
    ) -> Result<(Bucket, Option<Version>)> {
        let version_at = match id.and_then(VersionId::own_place) {
            Some(place) => keys::version(name, key, place),
            None => keys::object(name, key),
        };
        let bucket_at = keys::bucket(name);
        let stored = match id {
            Some(id) => self.catalog().get_raw(&[&bucket_at, &version_at, &keys::pointer(name, key, id)]).await?,
            None => self.catalog().get_raw(&[&bucket_at, &version_at]).await?,
        };
        let bucket = Bucket::decode(stored[0].as_ref().ok_or(ObjectError::NoSuchBucket)?)?;
        let mut version = stored[1].as_deref().map(Version::decode).transpose()?;
        if let Some(Some(pointer)) = stored.get(2) {
            version = self.catalog().get(&keys::version(name, key, Place::decode(pointer)?)).await?;
            if version.as_ref().map(Version::id).as_ref() != id {
                return Err(ObjectError::Changed);
            }
        } else if id.is_none() && version.is_none() && bucket.versioning != Versioning::Off {
            let newest = self.catalog().scan(&keys::versions(name, key), 1).await?;
            version = newest.first().map(|(_, bytes)| Version::decode(bytes)).transpose()?;
        }
        Ok((bucket, version.filter(|version| id.is_none_or(|id| *id == version.id()))))
    }

    /// The newest `limit` versions of a key, or those beneath a place. Fewer mean that there are no more.
    pub(crate) async fn versions_of(
        &self,
        bucket: &Bucket,
        key: &str,
        beneath: Option<Place>,
        limit: usize,
    ) -> Result<Vec<Version>> {
        let mut range = keys::versions(&bucket.name, key);
        if let Some(place) = beneath {
            range = range.after(&keys::version(&bucket.name, key, place));
        } else if let Some(current) = self.catalog().get::<Version>(&keys::object(&bucket.name, key)).await?
            && current.place() == Place::UNVERSIONED
        {
            return Ok(vec![current]);
        }
        self.catalog().scan(&range, limit).await?.iter().map(|(_, bytes)| Ok(Version::decode(bytes)?)).collect()
    }

    /// The bytes of a range that lies within the content. `cipher` is the content's own.
    pub(crate) async fn read(
        &self,
        content: &Content,
        cipher: Option<Cipher>,
        range: Range<u64>,
    ) -> Result<ByteStream> {
        match &content.data {
            _ if range.is_empty() => return Ok(stream::empty().boxed()),
            Data::Whole(Some(piece)) => return self.read_piece(piece, content.size, cipher.as_ref(), range),
            _ => {}
        }
        let (mut offset, parts) = self.parts_covering(content, range.clone()).await?;
        let mut pieces = Vec::new();
        for part in parts {
            let wanted = range.start.saturating_sub(offset)..range.end.saturating_sub(offset).min(part.size);
            offset += part.size;
            pieces.extend(part.piece.filter(|_| !wanted.is_empty()).map(|piece| (piece, part.size, wanted)));
        }
        let objects = self.clone();
        let open = move |(piece, size, wanted)| objects.read_piece(&piece, size, cipher.as_ref(), wanted);
        Ok(stream::iter(pieces).map(open).try_flatten().boxed())
    }

    fn read_piece(&self, piece: &Piece, size: u64, cipher: Option<&Cipher>, range: Range<u64>) -> Result<ByteStream> {
        let Some(sealed) = &piece.key else { return Ok(self.0.blobs.read(piece.blob, range).err_into().boxed()) };
        // A rotation may have resealed the parts since their version was read.
        let key = match cipher {
            Some(cipher) if cipher.encryption.master_key().is_some() => Some(self.master_key(sealed.key_id())?),
            cipher => cipher.map(|cipher| &cipher.key),
        };
        let secret = key.and_then(|key| key.open(sealed, &piece.blob.to_bytes()));
        let key = secret.and_then(|secret| DataKey::try_from(secret.expose()).ok());
        let key = key.ok_or_else(|| ObjectError::Undecryptable("its data key does not open".to_owned()))?;
        let mut decryptor = Decryptor::new(&key, size, range);
        let stored = self.0.blobs.read(piece.blob, decryptor.stored_range());
        let content = stored.map(move |bytes| decryptor.push(&bytes?));
        Ok(content.try_filter(|bytes| std::future::ready(!bytes.is_empty())).boxed())
    }
}
