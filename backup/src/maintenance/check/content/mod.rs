//! Recomputing the fingerprints of chunks, with each stored byte read once.
//!
//! Reading a sliced chunk whole would fetch its bases again for every chunk that slices them. But a
//! chunk's fingerprint follows from those of its small chunks, and each of these lies in one place.
//! So the small chunks that lie elsewhere are sorted by where that is, and hashed when that container
//! is read. Their fingerprints are then sorted back to their chunks.

mod parts;

use std::{collections::BTreeSet, ops::Range};

use bytemuck::{Pod, Zeroable};
use futures::{StreamExt, TryStreamExt};
use tenprint_protocol::Fingerprint;
use tenprint_repository::{
    container::{Container, Hashes, Piece, Smalls, Stretch, Whereabouts},
    container_id::ContainerId,
    cores::cores,
};

use self::parts::{HEADS, Parts, Position};
use crate::{
    error::{Error, Result},
    maintenance::{
        headway::Unit,
        reachable::{layout::Layout, slices::lacks_chunks},
    },
    sorter::{Merge, Sorted, Sorter},
};

/// A round ends at this many small chunks that lie elsewhere, which take 3 GiB in `TMPDIR`.
/// Frames that several rounds have slices of are read in each.
const ROUND_LOANS: u64 = 32 << 20;

const CONTAINERS_PLANNED_AT_ONCE: usize = 8;

/// A small chunk of a sliced chunk, whose bytes another chunk has.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
struct Loan {
    base_container: u64,
    borrower: Position,
    base: Fingerprint,
    offset: u32,
    length: u32,
    padding: u32,
}

/// Is told of each chunk that is not as it should be. In one sweep, containers come in order.
pub(super) trait Faults {
    fn begin_sweep(&mut self) -> Result<()>;
    fn add(&mut self, id: ContainerId, chunk: Fingerprint, why: &Error) -> Result<()>;
    /// The container's table cannot be read.
    fn add_container(&mut self, id: ContainerId, why: &Error) -> Result<()>;
}

/// Reads the `chosen` containers whole, and of others what these have slices of. Where that
/// turns out damaged, the other container is read whole too.
pub(super) async fn verify(
    layout: &Layout,
    chosen: BTreeSet<ContainerId>,
    faults: &mut impl Faults,
) -> Result<()> {
    verify_in_rounds(layout, chosen, ROUND_LOANS, faults).await
}

async fn verify_in_rounds(
    layout: &Layout,
    mut chosen: BTreeSet<ContainerId>,
    most_loans: u64,
    faults: &mut impl Faults,
) -> Result<()> {
    let bytes = chosen
        .iter()
        .filter_map(|id| layout.containers.get(id))
        .sum();
    layout.headway.begin("reading data", Unit::Bytes, bytes);
    let mut ever_chosen = chosen.clone();
    while !chosen.is_empty() {
        let round = Round::plan(layout, &mut chosen, most_loans, faults).await?;
        let (parts, rotten) = round.read(faults).await?;
        parts.judge(faults)?;
        // Or the next backup would slice the same bytes again.
        chosen.extend(rotten.into_iter().filter(|&id| ever_chosen.insert(id)));
    }
    Ok(())
}

struct Round<'a> {
    layout: &'a Layout,
    own: BTreeSet<ContainerId>,
    bases: BTreeSet<ContainerId>,
    loans: Sorted<Loan>,
}

/// One container of a round, once its frames have been hashed.
struct Hashed {
    container: Container,
    /// Only if it is the round's own.
    smalls: Option<Result<Smalls>>,
    hashes: Hashes,
}

