//! A certificate authority for one test.

use std::fs;
use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// The `[tls]` section for a folder in which the gateway's certificate was issued as `dra`.
pub const TLS: &str = "[tls]\ncertificate = 'dra.pem'\nkey = 'dra.key'\nca = 'ca.pem'\n";

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    /// Writes `ca.pem`, and `NAME.pem` and `NAME.key` for the host `NAME` of the lab's realm.
    pub fn issue(&self, folder: &Path, name: &str) {
        let (key, mut params) =
            (KeyPair::generate().unwrap(), CertificateParams::new([super::host(name)]).unwrap());
        params.distinguished_name.push(DnType::CommonName, super::host(name));
        fs::write(folder.join("ca.pem"), self.0.pem()).unwrap();
        fs::write(folder.join(format!("{name}.pem")), params.signed_by(&key, &self.0).unwrap().pem())
            .unwrap();
        fs::write(folder.join(format!("{name}.key")), key.serialize_pem()).unwrap();
    }
}
