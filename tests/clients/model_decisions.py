"""What Tomos does with everything that botocore's model of S3 lets a client send.

Each operation, header, parameter and XML element is honoured, refused with 501, or passed over for a reason.
`against_the_model.py` fails if the model has one that is not listed here.
"""


def words(text):
    return text.split()


HONOURED_OPERATIONS = words("""
    AbortMultipartUpload CompleteMultipartUpload CopyObject CreateBucket CreateMultipartUpload DeleteBucket
    DeleteBucketCors DeleteBucketEncryption DeleteBucketLifecycle DeleteBucketOwnershipControls DeleteBucketPolicy
    DeleteBucketTagging DeleteBucketWebsite DeleteObject DeleteObjectTagging DeleteObjects DeletePublicAccessBlock
    GetBucketAcl GetBucketCors GetBucketEncryption GetBucketLifecycle GetBucketLifecycleConfiguration GetBucketLocation
    GetBucketOwnershipControls GetBucketPolicy GetBucketPolicyStatus GetBucketTagging GetBucketVersioning
    GetBucketWebsite GetObject GetObjectAcl GetObjectAttributes GetObjectLegalHold GetObjectLockConfiguration
    GetObjectRetention GetObjectTagging GetPublicAccessBlock HeadBucket HeadObject ListBuckets ListMultipartUploads
    ListObjectVersions ListObjects ListObjectsV2 ListParts PutBucketAcl PutBucketCors PutBucketEncryption
    PutBucketLifecycle PutBucketLifecycleConfiguration PutBucketOwnershipControls PutBucketPolicy PutBucketTagging
    PutBucketVersioning PutBucketWebsite PutObject PutObjectAcl PutObjectLegalHold PutObjectLockConfiguration
    PutObjectRetention PutObjectTagging PutPublicAccessBlock UploadPart UploadPartCopy
    DeleteBucketReplication GetBucketNotification GetBucketNotificationConfiguration GetBucketReplication
    PutBucketNotification PutBucketNotificationConfiguration PutBucketReplication
""")

# Settings that are not built read as never set.
UNSET_OPERATIONS = words("""
    GetBucketAbac GetBucketAccelerateConfiguration GetBucketAnalyticsConfiguration
    GetBucketDefaultStorageClass GetBucketIntelligentTieringConfiguration GetBucketInventoryConfiguration
    GetBucketLogging GetBucketMetadataConfiguration GetBucketMetadataTableConfiguration GetBucketMetricsConfiguration
    GetBucketRequestPayment
    ListBucketAnalyticsConfigurations ListBucketIntelligentTieringConfigurations ListBucketInventoryConfigurations
    ListBucketMetricsConfigurations
""")

REFUSED_OPERATIONS = words("""
    CreateBucketMetadataConfiguration CreateBucketMetadataTableConfiguration CreateSession
    DeleteBucketAnalyticsConfiguration DeleteBucketIntelligentTieringConfiguration DeleteBucketInventoryConfiguration
    DeleteBucketMetadataConfiguration DeleteBucketMetadataTableConfiguration DeleteBucketMetricsConfiguration
    DeleteObjectAnnotation GetObjectAnnotation GetObjectTorrent GetPart ListDirectoryBuckets ListObjectAnnotations
    PutBucketAbac PutBucketAccelerateConfiguration PutBucketAnalyticsConfiguration PutBucketDefaultStorageClass
    PutBucketIntelligentTieringConfiguration PutBucketInventoryConfiguration PutBucketLogging
    PutBucketMetricsConfiguration
    PutBucketRequestPayment PutObjectAnnotation RenameObject RestoreObject SelectObjectContent
    UpdateBucketMetadataAnnotationTableConfiguration UpdateBucketMetadataInventoryTableConfiguration
    UpdateBucketMetadataJournalTableConfiguration UpdateObjectEncryption
""")

# Clients send this to another host, that of Object Lambda.
OPERATIONS_OF_OTHER_HOSTS = ["WriteGetObjectResponse"]

CHECKSUMS = words("CRC32 CRC32C CRC64NVME MD5 SHA1 SHA256 SHA512 XXHASH3 XXHASH64 XXHASH128")
SUMS = " ".join(f"x-amz-checksum-{name.lower()}" for name in CHECKSUMS)
CUSTOMER_KEY = """x-amz-server-side-encryption-customer-algorithm x-amz-server-side-encryption-customer-key
    x-amz-server-side-encryption-customer-key-MD5"""
ACL = """x-amz-acl x-amz-grant-full-control x-amz-grant-read x-amz-grant-read-acp x-amz-grant-write
    x-amz-grant-write-acp"""