impl<'a> Round<'a> {
    /// Takes the round's containers out of `chosen`.
    async fn plan(
        layout: &'a Layout,
        chosen: &mut BTreeSet<ContainerId>,
        most_loans: u64,
        faults: &mut impl Faults,
    ) -> Result<Self> {
        let with_smalls = |(id, opened): (ContainerId, Result<Container>)| async move {
            let is_sliced = |it: &&Container| {
                it.table()
                    .chunks
                    .iter()
                    .any(|it| it.slices().next().is_some())
            };
            let Some(container) = opened.as_ref().ok().filter(is_sliced) else {
                return Ok((id, opened.map(|_| None)));
            };
            Ok((
                id,
                Ok(Some((container.clone(), read_smalls(container).await?))),
            ))
        };
        let tables = layout.open(chosen.iter().copied()).map_ok(with_smalls);
        let mut tables = tables.try_buffered(CONTAINERS_PLANNED_AT_ONCE);
        let (mut own, mut bases, mut loans, mut count) =
            (BTreeSet::new(), BTreeSet::new(), Sorter::default(), 0);
        faults.begin_sweep()?;
        while count < most_loans
            && let Some((id, read)) = tables.try_next().await?
        {
            chosen.remove(&id);
            let sliced = match read {
                Ok(None) => None,
                Ok(Some((container, Ok(smalls)))) => Some((smalls, container)),
                Ok(Some((container, Err(error)))) => {
                    blame_every_chunk(&container, &error, faults)?;
                    continue;
                }
                Err(error) => {
                    faults.add_container(id, &error)?;
                    continue;
                }
            };
            own.insert(id);
            let places = sliced.iter().flat_map(|(smalls, container)| {
                (0..container.table().chunks.len())
                    .flat_map(|chunk| places(container, smalls, chunk))
            });
            for (borrower, place) in places {
                if let Some(Whereabouts::Elsewhere(slice)) = place {
                    let base_container = layout.resolve(slice.container);
                    bases.insert(base_container);
                    count += 1;
                    loans.push(Loan {
                        base_container: base_container.0,
                        borrower,
                        base: slice.base,
                        offset: slice.offset,
                        length: slice.length,
                        padding: 0,
                    })?;
                }
            }
        }
        let loans = loans.finish();
        Ok(Self {
            layout,
            own,
            bases,
            loans,
        })
    }

    /// Judges the chunks that have no slices, and gathers the parts of the others. Also returns
    /// the containers in which a frame is damaged.
    async fn read(self, faults: &mut impl Faults) -> Result<(Parts, Vec<ContainerId>)> {
        let (mut asked, mut answered) = (self.loans.read()?, self.loans.read()?);
        let hash = |table: Result<(ContainerId, Result<Container>)>| {
            let (id, opened) = table?;
            let lent = opened
                .iter()
                .map(|it| lent_stretches(it, &mut asked))
                .next()
                .transpose()?;
            let is_own = self.own.contains(&id);
            Ok(async move {
                let hashed = match opened {
                    Ok(container) => {
                        Ok(Hashed::read(container, lent.unwrap_or_default(), is_own).await?)
                    }
                    Err(error) => Err(error),
                };
                Ok::<_, Error>((id, hashed))
            })
        };
        let tables = self.layout.open(&self.own | &self.bases).map(hash);
        let (mut containers, mut parts) = (tables.try_buffered(cores() + 2), Parts::default());
        let mut rotten = Vec::new();
        faults.begin_sweep()?;
        while let Some((id, hashed)) = containers.try_next().await? {
            rotten.extend(
                hashed
                    .iter()
                    .filter(|it| it.hashes.found_damage())
                    .map(|_| id),
            );
            while let Some(loan) = answered.next_with(|loan| loan.base_container, id.0)? {
                let found = hashed.as_ref().map_err(Error::clone).and_then(|hashed| {
                    let stretch = loan
                        .stretch(&hashed.container)
                        .ok_or_else(|| lacks_chunks(id))?;
                    Ok(hashed.hashes.of(stretch)?)
                });
                parts.add(loan.borrower, found)?;
            }
            if self.own.contains(&id) {
                match hashed {
                    Ok(hashed) => hashed.judge(&mut parts, faults)?,
                    Err(error) => faults.add_container(id, &error)?,
                }
                (self.layout.headway)
                    .advance(self.layout.containers.get(&id).map_or(0, |size| *size));
            }
        }
        Ok((parts, rotten))
    }
}

impl Loan {
    fn stretch(&self, container: &Container) -> Option<Stretch> {
        let range = self.offset..self.offset + self.length;
        (container.find(self.base)).find_map(|chunk| literal(container, chunk, range.clone()))
    }
}

fn lent_stretches(container: &Container, loans: &mut Merge<'_, Loan>) -> Result<BTreeSet<Stretch>> {
    let mut stretches = BTreeSet::new();
    while let Some(loan) = loans.next_with(|loan| loan.base_container, container.id().0)? {
        stretches.extend(loan.stretch(container));
    }
    Ok(stretches)
}

impl Hashed {
    async fn read(
        container: Container,
        mut stretches: BTreeSet<Stretch>,
        is_own: bool,
    ) -> Result<Self> {
        let mut smalls = None;
        if is_own && let Ok(smalls) = &*smalls.insert(read_smalls(&container).await?) {
            let chunks = 0..container.table().chunks.len();
            for (_, place) in chunks.flat_map(|chunk| places(&container, smalls, chunk)) {
                if let Some(Whereabouts::Here(stretch)) = place {
                    stretches.insert(stretch);
                }
            }
        }
        let hashes = container.hash(stretches, is_own).await?;
        Ok(Self {
            container,
            smalls,
            hashes,
        })
    }

