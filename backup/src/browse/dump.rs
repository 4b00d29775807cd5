//! Writes a file's bytes, or a folder as a tar archive, to a stream.

use std::{
    collections::VecDeque,
    io::{self, Write},
};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use tenprint_repository::{
    Error as StoredError,
    listing::{Entry, FileContent, FirstNames, Kind, Listing, Name, path},
};
use tokio::task::JoinHandle;

use super::{Below, archive, locate};
use crate::error::{Error, Result};

/// Files up to this size are fetched while earlier ones are written, this many at a time.
const SMALL_FILE_BYTES: u64 = 512 << 10;
const FILES_AHEAD: usize = 128;
static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

struct Member {
    entry: Entry,
    first_name: Option<Vec<u8>>,
    fetched: Option<JoinHandle<Result<Bytes, StoredError>>>,
}

/// Writes what is at `path`. After a failure the output is cut short, and an archive lacks its end.
pub fn dump(listing: &Listing, path: &[u8], out: &mut dyn Write) -> Result<()> {
    match locate(listing, path)? {
        Some(
            ref entry @ Entry {
                kind: Kind::File(ref content),
                ..
            },
        ) => write_content(
            listing,
            entry,
            content,
            listing.reader.stream(&content.recipe),
            out,
        ),
        Some(entry) if entry.kind != Kind::Folder => Err(Error::Invalid(format!(
            "/{} is neither a file nor a folder; dump the folder that holds it, or restore it",
            path::display(path)
        ))),
        folder => write_archive(listing, folder.filter(|_| !path.is_empty()), path, out),
    }?;
    out.flush().map_err(output_failed)
}

fn write_archive(
    listing: &Listing,
    folder: Option<Entry>,
    path: &[u8],
    out: &mut dyn Write,
) -> Result<()> {
    let (mut first_names, mut ahead) = (FirstNames::default(), VecDeque::new());
    for entry in folder.map(Ok).into_iter().chain(Below::all(listing, path)) {
        let entry = entry?;
        let first_name = match first_names.see(&entry, || entry.path.clone()) {
            Name::Later(first) => Some(first),
            Name::Only | Name::First(_) => None,
        };
        let small = entry
            .content()
            .filter(|content| first_name.is_none() && content.size() <= SMALL_FILE_BYTES);
        let fetched = small.map(|content| {
            let (reader, recipe) = (listing.reader.clone(), content.recipe.clone());
            listing
                .runtime
                .spawn(async move { reader.read_all(&recipe).await })
        });
        ahead.push_back(Member {
            entry,
            first_name,
            fetched,
        });
        if ahead.len() > FILES_AHEAD
            && let Some(member) = ahead.pop_front()
        {
            write_member(listing, member, out)?;
        }
    }
    ahead
        .into_iter()
        .try_for_each(|member| write_member(listing, member, out))?;
    write_zeros(2 * archive::BLOCK_BYTES, out)
}

fn write_member(
    listing: &Listing,
    Member {
        entry,
        first_name,
        fetched,
    }: Member,
    out: &mut dyn Write,
) -> Result<()> {
    let Some(headers) = archive::headers(&entry, first_name.as_deref()) else {
        return Ok(());
    };
    out.write_all(&headers).map_err(output_failed)?;
    let Some(content) = entry.content().filter(|_| first_name.is_none()) else {
        return Ok(());
    };
    let data = match fetched {
        Some(task) => futures::stream::once(async { task.await? }).boxed(),
        None => listing.reader.stream(&content.recipe),
    };
    write_content(listing, &entry, content, data, out)?;
    write_zeros(
        content.size().next_multiple_of(archive::BLOCK_BYTES) - content.size(),
        out,
    )
}

fn write_content(
    listing: &Listing,
    entry: &Entry,
    content: &FileContent,
    mut data: BoxStream<'_, Result<Bytes, StoredError>>,
    out: &mut dyn Write,
) -> Result<()> {
    let unreadable = |error| {
        Error::io(
            format!("read /{}", path::display(&entry.path)),
            io::Error::other(error),
        )
    };
    let (mut data_offset, mut position) = (0, 0);
    while let Some(bytes) = listing
        .runtime
        .block_on(data.try_next())
        .map_err(unreadable)?
    {
        for (offset, part) in content.holes.place(data_offset, &bytes) {
            write_zeros(offset - position, out)?;
            out.write_all(part).map_err(output_failed)?;
            position = offset + part.len() as u64;
        }
        data_offset += bytes.len() as u64;
    }
    write_zeros(content.size().saturating_sub(position), out)
}

fn write_zeros(mut count: u64, out: &mut dyn Write) -> Result<()> {
    while count > 0 {
        let part = &ZEROS[..count.min(ZEROS.len() as u64) as usize];
        out.write_all(part).map_err(output_failed)?;
        count -= part.len() as u64;
    }
    Ok(())
}

fn output_failed(error: io::Error) -> Error {
    Error::io("finish the dump", error)
}
