//! Compares a server's answers with those that a check expects, which may be typed or pasted from `dig +short`.

use std::{collections::BTreeSet, fmt::Write, net::IpAddr};

use hickory_resolver::proto::rr::RData;

use crate::{
    model::{DnsRecord, DnsSpec, Host, Reason},
    net::NetError,
};

const MAX_QUOTED_ANSWERS: usize = 3;

/// What a server has answered.
pub struct Answers {
    /// Sorted, because servers rotate them and the probe's detail should not change with that.
    records: Vec<Answer>,
    /// The targets of the CNAME records that lead to the records. dig prints them first.
    aliases: Vec<String>,
}

/// One record.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Answer {
    /// Without escapes, and with the strings of a TXT record joined.
    pub text: String,
    /// As `dig +short` prints it.
    pub printed: String,
}

impl Answers {
    pub fn new(records: &[RData], aliases: Vec<String>) -> Self {
        let mut records: Vec<Answer> = records.iter().map(Answer::of).collect();
        records.sort();
        Self { records, aliases }
    }

    /// Answers that consist of one name.
    pub fn of_name(name: &str, aliases: Vec<String>) -> Self {
        Self { records: vec![Answer::plain(name.into())], aliases }
    }

    pub fn verify(&self, spec: &DnsSpec) -> Result<(), NetError> {
        let record = spec.record.unwrap_or_default();
        if self.records.is_empty() {
            return Err(NetError::new(Reason::Dns, format_args!("the name has no {record} record")));
        }
        let Some(problem) = self.missing_text(spec.expect.trim()).or_else(|| self.difference(record, &spec.answers))
        else {
            return Ok(());
        };
        let quoted: Vec<&str> = self.records.iter().take(MAX_QUOTED_ANSWERS).map(|it| it.text.as_str()).collect();
        Err(NetError::new(Reason::Mismatch, format_args!("{problem} (got {})", quoted.join(", "))))
    }

    /// A problem, unless a record contains `text` in either spelling, or `text` is one of the aliases.
    fn missing_text(&self, text: &str) -> Option<String> {
        let contains = |whole: &str, part: &str| whole.to_lowercase().contains(&part.to_lowercase());
        // Another server may cut the same TXT record into other strings.
        let joined = if text.starts_with('"') { fields(text).concat() } else { String::new() };
        let has_text = |answer: &Answer| {
            contains(&answer.text, text)
                || contains(&answer.printed, text)
                || (!joined.is_empty() && contains(&answer.text, &joined))
        };
        if self.records.iter().any(has_text) || self.is_alias(text) {
            return None;
        }
        Some(format!("no answer contains {text:?}"))
    }

    /// A problem, unless the records are exactly the `expected` ones. Those may also list the aliases.
    fn difference(&self, record: DnsRecord, expected: &[String]) -> Option<String> {
        if expected.is_empty() {
            return None;
        }
        let found: BTreeSet<String> = self.records.iter().map(|answer| normalize(record, &answer.printed)).collect();
        let mut unmatched = found.clone();
        for entry in expected {
            // Text that is exactly a record is not read as dig's output, though it may have quotes or line breaks.
            if let Some(same) = self.records.iter().find(|answer| answer.text == *entry) {
                unmatched.remove(&normalize(record, &same.printed));
                continue;
            }
            for line in entry.lines().filter(|line| !line.trim().is_empty()) {
                let answer = normalize(record, line);
                if !found.contains(&answer) && !self.is_alias(line) {
                    return Some(format!("no answer is {answer:?}"));
                }
                unmatched.remove(&answer);
            }
        }
        unmatched.first().map(|extra| format!("the answer {extra:?} is not expected"))
    }

    fn is_alias(&self, name: &str) -> bool {
        self.aliases.iter().any(|alias| normalize_field(alias) == normalize_field(name.trim()))
    }
}

impl Answer {
    pub fn of(data: &RData) -> Self {
        match data {
            RData::TXT(text) => Self {
                text: String::from_utf8_lossy(&text.txt_data.concat()).into_owned(),
                printed: text.txt_data.iter().map(|part| quote(part)).collect::<Vec<_>>().join(" "),
            },
            RData::CAA(rule) => Self {
                text: format!("{} {} \"{}\"", rule.flags(), rule.tag, String::from_utf8_lossy(&rule.value)),
                printed: format!("{} {} {}", rule.flags(), rule.tag, quote(&rule.value)),
            },
            RData::CNAME(name) => Self::plain(name.to_ascii()),
            RData::NS(name) => Self::plain(name.to_ascii()),
            RData::MX(mail) => Self::plain(format!("{} {}", mail.preference, mail.exchange.to_ascii())),
            RData::SRV(srv) => {
                Self::plain(format!("{} {} {} {}", srv.priority, srv.weight, srv.port, srv.target.to_ascii()))
            }
            other => Self::plain(other.to_string()),
        }
    }

    fn plain(text: String) -> Self {
        Self { printed: text.clone(), text }
    }
}

/// The form in which answers are compared: text exactly, addresses by value, and names without case or a final dot.
fn normalize(record: DnsRecord, answer: &str) -> String {
    match record {
        DnsRecord::Txt if answer.trim_start().starts_with('"') => fields(answer).concat(),
        DnsRecord::Txt => answer.to_owned(),
        _ => fields(answer).iter().map(|field| normalize_field(field)).collect::<Vec<_>>().join(" "),
    }
}

