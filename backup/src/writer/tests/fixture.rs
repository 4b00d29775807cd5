//! A repository in a real folder, with an index in memory.

use std::{collections::HashMap, io, sync::Arc};

use futures::{FutureExt, TryStreamExt, future::BoxFuture};
use parking_lot::Mutex;
use tenprint_client::chunk::{Policy, Settings};
use tenprint_protocol::{Claim, Entry, Fingerprint, LeaseId, Wait};
use tenprint_repository::{
    Error as StoredError,
    container::{Compactor, Container, Content, Keep, StoredChunk},
    container_id::ContainerId,
    reader::{ChunkReader, Sink},
    recipe::Recipe,
    repository::Repository,
    store::Location,
};
use tokio::runtime::Runtime;

use crate::*;

#[derive(Default)]
pub struct State {
    pub entries: HashMap<Fingerprint, u64>,
    pub claims: HashMap<Fingerprint, LeaseId>,
    counter: u64,
}

pub struct MemoryIndex(Arc<Mutex<State>>, LeaseId);

fn answer<'a, T: Send + 'a>(value: T) -> BoxFuture<'a, Result<T>> {
    std::future::ready(Ok(value)).boxed()
}

impl ChunkIndex for MemoryIndex {
    fn lease_of(&self, _: ContainerId) -> LeaseId {
        self.1
    }

    fn next_container_id(&self) -> BoxFuture<'_, Result<ContainerId>> {
        let mut state = self.0.lock();
        state.counter += 1;
        answer(ContainerId::new(1, state.counter))
    }

    fn query<'a>(&'a self, keys: &'a [Fingerprint]) -> BoxFuture<'a, Result<Vec<Option<u64>>>> {
        let state = self.0.lock();
        answer(
            keys.iter()
                .map(|key| state.entries.get(key).copied())
                .collect(),
        )
    }

    fn claim<'a>(&'a self, keys: &'a [Fingerprint], _: Wait) -> BoxFuture<'a, Result<Vec<Claim>>> {
        let State {
            entries, claims, ..
        } = &mut *self.0.lock();
        let claim = |key: &Fingerprint| match entries.get(key) {
            Some(&value) => Claim::Present(value),
            None if *claims.entry(*key).or_insert(self.1) == self.1 => Claim::Yours,
            None => Claim::Pending,
        };
        answer(keys.iter().map(claim).collect())
    }

    fn insert<'a>(
        &'a self,
        entries: &'a [Entry],
        _: Wait,
    ) -> BoxFuture<'a, Result<Vec<Option<u64>>>> {
        let mut state = self.0.lock();
        let insert = |entry: &Entry| {
            let earlier = state.entries.get(&entry.fingerprint).copied();
            state
                .entries
                .entry(entry.fingerprint)
                .or_insert(entry.value());
            earlier
        };
        answer(entries.iter().map(insert).collect())
    }

    fn hold_claims(&self, _: bool) -> BoxFuture<'_, Result<()>> {
        answer(())
    }
}

pub struct Fixture {
    pub runtime: Runtime,
    pub folder: tempfile::TempDir,
    pub repository: Repository,
    pub state: Arc<Mutex<State>>,
}

impl Fixture {
    pub fn new(policy: Policy, size: u32) -> Self {
        let (runtime, folder) = (Runtime::new().unwrap(), tempfile::tempdir().unwrap());
        let mut settings = Settings::default();
        (settings.policy, settings.size) = (policy, size);
        let repository = runtime.block_on(Repository::init(
            &Location::local(folder.path()),
            settings,
            None,
        ));
        Self {
            runtime,
            folder,
            repository: repository.unwrap(),
            state: Arc::default(),
        }
    }

    pub fn index(&self) -> Arc<MemoryIndex> {
        let mut state = self.state.lock();
        state.counter += 1;
        Arc::new(MemoryIndex(self.state.clone(), LeaseId(state.counter)))
    }

    pub fn writer(&self) -> ChunkWriter {
        ChunkWriter::start(&self.repository, self.index(), WriteOptions::default())
    }

