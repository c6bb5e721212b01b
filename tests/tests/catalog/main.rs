//! The catalog under the real binary: a database that fails, export and import, and the operator's last resorts.

mod database;
mod transfer;
mod trust;
