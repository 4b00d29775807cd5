//! Within each crate, modules depend one way.
//!
//! A crate's root lists its modules under `# Layers`, lowest first. A module may
//! import from its own layer and those below. Modules that have the same parent
//! form no circle, at any depth. An import names the module that defines a thing,
//! since a re-export at the root would hide where it leads.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use crate::{
    files,
    imports::{self, ModulePath},
    root,
};

/// Between modules with the same parent: who imports whom, and one file in which it does.
type Edges = BTreeMap<(ModulePath, ModulePath), String>;

/// The layer of each module that the root's documentation lists, as in ``1. `a`, `b`: what they do``.
fn listed_layers(root_source: &str) -> BTreeMap<String, usize> {
    let docs = root_source
        .lines()
        .filter_map(|line| line.strip_prefix("//!"));
    let section = docs.skip_while(|line| line.trim() != "# Layers").skip(1);
    let section = Vec::from_iter(section.take_while(|line| !line.starts_with(" #")));
    let mut layers = BTreeMap::new();
    for item in section.join("\n").replace("\n   ", "").lines() {
        if let Some((number, rest)) = item.trim().split_once(". ")
            && let Ok(layer) = number.parse()
        {
            let names = rest
                .split(':')
                .next()
                .unwrap()
                .split('`')
                .skip(1)
                .step_by(2);
            layers.extend(names.map(|name| (name.to_owned(), layer)));
        }
    }
    layers
}

fn faults_of(source_folder: &Path) -> Vec<String> {
    let module_of = |file: &PathBuf| -> ModulePath {
        let path = file.strip_prefix(source_folder).unwrap().with_extension("");
        let names = path.iter().map(|name| name.to_str().unwrap().to_owned());
        names.filter(|name| name != "mod").collect()
    };
    let mut modules = BTreeMap::from_iter(
        files(source_folder, "rs")
            .into_iter()
            .map(|it| (module_of(&it), it)),
    );
    modules.retain(|module, _| !module.iter().any(|name| name == "tests"));
    let roots = ["main", "lib"].map(|name| modules.remove(&[name.to_owned()][..]));
    let top = roots.into_iter().flatten().last().unwrap();
    let layers = listed_layers(&fs::read_to_string(top).unwrap());

    let tops = BTreeSet::from_iter(modules.keys().map(|module| &module[0]));
    let listed = BTreeSet::from_iter(layers.keys());
    let unlisted = tops.symmetric_difference(&listed);
    let mut faults = Vec::from_iter(
        unlisted.map(|it| format!("the modules and the root's layers differ in `{it}`")),
    );
    let mut edges = Edges::new();
    for (module, file) in &modules {
        let shown = file
            .strip_prefix(source_folder)
            .unwrap()
            .display()
            .to_string();
        for target in imports::of(&fs::read_to_string(file).unwrap(), module) {
            let shared = module
                .iter()
                .zip(&target)
                .take_while(|(a, b)| a == b)
                .count();
            match (module.get(..=shared), target.get(..=shared)) {
                (Some(from), Some(to)) if modules.contains_key(to) => {
                    edges.insert((from.into(), to.into()), shown.clone());
                }
                _ if shared == 0 => faults.push(format!(
                    "{shown} imports `{}` from the root",
                    target.join("::")
                )),
                _ => {}
            }
        }
    }
    for ((from, to), file) in &edges {
        let name = to.join("::");
        if layers
            .get(&from[0])
            .zip(layers.get(&to[0]))
            .is_some_and(|(own, other)| own < other)
        {
            faults.push(format!("{file} imports `{name}`, which is above it"));
        } else if leads(&edges, to, from) {
            faults.push(format!(
                "{file} imports `{name}`, which leads back to `{}`",
                from.join("::")
            ));
        }
    }
    faults.dedup();
    faults
}

fn leads(edges: &Edges, start: &ModulePath, goal: &ModulePath) -> bool {
    let (mut seen, mut next) = (BTreeSet::new(), vec![start]);
    while let Some(module) = next.pop() {
        if seen.insert(module) {
            next.extend(
                edges
                    .keys()
                    .filter(|(from, _)| from == module)
                    .map(|(_, to)| to),
            );
        }
    }
    seen.contains(goal)
}

#[test]
fn no_module_imports_one_above_it_and_none_form_a_circle() {
    let manifest: toml::Table = fs::read_to_string(root().join("Cargo.toml"))
        .unwrap()
        .parse()
        .unwrap();
    let members = manifest["workspace"]["members"].as_array().unwrap();
    let mut faults = Vec::new();
    for member in members.iter().map(|it| it.as_str().unwrap()).chain(["."]) {
        let found = faults_of(&root().join(member).join("src"));
        faults.extend(found.iter().map(|fault| format!("{member}: {fault}")));
    }
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[test]
fn each_kind_of_fault_is_found() {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("high")).unwrap();
    for (name, source) in [
        (
            "lib.rs",
            "//! # Layers\n//!\n//! 1. `low`: as `stray` is not\n//! 2. [`high`],\n//!    `gone`: more",
        ),
        ("low.rs", "use crate::{Thing, high::Other};"),
        ("stray.rs", ""),
        ("high/mod.rs", ""),
        ("high/a.rs", "use super::{Own, b::B};"),
        ("high/b.rs", "fn f() { crate::high::a::g() }"),
    ] {
        fs::write(folder.path().join(name), source).unwrap();
    }
    assert_eq!(
        faults_of(folder.path()),
        [
            "the modules and the root's layers differ in `gone`",
            "the modules and the root's layers differ in `stray`",
            "low.rs imports `Thing` from the root",
            "high/a.rs imports `high::b`, which leads back to `high::a`",
            "high/b.rs imports `high::a`, which leads back to `high::b`",
            "low.rs imports `high`, which is above it",
        ]
    );
}
