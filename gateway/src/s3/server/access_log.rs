//! One line of JSON for each request: who did what, and why it was refused.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use serde::Serialize;

use crate::Timestamp;
use crate::s3::S3Error;
use crate::s3::auth::Caller;
use crate::s3::authorize::decision::Refusal;
use crate::s3::error::Code;
use crate::s3::protocol::request::Request;
use crate::s3::protocol::response::Response;

/// Takes each line, without its end. It must not block.
#[derive(Clone)]
pub struct AccessLog(Arc<dyn Fn(String) + Send + Sync>);

impl AccessLog {
    pub fn new(write: impl Fn(String) + Send + Sync + 'static) -> Self {
        AccessLog(Arc::new(write))
    }
}

impl fmt::Debug for AccessLog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AccessLog")
    }
}

/// One key of a batch delete.
#[derive(Serialize)]
pub(in crate::s3) struct BatchEntry {
    pub(in crate::s3) key: String,
    pub(in crate::s3) version: Option<String>,
    pub(in crate::s3) error: Option<String>,
}

/// It holds no query and no header, since those may hold signatures and keys.
#[derive(Default, Serialize)]
struct Line {
    time: String,
    id: String,
    client: Option<IpAddr>,
    user: Option<String>,
    access_key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    session: Option<String>,
    method: String,
    operation: &'static str,
    bucket: String,
    key: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    source: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    keys: Vec<BatchEntry>,
    /// `None` if the client left before there was an answer.
    status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    milliseconds: u128,
    /// The latest action that was refused. Some are only asked about, and do not fail the request.
    #[serde(skip)]
    refusal: Option<String>,
}

/// A request's line. It is written when this is dropped, so a request that is cut short leaves one too.
pub(in crate::s3) struct Entry {
    line: Mutex<Line>,
    started: Instant,
    log: AccessLog,
}

impl Entry {
    pub(in crate::s3) fn begin(log: &AccessLog, id: &str, client: IpAddr, method: &http::Method) -> Arc<Entry> {
        let (time, id, method) = (Timestamp::now().to_string(), id.to_owned(), method.to_string());
        let line = Mutex::new(Line { time, id, client: Some(client), method, ..Line::default() });
        Arc::new(Entry { line, started: Instant::now(), log: log.clone() })
    }

    pub(in crate::s3) fn note_error(&self, error: &S3Error) {
        let mut line = self.line.lock();
        let is_unexplained =
            error.code == Code::AccessDenied && error.to_string() == S3Error::access_denied().to_string();
        line.reason = line.refusal.take().filter(|_| is_unexplained).or_else(|| Some(error.to_string()));
        line.error = Some(error.code.to_string());
    }

    pub(in crate::s3) fn note_response(&self, response: &Response) {
        let mut line = self.line.lock();
        line.status = Some(response.status().as_u16());
        let version = response.headers().get("x-amz-version-id").and_then(|it| it.to_str().ok());
        line.version = version.map(str::to_owned).or(line.version.take());
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let line = self.line.get_mut();
        line.milliseconds = self.started.elapsed().as_millis();
        if let Ok(text) = serde_json::to_string(line) {
            (self.log.0)(text);
        }
    }
}

impl Request {
    fn note(&self, change: impl FnOnce(&mut Line)) {
        if let Some(entry) = &self.log {
            change(&mut entry.line.lock());
        }
    }

    /// Notes what the request names, and who sends it, as far as those are known.
    pub(in crate::s3) fn note_caller(&self, caller: &Caller) {
        self.note(|line| {
            (line.operation, line.bucket, line.key) = (self.operation, self.bucket.clone(), self.key.clone());
            line.version = self.query.get("versionId").map(str::to_owned);
            line.source = self.copy_source.as_ref().map(|it| format!("{}/{}", it.bucket, it.key));
            (line.user, line.access_key) = caller.key().map(|key| (key.user.clone(), key.id.clone())).unzip();
            line.session = caller.principal().and_then(|it| Some(it.session.as_ref()?.name.clone()));
        });
    }

    pub(in crate::s3) fn note_refusal(&self, why: Refusal, action: &str) {
        self.note(|line| line.refusal = Some(format!("{why} s3:{action}")));
    }

    pub(in crate::s3) fn note_keys(&self, keys: impl FnOnce() -> Vec<BatchEntry>) {
        self.note(|line| line.keys = keys());
    }
}
