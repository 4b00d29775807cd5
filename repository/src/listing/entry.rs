//! What a snapshot knows of one path.

use super::Holes;
use crate::{
    encoding::{Cursor, Malformed, Put},
    recipe::Recipe,
};

const HAS_LINK: u64 = 1;
const HAS_ATTRIBUTES: u64 = 2;
const HAS_PROOF: u64 = 4;
const HAS_HOLES: u64 = 8;

/// A file, folder, link or special file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    /// Its [path](super::path) inside the snapshot.
    pub path: Vec<u8>,
    /// What it is.
    pub kind: Kind,
    /// The permission, set-id and sticky bits.
    pub mode: u32,
    /// The owner's number.
    pub user: u32,
    /// The group's number.
    pub group: u32,
    /// When its content last changed.
    pub modified: Time,
    /// Extended attributes, ACLs among them, sorted by name.
    pub attributes: Vec<Attribute>,
    pub link: Option<HardLink>,
    pub proof: Option<Proof>,
}

/// The kinds of [`Entry`], with what each holds.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Kind {
    /// A regular file.
    File(FileContent),
    /// A folder. What is in it follows it in the listing.
    Folder,
    /// A symbolic link, and its target.
    Symlink(Vec<u8>),
    /// A named pipe.
    Fifo,
    /// A socket's name.
    Socket,
    /// A character device, by major and minor number.
    CharacterDevice(u32, u32),
    /// A block device, by major and minor number.
    BlockDevice(u32, u32),
}

/// The bytes of a regular file.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct FileContent {
    pub recipe: Recipe,
    pub holes: Holes,
}

/// An extended attribute.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Attribute {
    /// With its namespace, as in `user.origin`.
    pub name: Vec<u8>,
    /// Any bytes.
    pub value: Vec<u8>,
}

/// A time stamp, with the whole range that a file system may give it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time {
    /// Since 1970 began, in UTC.
    pub seconds: i64,
    /// Added to `seconds`, and less than a second.
    pub nanoseconds: u32,
}

/// Names the inode of an entry that has several names.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct HardLink {
    /// Counted in the order of the walk, since device numbers change at a reboot.
    pub file_system: u32,
    pub inode: u64,
    /// How many names it had, in the snapshot or not.
    pub names: u32,
}

/// Proof that a file is as it was read: any later change alters one of these.
///
/// An entry has none if that could not be promised, and is then read again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Proof {
    pub inode: u64,
    pub changed: Time,
}

impl FileContent {
    /// The file's length, holes included.
    pub fn size(&self) -> u64 {
        self.recipe.size().saturating_add(self.holes.bytes())
    }
}

impl Time {
    pub fn now() -> Self {
        let now = jiff::Timestamp::now();
        Self {
            seconds: now.as_second(),
            nanoseconds: now.subsec_nanosecond().unsigned_abs(),
        }
    }

    pub fn encode(self, out: &mut Vec<u8>) {
        out.put_signed(self.seconds);
        out.put_varint(self.nanoseconds.into());
    }

    pub fn decode(input: &mut Cursor<'_>) -> Result<Self, Malformed> {
        match (input.signed()?, small(input)?) {
            (seconds, nanoseconds @ ..1_000_000_000) => Ok(Self {
                seconds,
                nanoseconds,
            }),
            _ => Err(Malformed("a time has too many nanoseconds")),
        }
    }

    pub fn as_nanoseconds(self) -> i128 {
        i128::from(self.seconds) * 1_000_000_000 + i128::from(self.nanoseconds)
    }

    /// The same time, if its year has at most four digits.
    pub fn to_timestamp(self) -> Option<jiff::Timestamp> {
        jiff::Timestamp::new(self.seconds, self.nanoseconds.try_into().ok()?).ok()
    }
}

