//! One holder's certificates, read again when their files change.

use std::{
    fmt,
    fs::{self, File},
    io::Read,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use parking_lot::Mutex;
use rustls::{
    AlertDescription, CertificateError as Fault, ClientConfig, RootCertStore, ServerConfig,
    client::Resumption,
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
};
use tokio::sync::watch;
use x509_parser::{certificate::X509Certificate, parse_x509_certificate};

use super::{CHAIN_FILE, CertificateError, Holder, KEY_FILE, Role, TRUSTED_FILE};
use crate::{limits, text::printable};

const REFRESH_EVERY: Duration = Duration::from_secs(1);
/// A timer stands still while its machine sleeps, and a certificate's time runs on.
const RECHECK_EVERY: Duration = Duration::from_secs(3600);
const UNTRUSTED: &str = "was signed by an authority that is not trusted";

/// The contents of a folder with `ca.crt`, `tls.crt` and `tls.key`. Clones share them.
#[derive(Clone)]
pub struct Certificates(Arc<Shared>);

struct Shared {
    folder: PathBuf,
    current: watch::Sender<Arc<Loaded>>,
    looked: Mutex<Instant>,
    reading: Arc<tokio::sync::Mutex<()>>,
    /// Why the files could not be taken up, and how many times in a row.
    trouble: Mutex<Option<(CertificateError, u64)>>,
}

#[derive(PartialEq)]
struct Files {
    trusted: Vec<u8>,
    chain: Vec<u8>,
    key: Vec<u8>,
}

struct Loaded {
    files: Files,
    chain: Vec<CertificateDer<'static>>,
    holder: Holder,
    expires: SystemTime,
    verifier: Arc<dyn ClientCertVerifier>,
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
}

impl Certificates {
    /// Reads the files. Whether the certificate is valid is left to the other end. Blocks.
    pub fn load(folder: &Path) -> Result<Self, CertificateError> {
        let loaded = Loaded::new(folder, Files::read(folder)?)?;
        Ok(Self(Arc::new(Shared {
            folder: folder.into(),
            current: watch::Sender::new(Arc::new(loaded)),
            looked: Mutex::new(Instant::now()),
            reading: Arc::default(),
            trouble: Mutex::default(),
        })))
    }

    /// Refuses a certificate with a lesser role, or that `ca.crt` does not vouch for now.
    #[doc(hidden)]
    pub fn check(&self, role: Role) -> Result<(), CertificateError> {
        self.current().check(&self.0.folder, role)
    }

    /// When the certificate in use expires.
    #[doc(hidden)]
    pub fn expires(&self) -> SystemTime {
        self.current().expires
    }

    /// The name on the certificate in use.
    #[doc(hidden)]
    pub fn name(&self) -> String {
        self.current().holder.name.clone()
    }

    /// What the certificate in a holder's folder says, valid or not. Needs no key. Blocks.
    #[doc(hidden)]
    pub fn holder_in(folder: &Path) -> Result<Holder, CertificateError> {
        let file = folder.join(CHAIN_FILE);
        Self::holder(&parse_certificates(&file, &read(&file)?)?)
            .map_err(|lack| CertificateError::new(&file, format!("it {lack}")))
    }

    /// Takes up changed files, unless they were looked at within the last second.
    /// Files that are unusable, or have a lesser role, are logged and passed over.
    #[doc(hidden)]
    pub async fn refresh(&self) {
        {
            let mut looked = self.0.looked.lock();
            if looked.elapsed() < REFRESH_EVERY {
                return;
            }
            *looked = Instant::now();
        }
        // A folder that hangs holds up one thread, and its caller for a moment.
        let Ok(turn) = self.0.reading.clone().try_lock_owned() else {
            let cause = "reading it hangs";
            return self.note(Err(CertificateError::new(&self.0.folder, cause)));
        };
        let this = self.clone();
        let read = tokio::task::spawn_blocking(move || {
            this.note(this.reload());
            drop(turn);
        });
        let _ = tokio::time::timeout(REFRESH_EVERY, read).await;
    }

    /// Why [`refresh`](Self::refresh) keeps passing over the files, if it does.
    #[doc(hidden)]
    pub fn trouble(&self) -> Option<String> {
        let trouble = self.0.trouble.lock();
        let lasting = trouble.as_ref().filter(|(_, times)| *times >= 2);
        lasting.map(|(error, _)| error.to_string())
    }

    pub(super) fn reload(&self) -> Result<(), CertificateError> {
        let (folder, current) = (&self.0.folder, self.current());
        let files = Files::read(folder)?;
        if files != current.files {
            let loaded = Loaded::new(folder, files)?;
            loaded.check(folder, current.holder.role)?;
            self.0.current.send_replace(Arc::new(loaded));
            tracing::info!("using the new certificates in {}", folder.display());
        }
        Ok(())
    }

    fn note(&self, outcome: Result<(), CertificateError>) {
        let mut trouble = self.0.trouble.lock();
        *trouble = outcome.err().map(|error| match trouble.take() {
            Some((last, times)) if last == error => (error, times + 1),
            _ => (error, 1),
        });
        // Trouble that shows only once came of reading between a key and its certificate.
        if let Some((error, 2)) = &*trouble {
            let error = error.to_string();
            tracing::warn!("keeping the old certificates: {}", printable(&error));
        }
    }

    fn current(&self) -> Arc<Loaded> {
        self.0.current.borrow().clone()
    }

    pub(crate) fn client_config(&self) -> Arc<ClientConfig> {
        self.current().client.clone()
    }

    pub(crate) fn server_config(&self) -> Arc<ServerConfig> {
        self.current().server.clone()
    }

    /// The holder of a chain that TLS has verified, or what it lacks.
    pub(crate) fn holder(chain: &[CertificateDer<'_>]) -> Result<Holder, String> {
        Holder::of(&leaf(chain).ok_or("cannot be parsed")?)
    }

    /// Resolves, with the reason, once a caller's chain would no longer be let in.
    pub(crate) async fn withdrawal(&self, chain: &[CertificateDer<'_>]) -> String {
        let expires = leaf_expiry(chain);
        let mut changes = self.0.current.subscribe();
        // The files may have changed since the handshake began.
        changes.mark_changed();
        loop {
            let left = expires.duration_since(SystemTime::now());
            let wait = left.unwrap_or_default().min(RECHECK_EVERY) + REFRESH_EVERY;
            let _ = tokio::time::timeout(wait, changes.changed()).await;
            if let Err(fault) = self.current().verify(chain) {
                return fault;
            }
        }
    }
}

impl fmt::Debug for Certificates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Certificates").field(&self.0.folder).finish()
    }
}

impl Files {
    fn read(folder: &Path) -> Result<Self, CertificateError> {
        let chain = read(&folder.join(CHAIN_FILE)).map_err(|mut error| {
            error.cause += "; give one of the folders that `tenprint cluster certs` makes for a node, an admin or a client";
            error
        })?;
        Ok(Self {
            chain,
            trusted: read(&folder.join(TRUSTED_FILE))?,
            key: read_key(&folder.join(KEY_FILE))?,
        })
    }
}

impl Loaded {
    fn new(folder: &Path, files: Files) -> Result<Self, CertificateError> {
        let [trusted_file, chain_file, key_file] =
            [TRUSTED_FILE, CHAIN_FILE, KEY_FILE].map(|name| folder.join(name));
        let mut roots = RootCertStore::empty();
        for authority in parse_certificates(&trusted_file, &files.trusted)? {
            (roots.add(authority)).map_err(|error| CertificateError::new(&trusted_file, error))?;
        }
        let chain = parse_certificates(&chain_file, &files.chain)?;
        let holder = Certificates::holder(&chain)
            .map_err(|lack| CertificateError::new(&chain_file, format!("it {lack}")))?;
        let key = parse_key(&key_file, &files.key)?;

        let roots = Arc::new(roots);
        #[allow(
            deprecated,
            reason = "ring is the one cryptography library that is linked"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .build()
            .map_err(|error| CertificateError::new(&trusted_file, error))?;
        let configure = || {
            let mut client = ClientConfig::builder_with_provider(provider.clone())
                .with_protocol_versions(&[&rustls::version::TLS13])?
                .with_root_certificates(roots)
                .with_client_auth_cert(chain.clone(), key.clone_key())?;
            let mut server = ServerConfig::builder_with_provider(provider)
                .with_protocol_versions(&[&rustls::version::TLS13])?
                .with_client_cert_verifier(verifier.clone())
                .with_single_cert(chain.clone(), key)?;
            // A resumed session would skip the check of its certificate.
            client.resumption = Resumption::disabled();
            server.send_tls13_tickets = 0;
            Ok((Arc::new(client), Arc::new(server)))
        };
        let (client, server) = configure().map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                CertificateError::new(&key_file, format!("it is not the key of {CHAIN_FILE}"))
            }
            other => CertificateError::new(&key_file, other),
        })?;
        Ok(Self {
            files,
            expires: leaf_expiry(&chain),
            chain,
            holder,
            verifier,
            client,
            server,
        })
    }

    fn verify(&self, chain: &[CertificateDer<'_>]) -> Result<(), String> {
        let (first, rest) = chain.split_first().ok_or("is missing")?;
        let verified = (self.verifier).verify_client_cert(first, rest, UnixTime::now());
        verified.map(drop).map_err(|error| fault(&error))
    }

    fn check(&self, folder: &Path, role: Role) -> Result<(), CertificateError> {
        let found = self.holder.role;
        let cause = match self.verify(&self.chain) {
            Err(fault) => format!("it {fault}; make another with `tenprint cluster certs --renew`"),
            Ok(()) if found < role => format!("it has the role {found}, where {role} is needed"),
            Ok(()) => return Ok(()),
        };
        Err(CertificateError::new(&folder.join(CHAIN_FILE), cause))
    }
}

