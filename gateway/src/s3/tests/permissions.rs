//! Every operation, tried by nobody, by another user, by a read-only key and by the owner.

use std::collections::BTreeSet;

use super::{PARTS, send, start};
use crate::objects::{Protocol, Target};
use crate::s3::operations::OPERATIONS;

/// An operation's name and a request for it, which may go on in an indented line. In order, the owner's all succeed.
const TABLE: &str = r#"
CreateBucket PUT /own |x-amz-bucket-object-lock-enabled: true
ListBuckets GET /
HeadBucket HEAD /own
GetBucketLocation GET /own?location
PutBucketVersioning PUT /own?versioning ||<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>
GetBucketVersioning GET /own?versioning
PutObject PUT /own/key ||content
GetObject GET /own/key
HeadObject HEAD /own/key
GetObjectAttributes GET /own/key?attributes |x-amz-object-attributes: ETag
CopyObject PUT /own/copy |x-amz-copy-source: own/key
PostObject POST /own |content-type: multipart/form-data; boundary=b|FORM
CreateMultipartUpload POST /own/big?uploads
UploadPartCopy PUT /own/big?uploadId=UPLOAD&partNumber=1 |x-amz-copy-source: own/key
UploadPart PUT /own/big?uploadId=UPLOAD&partNumber=1
ListParts GET /own/big?uploadId=UPLOAD
ListMultipartUploads GET /own?uploads
CompleteMultipartUpload POST /own/big?uploadId=UPLOAD ||PARTS
CreateMultipartUpload POST /own/big?uploads
AbortMultipartUpload DELETE /own/big?uploadId=UPLOAD
ListObjects GET /own
ListObjectsV2 GET /own?list-type=2
ListObjectVersions GET /own?versions
PutBucketAcl PUT /own?acl |x-amz-acl: private
GetBucketAcl GET /own?acl
PutObjectAcl PUT /own/key?acl |x-amz-acl: private
GetObjectAcl GET /own/key?acl
PutBucketPolicy PUT /own?policy ||{"Statement":{"Effect":"Allow","Principal":{"AWS":"x"},"Action":"*","Resource":"*"}}
GetBucketPolicy GET /own?policy
GetBucketPolicyStatus GET /own?policyStatus
DeleteBucketPolicy DELETE /own?policy
PutPublicAccessBlock PUT /own?publicAccessBlock ||<PublicAccessBlockConfiguration/>
GetPublicAccessBlock GET /own?publicAccessBlock
DeletePublicAccessBlock DELETE /own?publicAccessBlock
PutBucketOwnershipControls PUT /own?ownershipControls ||<OwnershipControls><Rule>
    <ObjectOwnership>ObjectWriter</ObjectOwnership></Rule></OwnershipControls>
GetBucketOwnershipControls GET /own?ownershipControls
DeleteBucketOwnershipControls DELETE /own?ownershipControls
PutBucketTagging PUT /own?tagging ||<Tagging><TagSet><Tag><Key>k</Key><Value/></Tag></TagSet></Tagging>
GetBucketTagging GET /own?tagging
DeleteBucketTagging DELETE /own?tagging
PutObjectTagging PUT /own/key?tagging ||<Tagging><TagSet/></Tagging>
GetObjectTagging GET /own/key?tagging
DeleteObjectTagging DELETE /own/key?tagging
PutObjectLockConfiguration PUT /own?object-lock ||<ObjectLockConfiguration>
    <ObjectLockEnabled>Enabled</ObjectLockEnabled></ObjectLockConfiguration>
GetObjectLockConfiguration GET /own?object-lock
PutObjectRetention PUT /own/key?retention ||<Retention><Mode>GOVERNANCE</Mode>
    <RetainUntilDate>2200-01-01T00:00:00Z</RetainUntilDate></Retention>
GetObjectRetention GET /own/key?retention
PutObjectLegalHold PUT /own/key?legal-hold ||<LegalHold><Status>OFF</Status></LegalHold>
GetObjectLegalHold GET /own/key?legal-hold
PutBucketLifecycleConfiguration PUT /own?lifecycle ||<LifecycleConfiguration><Rule><Status>Enabled</Status><Filter/>
    <Expiration><Days>9</Days></Expiration></Rule></LifecycleConfiguration>
GetBucketLifecycleConfiguration GET /own?lifecycle
DeleteBucketLifecycle DELETE /own?lifecycle
PutBucketEncryption PUT /own?encryption ||<ServerSideEncryptionConfiguration><Rule><ApplyServerSideEncryptionByDefault>
    <SSEAlgorithm>AES256</SSEAlgorithm></ApplyServerSideEncryptionByDefault></Rule></ServerSideEncryptionConfiguration>
GetBucketEncryption GET /own?encryption
DeleteBucketEncryption DELETE /own?encryption
PutBucketCors PUT /own?cors ||<CORSConfiguration><CORSRule><AllowedOrigin>*</AllowedOrigin>
    <AllowedMethod>GET</AllowedMethod></CORSRule></CORSConfiguration>
GetBucketCors GET /own?cors
Preflight OPTIONS /own/key |access-control-request-method: GET, origin: https://app.example
DeleteBucketCors DELETE /own?cors
PutBucketWebsite PUT /own?website ||<WebsiteConfiguration>
    <IndexDocument><Suffix>index.html</Suffix></IndexDocument></WebsiteConfiguration>
