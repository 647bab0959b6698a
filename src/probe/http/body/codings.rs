//! Gives the decoders of gzip, deflate, Brotli and Zstandard one interface, which never waits for input.
//!
//! As in curl and browsers, whatever follows the compressed data is ignored.

use std::io::{ErrorKind, Read};

use brotli_decompressor::{BrotliDecompressStream, BrotliResult, BrotliState, StandardAlloc};
use bytes::{Buf, BytesMut};
use flate2::{Crc, Decompress, FlushDecompress, Status, bufread::GzDecoder};
use ruzstd::decoding::{
    BlockDecodingStrategy, FrameDecoder,
    errors::{FrameDecoderError, ReadFrameHeaderError},
};

const WRONG_CHECKSUM: &str = "its checksum is wrong";
const NO_HEADER: &str = "it lacks the header";

/// What a decoder has done in one step.
pub enum Step {
    /// It has made progress, and has written this many bytes, which may be none.
    Wrote(usize),
    NeedsInput,
    /// The data is whole if the input ends here, and more may follow.
    MayEnd,
    Ended,
}

/// The decoder of one coding.
pub trait Decoder: Send {
    /// Does a bounded amount of work, and removes the input that it has used. The error says what is wrong with that.
    fn step(&mut self, input: &mut BytesMut, output: &mut [u8]) -> Result<Step, String>;

    /// The memory that it holds of its earlier output, if that can be large.
    fn window_bytes(&self) -> usize {
        0
    }

    /// Whether it has decoded more than it can output yet.
    fn holds_back_output(&self) -> bool {
        false
    }
}

/// Decodes deflate data with a gzip header, a zlib header or none, since servers confuse the three.
pub enum Inflate {
    Header {
        is_required: bool,
    },
    /// `crc` is set in a gzip member.
    Data {
        inflater: Decompress,
        crc: Option<Crc>,
    },
    /// The checksum and the size that end a gzip member. Some servers leave them out.
    Trailer {
        crc: u32,
    },
    BetweenMembers,
    Ended,
}

impl Inflate {
    pub fn gzip() -> Self {
        Self::Header { is_required: true }
    }

    pub fn deflate() -> Self {
        Self::Header { is_required: false }
    }

    fn read_header(&mut self, input: &mut BytesMut, is_required: bool) -> Result<Step, String> {
        *self = match input[..] {
            [] | [_] => return Ok(Step::NeedsInput),
            [0x1f, 0x8b, ..] => {
                let mut rest = &input[..];
                // A read of nothing gives the result of parsing the header.
                match GzDecoder::new(&mut rest).read(&mut []).map(drop) {
                    Ok(()) => input.advance(input.len() - rest.len()),
                    Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(Step::NeedsInput),
                    Err(error) => return Err(error.to_string()),
                }
                Self::Data { inflater: Decompress::new(false), crc: Some(Crc::new()) }
            }
            [method, flags, ..] if method & 0x8f == 8 && u16::from_be_bytes([method, flags]).is_multiple_of(31) => {
                Self::Data { inflater: Decompress::new(true), crc: None }
            }
            _ if is_required => return Err(NO_HEADER.into()),
            _ => Self::Data { inflater: Decompress::new(false), crc: None },
        };
        Ok(Step::Wrote(0))
    }
}

impl Decoder for Inflate {
    fn step(&mut self, input: &mut BytesMut, output: &mut [u8]) -> Result<Step, String> {
        match self {
            &mut Self::Header { is_required } => return self.read_header(input, is_required),
            Self::Data { inflater, crc } => {
                let before = (inflater.total_in(), inflater.total_out());
                let status = inflater.decompress(input, output, FlushDecompress::None).or(Err("it is corrupt"))?;
                let used = (inflater.total_in() - before.0) as usize;
                let written = (inflater.total_out() - before.1) as usize;
                input.advance(used);
                if let Some(crc) = crc {
                    crc.update(&output[..written]);
                }
                if status == Status::StreamEnd {
                    *self = crc.as_ref().map_or(Self::Ended, |crc| Self::Trailer { crc: crc.sum() });
                } else if used + written == 0 {
                    return Ok(Step::NeedsInput);
                }
                return Ok(Step::Wrote(written));
            }
            Self::Trailer { .. } if input.len() < 8 => return Ok(Step::MayEnd),
            Self::Trailer { crc } => {
                if input.split_to(8).get_u32_le() != *crc {
                    return Err(WRONG_CHECKSUM.into());
                }
                *self = Self::BetweenMembers;
            }
            Self::BetweenMembers => match input.first() {
                None => return Ok(Step::MayEnd),
                Some(0x1f) => *self = Self::gzip(),
                Some(_) => *self = Self::Ended,
            },
            Self::Ended => return Ok(Step::Ended),
        }
        Ok(Step::Wrote(0))
    }
}

/// Decodes Brotli, with the standard window of at most 16 MiB.
pub struct Brotli(BrotliState<StandardAlloc, StandardAlloc, StandardAlloc>);

impl Default for Brotli {
    fn default() -> Self {
        Self(BrotliState::new_strict(StandardAlloc::default(), StandardAlloc::default(), StandardAlloc::default()))
    }
}

