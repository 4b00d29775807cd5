//! Backup, restore and browsing of files, through the binary.

mod browse;
mod changes;
mod damage;
mod excludes;
mod fidelity;
mod gaps;
mod lists;
mod live;
mod manual;
mod mount;
mod restore;
mod rolling;
mod sources;
mod streams;
mod support;
mod unattended;