    fn judge(&self, parts: &mut Parts, faults: &mut impl Faults) -> Result<()> {
        let (id, smalls) = match &self.smalls {
            Some(Ok(smalls)) => (self.container.id(), smalls),
            Some(Err(error)) => return blame_every_chunk(&self.container, error, faults),
            None => return Ok(()),
        };
        for (number, chunk) in self.container.table().chunks.iter().enumerate() {
            let found = match self.own_smalls(smalls, number) {
                Ok(found) => found,
                Err(error) => {
                    faults.add(id, chunk.fingerprint, &error)?;
                    continue;
                }
            };
            if found.len() < smalls.of(number).len() {
                parts.note(&self.container);
                let listed = parts.digest(smalls.of(number).iter().map(|small| small.fingerprint));
                let head = |ordinal| Position {
                    container: id.0,
                    chunk: number as u32,
                    ordinal,
                };
                for (position, fingerprint) in [(head(0), chunk.fingerprint), (head(1), listed)]
                    .into_iter()
                    .chain(found)
                {
                    parts.add(position, Ok(fingerprint))?;
                }
            } else if !chunk.has_gaps() {
                let found = Vec::from_iter(found.into_iter().map(|(_, fingerprint)| fingerprint));
                if self.container.fingerprinter().combine(&found) != chunk.fingerprint {
                    faults.add(id, chunk.fingerprint, &misnamed(id))?;
                }
            }
        }
        Ok(())
    }

    /// The fingerprints of those small chunks of chunk `number` that lie here, if all its literal bytes are sound.
    fn own_smalls(&self, smalls: &Smalls, number: usize) -> Result<Vec<(Position, Fingerprint)>> {
        let (container, mut found) = (&self.container, Vec::new());
        // A chunk with gaps lists no small chunks, so only its frames' seals speak for it.
        for (offset, piece) in container.table().chunks[number].placed_pieces() {
            if let Piece::Literal { length } = piece
                && let Some(stretch) = literal(container, number, offset..offset + length)
                && let Some(error) = self.hashes.fault_in(stretch)
            {
                return Err(error.clone().into());
            }
        }
        for ((position, place), small) in places(container, smalls, number).zip(smalls.of(number)) {
            match place.ok_or_else(|| misnamed(container.id()))? {
                Whereabouts::Here(stretch) => {
                    let fingerprint = self.hashes.of(stretch)?;
                    if small.fingerprint != fingerprint.into() {
                        return Err(misnamed(container.id()));
                    }
                    found.push((position, fingerprint));
                }
                Whereabouts::Elsewhere(_) => {}
            }
        }
        Ok(found)
    }
}

/// Where each small chunk of chunk number `chunk` lies.
fn places(
    container: &Container,
    smalls: &Smalls,
    chunk: usize,
) -> impl Iterator<Item = (Position, Option<Whereabouts>)> {
    let mut end = 0;
    smalls
        .of(chunk)
        .iter()
        .zip(HEADS..)
        .map(move |(small, ordinal)| {
            let position = Position {
                container: container.id().0,
                chunk: chunk as u32,
                ordinal,
            };
            end += small.length;
            (
                position,
                container.whereabouts(chunk, end - small.length..end),
            )
        })
}

fn literal(container: &Container, chunk: usize, range: Range<u32>) -> Option<Stretch> {
    match container.whereabouts(chunk, range)? {
        Whereabouts::Here(stretch) => Some(stretch),
        Whereabouts::Elsewhere(_) => None,
    }
}

fn misnamed(id: ContainerId) -> Error {
    tenprint_repository::reader::misnamed(id).into()
}

/// The inner error says that they cannot be read, although the store works.
async fn read_smalls(container: &Container) -> Result<Result<Smalls>> {
    match container.read_smalls().await.map_err(Error::from) {
        Err(error) if !error.is_unreadable() => Err(error),
        outcome => Ok(outcome),
    }
}

fn blame_every_chunk(container: &Container, why: &Error, faults: &mut impl Faults) -> Result<()> {
    let mut chunks = container.table().chunks.iter();
    chunks.try_for_each(|chunk| faults.add(container.id(), chunk.fingerprint, why))
}

#[cfg(test)]
pub(crate) mod tests;