/// What is wrong with a certificate, in words that follow "the certificate".
pub(crate) fn fault(error: &rustls::Error) -> String {
    use rustls::Error::{AlertReceived, InvalidCertificate, NoCertificatesPresented};
    match error {
        InvalidCertificate(Fault::Expired | Fault::ExpiredContext { .. }) => "has expired".into(),
        InvalidCertificate(Fault::NotValidYet | Fault::NotValidYetContext { .. }) => {
            "is not valid yet, by this machine's clock".into()
        }
        AlertReceived(AlertDescription::CertificateExpired) => {
            "has expired, or is not valid yet".into()
        }
        InvalidCertificate(Fault::UnknownIssuer | Fault::BadSignature)
        | AlertReceived(AlertDescription::UnknownCA | AlertDescription::DecryptError) => {
            UNTRUSTED.into()
        }
        InvalidCertificate(
            Fault::NotValidForName
            | Fault::NotValidForNameContext { .. }
            | Fault::InvalidPurpose
            | Fault::InvalidPurposeContext { .. },
        ) => "is not for this role".into(),
        NoCertificatesPresented | AlertReceived(AlertDescription::CertificateRequired) => {
            "is missing".into()
        }
        other => format!("is not accepted ({other})"),
    }
}

fn leaf<'a>(chain: &'a [CertificateDer<'_>]) -> Option<X509Certificate<'a>> {
    Some(parse_x509_certificate(chain.first()?).ok()?.1)
}

fn leaf_expiry(chain: &[CertificateDer<'_>]) -> SystemTime {
    leaf(chain).map_or(SystemTime::UNIX_EPOCH, |certificate| expiry(&certificate))
}

pub(super) fn expiry(certificate: &X509Certificate<'_>) -> SystemTime {
    let seconds = certificate.validity().not_after.timestamp();
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.try_into().unwrap_or(0))
}

pub(super) fn read(file: &Path) -> Result<Vec<u8>, CertificateError> {
    const MOST_BYTES: u64 = limits::CERTIFICATE_FILE_BYTES;
    let mut bytes = Vec::new();
    let read = File::open(file).and_then(|file| file.take(MOST_BYTES + 1).read_to_end(&mut bytes));
    let cause = match read {
        Err(error) => format!("cannot read it: {error}"),
        Ok(length) if length as u64 > MOST_BYTES => format!("it is longer than {MOST_BYTES} bytes"),
        Ok(_) => return Ok(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes).into()),
    };
    Err(CertificateError::new(file, cause))
}

/// The owner's group may read a key, which is how Kubernetes hands one to a pod.
pub(super) fn read_key(file: &Path) -> Result<Vec<u8>, CertificateError> {
    if fs::metadata(file).is_ok_and(|found| found.permissions().mode() & 0o006 != 0) {
        let cause = "it is open to every user; run `chmod 600` on it";
        return Err(CertificateError::new(file, cause));
    }
    read(file)
}

pub(super) fn parse_certificates(
    file: &Path,
    pem: &[u8],
) -> Result<Vec<CertificateDer<'static>>, CertificateError> {
    let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    (parsed.ok().filter(|found| !found.is_empty()))
        .ok_or_else(|| CertificateError::new(file, "it holds no certificate in PEM, as ASCII text"))
}

/// The parser's own errors quote the file, so they are dropped.
pub(super) fn parse_key(
    file: &Path,
    pem: &[u8],
) -> Result<PrivateKeyDer<'static>, CertificateError> {
    let cause = "it holds no unencrypted private key in PEM, as ASCII text";
    PrivateKeyDer::from_pem_slice(pem).map_err(|_| CertificateError::new(file, cause))
}
