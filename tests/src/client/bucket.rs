//! The everyday operations on a bucket, each of which must succeed.

use super::{Client, Request, Response};

/// A client and a bucket's name.
#[derive(Clone, Debug)]
pub struct Bucket {
    pub client: Client,
    pub name: String,
}

impl Bucket {
    /// A request for an object, or for the bucket itself if `key` is empty.
    pub fn request(&self, method: &str, key: &str) -> Request {
        let separator = if key.is_empty() { "" } else { "/" };
        self.client.request(method, &format!("/{}{separator}{key}", self.name))
    }

    #[track_caller]
    pub fn put(&self, key: &str, body: impl AsRef<[u8]>) -> Response {
        self.request("PUT", key).body(body).send().expect(200)
    }

    #[track_caller]
    pub fn get(&self, key: &str) -> Vec<u8> {
        self.request("GET", key).send().expect(200).body
    }

    #[track_caller]
    pub fn delete(&self, key: &str) -> Response {
        self.request("DELETE", key).send().expect(204)
    }

    /// Every key, through all the pages.
    #[track_caller]
    pub fn list(&self) -> Vec<String> {
        let mut keys = Vec::new();
        let first = self.request("GET", "").query("list-type", "2");
        let mut request = first.clone();
        loop {
            let page = request.send().expect(200);
            keys.extend(page.elements("Key"));
            let Some(token) = page.elements("NextContinuationToken").pop() else { return keys };
            request = first.clone().query("continuation-token", &token);
        }
    }

    #[track_caller]
    pub fn enable_versioning(&self) {
        let body = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
        self.request("PUT", "").query("versioning", "").body(body).send().expect(200);
    }

    /// Begins a multipart upload, and gives its id.
    #[track_caller]
    pub fn create_upload(&self, key: &str) -> String {
        self.request("POST", key).query("uploads", "").send().expect(200).element("UploadId")
    }

    /// Uploads a part, and gives its ETag.
    #[track_caller]
    pub fn upload_part(&self, key: &str, upload: &str, number: u32, body: impl AsRef<[u8]>) -> String {
        let request = self.request("PUT", key).query("uploadId", upload).query("partNumber", &number.to_string());
        request.body(body).send().expect(200).header("etag").expect("a part's ETag").into()
    }

    /// The request that completes an upload from these part numbers and ETags.
    pub fn completion(&self, key: &str, upload: &str, parts: &[(u32, String)]) -> Request {
        let part = |(number, etag): &(u32, String)| {
            format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>")
        };
        let parts: String = parts.iter().map(part).collect();
        let body = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
        self.request("POST", key).query("uploadId", upload).body(body)
    }
}
