//! The certificates of an agent and its client.

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};

use crate::support::Sandbox;

/// Writes `ca/ca.pem`, and a `.pem` and `.key` for `agent` (127.0.0.1 and consul.test) and `client`.
pub fn issue(folder: &Sandbox) {
    let named = |name: &str, hosts: &[&str]| {
        let mut params = CertificateParams::new(hosts.iter().map(|host| host.to_string()).collect::<Vec<_>>()).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        (params, KeyPair::generate().unwrap())
    };
    let (mut authority, key) = named(&format!("authority {}", fastrand::u64(..)), &[]);
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    folder.write("ca/ca.pem", authority.self_signed(&key).unwrap().pem());
    let issuer = Issuer::new(authority, key);
    for (name, hosts) in [("agent", &["127.0.0.1", "consul.test"][..]), ("client", &["client.test"])] {
        let (params, key) = named(name, hosts);
        folder.write(&format!("{name}.pem"), params.signed_by(&key, &issuer).unwrap().pem());
        folder.write(&format!("{name}.key"), key.serialize_pem());
    }
}
