//! The kinds of load, and the checked requests that make them up.

use std::time::{Duration, Instant};

use anyhow::ensure;

use super::client::{Client, Page, parse};
use super::content::Content;
use super::dataset::Dataset;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Load {
    /// Write new objects
    Put,
    /// Read whole objects, chosen at random
    Get,
    /// Read a range from a random place in them
    Range,
    /// List a page of keys, from a random key on
    List,
    /// List a page of common prefixes, with a delimiter
    Folders,
    /// 70% get, 19% put, 10% range and 1% list
    Mixed,
}

impl Load {
    pub(super) fn name(self) -> &'static str {
        match self {
            Load::Put => "put",
            Load::Get => "get",
            Load::Range => "range",
            Load::List => "list",
            Load::Folders => "folders",
            Load::Mixed => "mixed",
        }
    }
}

/// What the clients of one measurement do.
pub(super) enum Work {
    /// Write these objects of the dataset.
    Fill(Vec<u32>),
    Load(Load),
}

/// One finished request.
pub(super) struct Sample {
    pub(super) op: &'static str,
    pub(super) latency: Duration,
    pub(super) bytes: u64,
}

/// The objects that loads act on.
pub(super) struct Target {
    pub(super) dataset: Dataset,
    /// The prefix of the objects that the loads write.
    pub(super) scratch: String,
    pub(super) range_size: u64,
    pub(super) page_size: u64,
}

impl Target {
    /// Makes request number `sequence` of some work.
    pub(super) async fn request(&self, client: &Client, work: &Work, sequence: u64) -> anyhow::Result<Sample> {
        let load = match work {
            Work::Fill(numbers) => {
                let number = numbers[sequence as usize].into();
                return self.put(client, &self.dataset.key(number), number).await;
            }
            Work::Load(load) => load,
        };
        match (load, fastrand::u8(..100)) {
            (Load::Get, _) | (Load::Mixed, ..70) => self.get(client, false).await,
            (Load::Put, _) | (Load::Mixed, 70..89) => {
                self.put(client, &format!("{}{:016x}", self.scratch, fastrand::u64(..)), sequence).await
            }
            (Load::Range, _) | (Load::Mixed, 89..99) => self.get(client, true).await,
            (Load::List, _) | (Load::Mixed, 99..) => self.list(client).await,
            (Load::Folders, _) => self.folders(client).await,
        }
    }

    async fn put(&self, client: &Client, key: &str, number: u64) -> anyhow::Result<Sample> {
        let (content, started) = (Content::of(number, 0..self.dataset.size), Instant::now());
        client.put(key, content).await?;
        Ok(Sample { op: "put", latency: started.elapsed(), bytes: self.dataset.size })
    }

    async fn get(&self, client: &Client, ranged: bool) -> anyhow::Result<Sample> {
        let Dataset { size, count, .. } = self.dataset;
        let (op, bytes) = if ranged { ("range", self.range_size.min(size)) } else { ("get", size) };
        let (number, start) = (fastrand::u64(..count), fastrand::u64(..=size - bytes));
        let (expected, started) = (Content::of(number, start..start + bytes), Instant::now());
        client.get(&self.dataset.key(number), ranged.then_some(start..start + bytes), expected).await?;
        Ok(Sample { op, latency: started.elapsed(), bytes })
    }

    async fn list(&self, client: &Client) -> anyhow::Result<Sample> {
        let dataset = &self.dataset;
        let len = self.page_size.min(dataset.count);
        let first = fastrand::u64(..=dataset.count - len);
        let after = first.checked_sub(1).map(|rank| dataset.listed(rank));
        let (sample, page) = self.page(client, "list", after.as_deref().map(|key| ("start-after", key))).await?;
        let expected = (first..first + page.expected_len(len)).map(|rank| (dataset.listed(rank), dataset.size));
        ensure!(
            page.contents.into_iter().map(|object| (object.key, object.size)).eq(expected),
            "the listing from {} on is not of the objects that were written",
            dataset.listed(first)
        );
        Ok(sample)
    }

    async fn folders(&self, client: &Client) -> anyhow::Result<Sample> {
        let (sample, page) = self.page(client, "folders", Some(("delimiter", "/"))).await?;
        let expected = self.dataset.folders().take(page.expected_len(self.page_size) as usize);
        ensure!(
            page.contents.is_empty() && page.common_prefixes.into_iter().map(|folder| folder.prefix).eq(expected),
            "the listing of {} is not of the folders that were written",
            self.dataset.prefix
        );
        Ok(sample)
    }

    async fn page(
        &self,
        client: &Client,
        op: &'static str,
        parameter: Option<(&str, &str)>,
    ) -> anyhow::Result<(Sample, Page)> {
        let max_keys = self.page_size.to_string();
        let mut parameters = vec![("prefix", self.dataset.prefix.as_str()), ("max-keys", &max_keys)];
        parameters.extend(parameter);
        let started = Instant::now();
        let xml = client.list(&parameters).await?;
        Ok((Sample { op, latency: started.elapsed(), bytes: xml.len() as u64 }, parse(&xml)?))
    }
}
