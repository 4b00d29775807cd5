//! Choosing snapshots, with as few records read as their hints allow.

use std::collections::BTreeMap;

use super::{
    Listed, SnapshotId,
    hints::{self, Author, Hint, Token},
    record::{Snapshot, SnapshotFilter},
    states::TOMBSTONES,
};
use crate::{
    error::{Error, Result},
    repository::{FILES_IN_FLIGHT, Repository},
    store::Seen,
};

/// If this many of a host's newest hints lead nowhere, the whole store is searched.
const HINTS_TRIED: usize = 3;

type Unreadable = Vec<(SnapshotId, Error)>;

impl Snapshot {
    /// The snapshots that `filter` accepts, oldest first, and an error for each record that
    /// cannot be read and may be of one.
    pub async fn list(
        repository: &Repository,
        filter: &SnapshotFilter,
    ) -> Result<(Vec<Self>, Vec<Error>)> {
        let mut wanted = super::published(repository, "").await?;
        if !filter.hosts.is_empty() {
            let (hints, admits) = (
                hints::by_snapshot(repository).await?,
                host_test(repository, filter),
            );
            wanted.retain(|id, _| hints.get(id).is_none_or(&admits));
        }
        let (mut snapshots, unreadable) = read(repository, wanted).await?;
        snapshots.retain(|snapshot| filter.matches(snapshot));
        Ok((
            snapshots,
            unreadable.into_iter().map(|(_, error)| error).collect(),
        ))
    }

    /// The snapshot with this id or prefix of one, or the `latest` that `filter` accepts.
    pub async fn find(
        repository: &Repository,
        name: &str,
        filter: &SnapshotFilter,
    ) -> Result<Self> {
        if name != "latest" {
            return Self::decode(&super::resolve(repository, name).await?);
        }
        let search = Search::begin(repository).await?;
        let (latest, doubt) = search
            .latest(host_test(repository, filter), |it| filter.matches(it))
            .await?;
        let is_filtered = *filter != SnapshotFilter::default();
        match (latest, doubt) {
            (_, Some((_, error))) if is_filtered => Err(error),
            (_, Some((id, error))) => {
                let or_else = match error {
                    Error::Damaged { .. } => format!(", or forget {id}"),
                    _ => String::new(),
                };
                Err(Error::NoSuchSnapshot(format!(
                    "cannot tell which snapshot is the latest; name one by its id{or_else}: {error}"
                )))
            }
            (Some(latest), None) => Ok(latest),
            (None, None) if is_filtered => Err(Error::Invalid(
                "no snapshot has that host, tag and path; see `tenprint snapshots`".into(),
            )),
            (None, None) => Err(Error::NoSuchSnapshot(
                "the repository has no snapshots; make one with `tenprint backup`".into(),
            )),
        }
    }

    /// A parent for a backup: the last readable snapshot of `host` with these `paths`, or else
    /// with paths that led to the same `places`.
    ///
    /// A later one that lacks a hint may be overlooked, which costs the backup only time.
    pub async fn parent(
        repository: &Repository,
        host: &str,
        paths: &[Vec<u8>],
        places: &[Vec<u8>],
    ) -> Result<Option<Self>> {
        let token = |paths| Token::of_paths(repository, host, paths);
        let (paths_token, places_token) = (token(paths), token(places));
        // What a parent says of a file is taken on trust, so it must not be another's word.
        let is_own = |it: &Self| it.host == host && it.owner == repository.owner();
        let has_paths = |it: &Self| is_own(it) && it.paths == paths;
        let hints = hints::of_host(repository, Token::of_host(repository, host)).await?;
        let hints = hints.iter().filter(|hint| hint.paths == paths_token);
        // After a hint that a prune had to write, there are likely to be snapshots with none.
        for hint in hints
            .take_while(|it| it.author == Author::Backup)
            .take(HINTS_TRIED)
        {
            if let Some(snapshot) = if_alive(repository, hint.place.id).await?.filter(has_paths) {
                return Ok(Some(snapshot));
            }
        }
        if repository.owner().is_some() {
            // It can read no other host's hints, so a search would try every record in the store.
            return Ok(None);
        }
        let search = Search::begin(repository).await?;
        if let (Some(same), _) = search
            .latest(|hint| hint.paths == paths_token, has_paths)
            .await?
        {
            return Ok(Some(same));
        }
        let is_alike = |it: &Self| {
            is_own(it) && Token::of_paths(repository, host, it.places()) == places_token
        };
        Ok(search
            .latest(|hint| hint.places == places_token, is_alike)
            .await?
            .0)
    }
}

