//! The Redis commands that a check may run. Redis has no read-only session, so this list is what keeps a check from
//! writing.

use crate::model::{Invalid, invalid, text::or_list};

/// How the reply to a command becomes rows and columns.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ReplyShape {
    /// A row for the one value, or for each element of a list.
    Values,
    /// One row, of which only the first element can be tested.
    First,
    /// One row, from lines of `name:value`.
    Info,
    /// One row, from a list of names and values in turn.
    Pairs,
    /// A row for each element, which is a list of names and values in turn.
    ListOfPairs,
}

/// Commands that only read and never wait. `KEYS` is left out, because it stalls a server that has many keys.
#[rustfmt::skip]
const COMMANDS: [(ReplyShape, &[&str]); 5] = [
    (ReplyShape::Values, &[
        "PING", "ECHO", "DBSIZE", "LASTSAVE", "EXISTS", "TYPE", "TTL", "PTTL", "GET", "MGET", "STRLEN", "GETRANGE",
        "GETBIT", "BITCOUNT", "HGET", "HMGET", "HLEN", "HEXISTS", "HKEYS", "HVALS", "LLEN", "LINDEX", "LRANGE", "SCARD",
        "SISMEMBER", "SMEMBERS", "ZCARD", "ZCOUNT", "ZSCORE", "ZRANK", "ZRANGE", "ZREVRANGE", "ZRANGEBYSCORE", "XLEN",
        "MEMORY USAGE", "SLOWLOG LEN", "SENTINEL CKQUORUM",
    ]),
    (ReplyShape::First, &["ROLE", "TIME", "XPENDING", "SENTINEL GET-MASTER-ADDR-BY-NAME"]),
    (ReplyShape::Info, &["INFO", "CLUSTER INFO"]),
    (ReplyShape::Pairs, &["HGETALL", "CONFIG GET", "PUBSUB NUMSUB", "XINFO STREAM", "SENTINEL MASTER"]),
    (ReplyShape::ListOfPairs, &["XINFO GROUPS", "XINFO CONSUMERS", "SENTINEL MASTERS", "SENTINEL REPLICAS"]),
];

/// A command that only reads, with its arguments.
#[derive(Debug, PartialEq)]
pub struct RedisCommand {
    pub words: Vec<String>,
    pub shape: ReplyShape,
}

impl RedisCommand {
    /// Splits `text` into words as a shell does. The error lacks a subject, which the caller adds.
    pub(super) fn parse(text: &str) -> Result<Self, Invalid> {
        if text.contains('\n') {
            return Err(invalid!("must be a single command, on one line"));
        }
        let words = shlex::split(text).ok_or_else(|| invalid!("has a quote that is not closed"))?;
        let is_given = |name: &&str| {
            let mut given = words.iter();
            name.split(' ').all(|part| given.next().is_some_and(|word| word.eq_ignore_ascii_case(part)))
        };
        match COMMANDS.iter().find(|(_, names)| names.iter().any(is_given)) {
            Some((shape, _)) => Ok(Self { words, shape: *shape }),
            None => {
                let names: Vec<&str> = COMMANDS.iter().flat_map(|(_, names)| *names).copied().collect();
                Err(invalid!("must be a command that only reads: {}", or_list(&names)))
            }
        }
    }
}
