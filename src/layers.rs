//! Checks the rules of the module map in `lib.rs`, which the compiler cannot.

use std::{fs, path::Path};

/// The code of a module and of all below it, without its tests and comments.
fn source(path: &Path) -> String {
    if path.is_dir() {
        let is_test = |entry: &Path| ["tests.rs", "tests", "simulation"].iter().any(|name| entry.ends_with(name));
        let entries = fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path());
        return entries.filter(|entry| !is_test(entry)).map(|entry| source(&entry)).collect();
    }
    let text = fs::read_to_string(path.with_extension("rs")).unwrap_or_default();
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    code.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

/// In the order of `lib.rs`, with their code.
fn modules() -> Vec<(&'static str, String)> {
    let names = include_str!("lib.rs").lines().filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';'));
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    names.take_while(|name| *name != "fixtures").map(|name| (name, source(&src.join(name)))).collect()
}

/// The first segment of every path that starts with `crate::`.
fn imports(code: &str) -> Vec<String> {
    let word =
        |text: &str| text.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect::<String>();
    let mut found = Vec::new();
    for path in code.split("crate::").skip(1) {
        found.push(word(path));
        let mut depth = 0;
        for (at, character) in path.char_indices() {
            depth += i32::from(character == '{') - i32::from(character == '}');
            match (depth, character) {
                (0, _) => break,
                (1, '{' | ',') => found.push(word(&path[at + 1..])),
                _ => {}
            }
        }
    }
    found.retain(|name| !name.is_empty());
    found
}

#[test]
fn a_module_imports_only_from_those_before_it() {
    assert_eq!(imports("use crate::{a::{x, y}, b}; crate::c::z"), ["a", "b", "c"]);
    let modules = modules();
    for (at, (name, code)) in modules.iter().enumerate() {
        assert!(!code.is_empty(), "{name} was not found");
        for import in imports(code) {
            assert!(modules[..=at].iter().any(|(earlier, _)| *earlier == import), "{name} imports {import}");
        }
    }
}

#[test]
fn decisions_touch_nothing_outside() {
    for (name, code) in modules().iter().take_while(|(name, _)| *name != "clock") {
        for outside in ["tokio", "std::fs", "std::env", "::now()", "rand::", "TcpStream"] {
            assert!(!code.contains(outside), "{name} uses {outside}");
        }
    }
}

#[test]
fn the_big_libraries_stay_in_their_modules() {
    for (name, code) in modules() {
        for (library, home) in [("openraft::", "raft"), ("kube::", "operator"), ("rusqlite", "storage")] {
            assert_eq!(code.contains(library), name == home, "{library} in {name}");
        }
        let goes_around_the_socket =
            imports(&code).iter().any(|import| ["cluster", "daemon"].contains(&import.as_str()));
        assert!(!(name == "operator" && goes_around_the_socket));
    }
}
