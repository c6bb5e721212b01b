//! A member that was away costs what it missed, and counts as lost while it is away.

use std::time::Duration;

use tomos_chunkstore::DriveId;
use tomos_chunkstore::disk::SimulatedDisk;

use super::{Machine, filled, put, snapshot_entry, state};
use crate::catalog::{Embedded, Start};

const PATIENCE: Duration = Duration::from_secs(3600);

fn members(machine: &Machine, embedded: &Embedded) -> Vec<DriveId> {
    machine.ids().into_iter().filter(|drive| embedded.uses(*drive)).collect()
}

/// Loses the index and two members other than the first, and recovers all the same.
async fn assert_survives_two_losses(mut machine: Machine, embedded: Embedded) {
    let (expected, members) = (state(&embedded).await, members(&machine, &embedded));
    machine.cut_power();
    machine.state.wipe();
    machine.set_up(&members[4..], false);
    assert_eq!(state(&machine.open(Start::Recover).await.unwrap()).await, expected);
}

#[tokio::test]
async fn a_member_that_returns_in_time_keeps_its_place_and_costs_no_snapshot() {
    let (mut machine, embedded, _) = filled(8).await;
    let before = members(&machine, &embedded);
    for (up, achieved) in [(false, 1), (true, 2)] {
        machine.restart_server(before[0], SimulatedDisk::kill);
        machine.set_up(&before[..1], up);
        put(&embedded, "meanwhile", 2000).await.unwrap();
        embedded.maintain_with(machine.layout, false, PATIENCE).await.unwrap();
        assert_eq!(embedded.protection().achieved, achieved);
    }
    assert_eq!((members(&machine, &embedded), snapshot_entry(&embedded)), (before, 0));
    assert_survives_two_losses(machine, embedded).await;
}

#[tokio::test]
async fn a_member_that_stays_away_is_replaced() {
    let (mut machine, embedded, _) = filled(8).await;
    let away = members(&machine, &embedded)[0];
    machine.set_up(&[away], false);
    while embedded.uses(away) {
        embedded.maintain_with(machine.layout, false, Duration::from_millis(20)).await.unwrap();
        tokio::task::yield_now().await;
    }
    assert_eq!(embedded.protection().achieved, 2);
}

#[tokio::test]
async fn a_member_that_was_away_before_a_restart_costs_no_snapshot() {
    let (mut machine, embedded, _) = filled(6).await;
    let away = &machine.ids()[..1];
    machine.set_up(away, false);
    for key in ["one", "two", "three"] {
        put(&embedded, key, 2000).await.unwrap();
    }
    embedded.close().await;
    machine.stop(SimulatedDisk::kill);
    machine.set_up(away, true);
    let embedded = machine.open(Start::Recover).await.unwrap();
    assert_eq!(embedded.protection().achieved, 1, "it could be an old copy");
    embedded.maintain(machine.layout, false).await.unwrap();
    assert_eq!((embedded.protection().achieved, snapshot_entry(&embedded)), (2, 0));
    assert_survives_two_losses(machine, embedded).await;
}
