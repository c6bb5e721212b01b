//! The order of one drive's work. A hard disk that does two things at once does both badly.
//!
//! - Clients' small reads and writes run together. Their large ones run one at a time, in order of arrival.
//! - Background work runs alone, a short piece at a time. While clients use the drive, each piece is followed by a
//!   pause of twice its length, so it keeps a third of the drive's time. Otherwise it runs flat out.
//! - Scrub and compaction wait while there is repair to do, apart from a piece now and then.
//!
//! Waiting blocks the thread. The drive's quotas of threads bound how many do.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

/// The pause after a piece of background work, in multiples of its length, and at most.
const PAUSE_FACTOR: u32 = 2;
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Clients, or repair, count as using the drive for this long after their last turn.
const CLIENTS_LINGER: Duration = Duration::from_millis(30);
const REPAIR_LINGER: Duration = Duration::from_millis(500);
/// No client waits longer for any one piece of other work, which may be stuck on a bad sector.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
const LONGEST_DEFERRAL: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Small,
    Large,
    Repair,
    /// Scrub and compaction.
    Routine,
}

#[derive(Default)]
struct State {
    /// Clients' turns that are running.
    running: usize,
    /// Clients' turns that are running or waiting.
    present: usize,
    /// The large turns that have been asked for, and the last of them that may run.
    large_tickets: u64,
    large_served: u64,
    /// A piece of background work is running, or is next.
    background: bool,
    /// Turns of repair that are running or waiting.
    repairs: usize,
    last_client: Option<Instant>,
    last_repair: Option<Instant>,
    pause_until: Option<Instant>,
}

impl State {
    fn has_clients(&self) -> bool {
        self.present > 0 || self.last_client.is_some_and(|at| at.elapsed() < CLIENTS_LINGER)
    }

    fn is_repairing(&self) -> bool {
        self.repairs > 0 || self.last_repair.is_some_and(|at| at.elapsed() < REPAIR_LINGER)
    }

    fn is_pausing(&self) -> bool {
        self.has_clients() && self.pause_until.is_some_and(|until| Instant::now() < until)
    }
}

#[derive(Default)]
pub(super) struct Scheduler {
    state: Mutex<State>,
    changed: Condvar,
}

/// The right to use the drive, until it is dropped.
pub(super) struct Turn<'a> {
    scheduler: &'a Scheduler,
    class: Class,
    /// That of a large turn.
    ticket: Option<u64>,
    began: Instant,
}

impl Scheduler {
    /// Whether background work should keep its pieces short.
    pub(super) fn is_wanted(&self) -> bool {
        let state = self.state.lock();
        state.has_clients() || state.repairs > 0
    }

    pub(super) fn has_clients(&self) -> bool {
        self.state.lock().has_clients()
    }

    pub(super) fn turn(&self, class: Class) -> Turn<'_> {
        let state = &mut self.state.lock();
        let ticket = (class == Class::Large).then_some(state.large_tickets);
        state.large_tickets += u64::from(ticket.is_some());
        match class {
            Class::Small | Class::Large => self.admit_client(state, ticket),
            Class::Repair | Class::Routine => self.admit_background(state, class),
        }
        Turn { scheduler: self, class, ticket, began: Instant::now() }
    }

    fn admit_client(&self, state: &mut MutexGuard<State>, ticket: Option<u64>) {
        state.present += 1;
        while ticket > Some(state.large_served) {
            let current = state.large_served;
            self.changed.wait_while_for(state, |state| state.large_served == current, LONGEST_WAIT);
            // The turn ahead is stuck, so the next one goes without waiting for it.
            if state.large_served == current {
                state.large_served += 1;
                self.changed.notify_all();
            }
        }
        self.changed.wait_while_for(state, |state| state.background, LONGEST_WAIT);
        state.running += 1;
    }

    fn admit_background(&self, state: &mut MutexGuard<State>, class: Class) {
        let asked = Instant::now();
        state.repairs += usize::from(class == Class::Repair);
        let defers =
            |state: &State| class == Class::Routine && state.is_repairing() && asked.elapsed() < LONGEST_DEFERRAL;
        while state.background || state.is_pausing() || defers(state) {
            self.changed.wait_for(state, POLL);
        }
        // From here on new clients wait, so those that are running come to an end.
        state.background = true;
        self.changed.wait_while_for(state, |state| state.running > 0, LONGEST_WAIT);
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let (mut state, now) = (self.scheduler.state.lock(), Instant::now());
        if matches!(self.class, Class::Small | Class::Large) {
            (state.running, state.present, state.last_client) = (state.running - 1, state.present - 1, Some(now));
            state.large_served += u64::from(self.ticket == Some(state.large_served));
        } else {
            state.background = false;
            state.pause_until = Some(now + ((now - self.began) * PAUSE_FACTOR).min(LONGEST_PAUSE));
        }
        if self.class == Class::Repair {
            (state.repairs, state.last_repair) = (state.repairs - 1, Some(now));
        }
        self.scheduler.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The order in which turns are given that were asked for, one after another, while `first` had the drive.
    fn order(first: Class, asked: &[Class]) -> Vec<usize> {
        let (scheduler, order) = (Scheduler::default(), Mutex::new(Vec::new()));
        let held = scheduler.turn(first);
        let known = || {
            let state = scheduler.state.lock();
            state.present + state.repairs
        };
        std::thread::scope(|scope| {
            for (at, &class) in asked.iter().enumerate() {
                let (before, scheduler, order) = (known(), &scheduler, &order);
                scope.spawn(move || {
                    let _turn = scheduler.turn(class);
                    order.lock().push(at);
                });
                while class != Class::Routine && known() == before {
                    std::thread::yield_now();
                }
            }
            assert!(order.lock().is_empty());
            drop(held);
        });
        order.into_inner()
    }

    #[test]
    fn large_transfers_take_turns_in_order() {
        assert_eq!(order(Class::Large, &[Class::Large; 4]), [0, 1, 2, 3]);
    }

    #[test]
    fn a_large_transfer_that_is_stuck_holds_the_others_up_only_for_a_while() {
        let scheduler = Scheduler::default();
        let stuck = scheduler.turn(Class::Large);
        (0..3).for_each(|_| drop(scheduler.turn(Class::Large)));
        drop(stuck);
        let state = scheduler.state.lock();
        assert_eq!((state.large_served, state.large_tickets), (4, 4));
    }

    #[test]
    fn repair_goes_before_scrub() {
        assert_eq!(order(Class::Routine, &[Class::Routine, Class::Repair]), [1, 0]);
    }

    #[test]
    fn repair_gets_turns_from_clients_that_never_pause() {
        let (scheduler, done) = (Scheduler::default(), std::sync::atomic::AtomicBool::new(false));
        let client = || {
            while !done.load(std::sync::atomic::Ordering::SeqCst) {
                drop(scheduler.turn(Class::Small));
            }
        };
        std::thread::scope(|scope| {
            (0..3).for_each(|_| drop(scope.spawn(client)));
            let running = || scheduler.state.lock().running;
            let alone = (0..50).all(|_| (scheduler.turn(Class::Repair), running()).1 == 0);
            done.store(true, std::sync::atomic::Ordering::SeqCst);
            assert!(alone);
        });
    }
}