GetBucketWebsite GET /own?website
DeleteBucketWebsite DELETE /own?website
PutBucketAbac PUT /own?abac ||<AbacStatus/>
GetBucketAbac GET /own?abac
PutBucketAccelerateConfiguration PUT /own?accelerate ||<AccelerateConfiguration/>
GetBucketAccelerateConfiguration GET /own?accelerate
PutBucketDefaultStorageClass PUT /own?default-storage-class ||<DefaultStorageClassConfiguration/>
GetBucketDefaultStorageClass GET /own?default-storage-class
PutBucketLogging PUT /own?logging ||<BucketLoggingStatus/>
GetBucketLogging GET /own?logging
PutBucketNotificationConfiguration PUT /own?notification ||<NotificationConfiguration/>
GetBucketNotificationConfiguration GET /own?notification
PutBucketRequestPayment PUT /own?requestPayment ||<RequestPaymentConfiguration/>
GetBucketRequestPayment GET /own?requestPayment
PutBucketReplication PUT /own?replication ||<ReplicationConfiguration><Rule><Status>Enabled</Status><Filter/>
    <Destination><Bucket>arn:tomos:replication::far:copy</Bucket></Destination></Rule></ReplicationConfiguration>
GetBucketReplication GET /own?replication
DeleteBucketReplication DELETE /own?replication
GetBucketAnalyticsConfiguration GET /own?analytics
GetBucketIntelligentTieringConfiguration GET /own?intelligent-tiering
GetBucketInventoryConfiguration GET /own?inventory
GetBucketMetricsConfiguration GET /own?metrics
GetBucketMetadataConfiguration GET /own?metadataConfiguration
GetBucketMetadataTableConfiguration GET /own?metadataTable
DeleteObject DELETE /own/key
DeleteObjects POST /own?delete ||<Delete><Object><Key>copy</Key></Object></Delete>
CreateBucket PUT /empty
DeleteBucket DELETE /empty"#;

/// Settings that no bucket has.
const NEVER_FOUND: [&str; 2] = ["GetBucketMetadataConfiguration", "GetBucketMetadataTableConfiguration"];
const FORM: &str = "--b\r\nContent-Disposition: form-data; name=\"key\"\r\n\r\nposted\r\n\
    --b\r\nContent-Disposition: form-data; name=\"file\"\r\n\r\ncontent\r\n--b--\r\n";

#[tokio::test]
async fn every_operation_is_for_its_owner_alone() {
    let (s3, mut upload) = (start().await, String::new());
    let mut untried: BTreeSet<&str> = OPERATIONS.iter().map(|operation| operation.name).collect();
    for row in TABLE.trim().replace("\n    ", "").lines() {
        let (name, request) = row.split_once(' ').unwrap();
        if name == "PutBucketReplication" {
            s3.0.objects.blobs().raise_level().await.unwrap();
            let protocol = Protocol::S3 { region: "any".into(), access_key: "made-up".into(), virtual_hosted: false };
            let remote = Target { name: "far".into(), url: "http://127.0.0.1:1".into(), protocol, allowed: Vec::new() };
            s3.0.objects.add_target(remote, Some(tomos_chunkstore::Secret::new("made-up")), false).await.unwrap();
            s3.0.objects.allow_target("far", "own", Some("copy"), true).await.unwrap();
        }
        let request = request.replace("UPLOAD", &upload).replace("FORM", FORM).replace("PARTS", PARTS);
        // A preflight carries no credentials, and any user may list its own buckets and make one.
        let is_open = name == "Preflight";
        assert_eq!(send(&s3, "", &request).await.is_allowed(), is_open, "{name} by nobody");
        if name != "CreateBucket" {
            let reply = send(&s3, "other", &request).await;
            assert_eq!(reply.is_allowed(), is_open || name == "ListBuckets", "{name} by another user");
            assert_eq!(reply.element("Name"), None);
        }
        let reads = request.starts_with("GET") || request.starts_with("HEAD");
        assert_eq!(send(&s3, "reader", &request).await.status != 403, is_open || reads, "{name} by a read-only key");
        let reply = send(&s3, "owner", &request).await;
        assert!(
            if NEVER_FOUND.contains(&name) { reply.status == 404 } else { reply.is_allowed() },
            "{name} by its owner"
        );
        match name {
            "CreateBucket" => assert_eq!(send(&s3, "other", &request).await.status, 409),
            "CreateMultipartUpload" => upload = reply.element("UploadId").unwrap().to_owned(),
            _ => {}
        }
        untried.remove(name);
    }
    assert!(untried.is_empty(), "the table lacks {untried:?}");

    // Each row reached the operation that it names.
    let (mut registry, mut metrics) = (Default::default(), String::new());
    s3.register_metrics(&mut registry);
    prometheus_client::encoding::text::encode(&mut metrics, &registry).unwrap();
    let unreached = metrics.lines().filter(|line| line.ends_with("status=\"2xx\"} 0"));
    assert_eq!(unreached.filter_map(|line| line.split('"').nth(1)).collect::<BTreeSet<_>>(), NEVER_FOUND.into());
}