impl Entry {
    /// An entry that stands for no inode. It belongs to this process's user.
    pub fn made_up(path: &[u8], kind: Kind, mode: u32, modified: Time) -> Self {
        Self {
            path: path.to_vec(),
            kind,
            mode,
            user: rustix::process::geteuid().as_raw(),
            group: rustix::process::getegid().as_raw(),
            modified,
            attributes: Vec::new(),
            link: None,
            proof: None,
        }
    }

    /// The length of a regular file; zero for anything else.
    pub fn size(&self) -> u64 {
        self.content().map_or(0, FileContent::size)
    }

    pub fn content(&self) -> Option<&FileContent> {
        match &self.kind {
            Kind::File(content) => Some(content),
            _ => None,
        }
    }

    /// Roughly the memory that it holds, for bounding queues.
    pub fn weight(&self) -> usize {
        let attributes = self
            .attributes
            .iter()
            .map(|a| 96 + a.name.len() + a.value.len());
        let rest = match &self.kind {
            Kind::File(content) => {
                32 + 24 * content.holes.count() + size_of_val(content.recipe.refs())
            }
            Kind::Symlink(target) => target.len(),
            _ => 0,
        };
        size_of::<Self>() + self.path.len() + attributes.sum::<usize>() + rest
    }

    /// Writes all but the path, which is the block's business.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let holes = self.content().map(|content| &content.holes);
        let holes = holes.filter(|holes| !holes.is_empty());
        let flag = |present: bool, flag: u64| if present { flag } else { 0 };
        out.put_varint(
            flag(self.link.is_some(), HAS_LINK)
                | flag(!self.attributes.is_empty(), HAS_ATTRIBUTES)
                | flag(self.proof.is_some(), HAS_PROOF)
                | flag(holes.is_some(), HAS_HOLES),
        );
        for number in [self.mode, self.user, self.group] {
            out.put_varint(number.into());
        }
        self.modified.encode(out);
        if let Some(link) = self.link {
            out.put_varint(link.file_system.into());
            out.put_varint(link.inode);
            out.put_varint(link.names.into());
        }
        if !self.attributes.is_empty() {
            out.put_varint(self.attributes.len() as u64);
            for attribute in &self.attributes {
                out.put_blob(&attribute.name);
                out.put_blob(&attribute.value);
            }
        }
        if let Some(proof) = self.proof {
            out.put_varint(proof.inode);
            proof.changed.encode(out);
        }
        if let Some(holes) = holes {
            holes.encode(out);
        }
        self.kind.encode(out);
    }

    pub fn decode(path: Vec<u8>, body: &[u8]) -> Result<Self, Malformed> {
        let input = &mut Cursor::new(body);
        let flags = input.varint()?;
        let has = |flag: u64| flags & flag != 0;
        let (mode, user, group) = (small(input)?, small(input)?, small(input)?);
        if flags > HAS_LINK | HAS_ATTRIBUTES | HAS_PROOF | HAS_HOLES || mode > 0o7777 {
            return Err(Malformed("an entry has unknown flags"));
        }
        let modified = Time::decode(input)?;
        let link = has(HAS_LINK).then(|| HardLink::decode(input)).transpose()?;
        let count = if has(HAS_ATTRIBUTES) {
            input.varint()?
        } else {
            0
        };
        let attributes = (0..count)
            .map(|_| Attribute::decode(input))
            .collect::<Result<_, _>>()?;
        let proof = has(HAS_PROOF).then(|| Proof::decode(input)).transpose()?;
        let holes = has(HAS_HOLES).then(|| Holes::decode(input)).transpose()?;
        let kind = Kind::decode(input, holes.unwrap_or_default())?;
        // Any bytes that follow are for later additions.
        if kind == Kind::Folder && link.is_some() || kind != Kind::Folder && path.is_empty() {
            return Err(Malformed("an entry is of the wrong kind"));
        }
        Ok(Self {
            path,
            kind,
            mode,
            user,
            group,
            modified,
            attributes,
            link,
            proof,
        })
    }
}

