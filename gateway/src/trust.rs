//! Certificates, keys and secrets from files, and whom a TLS client believes.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, Error, RootCertStore, ServerConfig,
    SignatureScheme, WantsVerifier,
};

use zeroize::Zeroizing;

use crate::text::FileError;

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds in seconds with any C compiler"
)]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub fn server() -> ConfigBuilder<ServerConfig, WantsVerifier> {
    ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("ring has them")
}

pub fn client() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("ring has them")
}

/// The one word that a file holds.
pub fn secret(path: &Path, least_len: usize) -> io::Result<Zeroizing<String>> {
    let text = Zeroizing::new(fs::read_to_string(path)?);
    let word = text.trim_start_matches('\u{feff}').trim();
    let is_usable = word.len() >= least_len && word.bytes().all(|byte| byte.is_ascii_graphic());
    let unusable = || io::Error::other(format!("it must be one word of {least_len} characters or more"));
    is_usable.then(|| word.to_owned().into()).ok_or_else(unusable)
}

/// Puts a random one in a new file that only its owner can read, unless the file is there.
pub fn make_secret(path: &Path) -> io::Result<()> {
    if path.exists() {
        return Ok(());
    }
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let (mut secret, mut file) = (Zeroizing::new([0; 32]), tempfile::NamedTempFile::new_in(folder)?);
    getrandom::fill(&mut *secret)?;
    writeln!(file, "{}", data_encoding::HEXLOWER.encode(&*secret))?;
    file.as_file().sync_all()?;
    file.persist_noclobber(path)?;
    File::open(folder)?.sync_all()
}

/// Never empty.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, FileError> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(all) if all.is_empty() => Err(FileError::new(path, None, "the file holds no PEM certificate")),
        all => all.map_err(|error| FileError::new(path, None, error)),
    }
}

pub fn key(path: &Path) -> Result<PrivateKeyDer<'static>, FileError> {
    PrivateKeyDer::from_pem_file(path).map_err(|error| match error {
        pem::Error::Io(error) => FileError::new(path, None, error),
        // The others can quote the file.
        _ => FileError::new(path, None, "the file holds no PEM private key"),
    })
}

pub fn mismatch(certificate: &Path, key: &Path, error: Error) -> FileError {
    FileError::new(certificate, None, format!("cannot be used with {}: {error}", key.display()))
}

pub fn authorities(path: &Path) -> Result<RootCertStore, FileError> {
    let mut roots = RootCertStore::empty();
    let added = certificates(path)?.into_iter().try_for_each(|authority| roots.add(authority));
    added.map(|()| roots).map_err(|error| FileError::new(path, None, error))
}

/// A client that takes exactly this certificate, or without one any at all.
pub fn pinned(certificate: Option<CertificateDer<'static>>) -> ClientConfig {
    client()
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Pin(certificate, provider())))
        .with_no_client_auth()
}

#[derive(Debug)]
struct Pin(Option<CertificateDer<'static>>, Arc<CryptoProvider>);

impl ServerCertVerifier for Pin {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let is_right = self.0.as_ref().is_none_or(|pinned| pinned == shown);
        is_right.then(ServerCertVerified::assertion).ok_or(CertificateError::UnknownIssuer.into())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.1.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.1.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.1.signature_verification_algorithms.supported_schemes()
    }
}
