//! TLS for outgoing connections.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, InconsistentKeys, RootCertStore, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::system::safe_path::{self, Access, Folder};

/// The system's certificates, once they have been read.
static SYSTEM: OnceLock<Result<Trust, String>> = OnceLock::new();

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct TlsSettings {
    pub ca_file: Option<PathBuf>,
    pub ca_folder: Option<PathBuf>,
    /// Our certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// The name to verify, in place of the host's.
    pub server_name: Option<String>,
    pub skip_verify: bool,
}

impl TlsSettings {
    fn reads_files(&self) -> bool {
        let names_files = self.ca_file.is_some() || self.ca_folder.is_some() || self.identity.is_some();
        names_files || (!self.skip_verify && SYSTEM.get().is_none())
    }

    /// Reads the files anew, so that a job may write or renew them after we have started.
    fn client_config(&self) -> Result<ClientConfig, String> {
        let mut provider = rustls::crypto::aws_lc_rs::default_provider();
        provider.kx_groups.push(&super::p521::P521);
        let provider = Arc::new(provider);
        let verifier = Verifier {
            trust: if self.skip_verify { None } else { Some(self.trust(&provider)?) },
            provider: provider.clone(),
        };
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?;
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let Some((certificate, key)) = &self.identity else {
            return Ok(builder.with_no_client_auth());
        };
        let secret = open_pem(key)
            .and_then(|file| PrivateKeyDer::from_pem_reader(file).map_err(io::Error::other))
            .map_err(|error| format!("cannot read the key {}: {error}", key.display()))?;
        let unfit = |error| format!("the key {} does not serve for {}: {error}", key.display(), certificate.display());
        let secret = provider.key_provider.load_private_key(secret).map_err(unfit)?;
        let identity = CertifiedKey::new(read_certificates(certificate)?, secret);
        // Only a mismatch is an error: rustls cannot parse an X.509 version 1 certificate, but can still present it.
        if let Err(error @ rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) = identity.keys_match() {
            return Err(unfit(error));
        }
        Ok(builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))))
    }

    fn trust(&self, provider: &Arc<CryptoProvider>) -> Result<Trust, String> {
        let mut certificates = self.ca_file.as_deref().map(read_certificates).transpose()?.unwrap_or_default();
        // As in Consul's client, `ca_folder` is ignored if `ca_file` is set.
        if let Some(folder) = self.ca_folder.as_ref().filter(|_| self.ca_file.is_none()) {
            let entries = Folder::open(folder, Access::Read)
                .and_then(|folder| folder.list())
                .map_err(|error| format!("cannot read the folder {}: {error}", folder.display()))?;
            certificates
                .extend(entries.iter().flat_map(|name| read_certificates(&folder.join(name)).unwrap_or_default()));
            if certificates.is_empty() {
                return Err(format!("the folder {} holds no certificate", folder.display()));
            }
        }
        if !certificates.is_empty() {
            return Trust::new(certificates, RootCertStore::empty(), provider);
        }
        let load = || {
            let found = rustls_native_certs::load_native_certs();
            let is_named = ["SSL_CERT_FILE", "SSL_CERT_DIR"].iter().any(|name| std::env::var_os(name).is_some());
            if let Some(error) = found.errors.first().filter(|_| is_named) {
                tracing::warn!("not all of SSL_CERT_FILE and SSL_CERT_DIR can be used: {error}");
            }
            let certificates = found.certs;
            // An image from scratch has no store, so Mozilla's is built in.
            let built_in = if certificates.is_empty() { webpki_roots::TLS_SERVER_ROOTS } else { &[] };
            Trust::new(certificates, built_in.iter().cloned().collect(), provider)
        };
        SYSTEM.get_or_init(load).clone()
    }
}

fn open_pem(path: &Path) -> io::Result<std::fs::File> {
    safe_path::read(path, nix::fcntl::OFlag::O_NONBLOCK, None)
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    if !path.is_file() {
        return Err(format!("the certificate file {} does not exist", path.display()));
    }
    let parse = |file| CertificateDer::pem_reader_iter(file).collect::<Result<Vec<_>, _>>().map_err(io::Error::other);
    match open_pem(path).and_then(parse) {
        Ok(certificates) if certificates.is_empty() => Err(format!("{} holds no PEM certificate", path.display())),
        result => result.map_err(|error| format!("cannot read the certificate {}: {error}", path.display())),
    }
}

pub(crate) async fn connect_tls(
    stream: TcpStream,
    host: &str,
    settings: &TlsSettings,
    protocol: Option<&[u8]>,
) -> io::Result<TlsStream<TcpStream>> {
    let name = settings.server_name.as_deref().unwrap_or(host).trim_matches(['[', ']']).to_owned();
    let name = ServerName::try_from(name).map_err(io::Error::other)?;
    let config = if settings.reads_files() {
        let settings = settings.clone();
        crate::system::thread::share(format!("{settings:?}"), move || settings.client_config()).await?
    } else {
        settings.client_config()
    };
    let mut config = config.map_err(io::Error::other)?;
    config.alpn_protocols = protocol.into_iter().map(<[u8]>::to_vec).collect();
    TlsConnector::from(Arc::new(config)).connect(name, stream).await
}

#[derive(Clone, Debug)]
struct Trust {
    chains: Arc<WebPkiServerVerifier>,
    certificates: Arc<[CertificateDer<'static>]>,
}

impl Trust {
    fn new(
        certificates: Vec<CertificateDer<'static>>,
        mut roots: RootCertStore,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self, String> {
        roots.add_parsable_certificates(certificates.iter().cloned());
        let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone()).build();
        Ok(Self {
            chains: chains.map_err(|error| format!("no usable certificate authority: {error}"))?,
            certificates: certificates.into(),
        })
    }
}

#[derive(Debug)]
struct Verifier {
    /// `None` accepts any certificate.
    trust: Option<Trust>,
    provider: Arc<CryptoProvider>,
}

impl Verifier {
    /// Runs `verify` unless verification is off. A signature proves nothing where any certificate is accepted, and test
    /// certificates are often of an X.509 version that webpki cannot read.
    fn signature(
        &self,
        verify: impl FnOnce() -> Result<HandshakeSignatureValid, rustls::Error>,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        if self.trust.is_some() { verify() } else { Ok(HandshakeSignatureValid::assertion()) }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let Some(trust) = &self.trust else {
            return Ok(ServerCertVerified::assertion());
        };
        match trust.chains.verify_server_cert(leaf, chain, name, ocsp, now) {
            // `openssl req -x509` marks a self-signed certificate as an authority. webpki refuses that from a server,
            // after checking its dates. As in Go, it is accepted here if it is itself a trusted certificate.
            Err(rustls::Error::InvalidCertificate(CertificateError::Other(cause)))
                if format!("{cause:?}").contains("CaUsedAsEndEntity")
                    && trust.certificates.iter().any(|trusted| trusted == leaf) =>
            {
                rustls::client::verify_server_name(&leaf.try_into()?, name).map(|()| ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.signature(|| {
            verify_tls12_signature(message, leaf, signed, &self.provider.signature_verification_algorithms)
        })
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.signature(|| {
            verify_tls13_signature(message, leaf, signed, &self.provider.signature_verification_algorithms)
        })
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
