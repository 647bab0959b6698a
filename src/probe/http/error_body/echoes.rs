//! Finds known secrets in a text that may quote them escaped, encoded, in another case, or only in part.
//!
//! Escapes can be mixed in too many ways to list, so they are undone in the text instead, and each match is traced
//! back.

use std::{ops::Range, sync::LazyLock};

use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD},
};
use memchr::memmem;
use regex::Regex;

use crate::{
    model::{
        parse_url,
        text::{MIN_SECRET_LENGTH, printable},
        url_secrets,
    },
    probe::http::credentials::authorization_from_url,
};

/// Any this many consecutive bytes of a longer secret are masked, since servers shorten what they quote.
const WINDOW: usize = 10;
/// How much of a secret is masked where the text is cut off.
const MIN_CUT_PREFIX: usize = 3;
/// How often escapes are undone, as for a URL in JSON in HTML.
const MAX_NESTING: usize = 3;
/// How much of a secret is also looked for in base64 and hex. It bounds the work for a large request body.
const MAX_ENCODED_BYTES: usize = 4096;

/// One escape of a URL, of a string in JSON or a programming language, or of HTML.
static ESCAPE: LazyLock<regex::bytes::Regex> = LazyLock::new(|| {
    let pattern = r"(?x-u)
        (?: % | \\x ) (?<byte> [[:xdigit:]]{2} )
        | \\u (?<high> [dD][89abAB][[:xdigit:]]{2} ) \\u (?<low> [[:xdigit:]]{4} )
        | \\u (?<unit> [[:xdigit:]]{4} )
        | &\#[xX] (?<hex> [[:xdigit:]]{1,6} ) ;
        | &\# (?<decimal> [0-9]{1,7} ) ;
        | & (?<entity> amp | lt | gt | quot | apos ) ;
        | \\ (?<escaped> [[:punct:]nrt] )";
    regex::bytes::Regex::new(pattern).expect("the pattern is valid")
});
/// An escape that the end of the text has cut short.
static CUT_ESCAPE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?-u)[%\\&]#?\w{0,6}$").expect("the pattern is valid"));
/// A value in JSON, XML, a form, a Cookie header or `user:password`.
static VALUE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"[=:>] ?(?:"((?:[^"\\]|\\.)*)"|([^"&;,<>{}\[\] ]+))"#).expect("the pattern is valid")
});

/// Where in `text` the secrets are echoed. `is_cut` says that the text may end in the middle of one.
pub fn find(text: &str, secrets: &[String], is_cut: bool) -> Vec<Range<usize>> {
    let patterns = Patterns::of(secrets);
    if patterns.forms.is_empty() {
        return Vec::new();
    }
    let cut_escape = CUT_ESCAPE.find(text).filter(|_| is_cut).map(|escape| escape.range());
    let text = &text[..cut_escape.as_ref().map_or(text.len(), |escape| escape.start)];
    let mut echoes = Vec::from_iter(cut_escape);
    for layer in Layer::all_of(text.as_bytes()) {
        let found = patterns.find_in(&fold(&layer.bytes), is_cut);
        echoes.extend(found.into_iter().map(|found| layer.offsets[found.start]..layer.offsets[found.end]));
    }
    echoes
}

/// What to look for, folded.
struct Patterns {
    /// Each form of each part of the secrets.
    forms: Vec<Vec<u8>>,
    /// Every [`WINDOW`] of the forms, sorted.
    windows: Vec<[u8; WINDOW]>,
}

impl Patterns {
    fn of(secrets: &[String]) -> Self {
        let mut parts: Vec<String> = secrets.iter().flat_map(|secret| parts_of(secret)).collect();
        parts.retain(|part| part.len() >= MIN_SECRET_LENGTH && !["true", "false", "null"].contains(&part.as_str()));
        let mut forms: Vec<Vec<u8>> = parts.iter().flat_map(|part| forms_of(part)).map(|form| fold(&form)).collect();
        forms.retain(|form| form.len() >= MIN_SECRET_LENGTH);
        forms.sort_unstable();
        forms.dedup();
        let mut windows: Vec<[u8; WINDOW]> =
            forms.iter().flat_map(|form| form.windows(WINDOW)).filter_map(|window| window.try_into().ok()).collect();
        windows.sort_unstable();
        Self { forms, windows }
    }

    fn find_in(&self, text: &[u8], is_cut: bool) -> Vec<Range<usize>> {
        let mut found = Vec::new();
        for (start, window) in text.windows(WINDOW).enumerate() {
            if self.windows.binary_search_by(|known| known.as_slice().cmp(window)).is_ok() {
                found.push(start..start + WINDOW);
            }
        }
        for form in &self.forms {
            if form.len() < WINDOW {
                found.extend(memmem::find_iter(text, form).map(|start| start..start + form.len()));
            }
            if is_cut {
                let prefixes =
                    (MIN_CUT_PREFIX..form.len().min(WINDOW)).filter(|length| text.ends_with(&form[..*length]));
                found.extend(prefixes.map(|length| text.len() - length..text.len()));
            }
        }
        found
    }
}

/// A secret, and what a server may take out of it: the values in a document, a header's token, or a URL's password.
fn parts_of(secret: &str) -> Vec<String> {
    if let Ok(url) = parse_url(secret) {
        let mut parts = url_secrets(&url);
        parts.push(secret.to_owned());
        parts.extend(authorization_from_url(&url).iter().flat_map(|header| parts_of(header)));
        return parts;
    }
    let mut parts = vec![secret.to_owned()];
    let mut document = printable(secret);
    if let Some((scheme, token)) = secret.split_once(' ')
        && !token.contains(' ')
        && token.len() >= MIN_SECRET_LENGTH
    {
        let scheme = scheme.to_ascii_lowercase();
        // A well-known scheme is no secret, and masking it would garble a message about the header.
        if ["basic", "bearer"].contains(&scheme.as_str()) {
            parts.clear();
        }
        parts.push(token.to_owned());
        if scheme == "basic"
            && let Ok(login) = BASE64_STANDARD.decode(token)
        {
            document = String::from_utf8_lossy(&login).trim_end_matches(':').to_owned();
            parts.push(document.clone());
        }
    }
    let values = VALUE.captures_iter(&document).filter_map(|value| value.get(1).or(value.get(2)));
    parts.extend(values.map(|value| value.as_str().to_owned()));
    parts
}

/// The other encodings of a secret to search for: those that unescaping the text does not turn back into the secret.
fn forms_of(secret: &str) -> Vec<Vec<u8>> {
    // Undoing the text's escapes also undoes those that are part of the secret.
    let mut forms: Vec<Vec<u8>> = Layer::all_of(printable(secret).as_bytes()).map(|layer| layer.bytes).collect();
    if !secret.is_ascii() {
        let read_as_latin1: String = secret.bytes().map(char::from).collect();
        forms.push(printable(&read_as_latin1).into());
        forms.push(read_as_latin1.into());
    }
    let bytes = &secret.as_bytes()[..secret.len().min(MAX_ENCODED_BYTES)];
    forms.push(bytes.iter().flat_map(|byte| format!("{byte:02x}").into_bytes()).collect());
    // Within longer base64, it starts at one of three offsets, and shares a character with each neighbour.
    for offset in 0..3 {
        let encoded = BASE64_STANDARD_NO_PAD.encode([&[0; 2][..offset], bytes].concat());
        forms.push(encoded[(offset * 8).div_ceil(6)..(offset + bytes.len()) * 8 / 6].into());
    }
    forms
}

/// Removes the differences of case, between the two base64 alphabets, and between a space and a form's `+`.
fn fold(bytes: &[u8]) -> Vec<u8> {
    let fold_byte = |byte: &u8| match byte {
        b' ' | b'-' => b'+',
        b'_' => b'/',
        other => other.to_ascii_lowercase(),
    };
    bytes.iter().map(fold_byte).collect()
}

/// A text after its escapes have been undone some number of times.
struct Layer {
    bytes: Vec<u8>,
    /// Where in the original each byte comes from, and then the original's length.
    offsets: Vec<usize>,
}

impl Layer {
    /// The text itself, and then with each level of escapes undone.
    fn all_of(text: &[u8]) -> impl Iterator<Item = Self> {
        let original = Self { bytes: text.to_vec(), offsets: (0..=text.len()).collect() };
        std::iter::successors(Some(original), Self::unescaped).take(MAX_NESTING + 1)
    }

    /// The next layer, or `None` if this one has no escapes.
    fn unescaped(&self) -> Option<Self> {
        let mut next = Self { bytes: Vec::new(), offsets: Vec::new() };
        let mut copied = 0;
        for escape in ESCAPE.captures_iter(&self.bytes) {
            let Some((whole, decoded)) = escape.get(0).zip(decode(&escape)) else { continue };
            next.bytes.extend(&self.bytes[copied..whole.start()]);
            next.offsets.extend(&self.offsets[copied..whole.start()]);
            next.bytes.extend(decoded);
            next.offsets.resize(next.bytes.len(), self.offsets[whole.start()]);
            copied = whole.end();
        }
        if copied == 0 {
            return None;
        }
        next.bytes.extend(&self.bytes[copied..]);
        next.offsets.extend(&self.offsets[copied..]);
        Some(next)
    }
}

/// What a match of [`ESCAPE`] stands for.
fn decode(escape: &regex::bytes::Captures<'_>) -> Option<Vec<u8>> {
    let group = |name| str::from_utf8(escape.name(name)?.as_bytes()).ok();
    let number = |name, radix| u32::from_str_radix(group(name)?, radix).ok();
    if let Some(byte) = number("byte", 16) {
        return Some(vec![byte as u8]);
    }
    if let Some((high, low)) = number("high", 16).zip(number("low", 16)) {
        return String::from_utf16(&[high as u16, low as u16]).ok().map(String::into_bytes);
    }
    if let Some(code) = number("unit", 16).or(number("hex", 16)).or(number("decimal", 10)) {
        return char::from_u32(code).map(|character| character.to_string().into_bytes());
    }
    let text = match group("entity").or(group("escaped"))? {
        "amp" => "&",
        "lt" => "<",
        "gt" => ">",
        "quot" => "\"",
        "apos" => "'",
        "n" | "r" | "t" => " ",
        punctuation => punctuation,
    };
    Some(text.into())
}

#[cfg(test)]
mod tests {
    use base64::prelude::BASE64_URL_SAFE;

    use super::*;

    fn mask(text: &str, secrets: &[String], is_cut: bool) -> String {
        super::super::mask_ranges(text, find(text, secrets, is_cut))
    }

    fn masked(text: &str, secret: &str) -> String {
        mask(text, &[secret.into()], false)
    }

    #[test]
    fn a_secret_is_masked_however_it_is_escaped() {
        for echo in [
            r#"a "b"/c&ü🔔"#,
            r#"A "B"/C&ü🔔"#,
            "a+%22b%22%2Fc%26%C3%BC%F0%9F%94%94",
            "a%20%22b%22/c%26%c3%bc🔔",
            "a%2520%2522b%2522%252Fc%2526%25C3%25BC🔔",
            r#"a \"b\"\/c\u0026\u00fc\ud83d\udd14"#,
            r#"a \\\"b\\\"/c&\\u00fc🔔"#,
            r#"a "b"/c&\xc3\xbc\xf0\x9f\x94\x94"#,
            r#"a \"b\"/c&\u00c3\u00bc\u00f0\u009f\u0094\u0094"#,
            "a &quot;b&#34;&#x2F;c&amp;&#252;🔔",
            r"a \&quot;b\&quot;/c&amp;ü🔔",
            "61202262222F6326C3BCF09F9494",
        ] {
            assert_eq!(masked(&format!("got ({echo}) here"), r#"a "b"/c&ü🔔"#), "got (***) here", "{echo}");
        }
        assert_eq!(masked(r#"got x%41\"y"#, r#"x%41"y"#), "got ***");
    }

    #[test]
    fn a_secret_is_masked_at_any_offset_in_base64() {
        for (before, shown) in [("", "***IQ=="), ("a", "YW***iE="), ("ab", "YWJ***4h")] {
            let echo = BASE64_URL_SAFE.encode(format!("{before}hun???ter>>>!"));
            assert_eq!(masked(&echo, "hun???ter>>>"), shown);
        }
    }

    #[test]
    fn a_part_of_a_secret_is_masked() {
        for (secret, text, shown) in [
            ("0123456789abcdefghij", "bad key 0123456789ab...", "bad key ***..."),
            ("Token hunter2", "no user has hunter2", "no user has ***"),
            ("Basic YW5uOmh1bnRlcjI=", "hunter2 is wrong", "*** is wrong"),
            ("id=hunter2; on=true", "true: hunter2 expired", "true: *** expired"),
            (r#"{"pin": "a b c", "n": 12345}"#, "pin a b c, n 12345", "pin ***, n ***"),
            ("user=ann&pw=hun%2F2", "pw hun/2", "pw ***"),
            ("<pw>hunter2</pw>", "pw hunter2", "pw ***"),
            ("http://ann:hunter2@proxy.test", "hunter2, YW5uOmh1bnRlcjI=", "***, ***"),
        ] {
            assert_eq!(masked(text, secret), shown);
        }
    }

    #[test]
    fn the_start_of_a_secret_is_masked_where_the_text_is_cut() {
        let secrets = ["hunter/2".to_owned()];
        assert_eq!(mask("got hunt", &secrets, true), "got ***");
        assert_eq!(mask("got hunter%2", &secrets, true), "got ***");
        assert_eq!(mask("the hunt", &secrets, false), "the hunt");
    }

    #[test]
    fn other_text_stays_as_it_is() {
        let text = r#"{"error": "100% of \"東京\" is down &amp; out", "at": "\ud800 &#9999999; %ff"}"#;
        assert_eq!(masked(text, "hunter2"), text);
    }

    #[test]
    fn fuzz_a_secret_and_the_body_that_echoes_it() {
        crate::fuzz::fuzz(&["hün&ter2\nno h%C3%BCn&amp;ter2, \"h\\u00fcn&#38;ter2\" aMO8biZ0ZXIy 68c3bc6e"], |text| {
            let (secret, body) = text.split_once('\n').unwrap_or(("hunter2", text));
            let _ = [false, true].map(|is_cut| mask(body, &[secret.into()], is_cut));
        });
    }
}
