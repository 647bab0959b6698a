//! Sends one DNS query to one server, over UDP and, if the answer does not fit, over TCP.
//!
//! hickory's own transport ignores every datagram that it cannot parse in full, and never does without EDNS. Against
//! an old server or forwarder it therefore times out where dig and the C library get an answer. It also does not notice
//! a closed port.

use std::{
    future::{Ready, ready},
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use futures_util::{StreamExt, stream::BoxStream};
use hickory_resolver::{
    ConnectionProvider, PoolContext,
    config::ConnectionConfig,
    net::{NetError as ResolveError, runtime::TokioRuntimeProvider, xfer::DnsHandle},
    proto::{
        op::{DnsRequest, DnsResponse, Header, Message, MessageType, ResponseCode},
        rr::RecordType,
        serialize::binary::{BinDecodable, BinDecoder},
    },
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UdpSocket},
    time::timeout,
};

/// More than a query announces, because some servers send more.
const MAX_DATAGRAM_SIZE: usize = 4096;
/// How long to wait before a query is sent again. It doubles each time.
const FIRST_RESEND_DELAY: Duration = Duration::from_millis(333);
const MAX_RESEND_DELAY: Duration = Duration::from_secs(2);
/// After this many queries without a response, one without EDNS goes out too, since some firewalls drop EDNS.
const SENDS_WITH_EDNS_ONLY: usize = 2;

/// One DNS server.
#[derive(Clone, Copy)]
pub struct Server {
    pub address: SocketAddr,
    /// How long one query may take in all.
    pub timeout: Duration,
}

/// What one packet from the server means for a query.
enum Reply {
    /// It is not a response to this query.
    Unrelated,
    /// It is marked as truncated, or its answers cannot be read.
    Incomplete,
    Complete(DnsResponse),
}

impl Server {
    /// The server's response, whatever its response code.
    pub async fn ask(self, query: Message) -> Result<DnsResponse, ResolveError> {
        let response = timeout(self.timeout, self.exchange(query)).await.map_err(|_| ResolveError::Timeout)??;
        if is_referral(&response) {
            return Err(ResolveError::Message("it does not recurse, and only refers to other servers"));
        }
        Ok(response)
    }

    /// Like [`Self::ask`], without trying UDP first.
    pub async fn ask_over_tcp(self, query: Message) -> Result<DnsResponse, ResolveError> {
        match timeout(self.timeout, self.over_tcp(&query)).await.map_err(|_| ResolveError::Timeout)?? {
            Reply::Complete(response) => Ok(response),
            _ => Err(ResolveError::Message("its answer over TCP is truncated or malformed")),
        }
    }

    async fn exchange(self, mut query: Message) -> Result<DnsResponse, ResolveError> {
        let any =
            if self.address.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind((any, 0)).await?;
        socket.connect(self.address).await?;
        let mut reply = over_udp(&socket, &mut query).await?;
        if query.edns.is_some() && matches!(&reply, Reply::Complete(response) if rejects_edns(response)) {
            query = without_edns(&query);
            reply = over_udp(&socket, &mut query).await?;
        }
        if let Reply::Complete(response) = reply {
            return Ok(response);
        }
        match self.over_tcp(&query).await {
            Ok(Reply::Complete(response)) => Ok(response),
            Ok(_) => Err(ResolveError::Message("its answer is truncated or malformed, even over TCP")),
            Err(error) if super::NetError::io("", &error).is_local() => Err(error.into()),
            Err(error) => Err(ResolveError::Msg(format!(
                "its answer over UDP is truncated or malformed, and TCP failed: {}",
                error.kind()
            ))),
        }
    }

    async fn over_tcp(self, query: &Message) -> io::Result<Reply> {
        let packet = encode(query)?;
        let mut stream = TcpStream::connect(self.address).await?;
        stream.write_all(&[&(packet.len() as u16).to_be_bytes(), &packet[..]].concat()).await?;
        let mut packet = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut packet).await?;
        Ok(Reply::parse(&packet, query))
    }
}

/// Sends `query` until the server replies. If it replies only to the query without EDNS, `query` becomes that one.
async fn over_udp(socket: &UdpSocket, query: &mut Message) -> io::Result<Reply> {
    let mut packet = Vec::with_capacity(MAX_DATAGRAM_SIZE);
    let mut plain = None;
    let mut delay = FIRST_RESEND_DELAY;
    let mut sends = 0;
    loop {
        if sends == SENDS_WITH_EDNS_ONLY && query.edns.is_some() {
            plain = Some(without_edns(query));
        }
        for message in std::iter::once(&*query).chain(&plain) {
            socket.send(&encode(message)?).await?;
        }
        sends += 1;
        let receive = async {
            loop {
                packet.clear();
                socket.recv_buf(&mut packet).await?;
                if let Some(plain) = plain.take_if(|plain| packet.starts_with(&plain.id.to_be_bytes())) {
                    *query = plain;
                }
                match Reply::parse(&packet, query) {
                    Reply::Unrelated => {}
                    reply => return Ok(reply),
                }
            }
        };
        if let Ok(reply) = timeout(delay, receive).await {
            return reply;
        }
        delay = (delay * 2).min(MAX_RESEND_DELAY);
    }
}

