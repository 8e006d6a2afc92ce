//! The settings of `sast receive`.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::values::Secret;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ReceiveSettings {
    listen: String,
    /// The bearer token that senders must show. Empty lets anybody write.
    pub token: Secret,
    /// The PEM files of the certificate and its key. With both set, the receiver speaks only TLS.
    pub cert_file: String,
    pub key_file: String,
}

impl Default for ReceiveSettings {
    fn default() -> Self {
        let (token, cert_file, key_file) = Default::default();
        Self { listen: "127.0.0.1:9201".into(), token, cert_file, key_file }
    }
}

impl ReceiveSettings {
    pub fn address(&self) -> Result<SocketAddr, String> {
        let wrong =
            |_| format!("receive.listen is {:?}, but must be an address such as 127.0.0.1:9201", self.listen);
        self.listen.replace("localhost", "127.0.0.1").parse().map_err(wrong)
    }

    pub(super) fn validate(&self) -> Result<(), String> {
        if self.cert_file.is_empty() != self.key_file.is_empty() {
            return Err("TLS needs both receive.cert_file and receive.key_file".into());
        }
        if !self.token.expose().bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("receive.token must be the token alone, with no spaces or line breaks".into());
        }
        self.address().map(drop)
    }
}
