//! A page's logo and accent colour.

use std::{fmt, path::Path, str::FromStr};

use base64::{Engine, prelude::BASE64_STANDARD};
use data_url::DataUrl;
use url::Url;

use super::validate_link;
use crate::model::{Invalid, invalid, parse_url};

/// The limit on a logo as text. That is a little over 70 kB of an image in a data URL.
pub const MAX_LOGO_LENGTH: usize = 100_000;
const SVG: &str = "image/svg+xml";
/// The file extensions and the media types that a logo may have.
const IMAGE_TYPES: [(&str, &str); 6] = [
    ("png", "image/png"),
    ("jpg", "image/jpeg"),
    ("jpeg", "image/jpeg"),
    ("gif", "image/gif"),
    ("webp", "image/webp"),
    ("svg", SVG),
];

/// A page's logo.
#[derive(Debug, PartialEq)]
pub enum Logo {
    /// Readers load it from elsewhere.
    Remote(Url),
    Stored {
        media_type: &'static str,
        bytes: Vec<u8>,
    },
}

impl Logo {
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        if text.starts_with("https://") {
            validate_link(text)?;
            return parse_url(text).map(Self::Remote);
        }
        if text.starts_with('<') && text.contains("<svg") {
            return Ok(Self::Stored { media_type: SVG, bytes: text.into() });
        }
        let url = DataUrl::process(text).map_err(|_| {
            invalid!("must be an https URL, a data URL or SVG text; on the command line, use --logo-file for an image")
        })?;
        let given = format!("{}/{}", url.mime_type().type_, url.mime_type().subtype);
        let Some((_, media_type)) = IMAGE_TYPES.into_iter().find(|(_, media_type)| *media_type == given) else {
            return Err(invalid!("must be a PNG, JPEG, GIF, WebP or SVG image"));
        };
        let (bytes, _) = url.decode_to_vec().map_err(|_| invalid!("is a data URL whose base64 is not valid"))?;
        Ok(Self::Stored { media_type, bytes })
    }

    /// The content of a file as a data URL, if its name is that of an image.
    pub fn data_url_of_file(path: &Path, bytes: &[u8]) -> Option<String> {
        let extension = path.extension()?;
        let (_, media_type) = IMAGE_TYPES.into_iter().find(|(known, _)| extension.eq_ignore_ascii_case(known))?;
        Some(format!("data:{media_type};base64,{}", BASE64_STANDARD.encode(bytes)))
    }
}

/// A colour in sRGB, written as `#0b5fff` or `#05f`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Colour([u8; 3]);

impl Colour {
    /// Black or white, whichever contrasts more with it. That is always at least the 4.5 to 1 that WCAG asks of text.
    pub fn for_text(self) -> Self {
        let [red, green, blue] = self.0.map(|channel| match f64::from(channel) / 255.0 {
            low @ ..=0.04045 => low / 12.92,
            high => ((high + 0.055) / 1.055).powf(2.4),
        });
        let luminance = 0.2126 * red + 0.7152 * green + 0.0722 * blue;
        let (with_black, with_white) = ((luminance + 0.05) / 0.05, 1.05 / (luminance + 0.05));
        Self([if with_black > with_white { 0 } else { u8::MAX }; 3])
    }
}

impl FromStr for Colour {
    type Err = Invalid;

    /// The `#` may be missing, since a shell and YAML take it for the start of a comment.
    fn from_str(text: &str) -> Result<Self, Invalid> {
        let digits = text.strip_prefix('#').unwrap_or(text).chars().map(|digit| Some(digit.to_digit(16)? as u8));
        match digits.collect::<Option<Vec<u8>>>().as_deref() {
            Some(&[red, green, blue]) => Ok(Self([red * 17, green * 17, blue * 17])),
            Some(digits) if digits.len() == 6 => Ok(Self([0, 2, 4].map(|at| digits[at] * 16 + digits[at + 1]))),
            _ => Err(invalid!("must be a colour like #0b5fff")),
        }
    }
}

impl fmt::Display for Colour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [red, green, blue] = self.0;
        write!(f, "#{red:02x}{green:02x}{blue:02x}")
    }
}
