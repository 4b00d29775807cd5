//! An index on disk: its folder, its layer files and its manifest. `docs/internals/node-format.md` has the bytes.

pub(crate) mod descriptor;
pub(crate) mod durable;
pub(crate) mod folder;
pub(crate) mod layer_file;
pub(crate) mod manifest;
pub(crate) mod writer;