impl Decoder for Brotli {
    fn step(&mut self, input: &mut BytesMut, output: &mut [u8]) -> Result<Step, String> {
        let mut used = 0;
        let mut written = 0;
        let result = BrotliDecompressStream(
            &mut input.len(),
            &mut used,
            input,
            &mut output.len(),
            &mut written,
            output,
            &mut 0,
            &mut self.0,
        );
        input.advance(used.min(input.len()));
        match result {
            BrotliResult::ResultFailure => Err("it is corrupt".into()),
            BrotliResult::ResultSuccess if written == 0 => Ok(Step::Ended),
            BrotliResult::NeedsMoreInput if used + written == 0 => Ok(Step::NeedsInput),
            _ => Ok(Step::Wrote(written)),
        }
    }

    fn window_bytes(&self) -> usize {
        self.0.ringbuffer_size.unsigned_abs() as usize
    }
}

/// Twice what RFC 9659 allows in HTTP.
const MAX_ZSTD_WINDOW: usize = 16 << 20;
const MAX_ZSTD_HEADER_SIZE: usize = 18;
const MAX_ZSTD_BLOCK_SIZE: usize = 128 << 10;

/// Decodes Zstandard frames. The library holds back one window of output until a frame ends.
#[derive(Default)]
pub struct Zstd {
    /// The frame whose header has been read.
    frame: Option<FrameDecoder>,
    has_checksum: bool,
    has_decoded_frame: bool,
    /// What is left of a skippable frame.
    bytes_to_skip: usize,
}

impl Zstd {
    fn read_header(&mut self, input: &mut BytesMut) -> Result<Step, String> {
        use FrameDecoderError::{ReadFrameHeaderError as BadHeader, WindowSizeTooBig};
        match input.first() {
            None if self.has_decoded_frame => return Ok(Step::MayEnd),
            None => return Ok(Step::NeedsInput),
            _ if self.bytes_to_skip > 0 => {
                let skipped = self.bytes_to_skip.min(input.len());
                input.advance(skipped);
                self.bytes_to_skip -= skipped;
                return Ok(Step::Wrote(0));
            }
            // The first byte of a frame, or of a skippable one.
            Some(0x28 | 0x50..=0x5f) => {}
            Some(_) if self.has_decoded_frame => return Ok(Step::Ended),
            Some(_) => return Err(NO_HEADER.into()),
        }
        let mut frame = FrameDecoder::new();
        frame.set_max_window_size(MAX_ZSTD_WINDOW as u64);
        let mut rest = &input[..];
        match frame.init(&mut rest) {
            Ok(()) => {
                self.has_checksum = input[4] & 0b100 != 0;
                self.frame = Some(frame);
            }
            Err(BadHeader(ReadFrameHeaderError::SkipFrame { length, .. })) => self.bytes_to_skip = length as usize,
            Err(BadHeader(ReadFrameHeaderError::BadMagicNumber(_))) => return Err(NO_HEADER.into()),
            Err(BadHeader(_)) if input.len() < MAX_ZSTD_HEADER_SIZE => return Ok(Step::NeedsInput),
            Err(WindowSizeTooBig { .. }) => {
                return Err(format!("its window is larger than {} MiB", MAX_ZSTD_WINDOW >> 20));
            }
            Err(error) => return Err(error.to_string()),
        }
        input.advance(input.len() - rest.len());
        Ok(Step::Wrote(0))
    }
}

impl Decoder for Zstd {
    fn step(&mut self, input: &mut BytesMut, output: &mut [u8]) -> Result<Step, String> {
        let Some(frame) = &mut self.frame else { return self.read_header(input) };
        if frame.can_collect() > 0 {
            return frame.read(output).map(Step::Wrote).map_err(|error| error.to_string());
        }
        if frame.is_finished() {
            if self.has_checksum && frame.get_checksum_from_data() != frame.get_calculated_checksum() {
                return Err(WRONG_CHECKSUM.into());
            }
            self.frame = None;
            self.has_decoded_frame = true;
            return Ok(Step::Wrote(0));
        }
        // The library cannot resume in the middle of a block.
        let Some(length) = zstd_block_length(input, self.has_checksum).filter(|length| *length <= input.len()) else {
            return Ok(Step::NeedsInput);
        };
        let block = input.split_to(length);
        frame.decode_blocks(&block[..], BlockDecodingStrategy::UptoBlocks(1)).or(Err("it is corrupt"))?;
        Ok(Step::Wrote(0))
    }

    fn window_bytes(&self) -> usize {
        self.frame.as_ref().map_or(0, |frame| MAX_ZSTD_WINDOW.min(frame.blocks_decoded() * MAX_ZSTD_BLOCK_SIZE))
    }

    fn holds_back_output(&self) -> bool {
        self.frame.is_some()
    }
}

/// The length of the block that `input` starts with, including the checksum that follows the last block of a frame.
fn zstd_block_length(input: &[u8], has_checksum: bool) -> Option<usize> {
    const HEADER_SIZE: usize = 3;
    let header = input.get(..HEADER_SIZE)?.get_uint_le(HEADER_SIZE) as usize;
    let is_last = header & 1 == 1;
    let is_one_repeated_byte = (header >> 1) & 0b11 == 1;
    let content = if is_one_repeated_byte { 1 } else { header >> 3 };
    let checksum = if is_last && has_checksum { 4 } else { 0 };
    Some(HEADER_SIZE + content + checksum)
}
