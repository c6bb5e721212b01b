//! Object lock: retention periods and legal holds.

use serde::{Deserialize, Serialize};

use super::{ObjectError, Result};
use crate::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Mode {
    /// Those allowed to bypass it may shorten the period or delete the version.
    Governance,
    Compliance,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Period {
    Days(u32),
    Years(u32),
}

/// A bucket that has these has object lock, for good.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LockSettings {
    pub(crate) default_retention: Option<(Mode, Period)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Retention {
    pub(crate) mode: Mode,
    pub(crate) until: Timestamp,
}

/// What protects one version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Lock {
    pub(crate) retention: Option<Retention>,
    /// `None` if it was never set.
    pub(crate) legal_hold: Option<bool>,
}

impl LockSettings {
    pub(super) fn retention_from(self, now: Timestamp) -> Option<Retention> {
        let (mode, period) = self.default_retention?;
        let days = match period {
            Period::Days(days) => days,
            // Leap days are rounded up: a lock must not end early.
            Period::Years(years) => years * 365 + years.div_ceil(4),
        };
        Some(Retention { mode, until: now.plus_days(days) })
    }
}

impl Lock {
    fn binding_retention(&self, now: Timestamp, bypass_governance: bool) -> Option<Retention> {
        self.retention.filter(|held| held.until > now && !(bypass_governance && held.mode == Mode::Governance))
    }

    pub(super) fn check_deletable(&self, now: Timestamp, bypass_governance: bool) -> Result<()> {
        let locked = self.legal_hold == Some(true) || self.binding_retention(now, bypass_governance).is_some();
        if locked { Err(ObjectError::Locked) } else { Ok(()) }
    }

    /// A retention that binds can only be extended.
    pub(crate) fn set_retention(&mut self, new: Option<Retention>, bypass_governance: bool) -> Result<()> {
        if let Some(held) = self.binding_retention(Timestamp::now(), bypass_governance)
            && !new.is_some_and(|new| new.mode == held.mode && new.until >= held.until)
        {
            return Err(ObjectError::Locked);
        }
        self.retention = new;
        Ok(())
    }
}
