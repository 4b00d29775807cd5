//! Write-only hosts: what they share, and what a stolen one can and cannot do.

mod enrolment;
mod fleet;
mod forgery;
mod manual;
mod secrecy;
mod sharing;
mod thief;
