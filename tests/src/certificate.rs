//! A throwaway certificate authority, made with the `openssl` command.

use std::net::IpAddr;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::tool::Tool;

/// A self-signed authority. Its files, and those of what it issued, go when it is dropped.
pub struct Authority {
    directory: TempDir,
}

/// PEM files for one host.
#[derive(Clone, Debug)]
pub struct Certificate {
    /// What a client must trust.
    pub authority: PathBuf,
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl Authority {
    pub fn generate() -> Authority {
        let authority = Authority { directory: TempDir::with_prefix("tomos-tls-").unwrap() };
        authority.request("authority").words("-addext keyUsage=critical,keyCertSign").succeeds();
        authority
    }

    /// A certificate for `host` and for `localhost`, good for servers and for clients.
    pub fn issue(&self, host: IpAddr) -> Certificate {
        self.request(&host.to_string())
            .words("-CA authority.pem -CAkey authority.key -addext basicConstraints=critical,CA:FALSE")
            .words(&format!("-addext subjectAltName=IP:{host},DNS:localhost"))
            .words("-addext extendedKeyUsage=serverAuth,clientAuth")
            .succeeds();
        let file = |name: &str| self.directory.path().join(name);
        Certificate {
            authority: file("authority.pem"),
            certificate: file(&format!("{host}.pem")),
            key: file(&format!("{host}.key")),
        }
    }

    fn request(&self, name: &str) -> Tool {
        Tool::new("openssl")
            .words("req -x509 -days 2 -noenc -newkey ec -pkeyopt ec_paramgen_curve:P-256")
            .words(&format!("-subj /CN={name} -keyout {name}.key -out {name}.pem"))
            .current_dir(self.directory.path())
    }
}

impl Certificate {
    /// Makes `serve` or `chunk-server` speak the cluster protocol over TLS.
    pub fn secure_cluster(&self, command: Tool) -> Tool {
        command
            .option("--cluster-ca", &self.authority)
            .option("--cluster-cert", &self.certificate)
            .option("--cluster-key", &self.key)
    }
}
