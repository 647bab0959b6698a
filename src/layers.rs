//! Tests of the module layers that `lib.rs` lists, which the compiler cannot enforce.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

/// The modules that only tests use. They may import anything.
const TEST_MODULES: [&str; 4] = ["fixtures", "fuzz", "golden", "layers"];

/// One source file of the library.
struct SourceFile {
    /// Relative to `src`.
    path: PathBuf,
    /// The top-level module that it belongs to.
    module: String,
    /// Without comments and tests.
    code: String,
}

/// The layer of each top-level module, from the `// Layer` comments in `lib.rs`.
fn layers() -> BTreeMap<&'static str, usize> {
    let mut layers = BTreeMap::new();
    for (layer, section) in include_str!("lib.rs").split("// Layer ").enumerate() {
        let modules = section.lines().filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';'));
        layers.extend(modules.filter(|module| !TEST_MODULES.contains(module)).map(|module| (module, layer)));
    }
    layers
}

/// The Rust files under `path`, except those of tests.
fn rust_files(path: &Path) -> Vec<PathBuf> {
    let stem = path.file_stem().unwrap().to_string_lossy();
    if stem.ends_with("tests") || stem == "simulation" || stem == "fixtures" {
        Vec::new()
    } else if path.is_dir() {
        fs::read_dir(path).unwrap().flat_map(|entry| rust_files(&entry.unwrap().path())).collect()
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        vec![path.to_owned()]
    } else {
        Vec::new()
    }
}

fn source_files() -> Vec<SourceFile> {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut files = Vec::new();
    for module in layers().into_keys() {
        let folder = src.join(module);
        let root = if folder.is_dir() { folder } else { folder.with_extension("rs") };
        for path in rust_files(&root) {
            let text = fs::read_to_string(&path).unwrap();
            let before_tests = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let lines: Vec<&str> = before_tests.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
            let path = path.strip_prefix(&src).unwrap().to_owned();
            files.push(SourceFile { path, module: module.to_owned(), code: lines.join("\n") });
        }
    }
    files
}

/// The first segment of every path that starts with `crate::`.
fn imports(code: &str) -> Vec<String> {
    let first_word =
        |text: &str| text.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect::<String>();
    let mut found = Vec::new();
    for path in code.split("crate::").skip(1) {
        found.push(first_word(path));
        let mut depth = 0;
        for (index, character) in path.char_indices() {
            depth += i32::from(character == '{') - i32::from(character == '}');
            match (depth, character) {
                (0, _) => break,
                (1, '{' | ',') => found.push(first_word(&path[index + 1..])),
                _ => {}
            }
        }
    }
    found.retain(|name| !name.is_empty());
    found
}

#[test]
fn a_module_imports_only_from_the_layers_above_it() {
    assert_eq!(imports("use crate::{a::{x, y}, b}; crate::c::z"), ["a", "b", "c"]);
    let layers = layers();
    let mut violations = Vec::new();
    for file in source_files() {
        for import in imports(&file.code) {
            let is_above = layers.get(import.as_str()).is_some_and(|layer| *layer < layers[file.module.as_str()]);
            if import != file.module && !is_above {
                violations.push(format!("{} imports {import}", file.path.display()));
            }
        }
    }
    assert_eq!(violations, [""; 0]);
}

#[test]
fn pure_modules_do_no_input_or_output() {
    let pure_modules = ["model", "engine", "protocol", "resources"];
    for file in source_files().iter().filter(|file| pure_modules.contains(&file.module.as_str())) {
        for impure in ["tokio", "std::fs", "std::env", "::now()", "rand::", "TcpStream"] {
            assert!(!file.code.contains(impure), "{} uses {impure}", file.path.display());
        }
        assert!(!imports(&file.code).contains(&"os".to_owned()), "{} imports os", file.path.display());
    }
}

#[test]
fn large_libraries_stay_in_their_modules() {
    let files = source_files();
    for (library, allowed) in [
        ("openraft::", &["cluster/raft"][..]),
        ("rusqlite", &["cluster/storage", "server/kuma_database.rs"]),
        ("kube::", &["operator", "cli/kubectl", "client/kubernetes.rs", "resources/crd.rs", "resources/lint.rs"]),
    ] {
        let users: Vec<&SourceFile> = files.iter().filter(|file| file.code.contains(library)).collect();
        assert!(!users.is_empty(), "nothing uses {library}");
        for file in users {
            assert!(allowed.iter().any(|path| file.path.starts_with(path)), "{library} in {}", file.path.display());
        }
    }
}

#[test]
fn the_operator_reaches_the_cluster_only_through_the_control_socket() {
    for file in source_files().iter().filter(|file| file.module == "operator") {
        assert!(!imports(&file.code).contains(&"cluster".to_owned()), "{} imports cluster", file.path.display());
    }
}
