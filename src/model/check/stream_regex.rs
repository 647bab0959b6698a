//! Matches a regular expression against text that arrives in pieces, without keeping the text.
//!
//! The `regex` crate needs all the text at once, so this steps through the automata that it is built on.

use std::mem;

use regex_automata::{
    hybrid::{
        LazyStateID,
        dfa::{Cache, DFA},
    },
    nfa::thompson::{NFA, State, WhichCaptures},
    util::{look::Look, primitives::StateID, start},
};

use super::assertion::{MAX_COMPILED_REGEX_SIZE, parse_regex};
use crate::model::{Invalid, invalid};

/// A compiled regular expression, with the syntax and the limits of [`parse_regex`].
pub enum StreamRegex {
    Dfa(Box<DFA>),
    /// The slower automaton, for a pattern with a Unicode word boundary, which a DFA cannot decide.
    Nfa(NFA),
}

impl StreamRegex {
    pub fn parse(pattern: &str) -> Result<Self, Invalid> {
        parse_regex(pattern)?;
        let unsupported = |error: String| invalid!("it is not a supported regular expression: {error}");
        let config = NFA::config().which_captures(WhichCaptures::None);
        let nfa = NFA::compiler().configure(config).build(pattern).map_err(|error| unsupported(error.to_string()))?;
        if nfa.look_set_any().contains_word_unicode() {
            return Ok(Self::Nfa(nfa));
        }
        let config = DFA::config().cache_capacity(MAX_COMPILED_REGEX_SIZE).skip_cache_capacity_check(true);
        let dfa = DFA::builder().configure(config).build_from_nfa(nfa);
        Ok(Self::Dfa(Box::new(dfa.map_err(|error| unsupported(error.to_string()))?)))
    }
}

/// The state of one search. An automaton reports a match only when it sees what follows, because of `$` and `\b`.
pub enum RegexSearch<'a> {
    Dfa(Box<DfaSearch<'a>>),
    Nfa(Box<NfaSearch<'a>>),
    Matched,
    /// No more text can make it match.
    Failed,
}

impl<'a> RegexSearch<'a> {
    pub fn new(regex: &'a StreamRegex) -> Self {
        match regex {
            StreamRegex::Dfa(dfa) => {
                let mut cache = dfa.create_cache();
                let state = dfa.start_state(&mut cache, &start::Config::new());
                state.map_or(Self::Failed, |state| Self::Dfa(Box::new(DfaSearch { dfa, cache, state })))
            }
            StreamRegex::Nfa(nfa) => Self::Nfa(Box::new(NfaSearch::new(nfa))),
        }
    }

    pub fn feed(&mut self, text: &str) {
        let result = match self {
            Self::Dfa(search) => search.feed(text),
            Self::Nfa(search) => search.feed(text).then_some(true),
            Self::Matched | Self::Failed => None,
        };
        if let Some(has_matched) = result {
            *self = if has_matched { Self::Matched } else { Self::Failed };
        }
    }

    /// Whether a match has ended before the last character so far.
    pub fn has_matched(&self) -> bool {
        matches!(self, Self::Matched)
    }

    /// Whether the text matches if it ends here.
    pub fn matches_at_end(&self) -> bool {
        match self {
            Self::Dfa(search) => {
                search.dfa.next_eoi_state(&mut search.cache.clone(), search.state).is_ok_and(|state| state.is_match())
            }
            Self::Nfa(search) => search.clone().matches_at_end(),
            Self::Matched => true,
            Self::Failed => false,
        }
    }

    /// Whether the text matches however it goes on.
    pub fn matches_whatever_follows(&self) -> bool {
        // These two characters cover every case: a look-around such as `\b` or `$` sees only whether a word or a line
        // ends, and accepts a line's end wherever it accepts a space.
        ["a", " "].into_iter().all(|next| match self {
            Self::Dfa(search) => search.clone().feed(next) == Some(true),
            Self::Nfa(search) => search.clone().feed(next),
            Self::Matched => true,
            Self::Failed => false,
        })
    }
}

/// A search with a DFA, whose states are built in a cache of bounded size as they are needed.
#[derive(Clone)]
pub struct DfaSearch<'a> {
    dfa: &'a DFA,
    cache: Cache,
    state: LazyStateID,
}

impl DfaSearch<'_> {
    /// Returns whether the text matches, once that is certain.
    fn feed(&mut self, text: &str) -> Option<bool> {
        for &byte in text.as_bytes() {
            // This fails only in a DFA that is configured to give up.
            let Ok(state) = self.dfa.next_state(&mut self.cache, self.state, byte) else { return Some(false) };
            if state.is_tagged() && (state.is_match() || state.is_dead()) {
                return Some(state.is_match());
            }
            self.state = state;
        }
        None
    }
}

