//! Undoes the codings of a body, such as `gzip` or `gzip, br`, in steps of bounded size.

use std::fmt::Display;

use bytes::{Bytes, BytesMut};
use encoding_rs::Encoding;
use http::{HeaderMap, header};

use super::codings::{Brotli, Decoder, Inflate, Step, Zstd};
use crate::{
    model::{MAX_SEARCHED_BYTES, Reason, text::shorten},
    net::NetError,
};

/// The most that one step outputs.
pub const PIECE_SIZE: usize = 16 << 10;
const MAX_CODINGS: usize = 5;
/// The limit on the input of each coding, since compressed data can be endless and decode to nothing.
const MAX_COMPRESSED_BYTES: usize = 2 * MAX_SEARCHED_BYTES;
/// Names that servers give as a coding of a body that is not compressed.
const NOT_COMPRESSED: [&str; 10] =
    ["", "identity", "chunked", "none", "plain", "text", "binary", "7bit", "8bit", "aws-chunked"];

/// The result of one step.
pub enum Output {
    /// Decoded bytes. Empty if the step made progress without producing output.
    Bytes(Bytes),
    NeedsInput,
    End,
}

/// The decoders of a body, each of which feeds the next.
pub struct Decompressor {
    stages: Vec<Stage>,
    /// What has arrived of a body that has no stages.
    plain: Bytes,
    has_plain_ended: bool,
}

impl Decompressor {
    pub fn new(headers: &HeaderMap) -> Result<Self, NetError> {
        let mut stages = Vec::new();
        let content_codings = headers.get_all(header::CONTENT_ENCODING).iter();
        for value in content_codings.chain(headers.get_all(header::TRANSFER_ENCODING)) {
            for coding in String::from_utf8_lossy(value.as_bytes()).to_lowercase().split(',') {
                // The coding that was applied last is undone first.
                if let Some(stage) = Stage::new(coding.trim())? {
                    stages.insert(0, stage);
                }
                if stages.len() > MAX_CODINGS {
                    return Err(decoding_error(format_args!("is compressed more than {MAX_CODINGS} times over")));
                }
            }
        }
        Ok(Self { stages, plain: Bytes::new(), has_plain_ended: false })
    }

    /// Answers [`Output::NeedsInput`] with the next piece of the body, or with `None` at its end.
    pub fn push(&mut self, piece: Option<Bytes>) -> Result<(), NetError> {
        match (self.stages.first_mut(), piece) {
            (Some(first), piece) => first.push(piece)?,
            (None, Some(piece)) => self.plain = piece,
            (None, None) => self.has_plain_ended = true,
        }
        Ok(())
    }

    /// Advances the last stage that can advance, so that none holds more input than the next output needs.
    pub fn step(&mut self) -> Result<Output, NetError> {
        if !self.plain.is_empty() {
            return Ok(Output::Bytes(self.plain.split_to(self.plain.len().min(PIECE_SIZE))));
        }
        for index in (0..self.stages.len()).rev() {
            match (self.stages[index].step()?, self.stages.get_mut(index + 1)) {
                (Output::NeedsInput, _) => continue,
                (output, None) => return Ok(output),
                (Output::Bytes(bytes), Some(next)) => next.push(Some(bytes))?,
                (Output::End, Some(next)) => next.push(None)?,
            }
            return Ok(Output::Bytes(Bytes::new()));
        }
        Ok(if self.has_plain_ended { Output::End } else { Output::NeedsInput })
    }

    pub fn holds_back_output(&self) -> bool {
        self.stages.iter().any(|stage| stage.decoder.holds_back_output())
    }

    /// The memory that grows with the body.
    pub fn held_bytes(&self) -> usize {
        self.stages.iter().map(|stage| stage.input.len() + stage.decoder.window_bytes()).sum()
    }
}

fn is_text_type(media_type: &str) -> bool {
    media_type.starts_with("text/") || media_type.ends_with("json") || media_type.ends_with("xml")
}

/// One decoder, with the input that it has yet to use.
struct Stage {
    coding: String,
    decoder: Box<dyn Decoder>,
    input: BytesMut,
    total_input: usize,
    has_input_ended: bool,
}

impl Stage {
    /// `None` if `coding` leaves the body as it is.
    fn new(coding: &str) -> Result<Option<Self>, NetError> {
        let decoder: Box<dyn Decoder> = match coding {
            "gzip" | "x-gzip" | "application/gzip" | "application/x-gzip" => Box::new(Inflate::gzip()),
            "deflate" => Box::new(Inflate::deflate()),
            "br" => Box::new(Brotli::default()),
            "zstd" => Box::new(Zstd::default()),
            _ if NOT_COMPRESSED.contains(&coding) => return Ok(None),
            // Some servers give the charset or the media type here.
            _ if Encoding::for_label(coding.as_bytes()).is_some() || is_text_type(coding) => return Ok(None),
            _ => return Err(decoding_error(format_args!("is in {}, which qu does not decode", shorten(coding, 40)))),
        };
        Ok(Some(Self {
            coding: coding.into(),
            decoder,
            input: BytesMut::new(),
            total_input: 0,
            has_input_ended: false,
        }))
    }

    fn push(&mut self, piece: Option<Bytes>) -> Result<(), NetError> {
        self.has_input_ended = piece.is_none();
        let piece = piece.unwrap_or_default();
        self.input.extend_from_slice(&piece);
        self.total_input += piece.len();
        if self.total_input > MAX_COMPRESSED_BYTES {
            let (mib, coding) = (MAX_COMPRESSED_BYTES >> 20, &self.coding);
            return Err(decoding_error(format_args!("has more than {mib} MiB of {coding} data")));
        }
        Ok(())
    }

    fn step(&mut self) -> Result<Output, NetError> {
        // An empty body is often sent with the coding that a longer one would have.
        if self.total_input == 0 {
            return Ok(if self.has_input_ended { Output::End } else { Output::NeedsInput });
        }
        let mut output = vec![0; PIECE_SIZE];
        let cause = match self.decoder.step(&mut self.input, &mut output) {
            Ok(Step::Wrote(length)) => return Ok(Output::Bytes(Bytes::from(output).slice(..length))),
            Ok(Step::NeedsInput | Step::MayEnd) if !self.has_input_ended => return Ok(Output::NeedsInput),
            Ok(Step::MayEnd | Step::Ended) => return Ok(Output::End),
            Ok(Step::NeedsInput) => "it ends too early".into(),
            Err(cause) => cause,
        };
        Err(decoding_error(format_args!("is not valid {}: {cause}", self.coding)))
    }
}

fn decoding_error(fault: impl Display) -> NetError {
    NetError::new(Reason::Decoding, format_args!("the body {fault}"))
}
