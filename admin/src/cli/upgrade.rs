//! `upgrade`: raising the store's format level.

use super::client::ClientArgs;
use crate::status::Format;
use crate::typed::Confirmation;

#[derive(clap::Args)]
pub(super) struct UpgradeArgs {
    #[command(flatten)]
    confirmation: Confirmation,
    #[command(flatten)]
    client: ClientArgs,
}

pub(super) async fn run(args: UpgradeArgs) -> anyhow::Result<()> {
    let client = args.client.client()?;
    let Format { level, highest } = client.get("format").await?;
    if level < highest {
        args.confirmation.require(&format!(
            "This raises the store from format level {level} to {highest}. Older releases can never use it again, \
             and any that is still running stops serving."
        ))?;
    }
    let format: Format = client.post("format/upgrade").await?;
    args.client.output().say(&format, &format!("The store is at format level {}.", format.level))
}
