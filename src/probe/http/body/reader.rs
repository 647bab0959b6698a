//! Turns a response body into pieces of text.

use bytes::Bytes;
use http::Response;

use super::{
    budget::Reservation,
    charset::TextDecoder,
    content_type,
    decompress::{Decompressor, Output, PIECE_SIZE},
};
use crate::{net::NetError, probe::exchange::Body};

/// All probes share a thread, so a reader lets the others run after it has handled this many bytes.
const BYTES_PER_TURN: usize = 2 * PIECE_SIZE;
/// What a step counts for at least, since compressed data can take time and decode to nothing.
const MIN_BYTES_PER_STEP: usize = 2 << 10;

/// What a [`TextReader`] returns.
pub enum Piece {
    Text(String),
    /// `is_whole` is false if the body goes on beyond the reader's limit.
    End {
        is_whole: bool,
    },
}

/// Reads a body as text, up to a limit on its decompressed size.
pub struct TextReader {
    body: Body,
    decompressor: Decompressor,
    charset: TextDecoder,
    /// How many more decompressed bytes the limit allows.
    remaining: usize,
    bytes_this_turn: usize,
    reservation: Reservation,
    /// Set when reading has stopped: whether the body was whole, or the error.
    end: Option<Result<bool, NetError>>,
}

impl TextReader {
    /// Fails if the headers name a coding or a charset that cannot be decoded.
    pub fn new(response: Response<Body>, limit: usize) -> Result<Self, NetError> {
        Ok(Self {
            decompressor: Decompressor::new(response.headers())?,
            charset: TextDecoder::new(&content_type(response.headers()))?,
            body: response.into_body(),
            remaining: limit,
            bytes_this_turn: 0,
            reservation: Reservation::default(),
            end: None,
        })
    }

    /// The next piece. An error comes after all the text that arrived before it. Cancelling the call loses nothing.
    pub async fn next(&mut self) -> Result<Piece, NetError> {
        if let Some(end) = self.end.clone() {
            return Ok(Piece::End { is_whole: end? });
        }
        let mut text = String::new();
        let end = match self.next_bytes().await {
            Ok(Some(bytes)) if bytes.len() <= self.remaining => {
                self.remaining -= bytes.len();
                return Ok(Piece::Text(self.charset.decode(&bytes)));
            }
            Ok(Some(bytes)) => {
                text = self.charset.decode(&bytes[..self.remaining]);
                Ok(false)
            }
            Ok(None) => Ok(true),
            Err(error) => Err(error),
        };
        text.push_str(&self.charset.finish(end == Ok(true)));
        self.end = Some(end);
        Ok(Piece::Text(text))
    }

    /// Whether text has arrived that cannot be returned before more does.
    pub fn holds_back_text(&self) -> bool {
        self.decompressor.holds_back_output() || self.charset.holds_back_text()
    }

    /// Stops reading before the end, and returns the text that was held back until its charset would be known.
    pub fn abandon(mut self) -> String {
        self.charset.finish(false)
    }

    async fn next_bytes(&mut self) -> Result<Option<Bytes>, NetError> {
        loop {
            if self.bytes_this_turn >= BYTES_PER_TURN {
                self.bytes_this_turn = 0;
                tokio::task::yield_now().await;
            }
            match self.decompressor.step()? {
                Output::Bytes(bytes) => {
                    self.bytes_this_turn += bytes.len().max(MIN_BYTES_PER_STEP);
                    self.reservation.grow_to(self.decompressor.held_bytes())?;
                    if !bytes.is_empty() {
                        return Ok(Some(bytes));
                    }
                }
                Output::NeedsInput => {
                    let piece = self.body.next_piece().await?;
                    self.decompressor.push(piece)?;
                }
                Output::End => return Ok(None),
            }
        }
    }
}
