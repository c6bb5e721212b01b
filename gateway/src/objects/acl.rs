//! Access control lists, and the bucket settings that limit them.

use serde::{Deserialize, Serialize};

/// Who owns a bucket or an object, and who else may do what with it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Acl {
    pub(crate) owner: String,
    /// `None` is the usual list, full control for the owner, in one byte.
    grants: Option<Vec<Grant>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub(crate) grantee: Grantee,
    pub(crate) permission: Permission,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Grantee {
    User(String),
    AllUsers,
    AuthenticatedUsers,
    LogDelivery,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Permission {
    Read,
    Write,
    ReadAcl,
    WriteAcl,
    FullControl,
}

/// Who owns an object that someone other than the bucket's owner writes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Ownership {
    ObjectWriter,
    BucketOwnerPreferred,
    /// The bucket's owner owns everything, and ACLs have no effect.
    BucketOwnerEnforced,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct PublicAccessBlock {
    pub(crate) block_public_acls: bool,
    pub(crate) ignore_public_acls: bool,
    pub(crate) block_public_policy: bool,
    pub(crate) restrict_public_buckets: bool,
}

impl Grant {
    pub(crate) fn to_user(user: &str, permission: Permission) -> Self {
        Grant { grantee: Grantee::User(user.to_owned()), permission }
    }
}

impl Acl {
    pub(crate) fn private(owner: &str) -> Self {
        Acl { owner: owner.to_owned(), grants: None }
    }

    pub(crate) fn new(owner: &str, grants: Vec<Grant>) -> Self {
        let usual = grants == [Grant::to_user(owner, Permission::FullControl)];
        Acl { owner: owner.to_owned(), grants: (!usual).then_some(grants) }
    }

    pub(crate) fn grants(&self) -> Vec<Grant> {
        self.grants.clone().unwrap_or_else(|| vec![Grant::to_user(&self.owner, Permission::FullControl)])
    }

    pub(crate) fn is_public(&self) -> bool {
        let public = |grant: &Grant| matches!(grant.grantee, Grantee::AllUsers | Grantee::AuthenticatedUsers);
        self.grants.iter().flatten().any(public)
    }

    /// Whether anyone is granted anything, apart from the owner and `other`.
    pub(crate) fn reaches_beyond(&self, other: &str) -> bool {
        let inside =
            |grant: &Grant| matches!(&grant.grantee, Grantee::User(user) if *user == self.owner || user == other);
        !self.grants.iter().flatten().all(inside)
    }

    /// Whether `user`, or an anonymous caller, has the permission. The owner has them all.
    pub(crate) fn allows(&self, user: Option<&str>, wanted: Permission, ignore_public: bool) -> bool {
        let names_caller = |grantee: &Grantee| match grantee {
            Grantee::User(name) => user == Some(name),
            Grantee::AllUsers => !ignore_public,
            Grantee::AuthenticatedUsers => !ignore_public && user.is_some(),
            Grantee::LogDelivery => false,
        };
        let mut enough =
            self.grants.iter().flatten().filter(|g| [wanted, Permission::FullControl].contains(&g.permission));
        user == Some(&self.owner) || enough.any(|grant| names_caller(&grant.grantee))
    }
}
