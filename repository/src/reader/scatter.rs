//! Restoring many streams at once, in the order that their bytes are stored.
//!
//! A round takes the next few gigabytes of the streams. It looks their chunks up
//! in the tables, then the bases of their slices, sorts what it found by frame,
//! and reads each frame once. From a distant store, neighbouring frames come together.
//! What write-only hosts have stored is read chunk by chunk in the same order, since no byte of it
//! may be written before its chunk has been hashed.

use std::{
    io,
    ops::Range,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
};

use bytes::Bytes;
use futures::{StreamExt, stream};
use hashbrown::HashMap;
use parking_lot::Mutex;

use super::{ChunkReader, FETCHES, Role, Step, Walk, is_outage, locate, part_of};
use crate::{
    container::{Container, FRAME_BYTES, Located, Slice, Span},
    container_id::ContainerId,
    error::{Error, Result},
    recipe::Recipe,
};

/// A round takes at most this many chunks...
const ROUND_CHUNKS: usize = 1 << 17;
/// ...and about this many small chunks, each of which may be a slice.
const ROUND_SMALLS: u64 = 1 << 19;

/// Takes the bytes of [`ChunkReader::scatter`], on threads that may block.
///
/// `stream` is a position in the list of recipes.
pub trait Sink: Send + Sync + 'static {
    /// Takes some bytes of a stream. Calls come in any order, and at the same time.
    fn write(&self, stream: usize, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Hears that some bytes cannot be read. Unless this fails, the rest of the stream still comes.
    fn lose(&self, _stream: usize, _range: Range<u64>, cause: Error) -> Result<()> {
        Err(cause)
    }

    /// Called once for each stream, after its last write, unless the reading is cut short.
    fn done(&self, stream: usize, outcome: Result<()>);

    /// Whether to fetch no more.
    fn is_stopped(&self) -> bool {
        false
    }
}

/// Where some bytes are to go.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Target {
    stream: usize,
    offset: u64,
}

#[derive(Clone, Copy)]
struct Extent {
    container: ContainerId,
    span: Span,
    target: Target,
}

/// Counts each stream's bytes off as they are written or given up.
struct Delivery {
    recipes: Vec<Recipe>,
    sink: Arc<dyn Sink>,
    left: Vec<AtomicU64>,
    failures: Mutex<HashMap<usize, Error>>,
    outage: OnceLock<Error>,
}

impl Delivery {
    fn check_running(&self) -> Result<()> {
        match self.outage.get() {
            Some(outage) => Err(outage.clone()),
            None if self.sink.is_stopped() => Err(Error::Stopped),
            None => Ok(()),
        }
    }

    fn lose(&self, Target { stream, offset }: Target, length: u64, cause: Error) {
        if is_outage(&cause) {
            self.outage.get_or_init(|| cause);
        } else {
            self.settle(
                stream,
                length,
                self.sink.lose(stream, offset..offset + length, cause),
            );
        }
    }

    fn settle(&self, stream: usize, length: u64, outcome: Result<()>) {
        if let Err(error) = outcome {
            self.failures.lock().entry(stream).or_insert(error);
        }
        if self.left[stream].fetch_sub(length, Ordering::AcqRel) == length {
            let failure = self.failures.lock().remove(&stream);
            self.sink.done(stream, failure.map_or(Ok(()), Err));
        }
    }

    fn write(&self, Target { stream, offset }: Target, bytes: &[u8]) {
        let has_failed = self.failures.lock().contains_key(&stream);
        let outcome = if has_failed {
            Ok(())
        } else {
            self.sink.write(stream, offset, bytes)
        };
        let outcome = outcome.map_err(|cause| Error::io("write", cause));
        self.settle(stream, bytes.len() as u64, outcome);
    }

