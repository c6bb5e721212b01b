//! Taking in a drive that stands in a member's place, such as a blank one after a failure.
//!
//! The drive is labelled first, and then the map names it. After a crash between the two it has the member's label with
//! another drive id, which is taken in as well.

use std::sync::Arc;

use tomos_chunkstore::map::{Map, Member, Role};
use tomos_chunkstore::{DriveId, Label, Report};

use super::membership::member_mut;
use super::{NodeError, Store};
use crate::status::Severity;

impl Store {
    /// The report of a member that answers with a blank drive, or with another of its own than the map names.
    fn replacement(&self, map: &Map, member: &Member) -> Option<Arc<Report>> {
        let report = self.cluster().condition(member.id).filter(|condition| condition.answers)?.report?;
        let replaced = match report.label {
            None => report.mount_point || !member.mount_point,
            Some(label) => label.store == map.store && label.server == member.id && label.drive != member.drive,
        };
        replaced.then_some(report)
    }

    /// Labels a member's blank replacement, and says whether it could.
    async fn label_blank(&self, member: &Member, label: Label) -> bool {
        let Err(failure) = self.cluster().network().format(&member.into(), label).await else {
            self.unwritable.lock().remove(&member.id);
            return true;
        };
        let problem = format!("its drive is blank, and cannot be written ({failure})");
        if self.unwritable.lock().insert(member.id, problem.clone()).as_ref() != Some(&problem) {
            self.events.record(Severity::Warning, format!("Server {} stays down: {problem}", member.id));
        }
        false
    }

    /// Why a member's blank replacement is not being filled, if this process has tried.
    pub(crate) fn blank_drive_problem(&self, member: &Member) -> Option<String> {
        self.replacement(&self.map(), member).filter(|report| report.label.is_none())?;
        self.unwritable.lock().get(&member.id).cloned()
    }

    /// Takes in every drive that replaces a member's, labelling it if it is blank. Repair then fills it.
    pub(crate) async fn adopt_drives(&self) -> Result<(), NodeError> {
        let _enrolling = self.enrolling.lock().await;
        let (map, mut adopted) = (self.map(), Vec::new());
        for member in map.members.iter().filter(|it| it.role != Role::Drained && self.replacement(&map, it).is_some()) {
            self.cluster().probe(member.id, None).await;
            let Some(report) = self.replacement(&map, member).filter(|_| self.map().epoch == map.epoch) else {
                continue;
            };
            let label = report.label.unwrap_or(Label { store: map.store, server: member.id, drive: DriveId::random() });
            if report.label.is_none() && !self.label_blank(member, label).await {
                continue;
            }
            adopted.push((label, report));
        }
        if adopted.is_empty() {
            return Ok(());
        }
        let swap = |map: &mut Map| {
            for (label, report) in &adopted {
                if let Ok(member) = member_mut(map, label.server) {
                    (member.drive, member.capacity, member.mount_point) =
                        (label.drive, report.space.total, report.mount_point);
                }
            }
            Ok(())
        };
        if self.embedded.is_some() {
            self.run_ahead(swap).await?;
            // Otherwise the journal is restored beside repair, which need not wait for a snapshot.
            if self.catalog().check_writable().await.is_err() {
                self.maintain_journal().await?;
            }
        }
        for (label, _) in &adopted {
            self.events
                .record(Severity::Warning, format!("Server {} has a new drive, which repair will fill", label.server));
        }
        self.change(|map, _, _| swap(map)).await?;
        self.probe_all().await;
        Ok(())
    }
}
