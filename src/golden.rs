//! Tests that this release reads and writes the formats of each feature level, as recorded in `tests/promises`.

use serde_json::Value;

use crate::{
    cluster::storage::ClusterBinding,
    engine::state::{
        ApplyResult, Proposal, State,
        envelope::{decode, encode},
    },
    fixtures::is_json_superset,
    model::{Alert, Check, Page, Record, Silence, sha256_digest},
    protocol::{control, handshake, peer, probe_node, round_trip},
};

const LEVELS: [u32; 2] = [1, 2];

fn read(level: u32, name: &str) -> String {
    std::fs::read_to_string(format!("{}/tests/promises/messages-{level}/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Reads a recorded message as the type that `kind` names, and writes it again.
fn round_trip_message(kind: &str, message: &Value) -> Value {
    match kind {
        "peer request" => round_trip::<peer::Request>(message),
        "peer response" => round_trip::<peer::Response>(message),
        "hello" => round_trip::<handshake::Hello>(message),
        "hello answer" => round_trip::<Result<handshake::Accepted, handshake::Denial>>(message),
        "guest request" => round_trip::<handshake::JoinRequest>(message),
        "guest response" => round_trip::<handshake::JoinResponse>(message),
        "probe node request" => round_trip::<probe_node::SyncRequest>(message),
        "probe node response" => round_trip::<probe_node::SyncResponse>(message),
        "affiliation" => round_trip::<ClusterBinding>(message),
        "control call" => {
            let request: control::Request = serde_json::from_value(message[0].clone()).unwrap();
            serde_json::json!([request, request.round_trip_response(&message[1])])
        }
        _ => panic!("unknown kind of message {kind:?}"),
    }
}

/// A message may gain keys, since an older release ignores those that it does not know.
#[test]
fn every_message_is_read_and_written_as_before() {
    for line in LEVELS.map(|level| read(level, "messages.jsonl")).concat().lines() {
        let (kind, old): (String, Value) = serde_json::from_str(line).unwrap();
        let new = round_trip_message(&kind, &old);
        assert!(is_json_superset(&new, &old), "a {kind} has changed\nwas: {old}\nnow: {new}");
    }
}

/// An option that equals its default is not stored, so changing a default would change users' existing items.
#[test]
fn every_option_keeps_its_default() {
    let defaults = LEVELS.map(|level| serde_json::from_str::<Value>(&read(level, "defaults.json")).unwrap());
    for (kind, options) in defaults.iter().flat_map(|defaults| defaults.as_object().unwrap()) {
        for (key, default) in options.as_object().unwrap() {
            let now = match kind.as_str() {
                "check" => Check::defaults().get(key),
                "alert" => Alert::defaults().get(key),
                "page" => Page::defaults().get(key),
                _ => Silence::defaults().get(key),
            };
            assert_eq!(now, *default, "the default of `{key}` of a {kind}");
        }
    }
}

/// Each line holds a log entry, its result and the digest of the state after it. All releases must reach that state.
#[test]
fn the_log_gives_the_same_state_after_every_entry() {
    LEVELS.into_iter().for_each(replay_log);
}

fn replay_log(level: u32) {
    let read = |name| read(level, name);
    let mut state: State = decode("snapshot", read("first.snapshot").as_bytes()).unwrap();
    for line in read("log.jsonl").lines() {
        let (proposal, result, digest): (Proposal, ApplyResult, String) = serde_json::from_str(line).unwrap();
        assert_eq!(serde_json::to_string(&(&proposal, &result, &digest)).unwrap(), line);
        assert_eq!(state.apply(&proposal, &mut Vec::new()), result, "{line}");
        assert_eq!(sha256_digest(&serde_json::to_vec(&state).unwrap()), digest, "{line}");
    }
    assert_eq!(String::from_utf8(encode("snapshot", state.level, &state)).unwrap(), read("last.snapshot"));
    assert_eq!(decode::<State>("snapshot", read("last.snapshot").as_bytes()).unwrap(), state);
}
