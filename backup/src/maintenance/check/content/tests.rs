use tenprint_protocol::LeaseId;
use tenprint_repository::{
    container::{Builder, Content, FRAME_BYTES, Slice, SmallChunk, StoredChunk},
    repository::Repository,
    store::Location,
};

use super::*;

impl Faults for BTreeSet<Fingerprint> {
    fn begin_sweep(&mut self) -> Result<()> {
        Ok(())
    }

    fn add(&mut self, _: ContainerId, chunk: Fingerprint, _: &Error) -> Result<()> {
        self.insert(chunk);
        Ok(())
    }

    fn add_container(&mut self, _: ContainerId, why: &Error) -> Result<()> {
        Err(why.clone())
    }
}

/// The chunks that are not as they should be, which must not depend on the length of a round.
pub(crate) async fn faulty_chunks(repository: &Repository) -> BTreeSet<Fingerprint> {
    let layout = Layout::read(repository, &Default::default()).await.unwrap();
    let mut found = [BTreeSet::new(), BTreeSet::new()];
    for (most_loans, faults) in [1, ROUND_LOANS].into_iter().zip(&mut found) {
        let all = layout.containers.keys().copied().collect();
        verify_in_rounds(&layout, all, most_loans, faults)
            .await
            .unwrap();
    }
    let [short, long] = found;
    assert_eq!(short, long);
    long
}

/// Such that a chunk of four small chunks has some that span two frames.
const SMALL_BYTES: usize = FRAME_BYTES * 2 / 3;

/// A chunk whose small chunks each repeat one byte.
struct Made {
    named: &'static [u8],
    listed: &'static [u8],
    /// A literal byte, or the number of one of the base's small chunks.
    pieces: &'static [Result<u8, u32>],
}

const fn made(
    named: &'static [u8],
    listed: &'static [u8],
    pieces: &'static [Result<u8, u32>],
) -> Made {
    Made {
        named,
        listed,
        pieces,
    }
}

#[tokio::test]
async fn every_lie_about_a_chunk_is_found_and_costs_no_other() {
    let folder = tempfile::tempdir().unwrap();
    let location = Location::local(folder.path());
    let repository = Repository::init(&location, Default::default(), None)
        .await
        .unwrap();
    let hash = |&byte: &u8| {
        repository
            .fingerprinter()
            .hash_many(&[&vec![byte; SMALL_BYTES]])[0]
    };
    let name = |chunk: &Made| {
        repository
            .fingerprinter()
            .combine(&Vec::from_iter(chunk.named.iter().map(hash)))
    };
    let honest = [
        made(b"abcd", b"abcd", &[Ok(b'a'), Ok(b'b'), Ok(b'c'), Ok(b'd')]),
        made(b"bxd", b"bxd", &[Err(1), Ok(b'x'), Err(3)]),
        made(b"c", b"c", &[Err(2)]),
    ];
    let lies = [
        made(b"e", b"e", &[Ok(b'f')]),
        made(b"ef", b"eg", &[Ok(b'e'), Ok(b'g')]),
        made(b"eg", b"ef", &[Ok(b'e'), Ok(b'g')]),
        made(b"ax", b"ax", &[Err(1), Ok(b'x')]),
        made(b"bx", b"ax", &[Err(1), Ok(b'x')]),
        made(b"cx", b"bx", &[Err(1), Ok(b'x')]),
        made(b"dx", b"dx", &[Err(3), Ok(b'y')]),
        made(b"ex", b"ex", &[Err(4), Ok(b'x')]),
    ];
    let (length, base) = (SMALL_BYTES as u32, name(&honest[0]));
    // The base lies between those that slice it, as it may after a compaction.
    for (counter, chunks) in [(2, &honest[..1]), (1, &honest[1..]), (3, &lies[..])] {
        let id = ContainerId::new(1, counter);
        let mut builder = Builder::new(&repository, id, Content::Data, LeaseId(1)).unwrap();
        for chunk in chunks {
            let piece = |piece: &Result<u8, u32>| match *piece {
                Ok(_) => Piece::Literal { length },
                Err(small) => Piece::Slice(Slice {
                    container: ContainerId::new(1, 2),
                    base,
                    offset: small * length,
                    length,
                }),
            };
            builder.add(
                StoredChunk {
                    fingerprint: name(chunk),
                    pieces: chunk.pieces.iter().map(piece).collect(),
                },
                chunk.listed.iter().map(|byte| SmallChunk {
                    fingerprint: hash(byte).into(),
                    length,
                }),
                chunk
                    .pieces
                    .iter()
                    .flatten()
                    .map(|&byte| vec![byte; SMALL_BYTES].into()),
            );
        }
        builder.close_frame();
        let drafts = builder.take_drafts().into_iter();
        let frames = drafts.map(|draft| draft.seal(Default::default()).unwrap());
        let payload = builder.finish(frames.collect()).unwrap();
        repository.upload_container(id, payload).await.unwrap();
    }
    assert_eq!(
        faulty_chunks(&repository).await,
        lies.iter().map(name).collect()
    );
}
