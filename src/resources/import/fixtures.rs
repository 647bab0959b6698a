//! What the tests of the importers share.

use serde_json::{Value, json};

use super::{Conversion, InputFile, ReferencedFile};
use crate::{model::Invalid, resources::tests::changes_after_round_trip};

pub fn files(texts: &[&str]) -> Vec<InputFile> {
    let file = |(index, text): (usize, &&str)| InputFile {
        path: format!("{index}.yaml"),
        bytes: text.as_bytes().into(),
        is_from_directory: false,
    };
    texts.iter().enumerate().map(file).collect()
}

impl Conversion {
    /// Asserts that the manifests read back as the same items, and that the problems have these texts in them.
    #[track_caller]
    pub fn has_problems(self, expected: &[&str]) -> Self {
        let problems = self.report.problems();
        let are_expected =
            problems.len() == expected.len() && problems.iter().zip(expected).all(|(line, part)| line.contains(part));
        assert!(are_expected, "{problems:#?}");
        assert_eq!(changes_after_round_trip(&self.items), [""; 0]);
        self
    }

    pub fn check_names(&self) -> Vec<&str> {
        self.items.checks.iter().map(|check| check.name.as_str()).collect()
    }

    /// Asserts that the item with this name has these keys of `cluster.yaml`.
    #[track_caller]
    pub fn assert_has(&self, name: &str, expected: Value) {
        let all = json!(self.items);
        let mut items = all.as_object().unwrap().values().flat_map(|list| list.as_array().unwrap());
        let item = items.find(|item| item["name"] == name).unwrap_or_else(|| panic!("no {name} in {all}"));
        for (key, value) in expected.as_object().unwrap() {
            assert_eq!(&item[key], value, "{key} in {item}");
        }
    }
}

/// Finds only the files `token` and `blank`.
pub fn find_file(path: &str) -> Result<ReferencedFile, Invalid> {
    let text = match path {
        "token" => "secret\n",
        "blank" => "\n",
        _ => return Err(Invalid::new("no file is found")),
    };
    Ok(ReferencedFile { path: path.into(), text: text.into() })
}
