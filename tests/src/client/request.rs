//! Building, signing and sending one request.

use std::io::{self, Write};
use std::time::SystemTime;

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::signer::{Signer, sha256_hex};
use super::{Client, Connection, Response};

const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');
const PAYLOAD_HASH: &str = "x-amz-content-sha256";

#[derive(Clone, Copy, Debug)]
enum Authentication {
    None,
    Header,
    Presigned { seconds: u64 },
}

/// A request, signed by header unless told otherwise. `Host`, `Content-Length` and `x-amz-content-sha256` are filled
/// in only where the test has not set them, so it can set them wrong.
#[derive(Clone, Debug)]
pub struct Request {
    client: Client,
    method: String,
    path: String,
    query: Vec<(String, String)>,
    headers: Vec<(String, String)>,
    unsigned_headers: Vec<(String, String)>,
    body: Vec<u8>,
    /// A hash that is signed but not sent.
    unstated_hash: Option<String>,
    authentication: Authentication,
    region: String,
    time: Option<SystemTime>,
}

impl Request {
    pub(super) fn new(client: Client, method: &str, path: &str) -> Request {
        Request {
            client,
            method: method.into(),
            path: utf8_percent_encode(path, IN_PATH).to_string(),
            query: Vec::new(),
            headers: Vec::new(),
            unsigned_headers: Vec::new(),
            body: Vec::new(),
            unstated_hash: None,
            authentication: Authentication::Header,
            region: "us-east-1".into(),
            time: None,
        }
    }

    /// Replaces the path with one that is sent exactly as given.
    pub fn raw_target(self, target: &str) -> Request {
        Request { path: target.into(), ..self }
    }

