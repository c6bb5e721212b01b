//! SSE-S3, SSE-KMS and SSE-C, through every kind of read and write.

use base64::prelude::{BASE64_STANDARD, Engine};
use tomos_tests::{Response, assert_same_bytes, payload};

use crate::digests::{checksum, composite_checksum};
use crate::ranges::verify_ranges;
use crate::site::{KMS_KEY, site, sites};
use crate::{MIB, MIN_PART, multipart};

const METHOD: &str = "x-amz-server-side-encryption";
const KEY_NAME: &str = "x-amz-server-side-encryption-aws-kms-key-id";
const CUSTOMER: [&str; 3] = [
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-server-side-encryption-customer-key",
    "x-amz-server-side-encryption-customer-key-md5",
];
const CUSTOMER_OF_SOURCE: [&str; 3] = [
    "x-amz-copy-source-server-side-encryption-customer-algorithm",
    "x-amz-copy-source-server-side-encryption-customer-key",
    "x-amz-copy-source-server-side-encryption-customer-key-md5",
];
pub(crate) const CUSTOMER_KEY: &[u8; 32] = b"the customer's key of 32 bytes!!";
const OTHER_KEY: &[u8; 32] = b"another key of 32 bytes, made up";

type Headers = Vec<(&'static str, String)>;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    Plain,
    Managed,
    Kms,
    Customer(&'static [u8]),
}

pub(crate) const ENCRYPTED: [Kind; 3] = [Kind::Managed, Kind::Kms, Kind::Customer(CUSTOMER_KEY)];

impl Kind {
    /// What asks for it on a new object.
    pub(crate) fn for_writing(self) -> Headers {
        [self.choice(), self.key()].concat()
    }

    /// The part of that which only the first request of an upload carries.
    pub(crate) fn choice(self) -> Headers {
        match self {
            Kind::Managed => vec![(METHOD, "AES256".into())],
            Kind::Kms => vec![(METHOD, "aws:kms".into()), (KEY_NAME, KMS_KEY.into())],
            Kind::Plain | Kind::Customer(_) => vec![],
        }
    }

    /// What every request for the content carries.
    pub(crate) fn key(self) -> Headers {
        self.key_in(CUSTOMER)
    }

    fn key_in(self, names: [&'static str; 3]) -> Headers {
        let Kind::Customer(key) = self else { return vec![] };
        names.into_iter().zip(["AES256".into(), BASE64_STANDARD.encode(key), checksum("md5", key)]).collect()
    }

    /// A response repeats what was asked for, all but the key.
    #[track_caller]
    fn expect_in(self, response: &Response) {
        let mut shown =
            response.headers.iter().filter(|(name, _)| name.starts_with(METHOD)).cloned().collect::<Vec<_>>();
        let asked = self.for_writing().into_iter().filter(|(name, _)| *name != CUSTOMER[1]);
        shown.sort();
        assert_eq!(shown, asked.map(|(name, value)| (name.to_owned(), value)).collect::<Vec<_>>());
    }
}

pub(crate) fn default_encryption(content: &str) -> String {
    let rule =
        format!("<Rule><ApplyServerSideEncryptionByDefault>{content}</ApplyServerSideEncryptionByDefault></Rule>");
    format!("<ServerSideEncryptionConfiguration>{rule}</ServerSideEncryptionConfiguration>")
}

#[test]
fn an_encrypted_object_reads_back_whole_and_in_ranges() {
    for site in sites() {
        for kind in ENCRYPTED {
            let get = site.request("GET", "key").headers(&kind.key());
            for size in [0, 1, 65_536, 65_537, 2 * MIB + 1] {
                let body = payload(size as u64, size);
                kind.expect_in(&site.request("PUT", "key").headers(&kind.for_writing()).body(&body).send().expect(200));
                assert_same_bytes("the object", &get.send().expect(200).body, &body);
                kind.expect_in(
                    &site.request("HEAD", "key").headers(&kind.key()).send().expect_header("content-length", size),
                );
                assert_eq!(site.request("GET", "").send().element("Size"), size.to_string());
                if size > MIB {
                    verify_ranges(&get, &body, MIB);
                }
            }
        }
    }
}

#[test]
fn an_encrypted_upload_reads_back_across_its_parts() {
    for site in sites() {
        let parts = [payload(1, MIN_PART + 13), payload(2, 70_001)];
        for kind in ENCRYPTED {
            multipart::upload(&site, "key", &parts, &kind.choice(), &kind.key());
            let get = site.request("GET", "key").headers(&kind.key());
            verify_ranges(&get, &parts.concat(), parts[0].len());
            let second = get.query("partNumber", "2").send().expect(206);
            kind.expect_in(&second);
            assert_same_bytes("the second part", &second.body, &parts[1]);
        }
    }
}

#[test]
fn copies_go_from_any_kind_to_any_other() {
    let site = site();
    let body = payload(1, 200_000);
    let kinds = [Kind::Plain, Kind::Managed, Kind::Kms, Kind::Customer(CUSTOMER_KEY), Kind::Customer(OTHER_KEY)];
    for (from, to) in kinds.into_iter().flat_map(|from| kinds.map(|to| (from, to))) {
        println!("from {from:?} to {to:?}");
        site.request("PUT", "source").headers(&from.for_writing()).body(&body).send().expect(200);
        let source =
            [from.key_in(CUSTOMER_OF_SOURCE), vec![("x-amz-copy-source", format!("{}/source", site.name))]].concat();
        site.request("PUT", "copy").headers(&source).headers(&to.for_writing()).send().expect(200);

        let id =
            site.request("POST", "parts").query("uploads", "").headers(&to.for_writing()).send().element("UploadId");
        let etag = site.part("parts", &id, 1).headers(&source).headers(&to.key()).send().expect(200).element("ETag");
        site.completion("parts", &id, &[(1, etag)]).send().expect(200);
        for key in ["copy", "parts"] {
            let read = site.request("GET", key).headers(&to.key()).send().expect(200);
            to.expect_in(&read);
            assert_same_bytes(key, &read.body, &body);
        }
    }
}

#[test]
fn nothing_is_read_without_the_right_customer_key() {
    let site = site();
    let right = Kind::Customer(CUSTOMER_KEY);
    site.request("PUT", "key").headers(&right.key()).body("secret").send().expect(200);
    let id = site.request("POST", "parts").query("uploads", "").headers(&right.key()).send().element("UploadId");
    for wrong in [Kind::Plain, Kind::Customer(OTHER_KEY)] {
        let direct = [site.request("GET", "key"), site.request("HEAD", "key"), site.part("parts", &id, 1)];
        let copy = site.copy("key", "copy").headers(&wrong.key_in(CUSTOMER_OF_SOURCE));
        for request in direct.map(|request| request.headers(&wrong.key())).into_iter().chain([copy]) {
            assert!(matches!(request.send().status, 400 | 403), "{request:?}");
        }
    }
    assert_eq!(site.list(), ["key"]);
    // The MD5 of the content would let whoever can list the bucket test guesses at it.
    assert_ne!(site.request("GET", "").send().element("ETag"), crate::digests::etag("secret"));
}

#[test]
fn a_guess_written_under_the_same_named_key_gets_another_etag() {
    let site = site();
    let put = |key| site.request("PUT", key).headers(&Kind::Kms.choice()).body("secret").send().etag();
    assert_ne!(put("key"), put("guess"));
    let create = site.request("POST", "key").query("uploads", "").headers(&Kind::Kms.choice());
    let [id, other] = [(); 2].map(|()| create.send().element("UploadId"));
    let send = |id| site.upload_part("key", id, 1, "secret");
    assert_ne!(send(&id), send(&other));
    assert_eq!(send(&id), send(&id), "a part that is sent again keeps its ETag");
    assert_ne!(send(&id), site.upload_part("key", &id, 2, "secret"));
}

#[test]
fn checksums_are_shown_as_they_were_sent_under_every_kind() {
    const HEADER: &str = "x-amz-checksum-sha256";
    const ELEMENT: &str = "ChecksumSHA256";
    let site = site();
    let parts = [payload(1, MIN_PART), payload(2, 10)];
    let sums = parts.each_ref().map(|part| checksum("sha256", part));
    let composite = composite_checksum("sha256", &parts);
    for kind in ENCRYPTED {
        let read =
            |method, key| site.request(method, key).headers(&kind.key()).header("x-amz-checksum-mode", "ENABLED");
        let put = site.request("PUT", "source").headers(&kind.for_writing()).header(HEADER, &sums[1]).body(&parts[1]);
        put.send().expect(200).expect_header(HEADER, &sums[1]);
        let source = kind.key_in(CUSTOMER_OF_SOURCE);
        let copy = site.copy("source", "copy").headers(&source).headers(&kind.for_writing());
        assert_eq!(copy.send().expect(200).element(ELEMENT), sums[1]);
        for (method, key) in [("GET", "source"), ("HEAD", "source"), ("GET", "copy")] {
            read(method, key).send().expect_header(HEADER, &sums[1]);
        }

        let create = site.request("POST", "parts").query("uploads", "").header("x-amz-checksum-algorithm", "SHA256");
        let id = create.headers(&kind.for_writing()).send().element("UploadId");
        let part = |number| site.part("parts", &id, number).headers(&kind.key());
        let first = part(1).body(&parts[0]).send().expect_header(HEADER, &sums[0]).etag();
        let second = part(2).headers(&source).header("x-amz-copy-source", format!("{}/source", site.name)).send();
        assert_eq!(second.element(ELEMENT), sums[1]);
        assert_eq!(read("GET", "parts").query("uploadId", &id).send().elements(ELEMENT), sums);

        let completion = site.completion("parts", &id, &[(1, first), (2, second.element("ETag"))]).headers(&kind.key());
        completion.clone().header(HEADER, &sums[0]).send().expect_error(400, "BadDigest");
        for _first_and_repeated in 0..2 {
            assert_eq!(completion.send().expect(200).element(ELEMENT), composite);
        }
        read("HEAD", "parts").send().expect_header(HEADER, &composite);
        read("GET", "parts").query("partNumber", "2").send().expect_header(HEADER, &sums[1]);
        let ask =
            read("GET", "parts").query("attributes", "").header("x-amz-object-attributes", "Checksum,ObjectParts");
        assert_eq!(ask.send().elements(ELEMENT), [composite.as_str(), &sums[0], &sums[1]]);
        assert_eq!(site.request("GET", "").send().elements("ChecksumAlgorithm"), ["SHA256"; 3]);
    }
}

/// Current SDKs send a CRC32 with every part, and many callers give the customer's key only with the parts.
#[test]
fn a_completion_needs_the_customer_key_only_to_make_a_checksum() {
    const HEADER: &str = "x-amz-checksum-crc32";
    let site = site();
    let (key, sum) = (Kind::Customer(CUSTOMER_KEY).key(), checksum("crc32", "secret"));
    let begin = |headers: &[(&str, &str)], claimed: &str| {
        let create = site.request("POST", "key").query("uploads", "").headers(&key).headers(headers);
        let id = create.send().element("UploadId");
        let etag = site.part("key", &id, 1).headers(&key).header(HEADER, &sum).body("secret").send().etag();
        let listed = site.request("GET", "key").query("uploadId", &id).send().expect(200);
        assert_eq!(listed.elements("ChecksumCRC32"), [""; 0]);
        let part = format!("<PartNumber>1</PartNumber><ETag>{etag}</ETag><ChecksumCRC32>{claimed}</ChecksumCRC32>");
        let body = format!("<CompleteMultipartUpload><Part>{part}</Part></CompleteMultipartUpload>");
        site.completion("key", &id, &[]).body(body)
    };
    begin(&[("x-amz-checksum-algorithm", "CRC32")], &sum).send().expect_error(400, "InvalidRequest");
    begin(&[], &sum).header(HEADER, &sum).send().expect_error(400, "InvalidRequest");
    begin(&[], &sum).headers(&Kind::Customer(OTHER_KEY).key()).send().expect_error(400, "InvalidRequest");
    begin(&[], "AAAAAA==").headers(&key).send().expect_error(400, "InvalidPart");
    assert_eq!(begin(&[], &sum).headers(&key).send().expect(200).element("ChecksumCRC32"), sum);
    assert_eq!(begin(&[], &sum).send().expect(200).elements("ChecksumCRC32"), [""; 0]);
    assert_eq!(site.request("GET", "key").headers(&key).send().text(), "secret");
}

#[test]
fn a_request_for_encryption_that_cannot_be_met_stores_nothing() {
    let site = site();
    let key = Kind::Customer(CUSTOMER_KEY).key();
    let replaced = |n: usize, value: String| [&key[..n], &[(CUSTOMER[n], value)], &key[n + 1..]].concat();
    for headers in [
        vec![(METHOD, "ROT13".into())],
        vec![(KEY_NAME, KMS_KEY.into())],
        vec![(METHOD, "aws:kms".into()), (KEY_NAME, "no-such-key".into())],
        [Kind::Managed.choice(), key.clone()].concat(),
        Kind::Customer(b"short").key(),
        replaced(0, "DES".into()),
        replaced(2, checksum("md5", OTHER_KEY)),
        key[..1].to_vec(),
        key[1..].to_vec(),
    ] {
        assert_eq!(site.request("PUT", "key").headers(&headers).body("x").send().status, 400, "{headers:?}");
    }
    assert_eq!(site.list(), [""; 0]);
}

#[test]
fn a_buckets_default_covers_every_write_that_makes_no_choice() {
    for site in sites() {
        site.put("source", "x");
        let named = format!("<SSEAlgorithm>aws:kms</SSEAlgorithm><KMSMasterKeyID>{KMS_KEY}</KMSMasterKeyID>");
        for (kind, setting) in [(Kind::Managed, "<SSEAlgorithm>AES256</SSEAlgorithm>"), (Kind::Kms, &named)] {
            site.configure("", "encryption", default_encryption(setting)).expect(200);
            site.put("put", "x");
            site.copy("source", "copy").send().expect(200);
            multipart::upload(&site, "parts", &[b"x".to_vec()], &[], &[]);
            crate::forms::Form::allowed(&site, "form").send(&site, b"x").expect(204);
            ["put", "copy", "parts", "form"].iter().for_each(|key| kind.expect_in(&site.head(key)));
        }
        Kind::Managed.expect_in(&site.request("PUT", "put").headers(&Kind::Managed.choice()).send());
        site.request("DELETE", "").query("encryption", "").send().expect(204);
        Kind::Plain.expect_in(&site.put("put", "x"));
        assert_eq!(site.get("parts"), b"x");
    }
}