NEW_OBJECT = f"""{ACL} {CUSTOMER_KEY} Cache-Control Content-Disposition Content-Encoding Content-Language Content-Type
    Expires x-amz-meta- x-amz-object-lock-legal-hold x-amz-object-lock-mode x-amz-object-lock-retain-until-date
    x-amz-server-side-encryption x-amz-server-side-encryption-aws-kms-key-id x-amz-storage-class x-amz-tagging
    x-amz-website-redirect-location"""
SOURCE = f"""x-amz-copy-source x-amz-copy-source-if-match x-amz-copy-source-if-modified-since
    x-amz-copy-source-if-none-match x-amz-copy-source-if-unmodified-since x-amz-source-expected-bucket-owner
    {CUSTOMER_KEY.replace("x-amz-", "x-amz-copy-source-")}"""
READ = f"""{CUSTOMER_KEY} If-Match If-Modified-Since If-None-Match If-Unmodified-Since Range partNumber versionId
    response-cache-control response-content-disposition response-content-encoding response-content-language
    response-content-type response-expires x-amz-checksum-mode"""
LISTING = "delimiter encoding-type prefix"
GRANTS = f"""{ACL} AccessControlPolicy AccessControlList Grantee EmailAddress ID xsi:type URI Permission Owner"""
TAGS = "Tagging TagSet Key Value"
LIFECYCLE = """LifecycleConfiguration Rule Expiration Date Days ExpiredObjectDeleteMarker ID Prefix Status Filter Tag
    Key Value And ObjectSizeGreaterThan ObjectSizeLessThan NoncurrentVersionExpiration NoncurrentDays
    NewerNoncurrentVersions AbortIncompleteMultipartUpload DaysAfterInitiation
    x-amz-transition-default-minimum-object-size"""

HONOURED_EVERYWHERE = "Bucket Key Content-MD5 x-amz-expected-bucket-owner x-amz-sdk-checksum-algorithm"
# By their names on the wire.
HONOURED = {
    "AbortMultipartUpload": "uploadId x-amz-if-match-initiated-time",
    "CompleteMultipartUpload": f"""{SUMS} {CUSTOMER_KEY} uploadId If-Match If-None-Match x-amz-checksum-type
        x-amz-mp-object-size CompleteMultipartUpload Part ETag PartNumber Checksum{" Checksum".join(CHECKSUMS)}""",
    "CopyObject": f"""{NEW_OBJECT} {SOURCE} If-Match If-None-Match x-amz-checksum-algorithm x-amz-metadata-directive
        x-amz-tagging-directive""",
    "CreateBucket": f"""{ACL} x-amz-bucket-object-lock-enabled x-amz-object-ownership CreateBucketConfiguration
        LocationConstraint Tags Value""",
    "CreateMultipartUpload": f"{NEW_OBJECT} x-amz-checksum-algorithm x-amz-checksum-type",
    "DeleteObject": """versionId If-Match x-amz-bypass-governance-retention x-amz-if-match-last-modified-time
        x-amz-if-match-size""",
    "DeleteObjects": "x-amz-bypass-governance-retention Delete Object VersionId ETag LastModifiedTime Size Quiet",
    "DeleteObjectTagging": "versionId",
    "GetObject": READ,
    "GetObjectAcl": "versionId",
    "GetObjectAttributes": f"{CUSTOMER_KEY} versionId x-amz-max-parts x-amz-part-number-marker x-amz-object-attributes",
    "GetObjectLegalHold": "versionId",
    "GetObjectRetention": "versionId",
    "GetObjectTagging": "versionId",
    "HeadObject": READ,
    "ListBuckets": "bucket-region continuation-token max-buckets prefix",
    "ListMultipartUploads": f"{LISTING} key-marker max-uploads upload-id-marker",
    "ListObjects": f"{LISTING} marker max-keys",
    "ListObjectsV2": f"{LISTING} continuation-token fetch-owner max-keys start-after",
    "ListObjectVersions": f"{LISTING} key-marker max-keys version-id-marker",
    "ListParts": f"{CUSTOMER_KEY} max-parts part-number-marker uploadId",
    "PutBucketAcl": GRANTS,
    "PutBucketCors": """CORSConfiguration CORSRule ID AllowedHeader AllowedMethod AllowedOrigin ExposeHeader
        MaxAgeSeconds""",
    "PutBucketEncryption": """ServerSideEncryptionConfiguration Rule ApplyServerSideEncryptionByDefault SSEAlgorithm
        KMSMasterKeyID BucketKeyEnabled BlockedEncryptionTypes EncryptionType""",
    "PutBucketLifecycle": LIFECYCLE,
    "PutBucketLifecycleConfiguration": LIFECYCLE,
    "PutBucketNotification": "NotificationConfiguration QueueConfiguration Id Event Queue",
    "PutBucketNotificationConfiguration": """NotificationConfiguration QueueConfiguration Id Event Queue Filter S3Key
        FilterRule Name Value""",
    "PutBucketOwnershipControls": "OwnershipControls Rule ObjectOwnership",
    "PutBucketPolicy": "Policy",
    "PutBucketReplication": """ReplicationConfiguration Rule ID Priority Prefix Filter Tag Key Value And Status
        SourceSelectionCriteria SseKmsEncryptedObjects ExistingObjectReplication Destination Bucket StorageClass
        EncryptionConfiguration ReplicaKmsKeyID Metrics DeleteMarkerReplication""",
    "PutBucketTagging": TAGS,
    "PutBucketVersioning": "VersioningConfiguration Status",
    "PutBucketWebsite": """WebsiteConfiguration ErrorDocument IndexDocument Suffix RedirectAllRequestsTo HostName
        Protocol RoutingRules Condition HttpErrorCodeReturnedEquals KeyPrefixEquals Redirect HttpRedirectCode
        ReplaceKeyPrefixWith ReplaceKeyWith""",
    "PutObject": f"{NEW_OBJECT} {SUMS} Body Content-Length If-Match If-None-Match",
    "PutObjectAcl": f"{GRANTS} versionId",
    "PutObjectLegalHold": "versionId LegalHold Status",
    "PutObjectLockConfiguration": "ObjectLockConfiguration ObjectLockEnabled Rule DefaultRetention Mode Days Years",
    "PutObjectRetention": "versionId x-amz-bypass-governance-retention Retention Mode RetainUntilDate",
    "PutObjectTagging": f"{TAGS} versionId",
    "PutPublicAccessBlock": """PublicAccessBlockConfiguration BlockPublicAcls IgnorePublicAcls BlockPublicPolicy
        RestrictPublicBuckets""",
    "UploadPart": f"{SUMS} {CUSTOMER_KEY} Body Content-Length partNumber uploadId",
    "UploadPartCopy": f"{SOURCE} {CUSTOMER_KEY} x-amz-copy-source-range partNumber uploadId",
}

