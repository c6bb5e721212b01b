//! Point reads. All those that are waiting go to the database as one query, which costs little more than one key.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::time::timeout;

use super::lane::Lanes;
use super::{READ_LIMIT, column};
use crate::catalog::CatalogError;

/// Queries under way at once. More would only make each smaller.
const READERS: usize = 2;
const MAX_GROUP: usize = 256;
const QUEUE: usize = 4096;
const STATEMENT: &str = "select key, value from tomos.entries where key = any ($1)";

type Values = Result<Vec<Option<Bytes>>, CatalogError>;
type Get = (Vec<Vec<u8>>, oneshot::Sender<Values>);

pub(super) struct Gets {
    lanes: Arc<Lanes>,
    queue: mpsc::Sender<Get>,
}

impl Gets {
    /// Starts tasks that end when this is dropped.
    pub(super) fn start(connector: Arc<super::Connector>) -> Self {
        let (queue, waiting) = mpsc::channel(QUEUE);
        let (lanes, waiting) = (Arc::new(Lanes::new(connector, READERS, READ_LIMIT)), Arc::new(Mutex::new(waiting)));
        for _ in 0..READERS {
            tokio::spawn(serve(lanes.clone(), waiting.clone()));
        }
        Gets { lanes, queue }
    }

    /// The query begins after this call does, so it sees every commit that came before.
    pub(super) async fn get(&self, keys: &[&[u8]]) -> Values {
        let (caller, values) = oneshot::channel();
        let ask = async {
            self.queue.send((keys.iter().map(|key| key.to_vec()).collect(), caller)).await.ok()?;
            values.await.ok()
        };
        timeout(READ_LIMIT, ask).await.ok().flatten().unwrap_or_else(|| Err(self.lanes.timed_out()))
    }
}

async fn serve(lanes: Arc<Lanes>, waiting: Arc<Mutex<mpsc::Receiver<Get>>>) {
    let mut group = Vec::new();
    while waiting.lock().await.recv_many(&mut group, MAX_GROUP).await > 0 {
        let found = fetch(&lanes, &group).await;
        for (keys, caller) in group.drain(..) {
            let values = found.as_ref().map(|found| keys.iter().map(|key| found.get(key).cloned()).collect());
            // A caller may have stopped waiting.
            drop(caller.send(values.map_err(Clone::clone)));
        }
    }
}

async fn fetch(lanes: &Lanes, group: &[Get]) -> Result<HashMap<Vec<u8>, Bytes>, CatalogError> {
    let keys: Vec<&[u8]> = group.iter().flat_map(|(keys, _)| keys).map(Vec::as_slice).collect();
    let rows = lanes.query(STATEMENT, &[&keys as _]).await?;
    rows.iter().map(|row| Ok((column(row, 0)?, column::<Vec<u8>>(row, 1)?.into()))).collect()
}
