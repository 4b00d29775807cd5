//! What it costs in size that write-only hosts take no slices of each other's chunks.
//!
//! Hosts are clones of one image, and each has since written some of its pages anew.

use anyhow::Result;
use tenprint_testkit::data;

use crate::{
    backup::{
        tools::{Repository, Tool},
        usage::Usage,
    },
    index::nodes::Site,
};

const HOSTS: u64 = 10;
const IMAGE_BYTES: usize = 64 << 20;
const CHANGED_SHARE: f64 = 0.01;

/// The repository's size once all the clones have backed up: with the password, and with write-only keys.
pub fn sizes(site: &Site) -> Result<[u64; 2]> {
    let (scratch, image) = (site.sandbox()?, data::bytes(0, IMAGE_BYTES));
    let size = |is_write_only: bool| {
        let repository = Repository::create(Tool::Tenprint, site.sandbox()?)?;
        for number in 1..=HOSTS {
            let (host, mut clone) = (format!("host-{number}"), image.clone());
            data::rewrite_pages(&mut clone, number, CHANGED_SHARE);
            if is_write_only {
                repository.enrol(&host)?;
            }
            let mut backup = repository.back_up_as(&host);
            backup.arg(scratch.write("image", clone));
            Usage::of(backup)?;
        }
        repository.bytes()
    };
    Ok([size(false)?, size(true)?])
}
