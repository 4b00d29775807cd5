//! Copying snapshots into a second repository.

use std::{collections::HashMap, sync::Arc};

use tenprint_protocol::catalogue::SnapshotId;
use tenprint_repository::{
    listing::Listing,
    reader::ChunkReader,
    repository::Repository,
    snapshots::{
        self,
        order::{Order, Place},
        record::{Origin, Snapshot},
    },
};

use super::{
    Target,
    source::Source,
    transfer::{Pinned, transfer},
};
use crate::{
    error::{Error, Result},
    lease::Tenure,
    writer::WriteStats,
};

/// A host and its paths.
type Series = (String, Vec<Vec<u8>>);

/// What became of one snapshot.
#[derive(Debug)]
pub enum Copied {
    /// The target has it already, under this id.
    Already(SnapshotId),
    /// It is this new snapshot of the target's.
    New(SnapshotId, WriteStats),
    /// It was forgotten and pruned in the source meanwhile.
    Forgotten,
    /// Some of it cannot be read, so it was left out. Others may still be copied.
    Unreadable(Error),
}

/// Copies one repository's snapshots, oldest first, and keeps their order.
pub struct Copier {
    source: Arc<Source>,
    target: Target,
    /// Reads the target's listings.
    reader: ChunkReader,
    /// The source's snapshots, by content.
    originals: HashMap<SnapshotId, Snapshot>,
    /// The target's.
    present: Vec<Snapshot>,
    /// Positions in `present`: by each id that a snapshot of the source may be known by, and by series.
    by_id: HashMap<SnapshotId, Vec<usize>>,
    by_series: HashMap<Series, Vec<usize>>,
    order: Order,
    /// The place in the target of the source's last snapshot so far.
    last: Option<Place>,
}

impl Copier {
    /// `originals` are all the snapshots of `source`, and `present` all those of the target.
    pub fn new(
        source: &Repository,
        originals: &[Snapshot],
        target: Target,
        present: Vec<Snapshot>,
    ) -> Self {
        let mut copier = Self {
            source: Source::new(source),
            reader: Listing::frugal_reader(&target.repository),
            target,
            originals: originals
                .iter()
                .map(|it| (it.content_id(), it.clone()))
                .collect(),
            order: present.iter().map(|it| (it.place(), it.time)).collect(),
            present: Vec::new(),
            by_id: HashMap::new(),
            by_series: HashMap::new(),
            last: None,
        };
        present.into_iter().for_each(|it| copier.note(it));
        copier
    }

    /// The target's snapshot that stands for `snapshot`: its copy, however that has been changed
    /// since, the snapshot that it is a copy of, or one with the same content and labels.
    pub fn counterpart(&self, snapshot: &Snapshot) -> Option<&Snapshot> {
        let ids = [
            Some(snapshot.id),
            snapshot.origin.copy_of,
            Some(snapshot.content_id()),
        ];
        let mut candidates = ids.into_iter().flatten().flat_map(|id| self.known_as(id));
        candidates.find(|other| {
            other.origin.copy_of == Some(snapshot.id)
                || other.content_id() == snapshot.content_id()
                    && (other.time, &other.host, &other.tags)
                        == (snapshot.time, &snapshot.host, &snapshot.tags)
        })
    }

    /// Takes note of a snapshot that is not to be copied now, since later ones go after its counterpart.
    pub fn pass(&mut self, snapshot: &Snapshot) -> Option<SnapshotId> {
        let other = self.counterpart(snapshot)?;
        let (id, place) = (
            other.id,
            (other.time == snapshot.time).then(|| other.place()),
        );
        self.last = self.last.max(place);
        Some(id)
    }

    /// Copies a snapshot unless the target has it, or gives up when `interrupt` resolves.
    pub async fn copy(
        &mut self,
        snapshot: &Snapshot,
        interrupt: impl Future<Output = ()>,
    ) -> Result<Copied> {
        if let Some(id) = self.pass(snapshot) {
            return Ok(Copied::Already(id));
        }
        let place = self.order.by_time(snapshot.time, self.last)?;
        let mut written = WriteStats::default();
        let make = async |tenure: &Arc<Tenure>| {
            let mut copy = snapshot.clone();
            let pinned = self.pin_parent(tenure, snapshot, place).await?;
            written =
                transfer(&self.source, (&self.target, tenure), &mut copy, pinned, &[]).await?;
            copy.origin = Origin {
                content: Some(snapshot.content_id()),
                copy_of: Some(snapshot.id),
            };
            (copy.lease, copy.id) = (place.lease, place.id);
            Ok(copy)
        };
        let copy = match self.target.commit(make, interrupt).await {
            Ok(copy) => copy,
            Err(error) if super::is_unreadable(&error) => {
                let is_there = snapshots::ids(&self.source.repository)
                    .await?
                    .contains(&snapshot.id);
                return Ok(if is_there {
                    Copied::Unreadable(error)
                } else {
                    Copied::Forgotten
                });
            }
            Err(error) => return Err(error),
        };
        self.last = Some(place);
        self.note(copy);
        Ok(Copied::New(place.id, written))
    }

    /// Pins the target's snapshot that is most like the one that is to go at `place`.
    async fn pin_parent(
        &self,
        tenure: &Tenure,
        snapshot: &Snapshot,
        place: Place,
    ) -> Result<Pinned> {
        let twin_of = |parent: &Snapshot| self.originals.get(&parent.content_id());
        let content = snapshot.content_id();
        let same = self.known_as(content).find(|it| it.content_id() == content);
        let series = self
            .by_series
            .get(&series_of(snapshot))
            .into_iter()
            .flatten();
        // The last before it, or else any after it. One with a twin spares the most.
        let likeness = |it: &&Snapshot| {
            (
                twin_of(it).is_some(),
                (it.place() < place).then(|| it.place()),
            )
        };
        let nearest = || series.map(|&at| &self.present[at]).max_by_key(likeness);
        Ok(match same.or_else(nearest) {
            Some(parent) if tenure.pin(parent.id).await? => Pinned::Parent {
                parent: Listing::new(&self.reader, parent),
                twin: twin_of(parent).map(|twin| Listing::new(&self.source.reader, twin)),
            },
            _ => Pinned::Nothing,
        })
    }

    fn known_as(&self, id: SnapshotId) -> impl Iterator<Item = &Snapshot> {
        let positions = self.by_id.get(&id).into_iter().flatten();
        positions.map(|&at| &self.present[at])
    }

    fn note(&mut self, snapshot: Snapshot) {
        let position = self.present.len();
        for id in [Some(snapshot.content_id()), snapshot.origin.copy_of]
            .into_iter()
            .flatten()
        {
            self.by_id.entry(id).or_default().push(position);
        }
        self.by_series
            .entry(series_of(&snapshot))
            .or_default()
            .push(position);
        self.present.push(snapshot);
    }
}

fn series_of(snapshot: &Snapshot) -> Series {
    (snapshot.host.clone(), snapshot.paths.clone())
}