# Refused wherever they appear, with all that they hold, unless the value asks for nothing.
REFUSED = words("""
    x-amz-bucket-namespace x-amz-mfa x-amz-object-lock-event-hold x-amz-object-lock-event-hold-duration-days
    x-amz-object-lock-event-hold-duration-years x-amz-server-side-encryption-context x-amz-write-offset-bytes
    CreateBucketConfiguration.Bucket Location DefaultEventHold EventHold EventHoldDuration MfaDelete Transition
    NoncurrentVersionTransition TopicConfiguration CloudFunctionConfiguration EventBridgeConfiguration Not
    ReplicaModifications Account AccessControlTranslation UseSourceMultiRegionKey ReplicationTime EventThreshold
""")

PASSED_OVER = {
    "DisplayName": "a user is known by its id",
    "Role": "a remote's key says what replication may do there",
    "x-amz-bucket-object-lock-token": "Amazon no longer asks for one",
    "x-amz-confirm-remove-self-bucket-access": "an owner can always change its bucket's policy",
    "x-amz-object-annotation-directive": "no object has annotations to copy or to leave",
    "x-amz-optional-object-attributes": "no object is archived, so none has a restore status",
    "x-amz-request-payer": "nobody is charged",
    "x-amz-skip-destination-validation": "no test event is sent",
    "x-amz-server-side-encryption-bucket-key-enabled": "it saves calls to a key service, and keys are local",
}

# Values of headers: those that work, and those that are refused.
VALUES = {
    "ChecksumAlgorithm": (CHECKSUMS, []),
    "ServerSideEncryption": (["AES256", "aws:kms"], ["aws:backup", "aws:fsx", "aws:kms:dsse"]),
    "StorageClass": (
        words("STANDARD STANDARD_IA ONEZONE_IA REDUCED_REDUNDANCY INTELLIGENT_TIERING GLACIER_IR"),
        words("""GLACIER DEEP_ARCHIVE OUTPOSTS SNOW EXPRESS_ONEZONE FSX_OPENZFS FSX_ONTAP AWS_BACKUP_WARM
        AWS_BACKUP_LOW_COST_WARM"""),
    ),
}
