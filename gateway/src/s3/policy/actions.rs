//! The actions that a policy may name.

use crate::s3::operations::{Handler, OPERATIONS};

/// Actions of S3 that no row of the table of operations names, but that policies commonly hold.
const OTHERS: &str = "BypassGovernanceRetention CreateBucket GetObjectAttributes GetObjectTorrent \
    GetObjectVersionAttributes GetObjectVersionForReplication GetObjectVersionTorrent ListAllMyBuckets \
    ObjectOwnerOverrideToBucketOwner PutAnalyticsConfiguration PutIntelligentTieringConfiguration \
    PutInventoryConfiguration PutMetricsConfiguration ReplicateDelete ReplicateObject ReplicateTags RestoreObject";
/// A user's policy may name these too.
pub(super) const OF_STS: &str = "AssumeRole AssumeRoleWithSAML AssumeRoleWithWebIdentity AssumeRoot \
    DecodeAuthorizationMessage GetAccessKeyInfo GetCallerIdentity GetFederationToken GetServiceBearerToken \
    GetSessionToken SetContext SetSourceIdentity TagSession";
/// The first release refuses a policy with a pattern that matches only these.
const NEWER: [&str; 5] = [
    "getbucketabac",
    "getbucketdefaultstorageclass",
    "getbucketmetadatatableconfiguration",
    "putbucketabac",
    "putbucketdefaultstorageclass",
];

/// In lower case, without `s3:`. Some come more than once.
pub(super) fn all() -> impl Iterator<Item = String> {
    let built = OPERATIONS.iter().filter_map(|operation| match &operation.handler {
        Handler::Guarded(permission, _) => Some([permission.action, permission.version_action]),
        Handler::Open(_) => None,
    });
    built.flatten().chain(OTHERS.split_whitespace()).map(str::to_ascii_lowercase)
}

pub(super) fn is_newer(action: &str) -> bool {
    NEWER.contains(&action)
}

/// Whether its resource is an object, and not a bucket.
pub(super) fn concerns_objects(action: &str) -> bool {
    let words = ["object", "replicate", "multipartupload", "governance"];
    action.starts_with("object") || (words.iter().any(|word| action.contains(word)) && !action.contains("bucket"))
}
