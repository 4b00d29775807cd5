//! Making a cluster's certificates.

use std::{
    fs::{self, DirBuilder, File},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, SignatureAlgorithm,
};
use x509_parser::parse_x509_certificate;

use super::{CHAIN_FILE, CertificateError, Holder, KEY_FILE, Role, Scope, TRUSTED_FILE, folder};

const SIGNING_KEY_FILE: &str = "ca.key";
/// rcgen's default, P-384, makes a handshake many times as costly.
const KEY_ALGORITHM: &SignatureAlgorithm = &rcgen::PKCS_ECDSA_P256_SHA256;
const LIFE: Duration = Duration::from_secs(20 * 365 * 86_400);
/// Certificates are valid from this long before they are made, for clocks that run behind.
const BACKDATING: Duration = Duration::from_secs(86_400);

/// A certificate authority, kept in a folder as `ca.crt` and `ca.key`.
///
/// `ca.crt` may list other authorities too, and holders are given all of it. That
/// is how a cluster moves from one authority to another.
pub struct Authority {
    folder: PathBuf,
    issuer: Issuer<'static, KeyPair>,
    trusted: Vec<u8>,
    expires: SystemTime,
}

impl Authority {
    /// Opens the authority in `folder`, and makes it first if there is none.
    pub fn open_or_create(folder: &Path) -> Result<Self, CertificateError> {
        let (trusted_file, key_file) = (folder.join(TRUSTED_FILE), folder.join(SIGNING_KEY_FILE));
        if !key_file.exists() {
            if trusted_file.exists() {
                return Err(CertificateError::new(
                    &key_file,
                    "it is missing, so nothing can be signed; give the authority's own folder, or a new one",
                ));
            }
            create(folder)?;
        }
        let unusable = |error| CertificateError::new(&key_file, error);
        let key = folder::parse_key(&key_file, &folder::read_key(&key_file)?)?;
        let key = KeyPair::try_from(&key).map_err(unusable)?;
        let trusted = folder::read(&trusted_file)?;
        for der in folder::parse_certificates(&trusted_file, &trusted)? {
            if let Ok((_, certificate)) = parse_x509_certificate(&der)
                && *certificate.public_key().subject_public_key.data == *key.public_key_raw()
            {
                return Ok(Self {
                    folder: folder.into(),
                    issuer: Issuer::from_ca_cert_der(&der, key).map_err(unusable)?,
                    trusted,
                    expires: folder::expiry(&certificate),
                });
            }
        }
        let cause = format!("it has no certificate for {SIGNING_KEY_FILE}");
        Err(CertificateError::new(&trusted_file, cause))
    }

    /// Whether `holder` has a certificate already.
    pub fn has_issued(&self, holder: &str) -> bool {
        self.folder.join(holder).join(CHAIN_FILE).exists()
    }

    /// Gives `holder` a new key and certificate, in a folder of that name inside the
    /// authority's. Returns when it expires, which is no later than the authority does.
    pub fn issue(
        &self,
        role: Role,
        holder: &str,
        expires: SystemTime,
    ) -> Result<SystemTime, CertificateError> {
        self.sign(role, None, holder, expires)
    }

    /// The same, for a client that is good only inside `scope`.
    pub fn issue_scoped(
        &self,
        scope: &Scope,
        holder: &str,
        expires: SystemTime,
    ) -> Result<SystemTime, CertificateError> {
        let faulty = |refusal| CertificateError::new(&self.folder.join(holder), refusal);
        scope.check().map_err(faulty)?;
        self.sign(Role::Client, Some(scope.clone()), holder, expires)
    }

    fn sign(
        &self,
        role: Role,
        scope: Option<Scope>,
        name: &str,
        expires: SystemTime,
    ) -> Result<SystemTime, CertificateError> {
        if self.expires <= SystemTime::now() {
            let cause = "the authority has expired, so nothing that it signs can be used; make a new one in an empty folder";
            return Err(CertificateError::new(
                &self.folder.join(TRUSTED_FILE),
                cause,
            ));
        }
        let (folder, expires) = (self.folder.join(name), expires.min(self.expires));
        let failed = |error| CertificateError::new(&folder, error);
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let holder = Holder {
            name: name.into(),
            role,
            scope,
            issued_ms: now.as_millis() as u64,
        };
        let mut params = params(&holder.name, expires);
        params.subject_alt_names = holder.alternative_names().map_err(failed)?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if role == Role::Node {
            (params.extended_key_usages).push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        let key = KeyPair::generate_for(KEY_ALGORITHM).map_err(failed)?;
        let certificate = params.signed_by(&key, &self.issuer).map_err(failed)?;
        write(&folder, TRUSTED_FILE, &self.trusted)?;
        write(&folder, KEY_FILE, key.serialize_pem().as_bytes())?;
        write(&folder, CHAIN_FILE, certificate.pem().as_bytes())?;
        Ok(expires)
    }
}

fn create(folder: &Path) -> Result<(), CertificateError> {
    let failed = |error| CertificateError::new(folder, error);
    // Certificates name their issuer, so two clusters' authorities must differ in name.
    let name = format!("Tenprint authority {:08x}", rand::random::<u32>());
    let mut params = params(&name, SystemTime::now() + LIFE);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let key = KeyPair::generate_for(KEY_ALGORITHM).map_err(failed)?;
    let certificate = params.self_signed(&key).map_err(failed)?;
    write(folder, SIGNING_KEY_FILE, key.serialize_pem().as_bytes())?;
    write(folder, TRUSTED_FILE, certificate.pem().as_bytes())
}

fn params(name: &str, expires: SystemTime) -> CertificateParams {
    let date = |time: SystemTime| {
        let since = time.duration_since(SystemTime::UNIX_EPOCH);
        rcgen::date_time_ymd(1970, 1, 1) + since.unwrap_or_default()
    };
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = date(SystemTime::now().min(expires) - BACKDATING);
    params.not_after = date(expires);
    params
}

/// Replaces a file in one step, since a node may be reading it. Only its owner can.
fn write(folder: &Path, name: &str, content: &[u8]) -> Result<(), CertificateError> {
    let path = folder.join(name);
    let draft = folder.join(format!(".{name}.{:08x}", rand::random::<u32>()));
    let write = || -> io::Result<()> {
        (DirBuilder::new().recursive(true).mode(0o700)).create(folder)?;
        let mut file = (File::options().write(true).create_new(true).mode(0o600)).open(&draft)?;
        file.write_all(content)?;
        file.sync_all()?;
        fs::rename(&draft, &path)?;
        File::open(folder)?.sync_all()
    };
    write().map_err(|error| {
        let _ = fs::remove_file(&draft);
        CertificateError::new(&path, format!("cannot write it: {error}"))
    })
}
