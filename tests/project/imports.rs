//! Finding the paths by which a source file names other parts of its crate.

use std::str::FromStr;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// Names from the crate's root down.
pub type ModulePath = Vec<String>;

/// All that the file of `module` names through `crate::` and `super::`, outside its tests.
pub fn of(source: &str, module: &[String]) -> Vec<ModulePath> {
    let mut found = Vec::new();
    scan(TokenStream::from_str(source).unwrap(), module, &mut found);
    found
}

fn scan(stream: TokenStream, module: &[String], found: &mut Vec<ModulePath>) {
    let tokens = Vec::from_iter(stream);
    let mut rest = &tokens[..];
    while let [first, after @ ..] = rest {
        rest = match (first, after) {
            (TokenTree::Group(attribute), _)
                if attribute.to_string().replace(' ', "") == "[cfg(test)]" =>
            {
                let end = after.iter().position(ends_an_item);
                &after[end.map_or(after.len(), |end| end + 1)..]
            }
            (
                TokenTree::Ident(word),
                [TokenTree::Ident(name), TokenTree::Group(body), after @ ..],
            ) if word == "mod" => {
                scan(
                    body.stream(),
                    &[module, &[name.to_string()]].concat(),
                    found,
                );
                after
            }
            (TokenTree::Ident(word), _)
                if (word == "crate" || word == "super") && goes_on(after) =>
            {
                follow(rest, module.to_vec(), found)
            }
            (TokenTree::Group(group), _) => {
                scan(group.stream(), module, found);
                after
            }
            _ => after,
        };
    }
}

fn ends_an_item(token: &TokenTree) -> bool {
    matches!(token, TokenTree::Group(body) if body.delimiter() == Delimiter::Brace)
        || is(token, ';')
}

fn is(token: &TokenTree, mark: char) -> bool {
    matches!(token, TokenTree::Punct(found) if found.as_char() == mark)
}

fn goes_on(tokens: &[TokenTree]) -> bool {
    matches!(tokens, [first, second, ..] if is(first, ':') && is(second, ':'))
}

/// Reads one path, or a tree of them, from `path` on. Returns what follows it.
fn follow<'a>(
    tokens: &'a [TokenTree],
    mut path: ModulePath,
    found: &mut Vec<ModulePath>,
) -> &'a [TokenTree] {
    let [first, after @ ..] = tokens else {
        return tokens;
    };
    match (first, first.to_string().as_str()) {
        (TokenTree::Group(list), _) => {
            let list = Vec::from_iter(list.stream());
            for branch in list.split(|token| is(token, ',')) {
                follow(branch, path.clone(), found);
            }
            return after;
        }
        (_, "crate") => path.clear(),
        (_, "super") => _ = path.pop(),
        (TokenTree::Ident(_), name) if name != "self" => path.push(name.into()),
        _ => {}
    }
    if goes_on(after) {
        return follow(&after[2..], path, found);
    }
    found.push(path);
    after
}

#[test]
fn paths_are_found_in_trees_and_expressions_but_not_in_text_or_tests() {
    let source = r#"
        //! [`crate::comment`]
        use crate::{a::{self, B}, c as d};
        pub(crate) fn f() { print!("crate::text {}", super::e::g::<u8>()); }
        mod inner { use super::super::h; }
        #[cfg(test)]
        mod tests { use crate::test; }
        use super::last;
    "#;
    let found = of(source, &["top".into(), "file".into()]);
    let found = Vec::from_iter(found.iter().map(|path| path.join("::")));
    assert_eq!(
        found,
        ["a", "a::B", "c", "top::e::g", "top::h", "top::last"]
    );
}