/// A search that follows every path through an NFA at once.
#[derive(Clone)]
pub struct NfaSearch<'a> {
    nfa: &'a NFA,
    /// The states that the last byte has led to.
    states: Vec<StateID>,
    last_character: Option<char>,
    /// The bytes that a match can start with. While there are no `states`, any other byte is skipped.
    first_bytes: [bool; 256],
    /// For each state, the number of the last step that reached it.
    reached_in_step: Vec<u64>,
    steps: u64,
    /// The buffer in which a step collects the next `states`.
    next_states: Vec<StateID>,
}

impl<'a> NfaSearch<'a> {
    fn new(nfa: &'a NFA) -> Self {
        let mut search = Self {
            nfa,
            states: Vec::new(),
            last_character: None,
            first_bytes: [true; 256],
            reached_in_step: vec![0; nfa.states().len()],
            steps: 0,
            next_states: Vec::new(),
        };
        for byte in 0..=u8::MAX {
            search.first_bytes[usize::from(byte)] = search.step(byte, |_| true) || !search.states.is_empty();
            search.states.clear();
            search.next_states.clear();
        }
        search
    }

    /// Returns whether a match ends before the last byte of `text`.
    fn feed(&mut self, text: &str) -> bool {
        // A word boundary depends on the character before it.
        let mut context = String::from_iter(self.last_character);
        let start = context.len();
        context.push_str(text);
        self.last_character = context.chars().next_back();
        let matcher = self.nfa.look_matcher();
        context.bytes().enumerate().skip(start).any(|(at, byte)| {
            let can_advance = !self.states.is_empty() || self.first_bytes[usize::from(byte)];
            can_advance && self.step(byte, |look| matcher.matches(look, context.as_bytes(), at))
        })
    }

    fn matches_at_end(&mut self) -> bool {
        let context = String::from_iter(self.last_character);
        let matcher = self.nfa.look_matcher();
        self.step(0, |look| matcher.matches(look, context.as_bytes(), context.len()))
    }

    /// Returns true if a match ends before `byte`, and otherwise consumes it. `holds` tests an assertion before it.
    fn step(&mut self, byte: u8, holds: impl Fn(Look) -> bool) -> bool {
        self.steps += 1;
        self.states.push(self.nfa.start_anchored());
        while let Some(id) = self.states.pop() {
            if mem::replace(&mut self.reached_in_step[id.as_usize()], self.steps) == self.steps {
                continue;
            }
            match self.nfa.state(id) {
                State::ByteRange { trans } => self.next_states.extend(trans.matches_byte(byte).then_some(trans.next)),
                State::Sparse(transitions) => self.next_states.extend(transitions.matches_byte(byte)),
                State::Dense(transitions) => self.next_states.extend(transitions.matches_byte(byte)),
                State::Look { look, next } => self.states.extend(holds(*look).then_some(*next)),
                State::Union { alternates } => self.states.extend_from_slice(alternates),
                State::BinaryUnion { alt1, alt2 } => self.states.extend([*alt1, *alt2]),
                State::Capture { next, .. } => self.states.push(*next),
                State::Fail => {}
                State::Match { .. } => return true,
            }
        }
        mem::swap(&mut self.states, &mut self.next_states);
        false
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, sample::select, test_runner::TestRunner};

    use super::*;
    use crate::fixtures::seeded;

    #[test]
    fn it_agrees_with_the_regex_crate_however_the_text_is_split() {
        let atoms = r"a é . (?s:.*) a+ [^a] (?i:É) \s ^ $ (?m:^) (?m:$) \b \B \b{end} (?-u:\b) | b?".split(' ');
        let patterns = vec(select(Vec::from_iter(atoms)), 1..5);
        let pieces = vec(select(vec!["a", "b", "é", " ", "\n", "", "aé b"]), 0..6);
        let agrees = |(atoms, pieces): (Vec<&str>, Vec<&str>)| {
            let (pattern, text) = (atoms.concat(), pieces.concat());
            let (ours, theirs) = (StreamRegex::parse(&pattern).unwrap(), parse_regex(&pattern).unwrap());
            let mut search = RegexSearch::new(&ours);
            pieces.iter().for_each(|piece| search.feed(piece));
            assert_eq!(search.matches_at_end(), theirs.is_match(&text), "{pattern} in {text:?}");
            if search.matches_whatever_follows() {
                for next in ["", "b", "\n", "-"] {
                    assert!(theirs.is_match(&format!("{text}{next}")), "{pattern} in {text:?} before {next:?}");
                }
            }
            Ok(())
        };
        TestRunner::new(seeded()).run(&(patterns, pieces), agrees).unwrap();
    }

    #[test]
    fn a_match_at_the_end_of_the_text_so_far_counts_unless_it_depends_on_what_follows() {
        for (pattern, is_certain) in [("ready", true), (r"\bready", true), ("ready$", false), (r"ready\b", false)] {
            let regex = StreamRegex::parse(pattern).unwrap();
            let mut search = RegexSearch::new(&regex);
            search.feed("all ready");
            assert_eq!(search.matches_whatever_follows(), is_certain, "{pattern}");
        }
    }
}
