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
    pub fn head(&self, key: &str) -> Response {
        self.request("HEAD", key).send().expect(200)
    }

    #[track_caller]
    pub fn delete(&self, key: &str) -> Response {
        self.request("DELETE", key).send().expect(204)
    }

    /// The request that deletes these keys, or these versions of them, in one batch.
    pub fn batch_delete(&self, objects: &[(&str, Option<&str>)]) -> Request {
        let object = |&(key, version): &(&str, Option<&str>)| {
            let version = version.map(|id| format!("<VersionId>{id}</VersionId>")).unwrap_or_default();
            format!("<Object><Key>{}</Key>{version}</Object>", quick_xml::escape::escape(key))
        };
        let objects: String = objects.iter().map(object).collect();
        self.request("POST", "").query("delete", "").document(format!("<Delete>{objects}</Delete>"))
    }

    /// The request that copies `source`, a key of this bucket that needs no escaping, to `key`.
    pub fn copy(&self, source: &str, key: &str) -> Request {
        self.request("PUT", key).header("x-amz-copy-source", format!("/{}/{source}", self.name))
    }

    /// Tries to put a setting such as `cors` on an object, or on the bucket if `key` is empty.
    #[track_caller]
    pub fn configure(&self, key: &str, setting: &str, document: impl AsRef<[u8]>) -> Response {
        self.request("PUT", key).query(setting, "").document(document).send()
    }

    /// Tries to read such a setting.
    #[track_caller]
    pub fn setting(&self, key: &str, setting: &str) -> Response {
        self.request("GET", key).query(setting, "").send()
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
        self.part(key, upload, number).body(body).send().expect(200).etag()
    }

    /// The request that uploads a part, still without its body.
    pub fn part(&self, key: &str, upload: &str, number: u32) -> Request {
        self.request("PUT", key).query("uploadId", upload).query("partNumber", &number.to_string())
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
