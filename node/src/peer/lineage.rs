//! Telling a node's folder from an older copy of it, and from a clone.
//!
//! Such a copy has forgotten votes and acknowledged entries, and cannot know that by itself.
//! So every start of a node begins a *life* with a random id, and its folder lists all its lives.
//! Nodes keep telling each other their [`Mark`], and store the last that each has told.
//! A folder is genuine only if every mark that a peer has for it lies in its own history.

use std::{
    collections::BTreeMap,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use tenprint_protocol::NodeId;

use crate::{
    log::{Edit, Store},
    messages::Mark,
    random::Random,
};

const LIFE_PREFIX: &[u8] = b"H";
const MARKS_KEY: &[u8] = b"M";

pub(crate) struct Lineage {
    store: Arc<Store>,
    /// The beginning of each life before this one. Each ended where the next began.
    earlier: Vec<Mark>,
    began: Mark,
    marks: Mutex<BTreeMap<NodeId, Mark>>,
    has_unsaved_marks: AtomicBool,
}

impl Lineage {
    /// Records a new life, unless the node can have no peers. Blocks.
    pub fn begin(store: Arc<Store>, has_peers: bool, random: Random) -> io::Result<Self> {
        let earlier: Vec<Mark> = store.all(LIFE_PREFIX)?;
        let began = Mark {
            life: random.number(),
            sequence: store.sequence(),
        };
        if has_peers {
            let key = [LIFE_PREFIX, &(earlier.len() as u64).to_be_bytes()].concat();
            store.write_blocking(vec![Edit::put(key, &began)?])?;
        }
        Ok(Self {
            earlier,
            began,
            marks: Mutex::new(store.get(MARKS_KEY)?.unwrap_or_default()),
            has_unsaved_marks: AtomicBool::new(false),
            store,
        })
    }

    /// Whether the folder was empty when this life began, so that it cannot be a copy.
    pub fn is_new(&self) -> bool {
        self.began.sequence == 0
    }

    pub fn mark(&self) -> Mark {
        Mark {
            sequence: self.store.sequence(),
            ..self.began
        }
    }

    pub fn is_of_this_life(&self, mark: Mark) -> bool {
        mark.life == self.began.life
    }

    /// Whether this folder has all that the node had at `mark`.
    pub fn includes(&self, mark: Mark) -> bool {
        let lives = || self.earlier.iter().copied().chain([self.began]);
        let ends = lives().skip(1).chain([self.mark()]);
        (lives().zip(ends))
            .any(|(began, end)| began.life == mark.life && mark.sequence <= end.sequence)
    }

    /// Takes another node's mark, and returns the one that is now kept for it.
    ///
    /// A new life is taken only once it has found the mark of the last in its history, and
    /// says so with `follows`. So of two clones, the second finds a mark that it does not know.
    pub fn hear(&self, node: NodeId, mark: Mark, follows: Option<Mark>) -> Mark {
        let mut marks = self.marks.lock();
        let is_later = |kept: &Mark| match kept.life == mark.life {
            true => kept.sequence < mark.sequence,
            false => follows == Some(*kept),
        };
        if marks.get(&node).is_none_or(is_later) {
            marks.insert(node, mark);
            self.has_unsaved_marks.store(true, Relaxed);
        }
        marks[&node]
    }

    /// Stores the marks that have been heard, if any is new.
    pub async fn save(&self) -> io::Result<()> {
        if !self.has_unsaved_marks.swap(false, Relaxed) {
            return Ok(());
        }
        let marks = Edit::note(MARKS_KEY, &*self.marks.lock())?;
        self.store.write(vec![marks]).await
    }
}

#[cfg(test)]
mod tests {
    use std::{path::Path, process::Command};

    use futures::executor::block_on;

    use super::*;
    use crate::folder::DataFolder;

    const NODE: NodeId = NodeId(7);

    fn live<T>(root: &Path, work: impl FnOnce(&Lineage) -> T) -> T {
        let folder = DataFolder::open(root).unwrap();
        let store = Arc::new(Store::open(&folder, 64 << 20).unwrap());
        let done = work(&Lineage::begin(store.clone(), true, Random::SYSTEM).unwrap());
        store.close();
        folder.unlock();
        done
    }

    fn write(lineage: &Lineage) -> Mark {
        let edit = Edit::put(*b"key", &1_u64).unwrap();
        lineage.store.write_blocking(vec![edit]).unwrap();
        lineage.mark()
    }

    #[test]
    fn a_copy_lacks_what_came_after_it_however_often_it_starts() {
        let root = tempfile::tempdir().unwrap();
        let (original, copy) = (root.path().join("original"), root.path().join("copy"));
        let (before, after) = live(&original, |lineage| {
            assert!(lineage.is_new());
            let before = write(lineage);
            let copied = Command::new("cp")
                .arg("-a")
                .args([&original, &copy])
                .status();
            assert!(copied.unwrap().success());
            (before, write(lineage))
        });
        let next_life = live(&original, Lineage::mark);
        let marks = [before, after, next_life];
        for _ in 0..3 {
            for (folder, expected) in [(&original, [true; 3]), (&copy, [true, false, false])] {
                live(folder, |lineage| {
                    write(lineage);
                    assert!(!lineage.is_new());
                    assert_eq!(marks.map(|mark| lineage.includes(mark)), expected);
                });
            }
        }
    }

    #[test]
    fn only_one_successor_of_a_mark_is_taken_and_saving_it_is_no_progress() {
        let root = tempfile::tempdir().unwrap();
        let [old, first, second] = [1, 2, 3].map(|life| Mark { life, sequence: 5 });
        live(root.path(), |lineage| {
            assert_eq!(lineage.hear(NODE, old, None), old);
            assert_eq!(lineage.hear(NODE, first, None), old);
            assert_eq!(lineage.hear(NODE, first, Some(old)), first);
            assert_eq!(lineage.hear(NODE, second, Some(old)), first);
            let own = lineage.mark();
            block_on(lineage.save()).unwrap();
            assert_eq!(lineage.mark(), own);
        });
        let delayed = Mark {
            sequence: 4,
            ..first
        };
        assert_eq!(
            live(root.path(), |lineage| lineage.hear(NODE, delayed, None)),
            first
        );
    }
}
