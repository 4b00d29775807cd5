//! The headers of a POSIX (pax) tar archive.

use tar::{EntryType, Header};
use tenprint_repository::listing::{Entry, Kind, Time};

pub(super) const BLOCK_BYTES: u64 = 512;
/// What the fields of a plain header can hold.
const NAME_BYTES: usize = 100;
const SHORT_NUMBER: u64 = 0o7777777;
const LONG_NUMBER: u64 = 0o77777777777;

/// All that goes in front of an entry's content. `None` for a socket, which tar cannot hold.
pub(super) fn headers(entry: &Entry, first_name: Option<&[u8]>) -> Option<Vec<u8>> {
    let (mut header, mut records) = (Header::new_ustar(), Vec::new());
    let (kind, target) = match (&entry.kind, first_name) {
        (Kind::Socket, _) => return None,
        (_, Some(first)) => (EntryType::Link, first),
        (Kind::Symlink(target), _) => (EntryType::Symlink, &target[..]),
        (Kind::File(_), _) => (EntryType::Regular, &[][..]),
        (Kind::Folder, _) => (EntryType::Directory, &[][..]),
        (Kind::Fifo, _) => (EntryType::Fifo, &[][..]),
        (Kind::CharacterDevice(..), _) => (EntryType::Char, &[][..]),
        (Kind::BlockDevice(..), _) => (EntryType::Block, &[][..]),
    };
    header.set_entry_type(kind);
    header.set_mode(entry.mode);
    if let (&Kind::CharacterDevice(major, minor) | &Kind::BlockDevice(major, minor), Some(fields)) =
        (&entry.kind, header.as_ustar_mut())
    {
        fields.set_device_major(major);
        fields.set_device_minor(minor);
    }
    let name = [&entry.path[..], if kind.is_dir() { b"/" } else { b"" }].concat();
    let fields = header.as_old_mut();
    for (key, field, text) in [
        ("path", &mut fields.name, &name[..]),
        ("linkpath", &mut fields.linkname, target),
    ] {
        let length = text.len().min(NAME_BYTES);
        field[..length].copy_from_slice(&text[..length]);
        if length < text.len() {
            push_record(&mut records, key.as_bytes(), text);
        }
    }
    let mut fitted = |key: &str, number: u64, limit: u64| {
        if number > limit {
            push_record(&mut records, key.as_bytes(), number.to_string().as_bytes());
        }
        number.min(limit)
    };
    header.set_uid(fitted("uid", entry.user.into(), SHORT_NUMBER));
    header.set_gid(fitted("gid", entry.group.into(), SHORT_NUMBER));
    header.set_size(fitted(
        "size",
        if kind.is_file() { entry.size() } else { 0 },
        LONG_NUMBER,
    ));
    let seconds = entry.modified.seconds.clamp(0, LONG_NUMBER as i64);
    header.set_mtime(seconds as u64);
    if entry.modified
        != (Time {
            seconds,
            nanoseconds: 0,
        })
    {
        push_record(&mut records, b"mtime", decimal(entry.modified).as_bytes());
    }
    for attribute in &entry.attributes {
        push_record(
            &mut records,
            &attribute_key(&attribute.name),
            &attribute.value,
        );
    }
    header.set_cksum();
    Some([&extended_header(records)[..], header.as_bytes()].concat())
}

fn extended_header(mut records: Vec<u8>) -> Vec<u8> {
    if records.is_empty() {
        return records;
    }
    let mut header = Header::new_ustar();
    header.as_old_mut().name[..9].copy_from_slice(b"PaxHeader");
    header.set_entry_type(EntryType::XHeader);
    header.set_mode(0o644);
    header.set_size(records.len() as u64);
    header.set_cksum();
    records.resize(records.len().next_multiple_of(BLOCK_BYTES as usize), 0);
    [header.as_bytes(), &records[..]].concat()
}

/// The tar crate takes only UTF-8 keys, and an attribute's name is any bytes.
fn push_record(records: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    let rest = [b" ", key, b"=", value, b"\n"].concat();
    // The length counts its own digits.
    let digits = |number: usize| number.ilog10() as usize + 1;
    let length = rest.len() + digits(rest.len() + digits(rest.len()));
    records.extend(length.to_string().bytes().chain(rest));
}

fn attribute_key(name: &[u8]) -> Vec<u8> {
    let mut key = b"SCHILY.xattr.".to_vec();
    for byte in name {
        match byte {
            b'=' | b'%' => key.extend(format!("%{byte:02X}").bytes()),
            _ => key.push(*byte),
        }
    }
    key
}

fn decimal(time: Time) -> String {
    let nanoseconds = time.as_nanoseconds();
    let (sign, amount) = (
        if nanoseconds < 0 { "-" } else { "" },
        nanoseconds.unsigned_abs(),
    );
    format!(
        "{sign}{}.{:09}",
        amount / 1_000_000_000,
        amount % 1_000_000_000
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_states_its_own_length() {
        for value_bytes in 0..1100 {
            let mut record = Vec::new();
            push_record(&mut record, b"k", &vec![b'v'; value_bytes]);
            assert!(record.starts_with(format!("{} k=", record.len()).as_bytes()));
        }
    }
}
