//! Which key each part of a container is under, and with which label.

use std::sync::{Arc, OnceLock};

use tenprint_client::hash::Fingerprinter;

use super::{
    Compression, Content, Frame, Table,
    block::{compress, decompress},
};
use crate::{
    container_id::ContainerId,
    encoding::{Cursor, Malformed, Put},
    error::{Error, Result},
    repository::{Encapsulated, OwnerId, Party, Repository, Sealer},
};

/// The version of password holders' containers.
const PLAIN: u8 = 1;
/// The version of those that have an owner.
const OWNED: u8 = 2;

/// Which part of a container a block is.
#[derive(Clone, Copy)]
pub(crate) enum Part {
    Frame(usize),
    Smalls,
    Table,
}

impl Part {
    pub fn label(self, id: ContainerId, owner: Option<OwnerId>) -> String {
        let container = match owner {
            Some(owner) => format!("container {OWNED} {id} owner {owner}"),
            None => format!("container {PLAIN} {id}"),
        };
        match self {
            Self::Frame(index) => format!("{container} frame {index}"),
            Self::Smalls => format!("{container} smalls"),
            Self::Table => format!("{container} table"),
        }
    }
}

/// The keys to one container.
pub(super) struct Seals {
    pub repository: Repository,
    pub id: ContainerId,
    party: Arc<Party>,
    /// Only an owner's container of files' content has one.
    encapsulated: Option<Encapsulated>,
    /// Recovered when a frame is first read, since most who open a table read none.
    frame_key: OnceLock<Result<Sealer>>,
}

impl Seals {
    /// For a new container.
    pub fn draw(repository: &Repository, id: ContainerId, content: Content) -> Result<Self> {
        let mut seals = Self::of(repository, id, repository.author().clone());
        if let (Some(owner), Content::Data) = (&seals.party.owner, content) {
            let (encapsulated, key) = repository.draw_frame_key(owner, id)?;
            (seals.encapsulated, seals.frame_key) = (Some(encapsulated), Ok(key).into());
        }
        Ok(seals)
    }

    fn of(repository: &Repository, id: ContainerId, party: Arc<Party>) -> Self {
        Self {
            repository: repository.clone(),
            id,
            party,
            encapsulated: None,
            frame_key: OnceLock::new(),
        }
    }

    /// Opens the `stored` table of a container whose trailer has this `version` and `length`.
    pub fn open_table(
        repository: &Repository,
        id: ContainerId,
        version: u8,
        stored: &[u8],
        length: u32,
    ) -> Result<(Self, Table)> {
        let open_as = |version| {
            let cursor = &mut Cursor::new(stored);
            let owner = (version == OWNED).then(|| cursor.array().map(OwnerId));
            let owner = owner.transpose().map_err(|fault| fault.of(id.path()))?;
            let mut seals = Self::of(repository, id, repository.party(owner, id.path())?);
            let plain = seals.unpack(Part::Table, cursor.rest().to_vec(), length)?;
            let decoded = match owner {
                Some(_) => decode_owned_table(&plain),
                None => Table::decode(&plain).map(|table| (None, table)),
            };
            let table;
            (seals.encapsulated, table) = decoded.map_err(|fault| fault.of(id.path()))?;
            Ok((seals, table))
        };
        match version {
            PLAIN | OWNED => open_as(version),
            // If the table opens as a known version's, the trailer is what is wrong.
            _ if version < PLAIN || open_as(PLAIN).or_else(|_: Error| open_as(OWNED)).is_ok() => {
                Err(Malformed("its version was changed").of(id.path()))
            }
            _ => Err(Error::TooNew {
                name: id.path().to_string(),
                version: version.into(),
            }),
        }
    }

    pub fn version(&self) -> u8 {
        self.owner().map_or(PLAIN, |_| OWNED)
    }

    pub fn owner(&self) -> Option<OwnerId> {
        self.party.id()
    }

    pub fn fingerprinter(&self, content: Content) -> &Arc<Fingerprinter> {
        match content {
            Content::Data => self.repository.fingerprinter(),
            Content::Metadata => &self.party.metadata,
        }
    }

    /// What the table's block holds.
    pub fn encode_table(&self, table: &Table) -> Vec<u8> {
        let mut out = Vec::new();
        if self.owner().is_some() {
            out.put_blob(self.encapsulated.as_ref().map_or(&[], |key| key));
        }
        [out, table.encode()].concat()
    }

    /// Compresses and seals a part. Returns it as it is stored, and its two lengths.
    pub fn pack(
        &self,
        part: Part,
        plain: &[u8],
        compression: Compression,
    ) -> Result<(Vec<u8>, Frame)> {
        let mut block = compress(plain, compression)?;
        (self.sealer(part)?).seal(&part.label(self.id, self.owner()), &mut block);
        if let (Part::Table, Some(owner)) = (part, self.owner()) {
            block.splice(..0, owner.0);
        }
        block.shrink_to_fit();
        let (stored, length) = (block.len() as u32, plain.len() as u32);
        Ok((block, Frame { stored, length }))
    }

    /// Opens a sealed block that holds `length` bytes.
    pub fn unpack(&self, part: Part, block: Vec<u8>, length: u32) -> Result<Vec<u8>> {
        let body = (self.sealer(part)?).open(&part.label(self.id, self.owner()), block);
        (body.and_then(|body| decompress(body, length))).map_err(|fault| fault.of(self.id.path()))
    }

    fn sealer(&self, part: Part) -> Result<&Sealer> {
        let (Part::Frame(_), Some(owner), Some(encapsulated)) =
            (part, &self.party.owner, &self.encapsulated)
        else {
            return Ok(&self.party.sealer);
        };
        let recover = || (self.repository).recover_frame_key(owner, self.id, encapsulated);
        (self.frame_key.get_or_init(recover).as_ref()).map_err(Error::clone)
    }
}

impl std::fmt::Debug for Seals {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Seals({} of {:?})", self.id, self.owner())
    }
}

pub(crate) fn decode_owned_table(plain: &[u8]) -> Result<(Option<Encapsulated>, Table), Malformed> {
    let cursor = &mut Cursor::new(plain);
    let (key, table) = (cursor.blob()?, Table::decode(cursor.rest())?);
    match (table.content, key.try_into()) {
        (Content::Data, Ok(key)) => Ok((Some(key), table)),
        (Content::Metadata, _) if key.is_empty() => Ok((None, table)),
        _ => Err(Malformed("the key to its frames is invalid")),
    }
}
