//! Tests of names with several addresses.

use std::{net::IpAddr, time::Duration};

use hickory_resolver::proto::rr::{RData, Record, RecordType};
use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{dns::serve_dns, http::server, *};
use crate::model::{CheckKind, Health};

const OK: &str = "HTTP/1.1 200 OK\r\n\r\n";
const BROKEN: &str = "HTTP/1.1 500 X\r\n\r\nno database";
const REFUSES: &str = "refuses";
const HANGS: &str = "hangs";

/// The name `pods.test`, with one address from `127.0.0.1` on for each of its servers, which share a port.
struct Pods {
    check: Check,
    port: u16,
    /// The sockets that are bound but do not listen.
    _refusing: Vec<Socket>,
}

fn address(number: usize) -> IpAddr {
    [127, 0, 0, number as u8].into()
}

/// One socket for each of `count` addresses, all on the same port.
fn bind_all(count: usize) -> Option<(u16, Vec<Socket>)> {
    let mut port = 0;
    let mut sockets = Vec::new();
    for number in 1..=count {
        let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None).unwrap();
        socket.bind(&SocketAddr::new(address(number), port).into()).ok()?;
        port = socket.local_addr().unwrap().as_socket().unwrap().port();
        sockets.push(socket);
    }
    Some((port, sockets))
}

async fn serve(listener: TcpListener, response: String) -> std::io::Result<()> {
    loop {
        let (mut socket, _) = listener.accept().await?;
        let mut request = [0; 4096];
        let length = socket.read(&mut request).await?;
        let request = String::from_utf8_lossy(&request[..length]);
        if response == HANGS {
            std::future::pending::<()>().await;
        }
        let response = if request.starts_with("GET /moved ") { BROKEN } else { &response };
        if request.contains("Host: pods.test:") {
            socket.write_all(response.as_bytes()).await?;
        }
    }
}

impl Pods {
    async fn start(responses: &[&str]) -> Self {
        let count = responses.len();
        let (port, sockets) = (0..100).find_map(|_| bind_all(count)).unwrap();
        let mut refusing = Vec::new();
        for (socket, response) in sockets.into_iter().zip(responses) {
            if *response == REFUSES {
                refusing.push(socket);
            } else {
                socket.listen(16).unwrap();
                tokio::spawn(serve(TcpListener::from_std(socket.into()).unwrap(), response.to_string()));
            }
        }
        let resolver = serve_dns(move |message| {
            let query = message.queries[0].clone();
            if query.query_type() == RecordType::A {
                let record = |number| Record::from_rdata(query.name().clone(), 60, RData::from(address(number)));
                message.answers.extend((1..=count).map(record));
            }
            Some(Duration::ZERO)
        });
        let check = Check::new("id".into(), "name".into(), CheckKind::Http, format!("http://pods.test:{port}/"));
        Self { check: Check { resolvers: vec![resolver.await], ..check }, port, _refusing: refusing }
    }

    fn each_address(&self) -> Check {
        self.check.clone().with("each_address", true)
    }
}

async fn run(check: Check) -> ProbeResult {
    check.validate().unwrap();
    Probe::new(check.into()).unwrap().run(&Dns::default(), &[]).await
}

async fn survey(check: Check) -> Option<ProbeResult> {
    Probe::new(check.into()).unwrap().survey_addresses(&Dns::default(), &[]).await
}

fn states(result: &ProbeResult) -> Vec<Health> {
    result.details.addresses().iter().map(|address| address.state).collect()
}

#[tokio::test]
async fn failing_addresses_are_found_although_the_first_one_works() {
    let pods = Pods::start(&[OK, OK, BROKEN, BROKEN]).await;
    assert_eq!(run(pods.check.clone()).await.passes().details.diagnostics, None);
    for result in [run(pods.each_address()).await, survey(pods.check.clone()).await.unwrap()] {
        result.is_degraded(Reason::Status, "2 of 4 addresses fail: 127.0.0.3 and 127.0.0.4: status 500");
        assert_eq!(states(&result), [Health::Up, Health::Up, Health::Down, Health::Down]);
        assert_eq!((result.details.address, result.details.error_body()), (Some(address(3)), "no database"));
    }
}

#[tokio::test]
async fn an_ordinary_probe_names_the_address_that_it_skipped() {
    let pods = Pods::start(&[REFUSES, OK]).await;
    let result = run(pods.check.clone()).await;
    let [skipped] = result.passes().details.addresses() else { panic!("{result:?}") };
    assert_eq!((skipped.address, skipped.state, skipped.reason), (address(1), Health::Down, Reason::Refused));
}

#[tokio::test]
async fn every_type_that_contacts_its_target_can_probe_each_address() {
    let pods = Pods::start(&[REFUSES, REFUSES]).await;
    for kind in [CheckKind::Tcp, CheckKind::Tls, CheckKind::Grpc] {
        let check = Check::new("id".into(), "name".into(), kind, format!("pods.test:{}", pods.port));
        let check = Check { resolvers: pods.check.resolvers.clone(), ..check }.with("each_address", true);
        run(check).await.fails(Reason::Refused, "all 2 addresses fail: connection refused");
    }
}