    /// Writes a frame's extents, joining those that follow each other in a stream.
    fn write_frame(&self, frame: Result<Bytes>, extents: &[Extent]) {
        let frame = match frame {
            Ok(frame) => frame,
            Err(error) => {
                let fail = |extent: &Extent| {
                    self.lose(extent.target, extent.span.length.into(), error.clone())
                };
                return extents.iter().for_each(fail);
            }
        };
        let follows = |a: &Extent, b: &Extent| a.target.after(a.span.length) == b.target;
        let mut joined = Vec::new();
        for run in extents.chunk_by(follows) {
            let (first, last) = (run[0], run[run.len() - 1]);
            if run.is_sorted_by(|a, b| a.span.range().end == b.span.range().start) {
                self.write(
                    first.target,
                    &frame[first.span.range().start..last.span.range().end],
                );
                continue;
            }
            let mut target = first.target;
            for extent in run {
                joined.extend_from_slice(&frame[extent.span.range()]);
                if joined.len() >= FRAME_BYTES || extent.target == last.target {
                    self.write(target, &joined);
                    target = target.after(joined.len() as u32);
                    joined.clear();
                }
            }
        }
    }
}

impl Target {
    fn after(self, length: u32) -> Self {
        Self {
            offset: self.offset + u64::from(length),
            ..self
        }
    }
}

#[derive(Default)]
struct Round {
    wanted: Vec<(Slice, Target)>,
    bytes: u64,
    extents: Vec<Extent>,
    /// Stretches that lie in containers which are not trusted, with their lengths, as they are stored.
    unproven: Vec<(Target, u32)>,
    /// Streams of which nothing is wanted.
    empty: Vec<usize>,
    /// Stretches that cannot be found, with their lengths.
    lost: Vec<(Target, u64, Error)>,
}

impl ChunkReader {
    /// Gives `sink` the listed stretches of each recipe's stream, in bounded memory whatever their
    /// length. The stretches of a stream must not overlap.
    ///
    /// Damage costs only the streams that it touches, and the sink is told of it. A store that
    /// stays away would cost them all, so it ends the reading with an error.
    pub async fn scatter(
        &self,
        streams: Vec<(Recipe, Vec<Range<u64>>)>,
        sink: Arc<dyn Sink>,
    ) -> Result<()> {
        let (recipes, wanted): (Vec<_>, Vec<_>) = streams.into_iter().unzip();
        let bytes_of = |ranges: &Vec<Range<u64>>| {
            ranges
                .iter()
                .map(|range| range.end - range.start)
                .sum::<u64>()
        };
        let delivery = Arc::new(Delivery {
            left: wanted
                .iter()
                .map(|ranges| bytes_of(ranges).into())
                .collect(),
            recipes,
            sink,
            failures: Mutex::default(),
            outage: OnceLock::new(),
        });
        let mut round = Round::default();
        for (stream, ranges) in wanted.into_iter().enumerate() {
            if bytes_of(&ranges) == 0 {
                round.empty.push(stream);
            }
            for range in ranges {
                self.gather(stream, range, &mut round, &delivery).await?;
            }
        }
        self.run(round, &delivery).await
    }

    /// Adds a stretch to the round, which is run whenever it is full.
    async fn gather(
        &self,
        stream: usize,
        mut range: Range<u64>,
        round: &mut Round,
        delivery: &Arc<Delivery>,
    ) -> Result<()> {
        let round_bytes = ROUND_SMALLS * u64::from(self.0.repository.settings().size);
        let mut walk = Walk::new(self, &delivery.recipes[stream], range.clone());
        while let Some(step) = walk.next().await.transpose() {
            let end = walk.position().clamp(range.start, range.end);
            let target = Target {
                stream,
                offset: range.start,
            };
            match step {
                Ok(Step::Branch(_)) => continue,
                Ok(Step::Data(offset, chunk)) => {
                    round
                        .wanted
                        .push((part_of(chunk, range.start - offset..end - offset), target));
                    round.bytes += end - range.start;
                }
                Err(error) if is_outage(&error) => return Err(error),
                Err(error) => round.lost.push((target, end - range.start, error)),
            }
            range.start = end;
            if round.wanted.len() + round.lost.len() >= ROUND_CHUNKS || round.bytes >= round_bytes {
                self.run(std::mem::take(round), delivery).await?;
            }
        }
        Ok(())
    }

