//! The admin listener: the JSON API, the dashboard, metrics and health checks.

pub(crate) mod shapes;
