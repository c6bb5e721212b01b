//! Preparing the bucket before the loads, and tidying it after them.

use anyhow::{Context, ensure};
use futures_util::{Stream, TryStreamExt, stream};
use http::{Method, StatusCode};
use serde::Deserialize;
use tomos_gateway::client::Failure;

use super::client::{Client, Listed, Page, parse};
use super::dataset::Dataset;

/// Bulk deletes in flight.
const DELETE_CONCURRENCY: usize = 4;

fn status_of(error: &anyhow::Error) -> Option<StatusCode> {
    error.downcast_ref::<Failure>().and_then(Failure::status)
}

/// Creates the bucket if there is none, and says whether it did.
pub(super) async fn prepare(client: &Client, prefix: &str) -> anyhow::Result<bool> {
    #[derive(Deserialize)]
    struct Versioning {
        #[serde(rename = "Status")]
        status: Option<String>,
    }
    // Unlike HEAD, a listing says why it was refused.
    match client.list(&[("prefix", prefix), ("max-keys", "1")]).await {
        Err(error) if status_of(&error) == Some(StatusCode::NOT_FOUND) => {
            return client.create_bucket().await.map(|()| true);
        }
        listing => parse::<Page>(&listing?)?,
    };
    // Not every server knows of versions, nor may every key ask.
    let versioning = client.call(Method::GET, &[("versioning", "")], String::new()).await.and_then(|xml| parse(&xml));
    let keeps_versions = versioning.is_ok_and(|Versioning { status }| status.is_some_and(|text| !text.is_empty()));
    ensure!(!keeps_versions, "the bucket keeps versions, so deleting would not clean it; name another with --bucket");
    Ok(false)
}

/// Deletes the bucket, unless something is in it.
pub(super) async fn delete_if_empty(client: &Client) -> anyhow::Result<()> {
    // Some servers delete a bucket with all that it holds.
    if !parse::<Page>(&client.list(&[("max-keys", "1")]).await?)?.contents.is_empty() {
        return Ok(());
    }
    match client.call(Method::DELETE, &[], String::new()).await {
        Err(error) if status_of(&error) != Some(StatusCode::CONFLICT) => Err(error),
        _ => Ok(()),
    }
}

/// Deletes every object under a prefix, and says how many there were.
pub(super) async fn delete_under(client: &Client, prefix: &str) -> anyhow::Result<usize> {
    let deletes = pages(client, prefix).map_ok(|page| async move { client.delete(&page).await.map(|()| page.len()) });
    deletes.try_buffer_unordered(DELETE_CONCURRENCY).try_fold(0, |sum, count| async move { Ok(sum + count) }).await
}

/// The numbers of the dataset's objects that the bucket lacks. The dataset grows to take in all that earlier runs kept.
pub(super) async fn missing(client: &Client, dataset: &mut Dataset) -> anyhow::Result<Vec<u32>> {
    let mut present = vec![false; dataset.count as usize];
    let mut listing = std::pin::pin!(pages(client, &dataset.prefix));
    while let Some(page) = listing.try_next().await? {
        for Listed { key, .. } in page {
            let number = dataset.number(&key).with_context(|| format!("{key} was not written by this benchmark"))?;
            present.resize(present.len().max(number as usize + 1), false);
            present[number as usize] = true;
        }
    }
    dataset.count = present.len() as u64;
    Ok((0..).zip(present).filter(|&(_, present)| !present).map(|(number, _)| number).collect())
}

/// The pages of objects under a prefix. None is empty.
fn pages<'a>(client: &'a Client, prefix: &str) -> impl Stream<Item = anyhow::Result<Vec<Listed>>> + use<'a> {
    stream::try_unfold((prefix.to_owned(), Some(String::new())), move |(prefix, after)| async move {
        let Some(after) = after else { return Ok(None) };
        let parameters = [("prefix", prefix.as_str()), ("start-after", &after)];
        let page: Page = parse(&client.list(&parameters[..if after.is_empty() { 1 } else { 2 }]).await?)?;
        // These keys may be deleted, so a server that ignores the prefix must not be believed.
        ensure!(
            page.contents.iter().all(|object| object.key.starts_with(&prefix) && object.key > after),
            "the server listed keys that were not asked for"
        );
        let Some(last) = page.contents.iter().map(|object| &object.key).max() else { return Ok(None) };
        let after = page.is_truncated.then(|| last.clone());
        Ok(Some((page.contents, (prefix, after))))
    })
}
