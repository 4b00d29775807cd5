//! Index runs: one sweep over a range's pages that serves every waiting batch.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use parking_lot::Mutex;
use tenprint_protocol::{Fingerprint, Interval};

use crate::{
    error::Result,
    files::{folder::Folder, layer_file::LayerFile},
    memory::{
        layers::{BLOCK_ENTRIES, Sections},
        pages::Pages,
        resources::Resources,
        search::count_below,
    },
    reads::{
        lookup::Lookup,
        query::Query,
        view::{Current, State},
    },
};

/// How often a run looks for callers that have gone. With a fleet, each look misses the CPU's cache thousands of times.
const STEPS_PER_LOOK: u64 = 16;

/// A batch on its way round the range.
pub(crate) struct Stream {
    query: Query,
    /// The files of the moment that it asks about.
    sections: Arc<Sections<LayerFile>>,
    /// What that moment's memtables said. They are asked first, so that a long run pins none.
    overrides: Vec<(usize, Option<u64>)>,
    /// The answers so far, in half the memory of options. A fleet has millions waiting.
    values: Vec<u64>,
    present: Vec<bool>,
    /// The position of its first key that the run has not passed.
    next: usize,
    unanswered: usize,
    joined: Instant,
}

impl Stream {
    pub fn new(query: Query, state: &State) -> Self {
        let mut overrides = Vec::new();
        state.find_in_memtables(&query.keys, |at, answer| overrides.push((at, answer)));
        Self {
            sections: state.sections.clone(),
            overrides,
            values: vec![0; query.keys.len()],
            present: vec![false; query.keys.len()],
            next: 0,
            unanswered: query.keys.len(),
            joined: Instant::now(),
            query,
        }
    }

    /// The unanswered keys that lie ahead of the run in this lap.
    fn ahead(&self) -> &[Fingerprint] {
        let keys = &self.query.keys[self.next..];
        &keys[..keys.len().min(self.unanswered)]
    }

    fn finish(&mut self, resources: &Resources) {
        let (keys, now) = (self.query.keys.len(), Instant::now());
        resources.laps.note(now - self.joined, keys, now);
        resources.waits.note(now - self.query.asked, keys, now);
        let found = self.present.iter().zip(&self.values);
        let mut answers = Vec::from_iter(found.map(|(present, &value)| present.then_some(value)));
        for &(position, answer) in &self.overrides {
            answers[position] = answer;
        }
        self.query.answer(Ok(answers));
    }
}

/// Where a range's streams meet its run.
pub(crate) struct Runs {
    pub folder: Arc<Folder>,
    current: Arc<Current>,
    pub waiting: Mutex<Waiting>,
}

/// The streams that will join a range's run at its next step.
#[derive(Default)]
pub(crate) struct Waiting {
    streams: Vec<Stream>,
    is_running: bool,
}

#[cfg(test)]
impl Waiting {
    pub fn len(&self) -> usize {
        self.streams.len()
    }
}

/// A sweep over the pages of a range, in order and round again, while anyone waits.
///
/// - A range has one run at most, and ranges take turns on the engine's few run threads.
/// - A stream joins wherever the run is, and leaves after one lap at most.
/// - A stream is a batch that has arrived whole, so the run never waits for a
///   client: a slow client's next batch joins a later lap.
/// - Each step reads what all streams need of a page once, and skips pages that nobody needs.
struct IndexRun {
    runs: Arc<Runs>,
    streams: Vec<Stream>,
    cursor: Fingerprint,
    lookup: Lookup,
    keys: Vec<Fingerprint>,
    answers: Vec<Option<u64>>,
    /// How many keys this step has found in files.
    found: usize,
    steps: u64,
    has_ended: bool,
}

impl Runs {
    pub fn new(folder: Arc<Folder>, current: Arc<Current>) -> Self {
        Self {
            folder,
            current,
            waiting: Mutex::default(),
        }
    }

    pub fn join(self: Arc<Self>, stream: Stream) {
        let mut waiting = self.waiting.lock();
        waiting.streams.push(stream);
        if std::mem::replace(&mut waiting.is_running, true) {
            return;
        }
        drop(waiting);
        self.folder.resources.counters.runs.fetch_add(1, Relaxed);
        let run = IndexRun {
            runs: self,
            streams: Vec::new(),
            cursor: Fingerprint::MIN,
            lookup: Lookup::for_index_run(),
            keys: Vec::new(),
            answers: Vec::new(),
            found: 0,
            steps: 0,
            has_ended: false,
        };
        run.queue();
    }
}

impl IndexRun {
    fn queue(mut self) {
        let resources = self.runs.folder.resources.clone();
        // On failure the run is dropped, which tells its streams.
        let _ = resources.runners.submit(move || {
            if self.take_on_streams() {
                self.step();
                self.queue();
            }
        });
    }

