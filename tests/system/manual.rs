//! The manual: its links resolve, its index is complete, and its examples run.
//!
//! `promises::reference` checks the generated pages.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use regex::Regex;

use crate::support::{Node, kube::ROOT, netns::Namespace, run};

/// Pages whose examples need a second node, or another monitor's files. Other system tests run those commands.
const PAGES_THAT_NEED_MORE_THAN_ONE_NODE: [&str; 5] = [
    "add-and-remove-nodes.md",
    "choose-the-master.md",
    "migrate-from-blackbox-exporter.md",
    "migrate-from-gatus.md",
    "migrate-from-uptime-kuma.md",
];

/// Every Markdown file in `dir` and its subdirectories.
fn pages_in(dir: &Path) -> Vec<PathBuf> {
    let mut pages = Vec::new();
    for entry in fs::read_dir(dir).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            pages.extend(pages_in(&path));
        } else if path.extension().is_some_and(|extension| extension == "md") {
            pages.push(path);
        }
    }
    pages
}

/// The README and everything under `docs/`.
fn all_pages() -> Vec<PathBuf> {
    let mut pages = pages_in(&Path::new(ROOT).join("docs"));
    pages.push(Path::new(ROOT).join("README.md"));
    pages
}

/// The first group of every match of `pattern` in the file.
fn captures(pattern: &str, file: &Path) -> Vec<String> {
    let text = fs::read_to_string(file).unwrap();
    Regex::new(pattern).unwrap().captures_iter(&text).map(|found| found[1].to_owned()).collect()
}

/// The targets of a page's relative links.
fn links(page: &Path) -> Vec<String> {
    captures(r"\]\(([^):]+)\)", page)
}

/// The anchors that a page's headings get.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &String| heading.to_lowercase().replace(' ', "-").replace(['.', ',', '\'', '`'], "");
    captures(r"(?m)^#+ (.*)", page).iter().map(anchor).collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let mut pages = all_pages();
    pages.extend(pages_in(&Path::new(ROOT).join("src")));
    for page in pages {
        for link in links(&page) {
            let (file, anchor) = link.split_once('#').unwrap_or((&link, ""));
            let file = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let resolves = file.exists() && (anchor.is_empty() || anchors(&file).contains(&anchor.to_owned()));
            assert!(resolves, "{link} in {}", page.display());
        }
    }
}

#[test]
fn the_index_links_to_every_page() {
    let docs = Path::new(ROOT).join("docs");
    let index = docs.join("README.md");
    let listed: Vec<PathBuf> = links(&index).iter().map(|link| docs.join(link)).collect();
    for page in pages_in(&docs) {
        assert!(page == index || listed.contains(&page), "{} is not in the index", page.display());
    }
}

/// The lines of a page's `sh` blocks that are `qu` commands for a running daemon.
fn example_commands(page: &Path) -> Vec<String> {
    let blocks = captures(r"(?s)```sh\n(.*?)```", page).concat();
    blocks.lines().filter(|line| line.starts_with("qu ") && !line.starts_with("qu serve")).map(String::from).collect()
}

/// Runs `line` in a shell in which `qu` talks to `node`, and answers any question with yes.
fn run_example(line: &str, node: &Node) -> Result<String, String> {
    let qu = node.command("");
    let environment = qu.get_envs().filter_map(|(name, value)| Some((name, value?)));
    let script = format!("qu() {{ {} --wd=. {} \"$@\"; }}\n{line}", node.wrapper.join(" "), qu.get_program().display());
    let mut shell = Command::new("bash");
    shell.env_clear().envs(environment).current_dir(node.home.path()).args(["-c", &script]);
    run(&mut shell, "y\n")
}

/// Each page gets a new node, so that its examples cannot rely on another page's. The examples name outside hosts, so
/// the node runs in a network namespace that has no route out.
#[test]
fn every_example_for_one_node_runs() {
    let host = Namespace::new();
    let mut commands_run = 0;
    for page in all_pages() {
        let commands = example_commands(&page);
        if commands.is_empty() || PAGES_THAT_NEED_MORE_THAN_ONE_NODE.iter().any(|name| page.ends_with(name)) {
            continue;
        }
        let mut node = Node::new("a");
        node.wrapper = host.wrapper();
        node.start().await_ready();
        fs::write(node.home.path().join("slack.url"), "https://chat.example.com/hook\n").unwrap();
        fs::write(node.home.path().join("key"), "0123456789abcdef0123456789abcdef\n").unwrap();
        for line in &commands {
            if let Err(error) = run_example(line, &node) {
                let is_undeliverable_test = line.contains(" test ") && error.contains("chat.example.com");
                assert!(is_undeliverable_test, "{line} in {}: {error}", page.display());
            }
        }
        commands_run += commands.len();
    }
    assert!(commands_run > 50, "{commands_run}");
}