    pub fn store_with(
        &self,
        writer: &ChunkWriter,
        streams: &[&[u8]],
        parent: Option<&Recipe>,
    ) -> (Vec<Recipe>, WriteStats) {
        let mut feeder = writer.feeder(Content::Data);
        let write = |mut stream: &[u8]| feeder.write(&mut stream, parent).unwrap();
        let pending: Vec<_> = streams.iter().copied().map(write).collect();
        feeder.flush().unwrap();
        let recipes = pending
            .into_iter()
            .map(|pending| pending.wait().unwrap())
            .collect();
        (recipes, self.runtime.block_on(writer.finish()).unwrap())
    }

    pub fn store(&self, stream: &[u8], parent: Option<&Recipe>) -> (Recipe, WriteStats) {
        let (mut recipes, stats) = self.store_with(&self.writer(), &[stream], parent);
        (recipes.remove(0), stats)
    }

    pub fn reader(&self) -> ChunkReader {
        ChunkReader::new(&self.repository)
    }

    pub fn scatter(&self, reader: &ChunkReader, recipes: &[Recipe]) -> Vec<Result<Vec<u8>>> {
        let empty = |recipe: &Recipe| (vec![0; recipe.size() as usize], None);
        let sink = Arc::new(Collector(Mutex::new(recipes.iter().map(empty).collect())));
        let whole = |recipe: &Recipe| (recipe.clone(), Vec::from_iter(Some(0..recipe.size())));
        let streams = recipes.iter().map(whole).collect();
        self.runtime
            .block_on(reader.scatter(streams, sink.clone()))
            .unwrap();
        let streams = std::mem::take(&mut *sink.0.lock());
        streams
            .into_iter()
            .map(|(bytes, outcome)| outcome.unwrap().map(|()| bytes))
            .collect()
    }

    /// Reads the stream in every way that there is.
    pub fn assert_holds(&self, reader: &ChunkReader, recipe: &Recipe, stream: &[u8]) {
        assert!(
            self.scatter(reader, std::slice::from_ref(recipe))
                .remove(0)
                .unwrap()
                == stream
        );
        assert!(self.runtime.block_on(reader.read_all(recipe)).unwrap() == stream);
        let (start, end) = (
            stream.len() / 3,
            stream.len().min(stream.len() / 3 + 70_000),
        );
        let part = self
            .runtime
            .block_on(reader.read_at(recipe, start as u64, 70_000));
        assert!(part.unwrap() == stream[start..end]);
        assert!(reader.matches(recipe, &mut &*stream).unwrap());
    }

    pub fn containers(&self) -> Vec<Container> {
        let mut ids: Vec<_> = self
            .runtime
            .block_on(self.repository.containers().try_collect())
            .unwrap();
        ids.sort();
        let open = |(id, _)| self.runtime.block_on(self.repository.open_container(id));
        ids.into_iter()
            .map(|listed| open(listed).unwrap().unwrap())
            .collect()
    }

    pub fn compact(&self, old: &Container, keep: impl FnMut(&StoredChunk) -> Keep) {
        self.runtime.block_on(async {
            let new = self.index().next_container_id().await.unwrap();
            let mut compactor =
                Compactor::new(&self.repository, new, old.kind(), LeaseId(0)).unwrap();
            compactor.copy(old, keep).await.unwrap();
            compactor.finish().await.unwrap();
            let created = self.repository.forward(old.id(), new).await.unwrap();
            assert_eq!(created, tenprint_repository::store::Created::Ours);
            self.repository.delete_container(old.id()).await.unwrap();
        });
    }
}

pub type Collected = (Vec<u8>, Option<Result<()>>);

pub struct Collector(Mutex<Vec<Collected>>);

impl Sink for Collector {
    fn write(&self, stream: usize, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (whole, outcome) = &mut self.0.lock()[stream];
        assert!(outcome.is_none(), "a write came after the end");
        whole[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn done(&self, stream: usize, outcome: Result<(), StoredError>) {
        let outcome = outcome.map_err(Error::from);
        assert!(
            self.0.lock()[stream].1.replace(outcome).is_none(),
            "a stream ended twice"
        );
    }
}