fn normalize_field(field: &str) -> String {
    if let Ok(ip) = field.parse::<IpAddr>() {
        return ip.to_string();
    }
    // On a terminal, dig prints international names in Unicode.
    let name = match field.parse() {
        Ok(Host::Name(ascii)) => ascii,
        _ => field.to_lowercase(),
    };
    if name == "." { name } else { name.trim_end_matches('.').to_owned() }
}

/// A string as a zone file has it.
fn quote(bytes: &[u8]) -> String {
    let mut quoted = String::from('"');
    for &byte in bytes {
        let _ = match byte {
            b'"' | b'\\' => write!(quoted, "\\{}", char::from(byte)),
            b' '..=b'~' => write!(quoted, "{}", char::from(byte)),
            _ => write!(quoted, "\\{byte:03}"),
        };
    }
    quoted + "\""
}

/// The fields of a line of a zone file, without their quotes and escapes. Adjacent quoted strings are one field, since
/// a character may be split between them.
fn fields(line: &str) -> Vec<String> {
    let mut fields = Vec::new();
    let mut field = Vec::new();
    let mut is_quoted = false;
    let mut rest = line.trim().as_bytes();
    while let Some(&byte) = rest.split_off_first() {
        match byte {
            b'"' if is_quoted && rest.trim_ascii_start().starts_with(b"\"") => rest = &rest.trim_ascii_start()[1..],
            b'"' => is_quoted = !is_quoted,
            b'\\' => field.extend(unescape(&mut rest)),
            b' ' | b'\t' if !is_quoted => {
                fields.push(std::mem::take(&mut field));
                rest = rest.trim_ascii_start();
            }
            _ => field.push(byte),
        }
    }
    fields.push(field);
    fields.iter().map(|field| String::from_utf8_lossy(field).into_owned()).collect()
}

/// Takes what follows a backslash: three decimal digits, or one byte that stands for itself.
fn unescape(rest: &mut &[u8]) -> Option<u8> {
    let digits = rest.get(..3).filter(|digits| digits.iter().all(u8::is_ascii_digit));
    if let Some(byte) = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok()) {
        *rest = &rest[3..];
        return Some(byte);
    }
    rest.split_off_first().copied()
}

#[cfg(test)]
mod tests {
    use hickory_resolver::proto::rr::rdata::TXT;
    use proptest::{collection::vec, prelude::*, test_runner::TestRunner};

    use super::*;
    use crate::fixtures::seeded;

    fn txt(strings: &[&[u8]]) -> Answers {
        Answers::new(&[RData::TXT(TXT::try_new(strings.iter().copied()).unwrap())], Vec::new())
    }

    #[test]
    fn a_txt_record_may_be_written_plainly_or_cut_into_any_strings() {
        let is_same = |answers: &Answers, typed: &str| answers.difference(DnsRecord::Txt, &[typed.into()]).is_none();
        let key = txt(&[b"v=DKIM1; p=ab", b"cd"]);
        for typed in ["v=DKIM1; p=abcd", r#""v=DKIM1; p=ab" "cd""#, r#""v=DKIM1\; p=a""bcd" "#, "v=DKIM1; p=abcd\r\n"] {
            assert!(is_same(&key, typed), "{typed}");
        }
        for typed in ["v=dkim1; p=abcd", "v=DKIM1; p=ab cd", r#""v=DKIM1; p=ab""#, "\"", " "] {
            assert!(!is_same(&key, typed), "{typed}");
        }
        assert!(is_same(&txt(&[b"\"in quotes\""]), "\"in quotes\""));
        assert!(is_same(&txt(&[b"two\nlines"]), "two\nlines"));
        assert_eq!(key.missing_text(r#""v=DKIM1; p=a" "bc""#), None);
        assert!(key.missing_text(r#""v=DKIM1; p=a" "x""#).is_some());
    }

    #[test]
    fn other_records_are_compared_field_by_field() {
        for (record, typed, normalized) in [
            (DnsRecord::Mx, " 10\t Mail.München.test. ", "10 mail.xn--mnchen-3ya.test"),
            (DnsRecord::Mx, "0 .", "0 ."),
            (DnsRecord::Aaaa, "2001:DB8:0::1", "2001:db8::1"),
            (DnsRecord::Caa, "0 issue \"ca.test; id=1\"", "0 issue ca.test; id=1"),
        ] {
            assert_eq!(normalize(record, typed), normalized);
        }
    }

    #[test]
    fn any_txt_record_equals_what_dig_prints_for_it_and_no_text_causes_a_panic() {
        let holds = |(strings, typed): (Vec<Vec<u8>>, String)| {
            let answers = txt(&strings.iter().map(Vec::as_slice).collect::<Vec<_>>());
            prop_assert_eq!(&normalize(DnsRecord::Txt, &answers.records[0].printed), &answers.records[0].text);
            let _ = (answers.missing_text(&typed), answers.difference(DnsRecord::Caa, &[typed]));
            Ok(())
        };
        let inputs = (vec(vec(any::<u8>(), 0..20), 1..4), "[\"\\\\ 0-9é.\n]{0,12}");
        TestRunner::new(seeded()).run(&inputs, holds).unwrap();
    }
}
