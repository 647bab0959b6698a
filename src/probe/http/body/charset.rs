//! Decodes a body's bytes to text as they arrive.
//!
//! The charset is that of the byte order mark, or else of the Content-Type, or else of a `<meta>` tag or an XML
//! declaration. With none of those, the text is UTF-8, and any byte that is not valid in that is Windows-1252.

use std::sync::LazyLock;

use encoding_rs::{Decoder, Encoding, REPLACEMENT, UTF_8, WINDOWS_1252};
use regex::bytes::Regex;

use crate::{
    model::{Reason, text::shorten},
    net::NetError,
};

/// How far into a page its charset is looked for. HTML requires the first 1 KiB, but browsers honour a later tag too.
const MAX_PRESCAN_BYTES: usize = 16 << 10;

/// Finds a declared charset. It also matches a comment, to skip it, and `<body`, after which none is expected.
static DECLARATION: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r#"(?isx-u) <!--.*?(?:-->|$) | (?<end><body)
        | <(?:meta\s[^>]*?charset | \?xml\s[^>]*?encoding) \s*=\s*["']?\s* (?<label>[\w:.-]+) [^\w:.-]"#;
    Regex::new(pattern).expect("the pattern is valid")
});

/// The decoder of one body.
pub struct TextDecoder {
    /// `None` while no charset is declared.
    declared: Option<Decoder>,
    /// The start of the body, while it may still declare a charset.
    prescan: Option<Vec<u8>>,
    is_html: bool,
    /// Bytes that cannot be decoded until more have arrived.
    undecoded: Vec<u8>,
}

impl TextDecoder {
    /// `content_type` is the header's value in lower case.
    pub fn new(content_type: &str) -> Result<Self, NetError> {
        let label = charset_parameter(content_type).unwrap_or_default();
        let encoding = Encoding::for_label(label.as_bytes());
        // Any other unknown name is more likely a misspelling, such as utf8mb4, than a charset that differs from ASCII.
        if encoding == Some(REPLACEMENT) || ["utf-32", "utf-7", "ebcdic"].iter().any(|name| label.starts_with(name)) {
            let detail = format!("the body is in {}, which qu does not decode", shorten(label, 40));
            return Err(NetError::new(Reason::Decoding, detail));
        }
        Ok(Self {
            declared: encoding.map(Encoding::new_decoder),
            prescan: encoding.is_none().then(Vec::new),
            is_html: content_type.contains("html"),
            undecoded: Vec::new(),
        })
    }

    /// The text of `bytes`, as far as it is certain. The rest is returned by a later call.
    pub fn decode(&mut self, bytes: &[u8]) -> String {
        self.undecoded.extend_from_slice(bytes);
        self.look_for_charset(bytes);
        self.take_text(false)
    }

    /// The rest of the text. Unless the body `is_whole`, a character that was cut in two is dropped.
    pub fn finish(&mut self, is_whole: bool) -> String {
        self.prescan = None;
        self.take_text(is_whole)
    }

    /// Whether it holds more than the start of one character.
    pub fn holds_back_text(&self) -> bool {
        self.undecoded.len() >= 4
    }

    fn look_for_charset(&mut self, bytes: &[u8]) {
        let Some(start) = &mut self.prescan else { return };
        start.extend(bytes.iter().take(MAX_PRESCAN_BYTES - start.len()));
        let encoding = match (Encoding::for_bom(start), start.trim_ascii_start().first()) {
            (Some((encoding, _)), _) => Some(encoding),
            // This may be the start of a byte order mark.
            (None, Some(0xef | 0xfe | 0xff)) if start.len() < 3 => return,
            (None, Some(first)) if *first != b'<' && !self.is_html => None,
            (None, _) => match declared_in_markup(start) {
                Declaration::Found(encoding) => Some(encoding),
                Declaration::MayFollow if start.len() < MAX_PRESCAN_BYTES => return,
                Declaration::MayFollow | Declaration::None => None,
            },
        };
        self.declared = encoding.map(Encoding::new_decoder_with_bom_removal);
        self.prescan = None;
    }

    fn take_text(&mut self, is_last: bool) -> String {
        let mut text = String::with_capacity(self.undecoded.len());
        if let Some(decoder) = &mut self.declared {
            text.reserve(decoder.max_utf8_buffer_length(self.undecoded.len()).unwrap_or_default());
            let _ = decoder.decode_to_string(&self.undecoded, &mut text, is_last);
            self.undecoded.clear();
            return text;
        }
        let mut rest = &self.undecoded[..];
        loop {
            let (valid, after) = rest.split_at(Encoding::utf8_valid_up_to(rest));
            text.push_str(str::from_utf8(valid).unwrap_or_default());
            rest = after;
            let is_split_character = str::from_utf8(rest).is_err_and(|error| error.error_len().is_none());
            if rest.is_empty() || self.prescan.is_some() || (is_split_character && !is_last) {
                break;
            }
            text.push_str(&WINDOWS_1252.decode_without_bom_handling(&rest[..1]).0);
            rest = &rest[1..];
        }
        self.undecoded = rest.to_vec();
        text
    }
}

/// What the start of a page says about its charset.
enum Declaration {
    Found(&'static Encoding),
    None,
    MayFollow,
}

fn declared_in_markup(start: &[u8]) -> Declaration {
    for found in DECLARATION.captures_iter(start) {
        if found.name("end").is_some() {
            return Declaration::None;
        }
        // `output_encoding` turns UTF-16 into UTF-8: markup that could be read as ASCII is not in UTF-16.
        match found.name("label").and_then(|label| Encoding::for_label(label.as_bytes())).map(Encoding::output_encoding)
        {
            // Pages often declare one of these and use the other. The decoder for an undeclared charset handles both.
            Some(encoding) if encoding == UTF_8 || encoding == WINDOWS_1252 => return Declaration::None,
            Some(encoding) => return Declaration::Found(encoding),
            None => {}
        }
    }
    Declaration::MayFollow
}

fn charset_parameter(content_type: &str) -> Option<&str> {
    let (_, rest) = content_type.split_once("charset")?;
    let value = rest.trim_start().strip_prefix('=')?.split([';', ',']).next()?;
    Some(value.trim_matches(['"', '\'', ' ']))
}
