//! Authorisation, tested on the whole service in process.

mod anonymous;
mod permissions;
mod policies;

use http_body_util::{BodyExt, Full};
use tomos_chunkstore::Secret;

use super::*;
use crate::blobs::Blobs;
use crate::identity::NewKey;

const PEER: Peer = Peer { address: IpAddr::V4(Ipv4Addr::LOCALHOST), tls: false };
const SECRET: &str = "a made-up secret";
/// Completes an upload of one empty part.
const PARTS: &str = "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber>\
    <ETag>d41d8cd98f00b204e9800998ecf8427e</ETag></Part></CompleteMultipartUpload>";

#[derive(Debug)]
struct Reply {
    status: u16,
    body: String,
}

impl Reply {
    fn element(&self, name: &str) -> Option<&str> {
        Some(self.body.split_once(&format!("<{name}>"))?.1.split_once('<')?.0)
    }

    /// Panics if it failed for any reason but a lack of permission.
    fn is_allowed(&self) -> bool {
        let is_denied = self.element("Code") == Some("AccessDenied");
        assert!(is_denied || self.status < 300, "{self:?}");
        !is_denied
    }
}

/// A service with the users `owner` and `other`, whose keys have their names, and a read-only key of the first.
async fn start() -> S3 {
    let (blobs, master_key) = (Blobs::in_memory().await, Some(Secret::new([7; 32])));
    let identity = Identity::new(blobs.catalog().clone(), "root".to_owned(), Secret::new(SECRET), None);
    for (id, user) in [("owner", "owner"), ("other", "other"), ("reader", "owner")] {
        if id == user {
            identity.add_user(user, Default::default()).await.unwrap();
        }
        let pair = Some((id.to_owned(), Secret::new("made-up-secret")));
        identity
            .create_key(NewKey { user: user.to_owned(), pair, buckets: Vec::new(), read_only: id != user })
            .await
            .unwrap();
    }
    S3::new(Objects::new(blobs, master_key), identity, S3Options::default())
}

/// Sends `METHOD TARGET|NAME: VALUE, ...|BODY` with a key, or anonymously if that is empty.
async fn send(s3: &S3, key: &str, request: &str) -> Reply {
    let mut fields = request.split('|').map(str::trim);
    let [line, headers, body] = std::array::from_fn(|_| fields.next().unwrap_or_default());
    let (method, target) = line.split_once(' ').unwrap();
    let builder = http::Request::builder().method(method).uri(target).header(CONTENT_LENGTH, body.len());
    let headers = headers.split(", ").filter_map(|header| header.split_once(": "));
    let request = headers.fold(builder, |builder, (name, value)| builder.header(name, value));
    let request = request.body(Full::new(Bytes::from(body.to_owned()))).unwrap();
    let (head, body) = s3.respond(request, PEER, Some(key).filter(|key| !key.is_empty())).await.into_parts();
    Reply {
        status: head.status.as_u16(),
        body: String::from_utf8(body.collect().await.unwrap().to_bytes().into()).unwrap(),
    }
}
