//! The envelope of small files, which says under whose key each is sealed.

use object_store::{PutPayload, path::Path};

use super::{Repository, config::NEWEST_FORMAT, secrets::OwnerId};
use crate::{
    encoding::{Cursor, Malformed},
    error::{Error, Result},
};

/// The longest content of a small file.
pub(super) const CONTENT_BYTES: usize = 64 << 20;

/// A folder of small files, and the newest version of their content.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FileKind {
    pub(super) folder: &'static str,
    version: u8,
    hosts: Hosts,
}

/// What write-only hosts have to do with a folder.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Hosts {
    Nothing,
    Read,
    Write,
}

impl FileKind {
    /// Files in `folder` are written with `version`, and later ones are refused. Only password holders can open them.
    pub const fn new(folder: &'static str, version: u8) -> Self {
        Self {
            folder,
            version,
            hosts: Hosts::Nothing,
        }
    }

    /// Every write-only host can read these files, and so could forge them if the store let it.
    pub const fn common(self) -> Self {
        Self {
            hosts: Hosts::Read,
            ..self
        }
    }

    /// A write-only host writes these files under its own key.
    pub const fn owned(self) -> Self {
        Self {
            hosts: Hosts::Write,
            ..self
        }
    }

    /// The name in the store of this kind's file `name`.
    pub fn path(self, name: &str) -> Path {
        Path::from_iter(self.folder.split('/').chain([name]))
    }
}

/// A small file, opened.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SmallFile {
    /// The write-only key that sealed it, if one did.
    pub owner: Option<OwnerId>,
    pub content: Vec<u8>,
}

/// What stands before the sealed block.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Header {
    pub seal: Seal,
    pub version: u8,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Seal {
    Password,
    Common,
    Owner(OwnerId),
}

impl Header {
    pub fn encode(self) -> Vec<u8> {
        let (magic, owner) = match &self.seal {
            Seal::Password => (b"TPRF", &[][..]),
            Seal::Common => (b"TPRS", &[][..]),
            Seal::Owner(owner) => (b"TPRW", &owner.0[..]),
        };
        [magic, &[self.version][..], owner].concat()
    }

    pub fn decode(cursor: &mut Cursor<'_>) -> Result<Self, Malformed> {
        let unsealed = Malformed("it does not begin as a sealed file does");
        let [magic @ .., version] = cursor.array::<5>().map_err(|_| unsealed)?;
        let seal = match &magic {
            b"TPRF" => Seal::Password,
            b"TPRS" => Seal::Common,
            b"TPRW" => Seal::Owner(OwnerId(cursor.array()?)),
            _ => return Err(unsealed),
        };
        Ok(Self { seal, version })
    }

    pub fn label(self, path: &Path) -> String {
        match self.seal {
            Seal::Owner(owner) => format!("{path} {} owner {owner}", self.version),
            _ => format!("{path} {}", self.version),
        }
    }

    fn owner(self) -> Option<OwnerId> {
        match self.seal {
            Seal::Owner(owner) => Some(owner),
            _ => None,
        }
    }
}

impl Repository {
    pub fn sealed_file(&self, kind: FileKind, name: &str, content: &[u8]) -> Result<PutPayload> {
        let (path, author) = (kind.path(name), self.author());
        if content.len() > CONTENT_BYTES {
            return Err(Error::Invalid(format!(
                "{path} would be longer than the limit of {CONTENT_BYTES} bytes"
            )));
        }
        let (seal, sealer) = match (kind.hosts, author.id()) {
            (Hosts::Read, _) if self.format() >= NEWEST_FORMAT => {
                (Seal::Common, &self.0.keys.common)
            }
            (Hosts::Write, Some(owner)) => (Seal::Owner(owner), &author.sealer),
            _ => (self.require_password()).map(|()| (Seal::Password, self.sealer()))?,
        };
        let (version, mut block) = (kind.version, content.to_vec());
        let header = Header { seal, version };
        sealer.seal(&header.label(&path), &mut block);
        Ok([header.encode(), block].concat().into())
    }

    pub(super) fn open_file(&self, kind: FileKind, path: &Path, file: &[u8]) -> Result<SmallFile> {
        let cursor = &mut Cursor::new(file);
        let header = Header::decode(cursor).map_err(|fault| fault.of(path))?;
        let (label, block, owner) = (header.label(path), cursor.rest().to_vec(), header.owner());
        // Opened first, so that a damaged version is not taken for a later one.
        let content = match (header.seal, kind.hosts) {
            (Seal::Common, Hosts::Read) => self.0.keys.common.open(&label, block),
            (Seal::Password, _) | (Seal::Owner(_), Hosts::Write) => {
                self.party(owner, path)?.sealer.open(&label, block)
            }
            _ => Err(Malformed("it is under a key that may not write there")),
        };
        let content = content.map_err(|fault| fault.of(path))?;
        if header.version > kind.version {
            return Err(Error::TooNew {
                name: path.to_string(),
                version: header.version.into(),
            });
        }
        Ok(SmallFile { owner, content })
    }
}
