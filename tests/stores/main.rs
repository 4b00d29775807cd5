//! Stores that fail or mislead, through the real binary, as a bucket, a folder and an SFTP server.

mod age;
mod cache;
mod doubts;
mod folder;
mod lies;
mod outages;
mod places;
mod seaweed;
mod setup;
mod sftp;
mod site;
mod ssh;
mod sweep;

use tenprint_testkit::{bucket, mischief};