    pub fn query(mut self, name: &str, value: &str) -> Request {
        self.query
            .push((utf8_percent_encode(name, IN_QUERY).collect(), utf8_percent_encode(value, IN_QUERY).collect()));
        self
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Request {
        self.headers.push((name.to_ascii_lowercase(), value.to_string()));
        self
    }

    pub fn headers(self, headers: &[(&str, impl ToString)]) -> Request {
        headers.iter().fold(self, |request, (name, value)| request.header(name, value.to_string()))
    }

    /// A header that the signature does not cover.
    pub fn unsigned_header(mut self, name: &str, value: impl ToString) -> Request {
        self.unsigned_headers.push((name.to_ascii_lowercase(), value.to_string()));
        self
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Request {
        Request { body: body.as_ref().to_vec(), ..self }
    }

    /// A body with its `Content-MD5`, which S3 wants for most XML.
    pub fn document(self, body: impl AsRef<[u8]>) -> Request {
        self.header("content-md5", BASE64_STANDARD.encode(Md5::digest(&body))).body(body)
    }

    pub fn json(self, body: &serde_json::Value) -> Request {
        self.header("content-type", "application/json").body(body.to_string())
    }

    /// Signs the hash of the body so far without sending it in a header, as curl 7 does.
    pub fn without_hash_header(self) -> Request {
        Request { unstated_hash: Some(sha256_hex(&self.body)), ..self }
    }

    pub fn region(self, region: &str) -> Request {
        Request { region: region.into(), ..self }
    }

    /// Signs as if the clock said this.
    pub fn signed_at(self, time: SystemTime) -> Request {
        Request { time: Some(time), ..self }
    }

    pub fn anonymous(self) -> Request {
        Request { authentication: Authentication::None, ..self }
    }

    /// Signs in the query, valid for so many seconds.
    pub fn presigned(self, seconds: u64) -> Request {
        Request { authentication: Authentication::Presigned { seconds }, ..self }
    }

    /// Sends the key as `curl -u` does.
    pub fn basic_auth(self) -> Request {
        let key = BASE64_STANDARD.encode(format!("{}:{}", self.client.access_key, self.client.secret_key));
        self.anonymous().header("authorization", format!("Basic {key}"))
    }

    /// Sends it, and panics unless a whole response comes.
    #[track_caller]
    pub fn send(&self) -> Response {
        match self.try_send() {
            Ok(response) => response,
            Err(error) => panic!("{} {}: {error}", self.method, self.path),
        }
    }

    pub fn try_send(&self) -> io::Result<Response> {
        self.send_on(&mut Connection::open(self.client.address)?)
    }

    /// Sends it on a connection that may have carried others, and gives the final response.
    pub fn send_on(&self, connection: &mut Connection) -> io::Result<Response> {
        connection.write_all(&self.head().0)?;
        // A server may refuse a request, and close, without reading its body.
        let _ = connection.write_all(&self.body);
        loop {
            let response = if self.method == "HEAD" { connection.response_head() } else { connection.response() }?;
            if response.status != 100 {
                return Ok(response);
            }
        }
    }

    /// Sends only the head, and leaves the body to the caller. The signer continues with `aws-chunked` chunks.
    #[track_caller]
    pub fn begin(&self) -> (Connection, Signer) {
        let (head, signer) = self.head();
        let mut connection = self.client.connect();
        connection.write_all(&head).unwrap();
        (connection, signer)
    }

    /// The request line and headers as they go on the wire, and the signer that made them.
    pub fn head(&self) -> (Vec<u8>, Signer) {
        let time = self.time.unwrap_or_else(|| SystemTime::now() + self.client.clock_ahead);
        let mut signer = Signer::new(&self.client.secret_key, &self.region, time);
        let mut request = self.without_body().or_header("host", || self.client.address.to_string());
        if request.value("content-length").or(request.value("transfer-encoding")).is_none() {
            request = request.unsigned_header("content-length", self.body.len());
        }
        let credential = format!("{}/{}", self.client.access_key, signer.scope);
        let request = match self.authentication {
            Authentication::None => request,
            Authentication::Header => {
                let request = match self.unstated_hash {
                    Some(_) => request,
                    None => request.or_header(PAYLOAD_HASH, || sha256_hex(&self.body)),
                };
                let request = request.or_header("x-amz-date", || signer.time.clone());
                let (names, signature) = (request.signed_names().join(";"), signer.sign_request(&request.canonical()));
                let value = format!("Credential={credential}, SignedHeaders={names}, Signature={signature}");
                request.unsigned_header("authorization", format!("AWS4-HMAC-SHA256 {value}"))
            }
            Authentication::Presigned { seconds } => {
                let names = request.signed_names().join(";");
                let request = request
                    .query("X-Amz-Algorithm", "AWS4-HMAC-SHA256")
                    .query("X-Amz-Credential", &credential)
                    .query("X-Amz-Date", &signer.time)
                    .query("X-Amz-Expires", &seconds.to_string())
                    .query("X-Amz-SignedHeaders", &names);
                let signature = signer.sign_request(&request.canonical());
                request.query("X-Amz-Signature", &signature)
            }
        };
        let separator = if request.query.is_empty() { "" } else { "?" };
        let mut head = format!("{} {}{separator}{} HTTP/1.1\r\n", self.method, self.path, request.sorted_query());
        for (name, value) in request.headers.iter().chain(&request.unsigned_headers) {
            head += &format!("{name}: {value}\r\n");
        }
        ((head + "\r\n").into_bytes(), signer)
    }

    fn without_body(&self) -> Request {
        Request {
            path: self.path.clone(),
            query: self.query.clone(),
            headers: self.headers.clone(),
            unsigned_headers: self.unsigned_headers.clone(),
            unstated_hash: self.unstated_hash.clone(),
            ..Request::new(self.client.clone(), &self.method, "")
        }
    }

    fn value(&self, name: &str) -> Option<&str> {
        self.headers.iter().chain(&self.unsigned_headers).find(|header| header.0 == name).map(|header| &*header.1)
    }

    fn or_header(self, name: &str, value: impl FnOnce() -> String) -> Request {
        if self.value(name).is_some() { self } else { self.header(name, value()) }
    }

    fn signed_names(&self) -> Vec<&str> {
        let mut names: Vec<_> = self.headers.iter().map(|(name, _)| name.as_str()).collect();
        names.sort_unstable();
        names.dedup();
        names
    }

    fn sorted_query(&self) -> String {
        let mut pairs = self.query.clone();
        pairs.sort();
        pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&")
    }

    fn canonical(&self) -> String {
        let names = self.signed_names();
        let mut headers = String::new();
        for name in &names {
            let values = self.headers.iter().filter(|header| header.0 == *name);
            let values = values.map(|(_, value)| value.split_ascii_whitespace().collect::<Vec<_>>().join(" "));
            headers += &format!("{name}:{}\n", values.collect::<Vec<_>>().join(","));
        }
        let payload = self.value(PAYLOAD_HASH).or(self.unstated_hash.as_deref()).unwrap_or("UNSIGNED-PAYLOAD");
        [&self.method, &self.path, &self.sorted_query(), &headers, &names.join(";"), payload].join("\n")
    }
}