    async fn run(&self, mut round: Round, delivery: &Arc<Delivery>) -> Result<()> {
        delivery.check_running()?;
        self.look_up(&mut round, Role::Chunk).await?;
        self.look_up(&mut round, Role::Base).await?;
        let (empty, lost, settler) = (round.empty, round.lost, delivery.clone());
        blocking(move || {
            for stream in empty
                .into_iter()
                .take_while(|_| settler.check_running().is_ok())
            {
                settler.settle(stream, 0, Ok(()));
            }
            for (target, length, cause) in lost {
                settler.lose(target, length, cause);
            }
        })
        .await;
        let frame_of = |extent: &Extent| (extent.container, extent.span.frame);
        round
            .extents
            .sort_unstable_by_key(|extent| (frame_of(extent), extent.target));
        let mut frames: HashMap<_, _> = (round.extents.chunk_by(|a, b| frame_of(a) == frame_of(b)))
            .map(|extents| (frame_of(&extents[0]), extents.to_vec()))
            .collect();
        let mut wanted = Vec::<(_, Vec<_>)>::new();
        for extents in round.extents.chunk_by(|a, b| a.container == b.container) {
            let mut numbers = Vec::from_iter(extents.iter().map(|it| it.span.frame as usize));
            numbers.dedup();
            wanted.push((extents[0].container, numbers));
        }
        drop(round.extents);
        let at_once = match self.0.repository.location().local_path() {
            Some(_) => crate::cores::cores() + 1,
            None => crate::cores::cores().max(FETCHES),
        };
        let cut = |(id, container, numbers): (_, Result<Container>, Vec<usize>)| {
            let runs = match &container {
                Ok(container) if is_still(container, id) => container.join_frames(numbers),
                _ => vec![numbers],
            };
            let mut extents_of = |&number: &usize| frames.remove(&(id, number as u32));
            let runs = runs
                .iter()
                .map(|run| run.iter().filter_map(&mut extents_of).collect());
            stream::iter(Vec::from_iter(runs.map(|run| (container.clone(), run))))
        };
        let deliver = |(container, run)| self.deliver_run(container, run, delivery.clone());
        stream::iter(wanted)
            .map(|(id, numbers)| async move { (id, self.container(id).await, numbers) })
            .buffered(FETCHES)
            .flat_map(cut)
            .take_while(|_| std::future::ready(delivery.check_running().is_ok()))
            .for_each_concurrent(at_once, deliver)
            .await;
        self.deliver_singly(round.unproven, delivery).await;
        delivery.check_running()
    }

    /// Turns what the round wants into extents, and into slices that it wants next.
    async fn look_up(&self, round: &mut Round, role: Role) -> Result<()> {
        let mut wanted = std::mem::take(&mut round.wanted);
        wanted.sort_unstable_by_key(|(slice, _)| slice.container);
        let same_container =
            |a: &(Slice, Target), b: &(Slice, Target)| a.0.container == b.0.container;
        let ids: Vec<_> = wanted
            .chunk_by(same_container)
            .map(|group| group[0].0.container)
            .collect();
        let mut containers = stream::iter(ids)
            .map(|id| self.container(id))
            .buffered(FETCHES);
        let mut rest = &wanted[..];
        while let Some(container) = containers.next().await {
            let length = rest.partition_point(|other| same_container(other, &rest[0]));
            let group = rest.split_off(..length).unwrap_or_default();
            if let Some(container) = container.as_ref().ok().filter(|it| !it.is_ours()) {
                let mut group = group.to_vec();
                group.sort_by_cached_key(|(slice, _)| container.find(slice.base).next());
                (round.unproven)
                    .extend(group.iter().map(|(slice, target)| (*target, slice.length)));
                continue;
            }
            for &(slice, target) in group {
                let found = container.as_ref().map_err(Error::clone);
                match found.and_then(|found| Ok((found.id(), locate(found, slice, role)?))) {
                    Ok((container, located)) => round.add(container, located, target),
                    Err(error) if is_outage(&error) => return Err(error),
                    Err(error) => round.lost.push((target, slice.length.into(), error)),
                }
            }
        }
        Ok(())
    }