    /// Returns whether there is anyone to serve. If not, the run has ended.
    fn take_on_streams(&mut self) -> bool {
        self.steps += 1;
        let looks_closely = self.steps.is_multiple_of(STEPS_PER_LOOK) || self.streams.len() == 1;
        self.streams
            .retain(|Stream { query, .. }| match looks_closely {
                true => !query.is_abandoned(),
                false => !query.is_answered(),
            });
        let mut waiting = self.runs.waiting.lock();
        let joining = std::mem::take(&mut waiting.streams);
        self.has_ended = self.streams.is_empty() && joining.is_empty();
        waiting.is_running = !self.has_ended;
        drop(waiting);
        for mut stream in joining.into_iter().filter(|s| !s.query.is_abandoned()) {
            stream.next = stream.query.keys.partition_point(|key| *key < self.cursor);
            self.streams.push(stream);
        }
        !self.has_ended
    }

    fn step(&mut self) {
        let nearest = self.streams.iter().filter_map(|s| s.ahead().first()).min();
        let Some(&start) = nearest else {
            return self.wrap_round();
        };
        let resources = self.runs.folder.resources.clone();
        let Step {
            end,
            pages,
            entries,
        } = step_from(
            &self.runs.current.get().pages,
            &start,
            resources.sizes.step_entries,
        );
        let mut streams = std::mem::take(&mut self.streams);
        // Streams from before and after a flush or merge read different files.
        streams.sort_by_key(|stream| Arc::as_ptr(&stream.sections));
        for group in streams.chunk_by_mut(|a, b| Arc::ptr_eq(&a.sections, &b.sections)) {
            let outcome = self.serve(group, Interval { start, end });
            if std::mem::take(&mut self.lookup.sweep_reads) > 0 {
                resources.counters.page_loads.fetch_add(pages, Relaxed);
            }
            let reads = std::mem::take(&mut self.lookup.single_reads);
            resources.counters.block_reads.fetch_add(reads, Relaxed);
            self.lookup.count_answers(&resources.counters);
            for stream in group {
                match &outcome {
                    Err(error) => stream.query.answer(Err(error.duplicate())),
                    Ok(()) if stream.unanswered == 0 => stream.finish(&resources),
                    Ok(()) => {}
                }
            }
        }
        self.streams = streams;
        // Fingerprints are uniform, so the next step will be much like this one.
        let found = std::mem::take(&mut self.found);
        self.lookup.sweeps_anyway =
            found * resources.disk.seek_blocks() * BLOCK_ENTRIES > 2 * entries;
        match end {
            Some(end) => self.cursor = end,
            None => self.wrap_round(),
        }
    }

    fn wrap_round(&mut self) {
        self.cursor = Fingerprint::MIN;
        self.streams.iter_mut().for_each(|stream| stream.next = 0);
    }

    /// Answers the keys in `step` of streams that read the same files, as one batch.
    fn serve(&mut self, streams: &mut [Stream], step: Interval) -> Result<()> {
        self.runs.folder.check_open()?;
        let sections = streams[0].sections.clone();
        for (part, section) in sections.overlapping(step) {
            self.keys.clear();
            let gather = |stream: &Stream| {
                let count = count_below(stream.ahead(), part.end);
                self.keys.extend_from_slice(&stream.ahead()[..count]);
                count
            };
            let counts: Vec<_> = streams.iter().map(gather).collect();
            if self.keys.is_empty() {
                continue;
            }
            self.answers.clear();
            self.answers.resize(self.keys.len(), None);
            self.lookup
                .search_section(section, &self.keys, &mut self.answers)?;
            self.found += self.answers.iter().flatten().count();
            let mut rest = &self.answers[..];
            for (stream, count) in streams.iter_mut().zip(counts) {
                for (at, answer) in (stream.next..).zip(&rest[..count]) {
                    (stream.present[at], stream.values[at]) =
                        (answer.is_some(), answer.unwrap_or(0));
                }
                rest = &rest[count..];
                stream.next += count;
                stream.unanswered -= count;
            }
        }
        Ok(())
    }
}

impl Drop for IndexRun {
    fn drop(&mut self) {
        if !self.has_ended {
            *self.runs.waiting.lock() = Waiting::default();
        }
    }
}

/// The pages that a run takes at a time.
struct Step {
    /// The last step has no end, because streams may be older than a split.
    end: Option<Fingerprint>,
    pages: u64,
    entries: usize,
}

/// The step that begins in the page of `start`.
fn step_from(pages: &Pages, start: &Fingerprint, most_entries: u64) -> Step {
    let rest = &pages.list[pages.position(start)..];
    let (mut count, mut entries) = (0, 0);
    for page in rest {
        let more = page.entries.max(0) as u64;
        if count > 0 && entries + more > most_entries {
            break;
        }
        (count, entries) = (count + 1, entries + more);
    }
    Step {
        end: rest.get(count).map(|next| next.start),
        pages: count as u64,
        entries: entries as usize,
    }
}
