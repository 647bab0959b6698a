//! Finds what looks like a credential of the target's own, as in a stack trace or a dump of its settings.

use std::{ops::Range, sync::LazyLock};

use regex::bytes::{Captures, Regex};

/// Tokens that their prefix gives away, and private keys.
const TOKEN: &str = r"(?x-u)
    -----BEGIN [\ A-Z]* PRIVATE\ KEY .*? (?: -----END [\ A-Z]* ----- | $ )
    | \b eyJ [\w-]{8,} (?: \. [\w-]* ){0,4}                      # a JWT
    | \b (?: AKIA | ASIA ) [0-9A-Z]{16}                          # AWS
    | \b (?: AIza | ya29\. ) [\w-]{20,}                          # Google
    | \b (?: gh[pousr]_ | github_pat_ | glpat- | npm_ ) [\w-]{20,}
    | \b xox[a-z]- [\w-]{10,}                                    # Slack
    | \b (?: [rs]k_live_ | [rs]k_test_ | whsec_ | sk- ) [\w-]{16,}  # Stripe and others
    | \b hv[bs]\. [\w-]{20,}                                     # Vault";
/// The login in a URL, such as a database's.
const LOGIN: &str = r#"(?-u):\\?/\\?/(?<secret>[^\s/@:"]*:[^\s/"]+)@"#;
/// The token in an Authorization header, or a sentence that starts like one.
const AUTHORIZATION: &str = r"(?i-u)\b(?:bearer|basic|token) (?<maybe_word>[\w.~+/=-]{6,})";
/// A value whose name says that it is secret. The quotes may be escaped for JSON or HTML, and the name may be an XML
/// tag.
const NAMED_VALUE: &str = r#"(?xi-u)
    (?: password | passwd | pwd | secret | token | (?: api | access | private | secret | account ) [_-]? key
        | credentials? | signature | session [_-]? id | cookie | authorization )
    (?: \\?["'] | &\#?\w{2,4}; )? \ ?
    (?:
        (?: : | =>? ) \ ? (?:
            " (?<secret> (?: [^"\\] | \\. )+ )
            | (?: ' | \\" | &\#?\w{2,4}; ) (?<single_quoted> [^'"\\&]+ )
        )
        | > (?<element> [^<]+ ) </
        | =>? \ ? (?<assigned> [^\s"'&;,<>]+ )
        | : \ ? (?<maybe_word> [^\s"'\\&;,<>{\[]+ )
    )"#;
const MAX_WORD_LENGTH: usize = 15;

static SHAPES: LazyLock<[Regex; 4]> = LazyLock::new(|| {
    [TOKEN, LOGIN, AUTHORIZATION, NAMED_VALUE].map(|pattern| Regex::new(pattern).expect("the pattern is valid"))
});

/// Where in `text` there is a credential of a well-known shape.
pub fn find(text: &str) -> Vec<Range<usize>> {
    let matches = SHAPES.iter().flat_map(|shape| shape.captures_iter(text.as_bytes()));
    matches.filter_map(|found| secret_of(&found)).collect()
}

/// The last group of a match, or all of it if it has none. `None` if that seems to be an ordinary word.
fn secret_of(found: &Captures<'_>) -> Option<Range<usize>> {
    let text = found.get(0)?.as_bytes().to_ascii_lowercase();
    let is_password = text.starts_with(b"pass") || text.starts_with(b"pwd");
    if !is_password && found.name("maybe_word").is_some_and(|value| is_word(value.as_bytes())) {
        return None;
    }
    Some(found.iter().flatten().last()?.range())
}

/// Whether a value is more likely the next word of a sentence, as in `invalid token: expired`.
fn is_word(value: &[u8]) -> bool {
    let letters = value.strip_suffix(b".").unwrap_or(value);
    let [first, rest @ ..] = letters else { return true };
    letters.len() <= MAX_WORD_LENGTH && first.is_ascii_alphabetic() && rest.iter().all(u8::is_ascii_lowercase)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mask(text: &str) -> String {
        super::super::mask_ranges(text, find(text))
    }

    #[test]
    fn a_token_with_a_known_prefix_is_masked() {
        for prefix in ["eyJ", "AKIA", "AIza", "ghp_", "github_pat_", "glpat-", "xoxb-", "sk_live_", "sk-", "hvs."] {
            let length = if prefix == "AKIA" { 16 } else { 30 };
            assert_eq!(mask(&format!("used {prefix}{}, ok", "X".repeat(length))), "used ***, ok");
        }
        let key = format!("-----BEGIN {0}----- AAAA BBBB -----END {0}-----", "EC PRIVATE KEY");
        assert_eq!(mask(&format!("bad {key} here")), "bad *** here");
        assert_eq!(mask(&format!("bad {}", &key[..38])), "bad ***");
    }

    #[test]
    fn a_value_is_masked_by_its_name_or_place() {
        for (text, shown) in [
            ("dial postgres://app:p@ss@db:5432/x failed", "dial postgres://***@db:5432/x failed"),
            ("Authorization: Bearer abc.DEF-123 sent", "Authorization: Bearer *** sent"),
            (r#"{"client_secret": "a \" ü", "n": 1}"#, r#"{"client_secret": "***", "n": 1}"#),
            (r#""{\"password\":\"hunter\"}""#, r#""{\"password\":\"***\"}""#),
            ("{'DB_PASSWORD' => 'hunter'}", "{'DB_PASSWORD' => '***'}"),
            ("&quot;apiKey&quot;: &quot;hunter&quot;", "&quot;apiKey&quot;: &quot;***&quot;"),
            ("&#34;password&#34;:&#34;x1&#34;", "&#34;password&#34;:&#34;***&#34;"),
            ("<db><password>x1</password></db>", "<db><password>***</password></db>"),
            ("Authorization: Token abc123", "Authorization: Token ***"),
            ("Server=db;Pwd=hunter;Port=1", "Server=db;Pwd=***;Port=1"),
            ("user: app password: hunter", "user: app password: ***"),
            ("X-Api-Key: 12ab34 X-Id: 7", "X-Api-Key: *** X-Id: 7"),
        ] {
            assert_eq!(mask(text), shown);
        }
    }

    #[test]
    fn an_ordinary_error_message_stays_as_it_is() {
        for text in [
            "Basic authentication is required. Invalid token: expired.",
            r#"password authentication failed for user "app" at http://db:5432/x"#,
            r#"{"request_id": "9f86d081-884c-4d65-9a2f-eaa0c55ad015", "task-queue-of-the-workers": "東京"}"#,
        ] {
            assert_eq!(mask(text), text);
        }
    }
}
