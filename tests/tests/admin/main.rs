//! What operators use: the admin API, the commands, the metrics and the dashboard.

mod access_log;
mod api;
mod commands;
mod cors_origins;
mod dashboard;
mod monitoring;
mod provisioning;
mod relay;
mod security;
mod sessions;
mod typing;
mod users;

use serde_json::json;
use tomos_tests::{Client, Gateway, Request, Response};

/// An access key and its secret.
struct Key(String, String);

impl Key {
    /// Adds a user with one key. `limits` are flags of `tomos key create`.
    fn of_new_user(gateway: &Gateway, name: &str, admin: bool, limits: &str) -> Key {
        gateway.admin("POST", "/api/v1/users").json(&json!({ "name": name, "admin": admin })).send().expect(201);
        let key = gateway.cli(&format!("key create {name} --json {limits}")).json();
        let [access, secret] = ["access_key", "secret_key"].map(|field| key[field].as_str().unwrap().to_owned());
        Key(access, secret)
    }

    fn root() -> Key {
        Key(tomos_tests::ACCESS_KEY.into(), tomos_tests::SECRET_KEY.into())
    }

    /// A request to the admin listener, signed with SigV4 unless it is told otherwise.
    fn request(&self, gateway: &Gateway, method: &str, target: &str) -> Request {
        Client::new(gateway.admin_address, &self.0, &self.1).request(method, "").raw_target(target)
    }

    fn login(&self, gateway: &Gateway) -> Response {
        let login = json!({ "access_key": self.0, "secret_key": self.1 });
        as_stranger(gateway, "POST", "/api/v1/login").json(&login).send()
    }

    /// Signs in, and gives the cookie as a browser would send it back.
    fn cookie(&self, gateway: &Gateway) -> String {
        self.login(gateway).expect(200).header("set-cookie").unwrap().split(';').next().unwrap().to_owned()
    }
}

/// A request with no credentials.
fn as_stranger(gateway: &Gateway, method: &str, target: &str) -> Request {
    Key::root().request(gateway, method, target).anonymous()
}

/// A request with a cookie and no other credentials.
fn with_cookie(gateway: &Gateway, cookie: &str, method: &str, target: &str) -> Request {
    as_stranger(gateway, method, target).header("cookie", cookie)
}
