//! Stores that fail or mislead, through the real binary, as a bucket and as a folder.

mod doubts;
mod folder;
mod lies;
mod outages;
mod places;
mod seaweed;
mod setup;
mod site;
mod sweep;

use tenprint_testkit::{bucket, mischief};
