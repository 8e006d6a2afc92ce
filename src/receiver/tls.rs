//! The server's side of TLS. Its files are read again when they change, since certificates are renewed in place.

use std::pin::Pin;
use std::sync::{Mutex, PoisonError};
use std::time::SystemTime;

use openssl::error::ErrorStack;
use openssl::pkey::PKey;
use openssl::ssl::{Ssl, SslAcceptor, SslMethod};
use openssl::x509::X509;
use tokio::net::TcpStream;
use tokio_openssl::SslStream;

use crate::settings::ReceiveSettings;

pub struct Tls {
    settings: ReceiveSettings,
    /// The acceptor, and the modification times of the two files when they were last read.
    loaded: Mutex<(SslAcceptor, [Option<SystemTime>; 2])>,
}

impl Tls {
    /// Loads the certificate and its key. `None` if the settings name no certificate.
    pub fn new(settings: &ReceiveSettings) -> Result<Option<Self>, String> {
        if settings.cert_file.is_empty() {
            return Ok(None);
        }
        let times = modified(settings);
        Ok(Some(Self { loaded: Mutex::new((load(settings)?, times)), settings: settings.clone() }))
    }

    /// Does the handshake. `None` if it fails.
    pub async fn accept(&self, stream: TcpStream) -> Option<SslStream<TcpStream>> {
        let mut stream = SslStream::new(Ssl::new(self.acceptor().context()).ok()?, stream).ok()?;
        Pin::new(&mut stream)
            .accept()
            .await
            .inspect_err(|error| tracing::debug!("TLS failed: {error}"))
            .ok()?;
        Some(stream)
    }

    fn acceptor(&self) -> SslAcceptor {
        let (acceptor, times) = &mut *self.loaded.lock().unwrap_or_else(PoisonError::into_inner);
        let now = modified(&self.settings);
        if std::mem::replace(times, now) != now {
            match load(&self.settings) {
                Ok(renewed) => *acceptor = renewed,
                Err(why) => tracing::warn!("{why}; the last certificate stays in use"),
            }
        }
        acceptor.clone()
    }
}

fn modified(settings: &ReceiveSettings) -> [Option<SystemTime>; 2] {
    [&settings.cert_file, &settings.key_file].map(|path| std::fs::metadata(path).ok()?.modified().ok())
}

fn load(ReceiveSettings { cert_file, key_file, .. }: &ReceiveSettings) -> Result<SslAcceptor, String> {
    let read = |setting: &str, path: &str| {
        std::fs::read(path).map_err(|error| format!("receive.{setting}: cannot read {path}: {error}"))
    };
    let mut chain = X509::stack_from_pem(&read("cert_file", cert_file)?).unwrap_or_default().into_iter();
    let own = chain
        .next()
        .ok_or_else(|| format!("receive.cert_file: {cert_file} holds no certificate in PEM form"))?;
    // With no passphrase given, OpenSSL would ask for one at the terminal.
    let key = PKey::private_key_from_pem_passphrase(&read("key_file", key_file)?, b"")
        .map_err(|_| format!("receive.key_file: {key_file} holds no unencrypted private key in PEM form"))?;
    if !own.public_key().is_ok_and(|public| public.public_eq(&key)) {
        return Err("receive.key_file is not the key of the first certificate in receive.cert_file".into());
    }
    let mut build = || -> Result<SslAcceptor, ErrorStack> {
        let mut builder = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls_server())?;
        builder.set_certificate(&own)?;
        builder.set_private_key(&key)?;
        chain.try_for_each(|issuer| builder.add_extra_chain_cert(issuer))?;
        Ok(builder.build())
    };
    build().map_err(|error| format!("cannot use receive.cert_file: {error}"))
}
