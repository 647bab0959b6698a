//! The docs: their examples run, their links lead somewhere, and their references are complete.

use std::{fs, path::PathBuf};

use regex::Regex;

use crate::support::{Node, kube::ROOT, netns::Namespace, run};

fn read(path: &str) -> String {
    fs::read_to_string(format!("{ROOT}/{path}")).unwrap()
}

fn pages() -> impl Iterator<Item = PathBuf> {
    let docs = fs::read_dir(format!("{ROOT}/docs")).unwrap().map(|entry| entry.unwrap().path());
    docs.filter(|path| path.extension().is_some_and(|it| it == "md")).chain([PathBuf::from(ROOT).join("README.md")])
}

fn captures(pattern: &str, text: &str) -> Vec<String> {
    Regex::new(pattern).unwrap().captures_iter(text).map(|found| found[1].to_owned()).collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    for page in pages() {
        for link in captures(r"\]\(([^):]+)\)", &fs::read_to_string(&page).unwrap()) {
            let (file, anchor) = link.split_once('#').unwrap_or((&link, ""));
            let file = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let slug = |heading: String| heading.to_lowercase().replace(' ', "-").replace(['.', ',', '\'', '`'], "");
            let has_heading = || {
                captures(r"(?m)^#+ (.*)", &fs::read_to_string(&file).unwrap()).into_iter().any(|it| slug(it) == anchor)
            };
            assert!(file.exists() && (anchor.is_empty() || has_heading()), "{link} in {}", page.display());
        }
    }
}

#[test]
fn every_setting_and_metric_is_described() {
    let settings = captures(r#"= "(QUPTIME_\w+)","#, &read("src/server/settings/layer.rs"));
    let metrics = captures(r"(?m)^metric (\w+)", &read("tests/promises/names.txt"));
    for (names, page) in [(settings, "docs/reference.md"), (metrics, "docs/pages.md")] {
        let described = captures(r"`(\w+)[`{]", &read(page));
        assert!(names.len() > 20);
        assert_eq!(Vec::from_iter(names.iter().filter(|name| !described.contains(name))), [""; 0], "{page}");
    }
}

/// They name outside hosts, so the daemon has a network without a way out.
#[test]
fn every_example_for_one_node_runs() {
    let (host, mut node) = (Namespace::new(), Node::new("a"));
    node.wrapper = host.wrapper();
    node.start().await_ready();
    fs::write(node.home.path().join("slack.url"), "https://chat.example.com/hook\n").unwrap();
    fs::write(node.home.path().join("key"), "0123456789abcdef0123456789abcdef\n").unwrap();
    let docs =
        ["README.md", "docs/checks.md", "docs/alerts.md", "docs/locations.md", "docs/pages.md", "docs/guarantees.md"];
    let examples = docs.map(|page| captures(r"(?s)```sh\n(.*?)```", &read(page)).concat()).concat();
    let lines: Vec<&str> =
        examples.lines().filter(|line| line.starts_with("qu ") && !line.starts_with("qu serve")).collect();
    assert!(lines.len() > 20);
    for line in lines {
        let (qu, mut shell) = (node.command(""), std::process::Command::new("bash"));
        shell
            .env_clear()
            .envs(qu.get_envs().filter_map(|(name, value)| Some((name, value?))))
            .current_dir(node.home.path());
        let script = format!(
            "qu() {{ {} {} \"$@\"; }}\n{line}",
            host.wrapper().join(" ") + " --wd=.",
            qu.get_program().display()
        );
        if let Err(why) = run(shell.args(["-c", &script]), "y\n") {
            assert!(line.contains(" test ") && why.contains("chat.example.com"), "{line}: {why}");
        }
    }
}
