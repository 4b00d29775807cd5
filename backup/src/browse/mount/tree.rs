//! The folders of a mount that lead to snapshots.
//!
//! ```text
//! ids/ID/            snapshots/TIME/      hosts/HOST/TIME/      tags/TAG/TIME/
//!                    snapshots/latest     hosts/HOST/latest     tags/TAG/latest
//! ```

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
};

use jiff::{Timestamp, tz::TimeZone};
use tenprint_repository::{
    listing::{Entry, Kind, Listing, Time},
    reader::ChunkReader,
    snapshots::record::Snapshot,
};

use super::Audience;

/// Anything in a mount.
#[derive(Clone)]
pub(super) enum Node {
    Menu(Arc<Menu>),
    Latest(Vec<u8>),
    Snapshot(Arc<Mounted>),
    Entry(Arc<Mounted>, Arc<Entry>),
}

#[derive(Default)]
pub(super) struct Menu {
    pub items: BTreeMap<Vec<u8>, Node>,
    /// Whether the start of a name will do, as it does for ids on the command line.
    takes_prefixes: bool,
}

pub(super) struct Mounted {
    pub number: usize,
    pub time: Timestamp,
    pub listing: Listing,
    /// The root's entry, read when it is first needed.
    guard: OnceLock<Option<Entry>>,
}

impl Mounted {
    /// The folder that was backed up as `.`, if its rights are to guard the snapshot.
    pub fn guard(&self) -> Option<&Entry> {
        // While nothing is known of it, it lets in only the owner of the mount.
        let closed = |_| Some(Entry::made_up(b"", Kind::Folder, 0o500, Time::default()));
        (self
            .guard
            .get_or_init(|| self.listing.entries().find(b"").unwrap_or_else(closed)))
        .as_ref()
    }
}

impl Menu {
    /// `snapshots` come oldest first.
    pub fn root(reader: &ChunkReader, snapshots: &[Snapshot], audience: Audience) -> Self {
        let mut ids = Self {
            takes_prefixes: true,
            ..Self::default()
        };
        let mut by_time = Self::default();
        let [mut hosts, mut tags] = [(); 2].map(|()| BTreeMap::<Vec<u8>, Self>::new());
        for (number, snapshot) in snapshots.iter().enumerate() {
            let mounted = Arc::new(Mounted {
                number,
                time: snapshot.time,
                listing: Listing::new(reader, snapshot),
                guard: match audience {
                    Audience::Owner => None.into(),
                    Audience::AllUsers => OnceLock::new(),
                },
            });
            ids.items.insert(
                snapshot.id.to_string().into(),
                Node::Snapshot(mounted.clone()),
            );
            by_time.add_newest(&mounted);
            hosts
                .entry(as_name(&snapshot.host))
                .or_default()
                .add_newest(&mounted);
            for tag in &snapshot.tags {
                tags.entry(as_name(tag)).or_default().add_newest(&mounted);
            }
        }
        let (hosts, tags) = (Self::of(hosts), Self::of(tags));
        Self::of([
            ("ids", ids),
            ("snapshots", by_time),
            ("hosts", hosts),
            ("tags", tags),
        ])
    }

    pub fn get(&self, name: &[u8]) -> Option<Node> {
        let mut starting = self
            .items
            .range(name.to_vec()..)
            .take_while(|(item, _)| item.starts_with(name));
        let (first, node) = starting.next()?;
        (first == name || self.takes_prefixes && starting.next().is_none()).then(|| node.clone())
    }

    fn of(menus: impl IntoIterator<Item = (impl Into<Vec<u8>>, Self)>) -> Self {
        let items = menus
            .into_iter()
            .map(|(name, menu)| (name.into(), Node::Menu(menu.into())));
        Self {
            items: items.collect(),
            takes_prefixes: false,
        }
    }

    fn add_newest(&mut self, mounted: &Arc<Mounted>) {
        let time = mounted
            .time
            .to_zoned_datetime(TimeZone::system())
            .strftime("%Y-%m-%dT%H:%M:%S%:z")
            .to_string();
        let (mut name, mut repeats) = (time.clone().into_bytes(), 0);
        while self.items.contains_key(&name) {
            repeats += 1;
            name = format!("{time}-{repeats}").into();
        }
        self.items
            .insert(name.clone(), Node::Snapshot(mounted.clone()));
        self.items.insert(b"latest".into(), Node::Latest(name));
    }
}

/// Hosts and tags are any text, and names are not.
fn as_name(text: &str) -> Vec<u8> {
    match text {
        "" | "." | ".." => format!("_{text}").into(),
        _ => text[..text.floor_char_boundary(255)]
            .replace(['/', '\0'], "_")
            .into(),
    }
}
