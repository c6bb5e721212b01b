//! The copies of the catalog on one drive. Each is a plain export in a file of its own.

use std::io;
use std::sync::atomic::Ordering;

use super::drive::Drive;
use crate::disk::FileName;
use crate::message::{COPY_PIECE, CatalogCopy, CopyRequest, Failure, Reply};

impl Drive {
    pub(super) fn handle_copy_request(&self, request: CopyRequest) -> Result<Reply, Failure> {
        match request {
            CopyRequest::List => return Ok(Reply::Copies(self.copies()?)),
            CopyRequest::Read { time, offset } => {
                let file = self.disk.open(FileName::CatalogCopy(time))?;
                let len = file.size()?.saturating_sub(offset).min(COPY_PIECE as u64);
                return Ok(Reply::Piece(file.read(offset.min(file.size()?), len as usize)?.into()));
            }
            CopyRequest::Write { time, offset, bytes, last } => {
                let written = self.write_piece(time, offset, &bytes, last);
                if written.is_err() {
                    let _ = self.disk.remove(FileName::CatalogCopyDraft(time));
                }
                written?;
            }
            CopyRequest::Remove { time, authority } => {
                self.check_authority(authority)?;
                self.disk.remove(FileName::CatalogCopy(time))?;
            }
        }
        self.copies()?;
        Ok(Reply::Done)
    }

    /// Lists the copies, and notes the space that they take.
    pub(super) fn copies(&self) -> io::Result<Vec<CatalogCopy>> {
        let mut copies = Vec::new();
        for name in self.disk.list()? {
            if let FileName::CatalogCopy(time) = name {
                copies.extend(self.disk.inspect(name).ok().map(|facts| CatalogCopy { time, len: facts.size }));
            }
        }
        self.copy_bytes.store(copies.iter().map(|copy| copy.len).sum(), Ordering::Relaxed);
        Ok(copies)
    }

    fn write_piece(&self, time: u64, offset: u64, bytes: &[u8], last: bool) -> Result<(), Failure> {
        let draft = FileName::CatalogCopyDraft(time);
        if offset == 0 {
            let mut abandoned = self.disk.list()?.into_iter().filter(|it| matches!(it, FileName::CatalogCopyDraft(_)));
            abandoned.try_for_each(|name| self.disk.remove(name))?;
        }
        if self.is_full()? {
            return Err(Failure::Full);
        }
        let file = if offset == 0 { self.disk.create(draft)? } else { self.disk.open(draft)? };
        if file.size()? != offset {
            return Err(Failure::Malformed("the piece does not continue the copy".into()));
        }
        // Each piece is flushed through the handle that wrote it, since no other need hear of a failure.
        file.write(offset, &[bytes])?;
        file.sync()?;
        if last {
            self.disk.rename(draft, FileName::CatalogCopy(time))?;
            self.disk.sync_names()?;
        }
        Ok(())
    }
}
