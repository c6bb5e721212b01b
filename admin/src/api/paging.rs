//! Lists, a page at a time.

use std::num::NonZeroUsize;

use serde::Deserialize;
use utoipa::IntoParams;

use super::error::{ApiError, ApiResult};
use super::shapes::Page;

const DEFAULT_ITEMS: usize = 100;
const MAX_ITEMS: usize = 1000;

/// Which page of a list is wanted.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Paging {
    /// The `next` of the page before.
    after: Option<String>,
    /// The most items to return: 100 by default, and never more than 1000.
    #[param(value_type = Option<u64>, minimum = 1)]
    limit: Option<NonZeroUsize>,
}

impl Paging {
    pub(super) fn after(&self) -> Option<&str> {
        self.after.as_deref()
    }

    pub(super) fn limit(&self) -> usize {
        self.limit.map_or(DEFAULT_ITEMS, |limit| limit.get().min(MAX_ITEMS))
    }

    /// How many items to read for [`Paging::by_name`]: the extra one shows whether a page follows.
    pub(super) fn lookahead(&self) -> usize {
        self.limit() + 1
    }

    /// The page made of items that were read in order of name, from just after `after`.
    pub(super) fn by_name<T>(&self, items: impl IntoIterator<Item = T>, name: impl Fn(&T) -> &String) -> Page<T> {
        let mut rest = items.into_iter();
        let items: Vec<T> = rest.by_ref().take(self.limit()).collect();
        Page { next: rest.next().and(items.last()).map(|last| name(last).clone()), items }
    }

    /// How many items come before the page, in a list that is paged by position.
    pub(super) fn offset(&self) -> ApiResult<usize> {
        self.after()
            .map_or(Ok(0), str::parse)
            .map_err(|_| ApiError::invalid("after must be the next of an earlier page"))
    }

    /// The page of a list that is held whole.
    pub(super) fn by_position<T>(&self, all: Vec<T>) -> ApiResult<Page<T>> {
        let start = self.offset()?;
        let end = start.saturating_add(self.limit());
        let next = (end < all.len()).then(|| end.to_string());
        Ok(Page { items: all.into_iter().skip(start).take(self.limit()).collect(), next })
    }
}
