//! A response, and what tests ask of one.

use std::fmt;

const BODY_BYTES_SHOWN: usize = 2000;

/// A whole HTTP response.
#[derive(Clone)]
pub struct Response {
    pub status: u16,
    /// With their names in lower case.
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Response {
    /// Panics unless it has this status.
    #[track_caller]
    pub fn expect(self, status: u16) -> Response {
        assert!(self.status == status, "expected {status}, got {self:?}");
        self
    }

    /// Panics unless it is this S3 error.
    #[track_caller]
    pub fn expect_error(self, status: u16, code: &str) -> Response {
        assert!(self.status == status && self.elements("Code") == [code], "expected {status} {code}, got {self:?}");
        self
    }

    /// Panics unless it has this header with this value.
    #[track_caller]
    pub fn expect_header(self, name: &str, value: impl ToString) -> Response {
        let value = value.to_string();
        assert!(self.header(name) == Some(&value), "expected `{name}: {value}`, got {self:?}");
        self
    }

    /// Panics unless it is `AccessDenied`.
    #[track_caller]
    pub fn expect_denied(self) -> Response {
        self.expect_error(403, "AccessDenied")
    }

    #[track_caller]
    pub fn etag(&self) -> String {
        self.required_header("etag")
    }

    #[track_caller]
    pub fn version(&self) -> String {
        self.required_header("x-amz-version-id")
    }

    #[track_caller]
    pub fn required_header(&self, name: &str) -> String {
        let Some(value) = self.header(name) else { panic!("no {name} in {self:?}") };
        value.into()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error} in {self:?}"))
    }

    /// The unescaped content of each `<name>` element of an XML body.
    pub fn elements(&self, name: &str) -> Vec<String> {
        let (text, open, close) = (self.text(), format!("<{name}>"), format!("</{name}>"));
        let contents = text.split(&open).skip(1).filter_map(|rest| Some(rest.split_once(&close)?.0));
        contents.map(|content| quick_xml::escape::unescape(content).expect("well-formed XML").into_owned()).collect()
    }

    /// The first such element, which must exist.
    #[track_caller]
    pub fn element(&self, name: &str) -> String {
        self.elements(name).into_iter().next().unwrap_or_else(|| panic!("no <{name}> in {self:?}"))
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let shown = String::from_utf8_lossy(&self.body[..self.body.len().min(BODY_BYTES_SHOWN)]);
        write!(f, "{} {:?} with {} bytes: {shown:?}", self.status, self.headers, self.body.len())
    }
}
