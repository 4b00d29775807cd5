//! Entry points for `tenprint-fuzz`: any bytes, as a certificate whose signature has been verified.

use rcgen::{CertificateParams, KeyPair};
use x509_parser::parse_x509_certificate;

use super::{holder::Holder, role::Role, scope::Scope};

/// A scope must never come with a role above a client's, nor reach a space that it does not name.
pub fn check_certificate(input: &[u8]) -> bool {
    let Some(holder) = read(input) else {
        return false;
    };
    assert!(!holder.name.is_empty() && !holder.name.contains(char::is_control));
    if let Some(scope) = &holder.scope {
        assert_eq!(holder.role, Role::Client);
        assert!(scope.check().is_ok() && scope.spaces.iter().all(|it| scope.covers(it)));
        assert_eq!(scope.covers("default"), scope.spaces.contains("default"));
    }
    // A renewal writes the scope again.
    let again = read(&certificate(&holder)).expect("what was written can be read");
    assert_eq!((again.role, again.scope), (holder.role, holder.scope));
    true
}

/// An admin's certificate, and a scoped one.
pub fn certificates() -> Vec<Vec<u8>> {
    let scope = Scope {
        repositories: ["0123456789abcdef".repeat(2)].into(),
        spaces: ["known/hashes".into()].into(),
    };
    let holder = |(role, scope)| Holder {
        name: String::new(),
        role,
        scope,
        issued_ms: 1 << 40,
    };
    let holders = [(Role::Admin, None), (Role::Client, Some(scope))].map(holder);
    holders.iter().map(certificate).collect()
}

fn read(bytes: &[u8]) -> Option<Holder> {
    Holder::of(&parse_x509_certificate(bytes).ok()?.1).ok()
}

/// Signed with an Ed25519 key of zeros, so that its bytes are the same every time.
fn certificate(holder: &Holder) -> Vec<u8> {
    const PKCS8: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
    let key = KeyPair::try_from([PKCS8, &[0; 32]].concat()).unwrap();
    let mut params = CertificateParams::default();
    params.subject_alt_names = holder.alternative_names().unwrap();
    params.self_signed(&key).unwrap().der().to_vec()
}