#[tokio::test]
async fn an_address_that_hangs_fails_alone_and_does_not_count_as_latency() {
    let pods = Pods::start(&[HANGS, OK]).await;
    let result = run(pods.each_address().with("timeout", "2s")).await;
    result.is_degraded(Reason::Timeout, "1 of 2 addresses fails: 127.0.0.1: timeout after 2s while waiting for the");
    assert!(result.details.total_us < result.details.addresses()[0].total_us);
}

#[tokio::test]
async fn a_survey_does_not_wait_for_a_long_timeout_or_judge_without_it() {
    let pods = Pods::start(&[OK, HANGS]).await;
    let result = survey(pods.check.clone().with("timeout", "300s")).await.unwrap();
    assert_eq!(states(result.passes()), [Health::Up, Health::Unknown]);
    assert!(survey(Pods::start(&[BROKEN]).await.check).await.is_none());
}

#[tokio::test]
async fn a_redirect_stays_on_its_address_unless_it_names_another_host() {
    let elsewhere = format!("HTTP/1.1 302 X\r\nLocation: http://{}/\r\n\r\n", server(|_| OK).await);
    let pods = Pods::start(&[REFUSES, "HTTP/1.1 302 X\r\nLocation: /moved\r\n\r\n", &elsewhere]).await;
    let result = run(pods.each_address()).await;
    result.is_degraded(Reason::Refused, "2 of 3 addresses fail: 127.0.0.1: connection refused; 127.0.0.2: status 500");
}

#[tokio::test]
async fn a_denied_address_is_neither_probed_nor_counted() {
    let pods = Pods::start(&[OK, BROKEN, OK]).await;
    let dns = Dns::default().with_denied_ranges("127.0.0.2/32".parse().unwrap());
    let result = Probe::new(pods.each_address().into()).unwrap().run(&dns, &[]).await;
    assert_eq!(states(result.passes()), [Health::Up, Health::Up]);
}

#[tokio::test]
async fn only_the_lowest_32_addresses_are_probed() {
    let pods = Pods::start(&[[OK; 32].as_slice(), &[BROKEN; 3]].concat()).await;
    let diagnostics = run(pods.each_address()).await.passes().details.diagnostics.clone().unwrap();
    assert_eq!((diagnostics.addresses.len(), diagnostics.addresses_left_out), (32, 3));
}

#[test]
fn it_is_refused_with_a_proxy() {
    let check = Check::example().with("each_address", true).with("proxy", "http://127.0.0.1:3128");
    assert!(check.validate().unwrap_err().to_string().contains("because the proxy chooses the address"));
}

#[tokio::test]
async fn a_flow_runs_whole_on_each_address_and_is_not_surveyed() {
    let pods = Pods::start(&[OK, BROKEN, BROKEN]).await;
    let steps = json!([{ "name": "a" }, { "name": "b", "always": true }]);
    let result = run(pods.each_address().with("steps", steps.clone())).await;
    result.is_degraded(Reason::Status, "2 of 3 addresses fail: 127.0.0.2 and 127.0.0.3: step a: status 500");
    let statuses: Vec<_> = result.details.steps().iter().map(|step| step.status).collect();
    assert_eq!(statuses, [Some(500); 2]);
    assert_eq!(survey(pods.check.with("steps", steps)).await, None);
}

#[tokio::test]
async fn given_addresses_are_probed_instead_of_those_in_dns() {
    let pods = Pods::start(&[OK, BROKEN, OK]).await;
    let given = |addresses: &[&str]| pods.each_address().with("addresses", addresses.to_vec());
    assert_eq!(states(&run(given(&["127.0.0.3", "127.0.0.1"])).await), [Health::Up, Health::Up]);
    run(given(&["127.0.0.2", "127.0.0.3"])).await.is_degraded(Reason::Status, "1 of 2 addresses fails: 127.0.0.2");

    assert!(given(&["pod-1"]).validate().unwrap_err().to_string().contains("not an IP address"));
    assert!(pods.check.clone().with("addresses", vec!["127.0.0.1"]).validate().is_err());
}

#[tokio::test]
async fn given_addresses_may_have_a_port_of_their_own() {
    let pods = Pods::start(&[OK, BROKEN]).await;
    let service = Check { target: "http://pods.test:1/".into(), ..pods.each_address() };
    let check = service.clone().with("addresses", vec!["127.0.0.1", "127.0.0.2"]).with("address_port", pods.port);
    run(check).await.is_degraded(Reason::Status, "1 of 2 addresses fails: 127.0.0.2: status 500");

    let error = service.with("address_port", pods.port).validate().unwrap_err();
    assert_eq!(error.to_string(), "`address_port` needs `addresses`");
}
