//! One `tomos serve` process, and the clients and commands that talk to it.

use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;

use serde_json::Value;

use crate::certificate::{Authority, Certificate};
use crate::client::{Client, Request};
use crate::process::{Process, unused_address};
use crate::tool::Tool;
use crate::wait::wait_for;

/// The root key of every test store.
pub const ACCESS_KEY: &str = "TOMOSTESTROOTKEY0001";
pub const SECRET_KEY: &str = "a-made-up-secret-for-the-tests-0123456789";

/// A gateway, with the methods of its [`Process`].
pub struct Gateway {
    process: Process,
    /// What [`Gateway::restart`] runs.
    pub command: Tool,
    pub state_dir: PathBuf,
    pub s3_address: SocketAddr,
    pub admin_address: SocketAddr,
    /// Set if its listeners use TLS, which only external clients speak.
    pub certificate: Option<Certificate>,
}

impl Gateway {
    /// Runs `command`, a `tomos serve` of `state_dir`, on ports of its own, and waits until it is ready.
    pub(crate) fn start(command: Tool, state_dir: PathBuf, tls: Option<&Authority>) -> Gateway {
        let host = unused_address().ip();
        let listening = |s3: SocketAddr, admin: SocketAddr, command: &Tool| {
            command.clone().option("--listen", s3.to_string()).option("--admin-listen", admin.to_string())
        };
        let certificate = tls.map(|authority| authority.issue(host));
        let command = match &certificate {
            Some(files) => command.option("--tls-cert", &files.certificate).option("--tls-key", &files.key),
            None => command,
        };
        let (process, s3_address, admin_address) = launch(&listening((host, 0).into(), (host, 0).into(), &command));
        let command = listening(s3_address, admin_address, &command);
        Gateway { process, command, state_dir, s3_address, admin_address, certificate }
    }

    /// Kills it if it runs, and starts it on the same ports.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = launch(&self.command).0;
    }

    pub fn s3_url(&self) -> String {
        self.url(self.s3_address)
    }

    pub fn admin_url(&self) -> String {
        self.url(self.admin_address)
    }

    fn url(&self, address: SocketAddr) -> String {
        format!("{}://{address}", if self.certificate.is_some() { "https" } else { "http" })
    }

    /// An S3 client with the root key.
    pub fn s3(&self) -> Client {
        Client::new(self.s3_address, ACCESS_KEY, SECRET_KEY)
    }

    /// A request to the admin listener, as root. The path may carry a query.
    pub fn admin(&self, method: &str, path: &str) -> Request {
        Client::new(self.admin_address, ACCESS_KEY, SECRET_KEY).request(method, "").raw_target(path).basic_auth()
    }

    /// Gives a command this gateway's addresses and the root key, in the variables of Tomos and of the AWS SDKs.
    pub fn client(&self, tool: Tool) -> Tool {
        let tool = tool
            .env("TOMOS_ADMIN_URL", self.admin_url())
            .env("TOMOS_ACCESS_KEY", ACCESS_KEY)
            .env("TOMOS_SECRET_KEY", SECRET_KEY)
            .env("AWS_ENDPOINT_URL", self.s3_url())
            .env("AWS_ACCESS_KEY_ID", ACCESS_KEY)
            .env("AWS_SECRET_ACCESS_KEY", SECRET_KEY)
            .env("AWS_DEFAULT_REGION", "us-east-1");
        match &self.certificate {
            Some(files) => ["AWS_CA_BUNDLE", "CURL_CA_BUNDLE", "SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS"]
                .iter()
                .fold(tool, |tool, name| tool.env(name, &files.authority)),
            None => tool,
        }
    }

    /// A `tomos` command, such as `repair --wait`.
    pub fn cli(&self, words: &str) -> Tool {
        self.client(Tool::tomos()).words(words)
    }

    /// The command that adds a remote with the key that every test store has.
    pub fn remote_add(&self, name: &str, url: &str) -> Tool {
        let add = self.cli(&format!("remote add {name}")).arg(url);
        add.env("TOMOS_REMOTE_ACCESS_KEY", ACCESS_KEY).env("TOMOS_REMOTE_SECRET_KEY", SECRET_KEY)
    }

    /// An aws-cli command, such as `s3 ls`.
    pub fn aws(&self, words: &str) -> Tool {
        self.client(Tool::from_venv("aws")).option("--endpoint-url", self.s3_url()).words(words)
    }

    /// curl, signing a request for `path` on the S3 listener with the root key.
    pub fn curl(&self, path: &str) -> Tool {
        self.client(Tool::new("curl"))
            .words("--silent --show-error --path-as-is --aws-sigv4 aws:amz:us-east-1:s3")
            .option("--user", format!("{ACCESS_KEY}:{SECRET_KEY}"))
            .arg(self.s3_url() + path)
    }

    /// A Python script, named from the `tests` folder, in which `boto3.client("s3")` reaches this gateway.
    pub fn python(&self, script: &str) -> Tool {
        self.client(Tool::python(script))
    }

    /// What `GET /api/v1/status` says now.
    #[track_caller]
    pub fn status(&self) -> Value {
        self.admin("GET", "/api/v1/status").send().expect(200).json()
    }

    /// Waits for a status that is fully counted and meets `condition`.
    #[track_caller]
    pub fn wait_for_status(&self, what: &str, mut condition: impl FnMut(&Value) -> bool) -> Value {
        wait_for(what, || {
            let status = self.status();
            if status["counting"] != true && condition(&status) { Ok(status) } else { Err(format!("{status:#}")) }
        })
    }

    /// Waits for `ok`, `degraded` or `lost`.
    #[track_caller]
    pub fn wait_for_health(&self, health: &str) -> Value {
        self.wait_for_status(&format!("health to be {health}"), |status| status["health"] == health)
    }

    /// The id of the server at `address`.
    #[track_caller]
    pub fn server_id(&self, address: &str) -> String {
        let status = self.status();
        let server = status["servers"].as_array().unwrap().iter().find(|server| server["address"] == address);
        server.unwrap_or_else(|| panic!("no {address} in {status:#}"))["id"].as_str().unwrap().into()
    }

    /// Waits until the server at `address` is `up`, `down`, `draining` or `drained`, and gives its part of the status.
    #[track_caller]
    pub fn wait_for_server(&self, address: &str, state: &str) -> Value {
        wait_for(&format!("{address} to be {state}"), || {
            let status = self.status();
            let mut servers = status["servers"].as_array().into_iter().flatten();
            let found = servers.find(|server| server["address"] == address && server["state"] == state);
            found.cloned().ok_or_else(|| format!("{status:#}"))
        })
    }
}

fn launch(command: &Tool) -> (Process, SocketAddr, SocketAddr) {
    let mut process = command.spawn();
    let [s3, admin] = ["S3 API: ", "Dashboard: "].map(|marker| {
        let url = process.announced(marker);
        let address = url.split('/').nth(2).and_then(|address| address.parse().ok());
        address.unwrap_or_else(|| panic!("no address in `{marker}{url}`"))
    });
    (process, s3, admin)
}

impl Deref for Gateway {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Gateway {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
