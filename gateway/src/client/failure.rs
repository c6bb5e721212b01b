//! The ways in which a call to another server fails, and which of them are worth another try.

use std::error::Error;
use std::time::Duration;

use http::{HeaderMap, StatusCode};

use crate::s3::xml::Element;

const MAX_QUOTED_CHARS: usize = 300;
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// These are transient, whatever status they come with.
const TRANSIENT_CODES: [&str; 7] = [
    "InternalError",
    "OperationAborted",
    "RequestTimeout",
    "ServiceUnavailable",
    "SlowDown",
    "Throttling",
    "IncompleteBody",
];

/// Why a call gave no result.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    /// The server said no. The status is 200 if it said so after it had begun to answer.
    #[error("{}", format!("{} {code} {message}", status.as_u16()).trim())]
    Refused { status: StatusCode, code: String, message: String, headers: Box<HeaderMap> },
    #[error("no reply: {0}")]
    NoReply(String),
    #[error("the reply is not what S3 gives: {0}")]
    Malformed(String),
    #[error("{0}")]
    Unsendable(String),
}

/// As much of another server's words as is worth keeping.
pub(crate) fn excerpt(text: &str) -> String {
    text.chars().take(MAX_QUOTED_CHARS).collect()
}

impl Failure {
    pub(super) fn unsendable(error: impl ToString) -> Failure {
        Failure::Unsendable(error.to_string())
    }

    pub(crate) fn malformed(what: impl ToString) -> Failure {
        Failure::Malformed(excerpt(&what.to_string()))
    }

    /// For an error of the connection, in the words of its root cause.
    pub(crate) fn no_reply(error: impl Error) -> Failure {
        let mut cause: &dyn Error = &error;
        while let Some(deeper) = cause.source() {
            cause = deeper;
        }
        Failure::NoReply(excerpt(&cause.to_string()))
    }

    pub(crate) fn refused(status: StatusCode, headers: HeaderMap, document: Option<&Element>) -> Failure {
        let text = |name| excerpt(document.and_then(|error| error.text_of(name)).unwrap_or_default());
        let (code, mut message) = (text("Code"), text("Message"));
        let region = headers.get("x-amz-bucket-region").and_then(|region| region.to_str().ok()).map(excerpt);
        let region = region.or(Some(text("Region"))).filter(|region| !region.is_empty());
        if let Some(region) = region.filter(|_| status.is_redirection() || code == "AuthorizationHeaderMalformed") {
            message += &format!(" (it wants the region {region}, and perhaps that region's URL)");
        }
        Failure::Refused { status, code, message, headers: Box::new(headers) }
    }

    /// The status of a refusal.
    pub fn status(&self) -> Option<StatusCode> {
        if let Failure::Refused { status, .. } = self { Some(*status) } else { None }
    }

    pub(crate) fn code(&self) -> &str {
        if let Failure::Refused { code, .. } = self { code } else { "" }
    }

    /// The same without the server's own words, which may name an object.
    pub(crate) fn briefly(&self) -> String {
        match self {
            Failure::Refused { status, code, .. } => {
                let code =
                    Some(code).filter(|code| code.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'.'));
                format!("it answers {} {}", status.as_u16(), code.map_or("", |code| code)).trim().to_owned()
            }
            Failure::Malformed(_) => "its reply is not what S3 gives".into(),
            other => other.to_string(),
        }
    }

    /// Whether it says that a setting or an attribute is not there, or that the server knows no such thing.
    pub(crate) fn means_absent(&self) -> bool {
        match self.status().map(|status| status.as_u16()) {
            Some(400) => ["InvalidArgument", "InvalidRequest", "NoSuch", "NotFound", "NotImplemented", "NotSupported"]
                .iter()
                .any(|word| self.code().contains(word)),
            status => matches!(status, Some(404 | 405 | 501)),
        }
    }

    /// Whether the same call may well succeed in a moment.
    pub(crate) fn is_transient(&self) -> bool {
        match self {
            Failure::Refused { status, code, .. } => {
                matches!(status.as_u16(), 408 | 429 | 500 | 502..=504) || TRANSIENT_CODES.contains(&code.as_str())
            }
            Failure::NoReply(_) | Failure::Malformed(_) => true,
            Failure::Unsendable(_) => false,
        }
    }

    /// How long to wait after so many failures in a row: what the server asks, or else longer each time.
    pub(crate) fn pause(&self, failures: u32) -> Duration {
        let asked = || {
            let Failure::Refused { headers, .. } = self else { return None };
            headers.get("retry-after")?.to_str().ok()?.parse().ok().map(Duration::from_secs)
        };
        backoff(failures).max(asked().unwrap_or_default().min(LONGEST_PAUSE))
    }
}

/// A pause that doubles with each failure. It is partly random, so that callers which failed together come back apart.
pub(crate) fn backoff(failures: u32) -> Duration {
    (FIRST_PAUSE * (1 << failures.saturating_sub(1).min(10))).min(LONGEST_PAUSE).mul_f64(0.5 + fastrand::f64() / 2.0)
}
