//! Keeping the map in step with what servers report of themselves: their zone, and whether their drive is a mount point.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tomos_chunkstore::{Report, ServerId};
use tomos_gateway::catalog::{Batch, Record, Table};

use super::{NodeError, Store};

/// The zone that each server last reported. The map follows only a change in it, so that a zone which an operator
/// gave with `tomos server add --zone` stays.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct ReportedZones(BTreeMap<ServerId, String>);

impl Record for ReportedZones {
    const NAME: &'static str = "reported zones";
}

fn key() -> Vec<u8> {
    Table::Store.key(&[b"zones"])
}

impl Store {
    /// Lets the map follow the zones and mount points that the servers report, and the layout follow the servers.
    pub(crate) async fn follow_reports(&self) -> Result<(), NodeError> {
        let (image, mut batch) = (self.map(), Batch::default());
        let report = |id| Some((id, self.cluster().condition(id).filter(|it| it.is_up())?.report?));
        let reports: BTreeMap<_, Arc<Report>> = image.members.iter().filter_map(|member| report(member.id)).collect();
        let before: ReportedZones = self.catalog().get(&key()).await?.unwrap_or_default();
        self.change(|map, _, _| {
            for member in &mut map.members {
                let its_own = |report: &&Arc<Report>| report.label.is_some_and(|label| label.drive == member.drive);
                let Some(report) = reports.get(&member.id).filter(its_own) else { continue };
                member.mount_point = report.mount_point;
                if before.0.get(&member.id).is_some_and(|zone| *zone != report.zone) {
                    member.zone = report.zone.clone();
                }
            }
            Ok(())
        })
        .await?;
        let mut now = before.clone();
        now.0.retain(|&id, _| id >= image.next_server || image.member(id).is_some());
        now.0.extend(reports.iter().map(|(&id, report)| (id, report.zone.clone())));
        if now != before {
            batch.put(key(), &now);
            self.catalog().commit(batch).await?;
        }
        Ok(())
    }

    /// Gives the local drives the zone of `--zone`, in a store that has no record of what they reported before. Drives
    /// that differ in their zones were given them by hand, and keep them.
    pub(super) async fn take_first_zone(&self) -> Result<(), NodeError> {
        if self.catalog().get::<ReportedZones>(&key()).await?.is_some() {
            return Ok(());
        }
        let attached = self.cluster().network().attached();
        self.change(|map, _, _| {
            let local: Vec<_> = map.members.iter_mut().filter(|member| attached.contains(&member.id)).collect();
            if local.windows(2).all(|pair| pair[0].zone == pair[1].zone) {
                local.into_iter().for_each(|member| member.zone = self.zone.clone());
            }
            Ok(())
        })
        .await
    }
}