impl Reply {
    fn parse(packet: &[u8], query: &Message) -> Self {
        let mut decoder = BinDecoder::new(packet);
        let Ok(Header { metadata, counts }) = Header::read(&mut decoder) else { return Self::Unrelated };
        if metadata.id != query.id || metadata.message_type != MessageType::Response {
            return Self::Unrelated;
        }
        let questions = Message::read_queries(&mut decoder, counts.queries.into()).unwrap_or_default();
        // A server that cannot read a query, or has no room, may send only a header.
        let is_refusal = !matches!(metadata.response_code, ResponseCode::NoError | ResponseCode::NXDomain);
        let may_lack_question = is_refusal || metadata.truncation;
        if questions != query.queries && !(questions.is_empty() && may_lack_question) {
            return Self::Unrelated;
        }
        if metadata.truncation {
            return Self::Incomplete;
        }
        if !questions.is_empty()
            && let Ok(response) = DnsResponse::from_buffer(packet.to_vec())
        {
            return Self::Complete(response);
        }

        // Only the answers matter, so a fault in a later section is ignored.
        let mut read = |count: u16| Message::read_records(&mut decoder, count.into(), false, metadata.op_code);
        let Ok((answers, ..)) = read(counts.answers) else { return Self::Incomplete };
        let mut message = Message::response(metadata.id, metadata.op_code);
        message.metadata = metadata;
        message.queries.clone_from(&query.queries);
        message.answers = answers;
        message.authorities = read(counts.authorities).map(|(records, ..)| records).unwrap_or_default();
        DnsResponse::from_message(message).map_or(Self::Incomplete, Self::Complete)
    }
}

fn encode(query: &Message) -> io::Result<Vec<u8>> {
    query.to_vec().map_err(io::Error::other)
}

/// The same query without EDNS. It has another id, so that a late reply to the first is not taken for its own.
fn without_edns(query: &Message) -> Message {
    let mut plain = query.clone();
    plain.metadata.id = !query.id;
    plain.edns = None;
    plain
}

/// Whether a response is one that a server gives to EDNS if it does not know it.
fn rejects_edns(response: &Message) -> bool {
    match response.response_code {
        ResponseCode::FormErr | ResponseCode::NotImp => true,
        ResponseCode::ServFail => response.edns.is_none(),
        _ => false,
    }
}

/// Whether a response only names other servers to ask. It says nothing about the name.
fn is_referral(response: &Message) -> bool {
    let has_authority = |kind| response.authorities.iter().any(|record| record.record_type() == kind);
    response.response_code == ResponseCode::NoError
        && response.answers.is_empty()
        && !response.authoritative
        && !response.recursion_available
        && has_authority(RecordType::NS)
        && !has_authority(RecordType::SOA)
}

/// Makes hickory's resolver send its queries through [`Server::ask`].
#[derive(Clone, Default)]
pub struct Transport(TokioRuntimeProvider);

impl ConnectionProvider for Transport {
    type Conn = Server;
    type FutureConn = Ready<Result<Server, ResolveError>>;
    type RuntimeProvider = TokioRuntimeProvider;

    fn new_connection(
        &self,
        ip: IpAddr,
        config: &ConnectionConfig,
        context: &PoolContext,
    ) -> Result<Self::FutureConn, ResolveError> {
        Ok(ready(Ok(Server { address: SocketAddr::new(ip, config.port), timeout: context.options.timeout })))
    }

    fn runtime_provider(&self) -> &TokioRuntimeProvider {
        &self.0
    }
}

impl DnsHandle for Server {
    type Response = BoxStream<'static, Result<DnsResponse, ResolveError>>;
    type Runtime = TokioRuntimeProvider;

    fn send(&self, request: DnsRequest) -> Self::Response {
        futures_util::stream::once(self.ask(request.into_parts().0)).boxed()
    }
}

#[cfg(test)]
mod tests {
    use hickory_resolver::proto::{
        op::Query,
        rr::{Name, RData, Record, rdata::A},
    };
    use proptest::{prelude::*, sample::Index, test_runner::TestRunner};

    use super::*;
    use crate::fixtures::seeded;

    fn query_and_response(name: &str) -> (Message, Vec<u8>) {
        let name = Name::from_ascii(name).unwrap();
        let mut query = Message::query();
        query.metadata.id = 7;
        query.add_query(Query::query(name.clone(), RecordType::A));
        let mut response = query.clone().into_response();
        response.add_answer(Record::from_rdata(name, 60, RData::A(A::new(192, 0, 2, 1))));
        (query, response.to_vec().unwrap())
    }

    #[test]
    fn only_a_response_with_the_querys_id_and_question_counts() {
        let (query, response) = query_and_response("shop.test.");
        assert!(matches!(Reply::parse(&response, &query), Reply::Complete(_)));
        assert!(matches!(Reply::parse(&query_and_response("SHOP.test.").1, &query), Reply::Complete(_)));
        assert!(matches!(Reply::parse(&query_and_response("bank.test.").1, &query), Reply::Unrelated));
        assert!(matches!(Reply::parse(&response, &without_edns(&query)), Reply::Unrelated));
        assert!(matches!(Reply::parse(&encode(&query).unwrap(), &query), Reply::Unrelated));
        assert!(matches!(Reply::parse(&response[..12], &query), Reply::Unrelated));
    }

    #[test]
    fn mangled_responses_cause_no_panic() {
        let (query, response) = query_and_response("shop.test.");
        let survives = |changes: Vec<(Index, u8)>| {
            let mut packet = response.clone();
            changes.into_iter().for_each(|(place, byte)| *place.get_mut(&mut packet) = byte);
            Reply::parse(&packet, &query);
            Ok(())
        };
        TestRunner::new(seeded()).run(&prop::collection::vec(any::<(Index, u8)>(), 1..4), survives).unwrap();
    }
}
