//! Posting events to a webhook, in Amazon's format or in MinIO's.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Request, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use serde_json::{Map, Value, json};
use tokio::time::timeout;
use tomos_chunkstore::Secret;

use super::DeliveryError;
use crate::client::Failure;
use crate::client::http::{Pool, pool};
use crate::objects::bucket::Bucket;
use crate::objects::outbox::notification::Event;
use crate::objects::outbox::queue::{Entry, Queue, Queued, Work};
use crate::s3::encoding::{encode_component, encode_path};

const ANSWER_WAIT: Duration = Duration::from_secs(30);
/// A reply's body means nothing. It is read only so that the connection can be used again.
const BODY_WAIT: Duration = Duration::from_secs(1);
const MAX_BODY_BYTES: usize = 64 << 10;

pub(super) struct Webhook {
    pool: Pool<Full<Bytes>>,
    url: Uri,
    authorization: Option<HeaderValue>,
    minio_envelope: bool,
}

impl Webhook {
    pub(super) fn new(url: &str, token: Option<&Secret>, minio_envelope: bool) -> Result<Self, Failure> {
        let url = url.parse().map_err(|_| Failure::Unsendable("its URL is not valid".into()))?;
        let authorization =
            token.and_then(|token| HeaderValue::from_bytes(&[b"Bearer ", token.expose()].concat()).ok());
        Ok(Webhook { pool: pool(&url)?, url, authorization, minio_envelope })
    }

    /// Posts one key's events in order, and counts those that were taken.
    pub(super) async fn send_all(
        &self,
        queue: &Queue,
        bucket: Option<&Bucket>,
        entries: &[Queued],
        done: &mut usize,
    ) -> Result<(), DeliveryError> {
        for (_, entry) in entries {
            if let Work::Event(event) = &entry.work {
                self.post(message(&queue.bucket, bucket, entry, event, self.minio_envelope).to_string()).await?;
            }
            *done += 1;
        }
        Ok(())
    }

    async fn post(&self, body: String) -> Result<(), Failure> {
        let request = Request::post(&self.url)
            .header(header::CONTENT_TYPE, "application/json")
            .header(header::USER_AGENT, "Tomos");
        let request =
            self.authorization.iter().fold(request, |request, value| request.header(header::AUTHORIZATION, value));
        let request = request.body(body.into()).map_err(|error| Failure::Unsendable(error.to_string()))?;
        let late = |_| Failure::NoReply(format!("none within {} seconds", ANSWER_WAIT.as_secs()));
        let (head, body) = timeout(ANSWER_WAIT, self.pool.request(request))
            .await
            .map_err(late)?
            .map_err(Failure::no_reply)?
            .into_parts();
        drop(timeout(BODY_WAIT, Limited::new(body, MAX_BODY_BYTES).collect()).await);
        if head.status.is_success() { Ok(()) } else { Err(Failure::refused(head.status, head.headers, None)) }
    }
}

/// What a webhook gets. The bucket may have been deleted since.
fn message(name: &str, bucket: Option<&Bucket>, entry: &Entry, event: &Event, as_minio: bool) -> Value {
    // Both encode a key as a form does, and only MinIO encodes its slashes.
    let key =
        if as_minio { encode_component(&entry.key) } else { encode_path(&entry.key) }.to_string().replace("%20", "+");
    let mut object = json!({ "key": key, "sequencer": format!("{:016X}", entry.order) });
    if let Some((size, etag)) = &event.content {
        (object["size"], object["eTag"]) = (json!(size), json!(etag));
    }
    if let Some(id) = &event.version_id {
        object["versionId"] = json!(id);
    }
    let address = event.address.map_or_else(|| event.user.clone(), |address| address.to_string());
    let region = bucket.map(|bucket| bucket.location.as_str()).filter(|region| !region.is_empty());
    let mut record = json!({
        "eventVersion": "2.1",
        "eventSource": "aws:s3",
        "awsRegion": region.unwrap_or("us-east-1"),
        "eventTime": entry.time.to_string(),
        "eventName": event.kind.name().trim_start_matches("s3:"),
        "userIdentity": { "principalId": event.user },
        "requestParameters": { "sourceIPAddress": address },
        "responseElements": { "x-amz-request-id": event.request_id, "x-amz-id-2": "" },
        "s3": {
            "s3SchemaVersion": "1.0",
            "configurationId": entry.rule,
            "bucket": {
                "name": name,
                "ownerIdentity": { "principalId": bucket.map_or("", Bucket::owner) },
                "arn": format!("arn:aws:s3:::{name}"),
            },
            "object": object,
        },
    });
    if !as_minio {
        return json!({ "Records": [record] });
    }
    (record["eventVersion"], record["eventSource"]) = (json!("2.0"), json!("minio:s3"));
    record["eventName"] = json!(event.kind.name());
    record["source"] = json!({ "host": address, "port": "", "userAgent": "" });
    if event.content.is_some() {
        let named =
            event.metadata.iter().map(|(name, value)| (minio_name(name), json!(String::from_utf8_lossy(value))));
        let (metadata, object): (Map<_, _>, _) = (named.collect(), &mut record["s3"]["object"]);
        object["contentType"] = metadata.get("content-type").cloned().unwrap_or(json!("binary/octet-stream"));
        object["userMetadata"] = metadata.into();
    }
    json!({ "EventName": event.kind.name(), "Key": format!("{name}/{}", entry.key), "Records": [record] })
}

/// MinIO gives the names of users' metadata as Go spells headers: `X-Amz-Meta-Colour`.
fn minio_name(name: &str) -> String {
    if !name.starts_with("x-amz-meta-") {
        return name.to_owned();
    }
    let before = ['-'].into_iter().chain(name.chars());
    name.chars().zip(before).map(|(own, before)| if before == '-' { own.to_ascii_uppercase() } else { own }).collect()
}
