use std::{
    fs,
    os::unix::fs::PermissionsExt,
    time::{Duration, SystemTime},
};

use tempfile::TempDir;

use super::*;

const DAY: Duration = Duration::from_secs(86_400);

fn authority_with_a_node() -> (TempDir, Authority, PathBuf) {
    let folder = TempDir::new().unwrap();
    let authority = Authority::open_or_create(folder.path()).unwrap();
    (authority.issue(Role::Node, "n", SystemTime::now() + DAY)).unwrap();
    let node = folder.path().join("n");
    (folder, authority, node)
}

#[test]
fn only_usable_replacements_are_taken_up() {
    let (_folder, authority, node) = authority_with_a_node();
    let (certificates, now) = (Certificates::load(&node).unwrap(), SystemTime::now());
    let first = certificates.expires();
    for (role, expires, cause) in [
        (Role::Node, now - DAY, "has expired"),
        (Role::Admin, now + 9 * DAY, "the role admin"),
    ] {
        authority.issue(role, "n", expires).unwrap();
        let error = certificates.reload().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    let other_key = fs::read(node.join(KEY_FILE)).unwrap();
    authority.issue(Role::Node, "n", now + 9 * DAY).unwrap();
    let key = fs::read(node.join(KEY_FILE)).unwrap();
    fs::write(node.join(KEY_FILE), other_key).unwrap();
    let error = certificates.reload().unwrap_err().to_string();
    assert!(error.contains("not the key of"), "{error}");
    assert_eq!(certificates.expires(), first);

    fs::write(node.join(KEY_FILE), key).unwrap();
    certificates.reload().unwrap();
    assert!(certificates.expires() > now + 8 * DAY);
}

#[test]
fn keys_are_private_and_never_quoted() {
    let (folder, _, node) = authority_with_a_node();
    let (key_file, mode) = (node.join(KEY_FILE), fs::Permissions::from_mode);
    for path in [&key_file, &node, &folder.path().join("ca.key")] {
        assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o077, 0);
    }
    let refusal = || Certificates::load(&node).unwrap_err().to_string();
    fs::set_permissions(&key_file, mode(0o644)).unwrap();
    assert!(refusal().contains("chmod 600"));

    fs::set_permissions(&key_file, mode(0o600)).unwrap();
    let key = fs::read_to_string(&key_file).unwrap();
    fs::write(&key_file, key.replacen("-----\n", "", 1)).unwrap();
    assert!(refusal().ends_with("it holds no unencrypted private key in PEM, as ASCII text"));
}

#[test]
fn keys_are_on_the_curve_with_cheap_handshakes() {
    let (folder, _, node) = authority_with_a_node();
    for file in [node.join(KEY_FILE), folder.path().join("ca.key")] {
        let key = rcgen::KeyPair::from_pem(&fs::read_to_string(file).unwrap()).unwrap();
        assert_eq!(key.algorithm(), &rcgen::PKCS_ECDSA_P256_SHA256);
    }
}

#[test]
fn files_may_have_a_byte_order_mark_and_crlf() {
    let (_folder, _, node) = authority_with_a_node();
    for file in [TRUSTED_FILE, CHAIN_FILE, KEY_FILE].map(|name| node.join(name)) {
        let text = fs::read_to_string(&file).unwrap();
        fs::write(
            file,
            format!("\u{feff}{}", text.trim().replace('\n', "\r\n")),
        )
        .unwrap();
    }
    (Certificates::load(&node).unwrap().check(Role::Node)).unwrap();
}

#[test]
fn a_holders_folder_is_not_made_into_an_authority() {
    let (_folder, _, node) = authority_with_a_node();
    let trusted = fs::read(node.join(TRUSTED_FILE)).unwrap();
    assert!(Authority::open_or_create(&node).is_err());
    assert_eq!(fs::read(node.join(TRUSTED_FILE)).unwrap(), trusted);
}

fn scope() -> Scope {
    Scope {
        repositories: ["ab".into()].into(),
        spaces: ["é/%41 :".into()].into(),
    }
}

#[test]
fn a_scope_is_read_as_it_was_written_and_covers_nothing_else() {
    let (folder, authority, node) = authority_with_a_node();
    (authority.issue_scoped(&scope(), "c", SystemTime::now() + DAY)).unwrap();
    let client = folder.path().join("c");
    (Certificates::load(&client).unwrap().check(Role::Client)).unwrap();
    let holder = Certificates::holder_in(&client).unwrap();
    assert_eq!((holder.role, &holder.scope), (Role::Client, &Some(scope())));
    assert!(holder.issued_ms >= Certificates::holder_in(&node).unwrap().issued_ms.max(1));
    for inside in ["repository/ab/1-0", "repository/ab/2-f", "é/%41 :"] {
        holder.check_scope(inside).unwrap();
    }
    for outside in [
        "repository/abc/1-0",
        "repository/a/b",
        "repository//ab",
        "ab",
        "é/A :",
    ] {
        assert!(holder.check_scope(outside).is_err(), "{outside}");
    }
}

#[test]
fn no_certificate_has_both_a_scope_and_a_role_that_the_first_release_reads() {
    let read = |dns_names: &[&str], uris: &[&str]| {
        let dns_names = Vec::from_iter(dns_names.iter().map(ToString::to_string));
        let mut params = rcgen::CertificateParams::new(dns_names).unwrap();
        let uri = |uri: &&str| rcgen::SanType::URI((*uri).try_into().unwrap());
        params.subject_alt_names.extend(uris.iter().map(uri));
        let certificate = params.self_signed(&rcgen::KeyPair::generate().unwrap());
        Certificates::holder(&[certificate.unwrap().der().clone()])
    };
    let (scoped, space) = ("scoped.tenprint", "tenprint:space:a");
    let holder = read(&[scoped], &[space]).unwrap();
    assert_eq!(holder.issued_ms, 0);
    let written = format!("{:?}", holder.alternative_names().unwrap());
    for role in Role::ALL.map(Role::dns_name) {
        assert!(!written.contains(role));
        assert!(read(&[role], &[]).unwrap().scope.is_none());
        assert!(read(&[role], &[space]).is_err() && read(&[role, scoped], &[space]).is_err());
    }
    assert!(read(&[scoped], &[]).is_err() && read(&[], &[space]).is_err());
    assert!(read(&[scoped], &["tenprint:space:repository%2Fa"]).is_err());
}