impl Kind {
    fn encode(&self, out: &mut Vec<u8>) {
        out.push(match self {
            Self::File(_) => b'f',
            Self::Folder => b'd',
            Self::Symlink(_) => b'l',
            Self::Fifo => b'p',
            Self::Socket => b's',
            Self::CharacterDevice(..) => b'c',
            Self::BlockDevice(..) => b'b',
        });
        match self {
            Self::File(content) => content.recipe.encode(out),
            Self::Symlink(target) => out.put_blob(target),
            &Self::CharacterDevice(major, minor) | &Self::BlockDevice(major, minor) => {
                out.put_varint(major.into());
                out.put_varint(minor.into());
            }
            Self::Folder | Self::Fifo | Self::Socket => {}
        }
    }

    fn decode(input: &mut Cursor<'_>, holes: Holes) -> Result<Self, Malformed> {
        Ok(match input.byte()? {
            b'f' => {
                let content = FileContent {
                    recipe: Recipe::decode(input)?,
                    holes,
                };
                if content.recipe.size() < content.holes.least_data_bytes()
                    || i64::try_from(content.size()).is_err()
                {
                    return Err(Malformed("a file's holes do not fit its data"));
                }
                Self::File(content)
            }
            b'd' => Self::Folder,
            b'l' => Self::Symlink(input.blob()?.to_vec()),
            b'p' => Self::Fifo,
            b's' => Self::Socket,
            b'c' => Self::CharacterDevice(small(input)?, small(input)?),
            b'b' => Self::BlockDevice(small(input)?, small(input)?),
            _ => return Err(Malformed("an entry is of an unknown kind")),
        })
    }
}

impl HardLink {
    fn decode(input: &mut Cursor<'_>) -> Result<Self, Malformed> {
        let (file_system, inode, names) = (small(input)?, input.varint()?, small(input)?);
        Ok(Self {
            file_system,
            inode,
            names,
        })
    }
}

impl Attribute {
    fn decode(input: &mut Cursor<'_>) -> Result<Self, Malformed> {
        let (name, value) = (input.blob()?.to_vec(), input.blob()?.to_vec());
        Ok(Self { name, value })
    }
}

impl Proof {
    fn decode(input: &mut Cursor<'_>) -> Result<Self, Malformed> {
        let (inode, changed) = (input.varint()?, Time::decode(input)?);
        Ok(Self { inode, changed })
    }
}

fn small(input: &mut Cursor<'_>) -> Result<u32, Malformed> {
    input.bounded(u32::MAX)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const STORED: &str =
        "0fed1f e807 64 01 ff93ebdc03 010902 01 06757365722e61 01ff 09 0400 01008020 66 00";

    fn stored() -> Vec<u8> {
        hex::decode(STORED.replace(' ', "")).unwrap()
    }

    #[test]
    fn the_stored_form_stays_as_it_is() {
        let entry = Entry::decode(b"a".to_vec(), &stored()).unwrap();
        assert_eq!((entry.mode, entry.user, entry.group), (0o7755, 1000, 100));
        assert_eq!(
            (entry.modified.seconds, entry.modified.nanoseconds),
            (-1, 999_999_999)
        );
        assert_eq!(
            (entry.size(), &entry.attributes[0].name[..]),
            (4096, &b"user.a"[..])
        );
        let mut encoded = Vec::new();
        entry.encode(&mut encoded);
        assert_eq!(encoded, stored());
        encoded.extend(b"a later field");
        assert_eq!(Entry::decode(b"a".to_vec(), &encoded), Ok(entry));
    }

    proptest! {
        #[test]
        fn altered_bytes_are_refused_or_read_as_an_entry(at in 0..30usize, noise: Vec<u8>) {
            let mut body = stored();
            body.splice(at..at + 1, noise.into_iter().take(3));
            if let Ok(entry) = Entry::decode(b"a".to_vec(), &body) {
                body.clear();
                entry.encode(&mut body);
                prop_assert_eq!(Entry::decode(b"a".to_vec(), &body).ok(), Some(entry));
            }
        }
    }
}
