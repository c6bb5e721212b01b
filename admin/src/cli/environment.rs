//! The `TOMOS_…` variables: an empty one is unset, two have a plural, and one that nothing reads is pointed out.

use std::collections::BTreeSet;

use clap::Command;

use crate::security::variable;

const PLURALS: [(&str, &str); 2] = [("TOMOS_DRIVE", "TOMOS_DRIVES"), ("TOMOS_CHUNK_SERVER", "TOMOS_CHUNK_SERVERS")];
const SECRETS: [&str; 8] = [
    "TOMOS_ACCESS_KEY",
    "TOMOS_SECRET_KEY",
    "TOMOS_CLUSTER_SECRET",
    "TOMOS_MASTER_KEY",
    "TOMOS_OLD_MASTER_KEY",
    "TOMOS_REMOTE_ACCESS_KEY",
    "TOMOS_REMOTE_SECRET_KEY",
    "TOMOS_WEBHOOK_TOKEN",
];
/// Kubernetes sets such variables for a service whose name begins with `tomos`.
const KUBERNETES_MARKERS: [&str; 2] = ["_PORT", "_SERVICE_"];

fn is_blank(name: &str) -> bool {
    std::env::var_os(name).is_some_and(|value| value.as_encoded_bytes().trim_ascii().is_empty())
}

/// The command tree, reading only the variables that have a value.
pub(super) fn with_set_variables(command: Command) -> Command {
    let fit = |arg: clap::Arg| {
        let Some(name) = arg.get_env().and_then(|name| name.to_str()) else { return arg };
        match PLURALS.iter().find(|(singular, _)| *singular == name) {
            Some((singular, plural)) if variable(singular).is_none() && variable(plural).is_some() => arg.env(plural),
            _ if is_blank(name) => arg.env(None),
            _ => arg,
        }
    };
    command.mut_args(fit).mut_subcommands(with_set_variables)
}

fn known_to(command: &Command) -> BTreeSet<String> {
    let own = command.get_arguments().filter_map(|arg| Some(arg.get_env()?.to_str()?.to_owned()));
    own.chain(command.get_subcommands().flat_map(known_to)).collect()
}

/// Warns of each variable that looks like ours and has no effect.
pub(super) fn warn_of_unused(command: &Command) {
    let mut known = known_to(command);
    known.extend(SECRETS.iter().flat_map(|name| [name.to_string(), format!("{name}_FILE")]));
    for (singular, plural) in PLURALS {
        known.extend((variable(singular).is_none()).then(|| plural.to_owned()));
    }
    for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
        let is_ours = name.starts_with("TOMOS_") && !KUBERNETES_MARKERS.iter().any(|part| name.contains(part));
        if is_ours && !known.contains(&name) && !is_blank(&name) {
            tracing::warn!("{name:?} is set, and has no effect; `tomos serve --help` lists the variables");
        }
    }
}
