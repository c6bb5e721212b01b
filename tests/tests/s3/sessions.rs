//! Temporary credentials from STS.

use tomos_tests::{Client, Store, Tool};

use crate::clock::travel;

#[test]
fn a_session_has_no_more_than_its_parent_and_its_policy_allow_and_ends() {
    let mut store = Store::builder().servers(6).gateways(2).start();
    let script = store.python("clients/with_sts.py").arg(Tool::tomos_path()).arg(store.gateways[1].s3_url());
    let session = script.json();
    let [id, secret, token] =
        ["AccessKeyId", "SecretAccessKey", "SessionToken"].map(|name| session[name].as_str().unwrap());

    let get = |client: Client, path| {
        client.with_key(id, secret).request("GET", path).header("x-amz-security-token", token).send()
    };
    get(store.s3(), "/own").expect(200);
    get(Client::new(store.admin_address, "", ""), "/api/v1/status").expect(401);
    let bucket = store.s3().bucket("own");
    get(travel(&mut store, &bucket, 1).client, "/own").expect_error(400, "ExpiredToken");
}

#[test]
fn a_signature_that_leaves_the_body_open_gets_no_session() {
    let store = Store::start();
    let ask = store.s3().request("POST", "/").body("Action=AssumeRole");
    assert!(ask.send().expect(200).text().contains("SessionToken"));
    for open in
        [ask.clone().presigned(60), ask.clone().header("x-amz-content-sha256", "UNSIGNED-PAYLOAD"), ask.anonymous()]
    {
        open.send().expect_denied();
    }
}
