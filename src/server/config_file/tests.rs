//! Tests of writing `cluster.yaml`, and of reading edits of it.

use proptest::prelude::*;

use super::*;
use crate::{
    engine::state::{Change, Command, Diff, Mutation, MutationRequest, PeerChange, Proposal, State},
    fixtures::{alert, check, discord_alert, node, peer, seeded},
    model::yaml,
};

/// The configuration of a new cluster of one node, after adding this check and this alert.
fn config(check: Check, alert: Alert) -> Config {
    let at = Timestamp::UNIX_EPOCH;
    let mut state = State::bootstrap(Peer { cert_pem: "one\ntwo\n".into(), ..peer("a", 1) }, "secret".into(), at);
    state.raise_level(crate::model::FeatureLevel::LATEST, at);
    for (id, mutation) in [(1, Mutation::AddAlert(Arc::new(alert))), (2, Mutation::AddCheck(Arc::new(check)))] {
        let command =
            Command::Mutate(Box::new(MutationRequest { id, by: node("a"), manager: None, actor: None, mutation }));
        state.apply(&Proposal { at, command }, &mut Vec::new()).unwrap();
    }
    state.config
}

/// A configuration, and its file.
fn sample() -> (Config, String) {
    let config = config(Check { alert_ids: vec!["chat".into()], ..check("shop") }, alert("chat"));
    let text = yaml::render_go_style(&ConfigDocument::of(&config));
    (config, text)
}

/// The changes that a file makes to `config`, or `None` if it makes none.
fn read(config: &Config, bytes: &[u8]) -> Result<Option<Diff>, String> {
    let edit = ConfigEdit::parse(bytes).map_err(|error| error.to_string())?;
    let (diff, _) = edit.diff(config, || "new-id".into()).map_err(|error| error.to_string())?;
    Ok(if diff.is_empty() { None } else { Some(diff) })
}

#[test]
fn is_written_in_the_documented_form() {
    let expected = "\
version: 3
updated_at: 1970-01-01T00:00:00Z
updated_by: a
peers:
    - node_id: a
      advertise: a.test:9901
      fingerprint: sha256:ca978112ca1bbdcafac231b39a23dc4da786eff8147c4e72b9807785afee48bb
      cert_pem: |
        one
        two
checks:
    - id: id-shop
      name: shop
      type: http
      target: http://shop.test/
      interval: 30s
      timeout: 10s
      expect_status: 200
      alert_ids:
        - chat
alerts:
    - id: id-chat
      name: chat
      type: discord
      default: true
      discord_webhook: http://chat.test/hook
";
    assert_eq!(sample().1, expected);
}

#[test]
fn an_edit_becomes_only_its_difference() {
    let (config, text) = sample();
    let edited = text
        .replace("checks:\n", "checks:\n    - {name: no, type: TCP, target: 'db.test:1'}\n")
        .replace("a.test:9901", "b.test:1");
    let diff = read(&config, edited.as_bytes()).unwrap().unwrap();
    let [Change::Create(added)] = &diff.checks[..] else { panic!("{diff:?}") };
    assert_eq!((added.id.as_str(), added.name.as_str(), added.interval.to_string()), ("new-id", "no", "30s".into()));
    assert!(diff.alerts.is_empty() && matches!(diff.peers[..], [PeerChange::Move { .. }]));
}

#[test]
fn encoding_comments_and_line_endings_are_not_changes() {
    let (config, text) = sample();
    let utf16: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [utf16, format!("\u{feff}# note\n{text}").into(), text.replace('\n', "\r\n").into()] {
        assert_eq!(read(&config, &bytes), Ok(None));
    }
}

#[test]
fn a_bad_edit_is_refused_with_its_line_and_without_secrets() {
    let (config, text) = sample();
    let cut_at = |mark: &str| text[..text.find(mark).unwrap()].to_owned();
    for (edited, expected) in [
        (String::new(), "it is empty"),
        (text.replace("version: 3\n", ""), "lacks `version`"),
        (text.replace("version: 3\n", "version: three\n"), "a whole number is needed at line 1"),
        (text.replace("name: shop", "name:"), "text is missing"),
        (cut_at("alerts:\n"), "lacks `alerts`"),
        (cut_at("    - id: id-chat"), "lacks `alerts`"),
        (text.replace("interval: 30s", "intervall: 30s"), "line 16"),
        (text.replace("interval: 30s", "interval: 30"), "line 16"),
        (text.replace("default: true", "default: [true"), "line 25"),
        (text.replace("http://shop.test/", "shop.test"), "line 12: check shop: http target"),
        (text.replace("http://chat.test/hook", "chat.test/hook"), "line 22: alert chat: `discord_webhook` must start"),
        (
            text.replace("alerts:\n", "    - {name: shop, type: icmp, target: a}\nalerts:\n"),
            "line 21: another check has the name",
        ),
        (text.replace("node_id: a", "node_id: z"), "line 5: node z"),
    ] {
        let error = read(&config, edited.as_bytes()).unwrap_err();
        assert!(error.contains(expected) && !error.contains("/hook"), "{expected}: {error}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_daemons_own_file_never_reads_as_an_edit(
        text in "(?s).{0,20}|[ \n\t#:'\"a-]{0,12}|no|null|~|1e3|0x1f|010|[a ]{300}",
    ) {
        let alert = Alert { body_template: text.clone(), ..discord_alert("chat", &text) };
        let config = config(check("shop").with("body_match", text.clone()).with("resolvers", vec![text]), alert);
        prop_assert_eq!(read(&config, yaml::render_go_style(&ConfigDocument::of(&config)).as_bytes()), Ok(None));
    }
}

#[test]
fn a_file_without_its_checks_changes_the_rest_and_cannot_remove_them() {
    let mut config = crate::engine::state::State::empty().config;
    config.probers = 1;
    (0..=super::MAX_LISTED_CHECKS)
        .for_each(|number| config.checks.add_for_test(crate::fixtures::check(&format!("c{number}"))));
    let text = crate::model::yaml::render_go_style(&super::ConfigDocument::of(&config));
    let diff = |text: String| {
        Ok::<_, crate::model::Invalid>(super::ConfigEdit::parse(text.as_bytes())?.diff(&config, String::new)?.0)
    };

    let edited = diff(text.replace("probers: 1", "probers: 2")).unwrap();
    assert_eq!((edited.checks.len(), edited.probers), (0, Some(2)));
    assert!(
        diff(text.replace("unlisted_checks: 20001", "checks: []")).unwrap_err().to_string().contains("every check")
    );
    assert!(diff(text + "checks: []\n").unwrap_err().to_string().contains("too many checks"));
}
