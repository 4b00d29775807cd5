//! Forget, prune, check and rebuild through the binary, and the races between them and backups.

mod aging;
mod check;
mod commit;
mod coordinator;
mod forget;
mod full_disk;
mod handover;
mod interrupted_prune;
mod out_of_step;
mod promises;
mod site;
mod sleep;
mod space;
