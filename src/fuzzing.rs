//! Entry points for `tenprint-fuzz`. Each says whether its input was accepted, and panics if it breaks a promise.

pub use crate::commands::check_list;
use crate::{commands::Command, profile, units};

thread_local! {
    static DEFINITION: clap::Command = Command::definition();
}

/// Takes a profile's file.
pub fn check_profile(input: &[u8]) -> bool {
    let text = tenprint_repository::text::read_to_string(input, input.len() * 2);
    text.is_ok_and(|text| DEFINITION.with(|definition| profile::check(&text, definition)))
}

/// Takes a flag's value: a size, a duration, a time or a subset of containers.
pub fn check_value(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let size = units::parse_size(&text).inspect(|&bytes| {
        assert_eq!(units::parse_size(&bytes.to_string()), Ok(bytes));
    });
    let duration = units::parse_duration(&text).inspect(|&time| {
        let again = units::parse_duration(&format!("{}ms", time.as_millis()));
        assert_eq!(again, Ok(time));
        assert!(!units::duration(time).is_empty());
    });
    let time = units::parse_time(&text).inspect(|&time| {
        assert_eq!(units::parse_time(&time.to_string()), Ok(time));
    });
    let subset = text.parse::<tenprint_backup::maintenance::Subset>();
    size.is_ok() || duration.is_ok() || time.is_ok() || subset.is_ok()
}
