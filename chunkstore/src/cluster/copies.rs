//! Writing and reading the copies of the catalog that the drives keep. A copy is whole on each drive that has it, so
//! reading one takes no quorum and no map.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures_util::future::join_all;
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};

use super::Cluster;
use crate::ids::ServerId;
use crate::message::{Authority, COPY_PIECE, CatalogCopy, CopyRequest, Failure, Reply, Request};

impl Cluster {
    async fn ask_about_copies(&self, server: ServerId, request: CopyRequest) -> Result<Reply, Failure> {
        self.call(&self.map(), server, Request::Copies(request)).await
    }

    /// The copies on the servers that answer, oldest first, each with the servers that have it.
    pub async fn catalog_copies(&self) -> BTreeMap<CatalogCopy, Vec<ServerId>> {
        let (map, mut copies) = (self.map(), BTreeMap::<_, Vec<_>>::new());
        let servers = || map.members.iter().map(|member| member.id).filter(|&server| self.is_up(server));
        let ask = async |server| (server, self.ask_about_copies(server, CopyRequest::List).await);
        for (server, reply) in join_all(servers().map(ask)).await {
            if let Ok(Reply::Copies(held)) = reply {
                held.into_iter().for_each(|copy| copies.entry(copy).or_default().push(server));
            }
        }
        copies
    }

    /// Writes a copy to each of the servers, and returns those that flushed all of it. It fails if none did.
    pub async fn write_catalog_copy(
        &self,
        time: u64,
        mut servers: Vec<ServerId>,
        mut bytes: BoxStream<'_, Result<Bytes, String>>,
    ) -> Result<Vec<ServerId>, String> {
        let (mut buffer, mut offset, mut ended) = (BytesMut::new(), 0, false);
        let mut cause = "no server can take it".to_owned();
        while !(servers.is_empty() || (ended && buffer.is_empty())) {
            while !ended && buffer.len() <= COPY_PIECE {
                match bytes.try_next().await? {
                    Some(more) => buffer.extend_from_slice(&more),
                    None => ended = true,
                }
            }
            let piece = buffer.split_to(buffer.len().min(COPY_PIECE)).freeze();
            let request = CopyRequest::Write { time, offset, bytes: piece.clone(), last: buffer.is_empty() };
            let outcomes = join_all(servers.iter().map(|&server| self.ask_about_copies(server, request.clone()))).await;
            for (server, outcome) in std::mem::take(&mut servers).into_iter().zip(outcomes) {
                match outcome {
                    Ok(_) => servers.push(server),
                    Err(failure) => cause = format!("server {server}: {failure}"),
                }
            }
            offset += piece.len() as u64;
        }
        if servers.is_empty() { Err(cause) } else { Ok(servers) }
    }

    /// The bytes of one server's copy, unchecked.
    pub fn read_catalog_copy(self: &Arc<Self>, server: ServerId, time: u64) -> BoxStream<'static, io::Result<Bytes>> {
        let pieces = stream::try_unfold((self.clone(), 0), move |(cluster, offset)| async move {
            match cluster.ask_about_copies(server, CopyRequest::Read { time, offset }).await {
                Ok(Reply::Piece(piece)) if piece.is_empty() => Ok(None),
                Ok(Reply::Piece(piece)) => Ok(Some((piece.clone(), (cluster, offset + piece.len() as u64)))),
                other => Err(io::Error::other(other.err().unwrap_or_else(Failure::unexpected_reply))),
            }
        });
        pieces.boxed()
    }

    /// Removes one server's copy.
    pub async fn remove_catalog_copy(&self, server: ServerId, time: u64, authority: Authority) -> Result<(), Failure> {
        self.ask_about_copies(server, CopyRequest::Remove { time, authority }).await.map(drop)
    }
}
