//! What any location must be like, once it is accepted. Nothing here reaches a store.

pub use super::bucket::fuzzing::{check_aws_config, check_bucket_answer};
use super::{location::Location, sftp::Address};

/// Takes what `--repo` does.
pub fn check_location(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let Ok(location) = text.parse::<Location>() else {
        return false;
    };
    assert!(!location.to_string().contains(char::is_control));
    if let Some(Ok(address)) = text.strip_prefix("sftp:").map(Address::parse) {
        let words = address.command();
        let is_for_shell = |it: char| it.is_whitespace() || "$`'\"\\;&|<>(){}*?!".contains(it);
        assert!(!words.concat().contains(is_for_shell), "{words:?}");
        for pair in words.windows(2) {
            let is_value = ["-l", "-p", "--"].contains(&&*pair[0]);
            assert!(!is_value || !pair[1].starts_with('-'), "{words:?}");
        }
    }
    true
}
