//! Markup in which a value can only ever be text.

use std::fmt::Display;

use tenprint_protocol::printable;

/// Markup that [`html!`] has made.
#[derive(Default)]
pub(super) struct Html(pub String);

/// Like `format!` with positional arguments, each of which is escaped unless it is [`Html`].
/// Attributes go in single quotes.
macro_rules! html {
    ($template:literal $(, $value:expr)* $(,)?) => {
        // `concat!` keeps the template from capturing a variable, which would not be escaped.
        Html(format!(concat!($template) $(, $crate::monitor::html::Fragment::markup(&$value))*))
    };
}
pub(super) use html;

pub(super) trait Fragment {
    fn markup(&self) -> String;
}

impl Fragment for Html {
    fn markup(&self) -> String {
        self.0.clone()
    }
}

impl<T: Display> Fragment for T {
    fn markup(&self) -> String {
        askama_escape::escape(&printable(&self.to_string()), askama_escape::Html).to_string()
    }
}

impl FromIterator<Html> for Html {
    fn from_iter<I: IntoIterator<Item = Html>>(parts: I) -> Self {
        Self(parts.into_iter().map(|part| part.0).collect())
    }
}

/// Three digits and a unit, as in `12.3 M`.
pub(super) fn count(mut number: f64) -> String {
    const UNITS: [&str; 6] = ["", " k", " M", " G", " T", " P"];
    let mut power = 0;
    while number >= 999.5 && power + 1 < UNITS.len() {
        (number, power) = (number / 1000.0, power + 1);
    }
    let decimals = match number {
        _ if power == 0 => 0,
        ..9.995 => 2,
        ..99.95 => 1,
        _ => 0,
    };
    format!("{number:.decimals$}{}", UNITS[power])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_escaped_once() {
        let inner = html!("<b title='{0}'>{0}</b>", "'><i>&\n");
        let escaped = "&#39;&#62;&#60;i&#62;&#38;\\n";
        let expected = format!("<p><b title='{escaped}'>{escaped}</b>");
        assert_eq!(html!("<p>{}", inner).0, expected);
    }

    #[test]
    fn numbers_keep_three_digits() {
        let counts = [0.2, 999.0, 999.6, 99_960.0, 12_345_678.0].map(count);
        assert_eq!(counts, ["0", "999", "1.00 k", "100 k", "12.3 M"]);
    }
}