    /// Fetches some frames of one container with one request, and writes the extents of each.
    async fn deliver_run(
        &self,
        container: Result<Container>,
        run: Vec<Vec<Extent>>,
        delivery: Arc<Delivery>,
    ) {
        let numbers = Vec::from_iter(run.iter().map(|extents| extents[0].span.frame as usize));
        let sealed = match &container {
            Ok(container) if !is_still(container, run[0][0].container) => {
                return self.deliver_moved(run.concat(), delivery).await;
            }
            Ok(container) => self.fetch_frames(container, &numbers).await,
            Err(error) => vec![Err(error.clone()); run.len()],
        };
        let has_gone = |(sealed, _): &(Result<Bytes>, Vec<Extent>)| {
            container.is_ok() && matches!(sealed, Err(Error::Missing { .. }))
        };
        let (moved, here): (Vec<_>, Vec<_>) = sealed.into_iter().zip(run).partition(has_gone);
        let writer = delivery.clone();
        blocking(move || {
            for (sealed, extents) in here {
                let frame = extents[0].span.frame as usize;
                let open = |sealed| container.clone()?.open_frame(frame, sealed);
                writer.write_frame(sealed.and_then(open), &extents);
            }
        })
        .await;
        let moved = moved.into_iter().flat_map(|(_, extents)| extents);
        self.deliver_moved(moved.collect(), delivery).await;
    }

    /// The container was compacted after the round was planned, so start again from the recipes.
    async fn deliver_moved(&self, extents: Vec<Extent>, delivery: Arc<Delivery>) {
        let stretches = extents.iter().map(|it| (it.target, it.span.length));
        self.deliver_singly(stretches.collect(), &delivery).await;
    }

    /// Reads each stretch by its recipe, through the cache of frames.
    async fn deliver_singly(&self, stretches: Vec<(Target, u32)>, delivery: &Arc<Delivery>) {
        let read = |(target, length): (Target, u32)| async move {
            let recipe = &delivery.recipes[target.stream];
            let bytes = self.read_at(recipe, target.offset, length as usize).await;
            (target, length, bytes)
        };
        let write = |reads: Vec<(Target, u32, Result<Bytes>)>| {
            let delivery = delivery.clone();
            blocking(move || {
                for (target, length, bytes) in reads {
                    match bytes {
                        Ok(bytes) => delivery.write(target, &bytes),
                        Err(error) => delivery.lose(target, length.into(), error),
                    }
                }
            })
        };
        stream::iter(stretches)
            .take_while(|_| std::future::ready(delivery.check_running().is_ok()))
            .map(read)
            .buffered(self.chunks_ahead())
            .ready_chunks(FETCHES)
            .for_each_concurrent(crate::cores::cores(), write)
            .await;
    }
}

impl Round {
    fn add(&mut self, container: ContainerId, located: Vec<Located>, mut target: Target) {
        for located in located {
            target = match located {
                Located::Here(span) => {
                    self.extents.push(Extent {
                        container,
                        span,
                        target,
                    });
                    target.after(span.length)
                }
                Located::Elsewhere(slice) => {
                    self.wanted.push((slice, target));
                    target.after(slice.length)
                }
            };
        }
    }
}

/// Whether `container` is the one that extents were found in as `id`. A host may have planted another since.
fn is_still(container: &Container, id: ContainerId) -> bool {
    container.id() == id && container.is_ours()
}

async fn blocking(work: impl FnOnce() + Send + 'static) {
    // A panic carries on from here. Any other failure means that the runtime is stopping.
    _ = tokio::task::spawn_blocking(work).await.map_err(Error::from);
}
