//! The cluster as the catalog's journal reaches it.

use async_trait::async_trait;

use crate::cluster::Cluster;
use crate::ids::DriveId;
use crate::journal::{self, Candidate, Members};
use crate::map::Role;
use crate::message::{Failure, Reply, Request};

#[async_trait]
impl Members for Cluster {
    async fn call(&self, drive: DriveId, request: journal::Request) -> Result<journal::Reply, String> {
        let map = self.map();
        let member = map.members.iter().find(|member| member.drive == drive).ok_or("the drive was replaced")?;
        if !self.is_up(member.id) {
            return Err(format!("server {} is down", member.id));
        }
        match Cluster::call(self, &map, member.id, Request::Journal(request)).await {
            Ok(Reply::Journal(reply)) => Ok(reply),
            Ok(_) => Err(Failure::unexpected_reply().to_string()),
            Err(failure) => Err(format!("server {}: {failure}", member.id)),
        }
    }

    fn drives(&self) -> Vec<Candidate> {
        let map = self.map();
        let candidates = map.members.iter().map(|member| Candidate {
            drive: member.drive,
            zone: member.zone.clone(),
            up: self.is_up(member.id),
            active: member.role == Role::Active,
        });
        candidates.collect()
    }
}
