//! Having the servers read ahead, so that a long read costs each drive one seek for a chunk however it is cut up.
//!
//! The bytes wait in the servers' page caches, which costs no process any memory.

use std::ops::Range;
use std::time::Instant;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use super::Cluster;
use super::assemble::Assembler;
use super::lag::{LAG_CHECK, Queue};
use crate::ids::ServerId;
use crate::message::Request;
use crate::shard::Chunk;

impl Cluster {
    /// Returns once the servers that [`Cluster::read`] would ask for a range have it in memory. Whatever fails is
    /// left for the read to meet.
    pub async fn prefetch(&self, chunk: Chunk, range: Range<usize>) {
        let (map, wanted, began) = (self.map(), Assembler::new(chunk, range), Instant::now());
        let group = &map.groups[map.group_of(chunk.id.position())];
        let ask = |(server, stripes): (ServerId, Range<usize>)| {
            let request = Request::Prefetch { chunk: chunk.id, stripes: stripes.start as u32..stripes.end as u32 };
            self.call(&map, server, request).map(move |_| server)
        };
        let mut asked = self.first_reads(group, &wanted);
        let mut awaited: Vec<_> = asked.iter().map(|(server, _)| *server).collect();
        let mut pending: FuturesUnordered<_> = asked.iter().cloned().map(ask).collect();
        while !awaited.is_empty() {
            if let Ok(answered) = tokio::time::timeout(LAG_CHECK, pending.next()).await {
                awaited.retain(|&server| answered.is_some_and(|answered| answered != server));
                continue;
            }
            let lags =
                |server: &mut ServerId| self.lags((*server, Queue::Prefetch, began), group.servers(), chunk.layout.k());
            for laggard in awaited.extract_if(.., lags).collect::<Vec<_>>() {
                self.avoid_for_reads(&map, laggard);
                for read in self.first_reads(group, &wanted) {
                    if asked.iter().all(|(server, _)| *server != read.0) {
                        awaited.push(read.0);
                        asked.push(read.clone());
                        pending.push(ask(read));
                    }
                }
            }
        }
    }
}