/// All snapshots: known by their hints where they have one, and otherwise read.
struct Search<'a> {
    repository: &'a Repository,
    /// Newest first.
    hinted: Vec<(Hint, Seen)>,
    /// Oldest first.
    unhinted: Vec<Snapshot>,
    unreadable: Unreadable,
}

impl<'a> Search<'a> {
    async fn begin(repository: &'a Repository) -> Result<Self> {
        let (mut published, hints) = tokio::try_join!(
            super::published(repository, ""),
            hints::by_snapshot(repository)
        )?;
        let hinted = hints
            .into_iter()
            .filter_map(|(id, hint)| Some((hint, published.remove(&id)?)));
        let mut hinted = Vec::from_iter(hinted);
        hinted.sort_by_key(|(hint, _)| std::cmp::Reverse(hint.place));
        let (unhinted, unreadable) = read(repository, published).await?;
        Ok(Self {
            repository,
            hinted,
            unhinted,
            unreadable,
        })
    }

    /// The last snapshot that it `accepts`, and one that cannot be read and may be later.
    /// It `admits` the hint of every snapshot that it accepts.
    async fn latest(
        &self,
        admits: impl Fn(&Hint) -> bool,
        accepts: impl Fn(&Snapshot) -> bool,
    ) -> Result<(Option<Snapshot>, Option<(SnapshotId, Error)>)> {
        let best = self.unhinted.iter().rfind(|it| accepts(it));
        let rivals = self
            .hinted
            .iter()
            .take_while(|(hint, _)| Some(hint.place) > best.map(Snapshot::place));
        let rivals = Vec::from_iter(rivals.filter(|(hint, _)| admits(hint)));
        let (mut rest, mut count, mut doubt) = (&rivals[..], 1, self.unreadable.first().cloned());
        // Mostly the first is the one, but a search by tag may have to go far back.
        while let Some(batch) = rest
            .split_off(..count.min(rest.len()))
            .filter(|it| !it.is_empty())
        {
            let wanted = batch.iter().map(|(hint, seen)| (hint.place.id, *seen));
            let (snapshots, unreadable) = read(self.repository, wanted.collect()).await?;
            for id in batch.iter().map(|(hint, _)| hint.place.id) {
                if let Some(found) = snapshots.iter().find(|it| it.id == id && accepts(it)) {
                    return Ok((Some(found.clone()), doubt));
                }
                doubt = doubt.or_else(|| unreadable.iter().find(|it| it.0 == id).cloned());
            }
            count = (2 * count).min(FILES_IN_FLIGHT);
        }
        Ok((best.cloned(), doubt))
    }
}

fn host_test(repository: &Repository, filter: &SnapshotFilter) -> impl Fn(&Hint) -> bool + use<> {
    let hosts = Vec::from_iter(
        filter
            .hosts
            .iter()
            .map(|host| Token::of_host(repository, host)),
    );
    move |hint| hosts.is_empty() || hosts.contains(&hint.host)
}

/// Oldest first.
async fn read(
    repository: &Repository,
    wanted: BTreeMap<SnapshotId, Seen>,
) -> Result<(Vec<Snapshot>, Unreadable)> {
    let Listed {
        records,
        mut unreadable,
    } = super::read_all(repository, wanted).await?;
    let decode = |record: &_| {
        Snapshot::decode(record)
            .map_err(|error| unreadable.push((record.id, error)))
            .ok()
    };
    Ok((records.iter().filter_map(decode).collect(), unreadable))
}

/// The snapshot, unless it is forgotten or cannot be read.
async fn if_alive(repository: &Repository, id: SnapshotId) -> Result<Option<Snapshot>> {
    let name = id.to_string();
    let (record, tombstones) = tokio::join!(
        super::load(repository, id),
        repository.listed::<SnapshotId>(TOMBSTONES, &name)
    );
    match record {
        Err(error) if error.is_unreadable() || matches!(error, Error::TooNew { .. }) => Ok(None),
        _ if !tombstones?.is_empty() => Ok(None),
        record => Ok(record?.and_then(|record| Snapshot::decode(&record).ok())),
    }
}
