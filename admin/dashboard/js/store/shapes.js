// The shape of each of a bucket's settings: its keys in aws-cli's JSON, and their elements in S3's XML.
// A shape may have keys that the store does not support. The store then refuses them, and says why.

/** @import { Field, Shape } from "./convert.js" */

/** A JSON array, which XML writes as one element repeated. @param {string} xml @param {Shape} shape @returns {Field} */
const repeated = (xml, shape) => ({ xml, shape, list: "repeated" });

/** A JSON array, which XML writes inside an element of its own. @param {string} xml @param {Shape} shape @returns {Field} */
const wrapped = (xml, shape) => ({ xml, shape, list: "wrapped" });

/** A key whose element has another name. @param {string} xml @param {Shape} shape @returns {Field} */
const renamed = (xml, shape) => ({ xml, shape });

/** @param {Record<string, Shape | Field>} keys @returns {Shape} */
const object = (keys) => ({
  fields: new Map(
    Object.entries(keys).map(([key, it]) => [key, typeof it === "object" && "xml" in it ? it : renamed(key, it)]),
  ),
});

const TAG = object({ Key: "string", Value: "string" });
const SWITCH = object({ Status: "status" });
const MINUTES = object({ Minutes: "integer" });

/** @param {Record<string, Shape>} more what it can match besides a prefix and tags */
const filter = (more) =>
  object({
    Prefix: "string",
    Tag: TAG,
    ...more,
    And: object({ Prefix: "string", Tags: repeated("Tag", TAG), ...more }),
  });

const LIFECYCLE_RULE = object({
  ID: "string",
  Status: "status",
  Prefix: "string",
  Filter: filter({ ObjectSizeGreaterThan: "integer", ObjectSizeLessThan: "integer" }),
  Expiration: object({ Date: "date", Days: "integer", ExpiredObjectDeleteMarker: "boolean" }),
  NoncurrentVersionExpiration: object({ NoncurrentDays: "integer", NewerNoncurrentVersions: "integer" }),
  AbortIncompleteMultipartUpload: object({ DaysAfterInitiation: "integer" }),
  Transitions: repeated("Transition", object({ Date: "date", Days: "integer", StorageClass: "string" })),
  NoncurrentVersionTransitions: repeated(
    "NoncurrentVersionTransition",
    object({ NoncurrentDays: "integer", NewerNoncurrentVersions: "integer", StorageClass: "string" }),
  ),
});

const CORS_RULE = object({
  ID: "string",
  AllowedOrigins: repeated("AllowedOrigin", "string"),
  AllowedMethods: repeated("AllowedMethod", "string"),
  AllowedHeaders: repeated("AllowedHeader", "string"),
  ExposeHeaders: repeated("ExposeHeader", "string"),
  MaxAgeSeconds: "integer",
});

const REPLICATION_RULE = object({
  ID: "string",
  Priority: "integer",
  Status: "status",
  Prefix: "string",
  Filter: filter({}),
  SourceSelectionCriteria: object({ SseKmsEncryptedObjects: SWITCH, ReplicaModifications: SWITCH }),
  ExistingObjectReplication: SWITCH,
  DeleteMarkerReplication: SWITCH,
  Destination: object({
    Bucket: "string",
    Account: "string",
    StorageClass: "string",
    AccessControlTranslation: object({ Owner: "string" }),
    EncryptionConfiguration: object({ ReplicaKmsKeyID: "string" }),
    ReplicationTime: object({ Status: "status", Time: MINUTES }),
    Metrics: object({ Status: "status", EventThreshold: MINUTES }),
  }),
});

const KEY_FILTER = object({ FilterRules: repeated("FilterRule", object({ Name: "string", Value: "string" })) });

/** @param {string} key that of the receiver's ARN @param {string} xml its element */
const eventRules = (key, xml) =>
  repeated(
    `${xml}Configuration`,
    object({
      Id: "string",
      [key]: renamed(xml, "string"),
      Events: repeated("Event", "string"),
      Filter: object({ Key: renamed("S3Key", KEY_FILTER) }),
    }),
  );

const ROUTING_RULE = object({
  Condition: object({ HttpErrorCodeReturnedEquals: "string", KeyPrefixEquals: "string" }),
  Redirect: object({
    Protocol: "string",
    HostName: "string",
    HttpRedirectCode: "string",
    ReplaceKeyPrefixWith: "string",
    ReplaceKeyWith: "string",
  }),
});

const ENCRYPTION_RULE = object({
  ApplyServerSideEncryptionByDefault: object({ SSEAlgorithm: "string", KMSMasterKeyID: "string" }),
  BucketKeyEnabled: "boolean",
  BlockedEncryptionTypes: object({ EncryptionType: repeated("EncryptionType", "string") }),
});

/**
 * @typedef {object} Setting
 * @property {string} root the document's element
 * @property {Shape} shape
 * @property {Record<string, { name: string, usual: string }>} [headers] the keys that travel as headers.
 *   aws-cli prints them but does not take them back in the JSON, so one that has its usual value is not shown.
 */

/** By S3's subresource. @satisfies {Record<string, Setting>} */
export const SETTINGS = {
  lifecycle: {
    root: "LifecycleConfiguration",
    shape: object({ Rules: repeated("Rule", LIFECYCLE_RULE) }),
    headers: {
      TransitionDefaultMinimumObjectSize: {
        name: "x-amz-transition-default-minimum-object-size",
        usual: "all_storage_classes_128K",
      },
    },
  },
  cors: { root: "CORSConfiguration", shape: object({ CORSRules: repeated("CORSRule", CORS_RULE) }) },
  replication: {
    root: "ReplicationConfiguration",
    shape: object({ Role: "string", Rules: repeated("Rule", REPLICATION_RULE) }),
  },
  notification: {
    root: "NotificationConfiguration",
    shape: object({
      QueueConfigurations: eventRules("QueueArn", "Queue"),
      TopicConfigurations: eventRules("TopicArn", "Topic"),
      LambdaFunctionConfigurations: eventRules("LambdaFunctionArn", "CloudFunction"),
      EventBridgeConfiguration: object({}),
    }),
  },
  website: {
    root: "WebsiteConfiguration",
    shape: object({
      IndexDocument: object({ Suffix: "string" }),
      ErrorDocument: object({ Key: "string" }),
      RedirectAllRequestsTo: object({ HostName: "string", Protocol: "string" }),
      RoutingRules: wrapped("RoutingRule", ROUTING_RULE),
    }),
  },
  encryption: {
    root: "ServerSideEncryptionConfiguration",
    shape: object({ Rules: repeated("Rule", ENCRYPTION_RULE) }),
  },
  "object-lock": {
    root: "ObjectLockConfiguration",
    shape: object({
      ObjectLockEnabled: "string",
      Rule: object({ DefaultRetention: object({ Mode: "string", Days: "integer", Years: "integer" }) }),
    }),
  },
  versioning: { root: "VersioningConfiguration", shape: object({ Status: "string" }) },
  policyStatus: { root: "PolicyStatus", shape: object({ IsPublic: "boolean" }) },
};

/** @typedef {keyof typeof SETTINGS} SettingName */
