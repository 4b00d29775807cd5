//! Containers: the files that hold chunks.
//!
//! ```text
//! frame, frame, ...   the literal bytes of its chunks, in order
//! smalls              each chunk's small chunks, for later backups to slice
//! table               the frames' lengths, and each chunk's pieces
//! trailer             the table's length, and the format version
//! ```
//!
//! Every part but the trailer is compressed and sealed on its own, so a reader
//! fetches the table and then only the frames that it needs. A container is
//! written once and never changed. Compaction copies what is still needed to
//! a new one, and leaves a forwarding record.

mod block;
mod build;
mod compact;
mod ending;
mod forward;
pub(crate) mod fuzzing;
mod joined;
mod literals;
mod read;
pub(crate) mod seals;
mod shortcuts;
mod smalls;
mod table;

pub use block::Compression;
pub use build::{Builder, FRAME_BYTES, SealedFrame};
pub use compact::{Compactor, Keep, Kind};
pub use literals::{Hashes, Stretch, Whereabouts};
pub use read::Container;
pub(crate) use read::{Located, Span};
pub use shortcuts::Shortcuts;
pub use smalls::{SmallChunk, SmallFingerprint, Smalls};
pub use table::{Content, Frame, Piece, Slice, StoredChunk, Table};
