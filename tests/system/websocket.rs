//! WebSocket checks against Python's `websockets`, and UDP checks against dnsmasq.

use crate::{
    databases::{assert_reasons, log_of},
    support::{Server, eventually},
};

const SERVER: &str = r#"
import asyncio, ssl
from websockets.asyncio.server import serve

def authorize(connection, request):
    if request.path == "/private" and request.headers.get("Authorization") not in ("Bearer hunter2", "Basic YW5uOmh1bnRlcjI="):
        return connection.respond(401, "no")

async def handle(socket):
    if socket.request.path == "/quit":
        return await socket.close(4001, "go away")
    try:
        if socket.request.path == "/hello":
            await (await socket.ping())
            await socket.send(b"\xff binary")
            await socket.send(f"{socket.subprotocol} for {socket.request.headers['Host']} from {socket.request.headers['Origin']}")
        async for message in socket:
            await socket.send("echo " + message)
    finally:
        await socket.wait_closed()
        print("closed", socket.close_code, flush=True)

async def main():
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain("cert.pem", "key.pem")
    options = dict(process_request=authorize, select_subprotocol=lambda _, offered: "chat" if "chat" in offered else None)
    async with serve(handle, "@IP", 8080, **options), serve(handle, "@IP", 8443, ssl=tls, **options):
        await asyncio.Future()

asyncio.run(main())"#;

#[test]
fn a_websocket_is_opened_used_and_closed_properly() {
    let server = Server::start("exec python3 config", SERVER, 8443);
    let ip = server.ip;
    let url = format!("ws://{ip}:8080");
    let ca = format!("--ca-file {}", server.file("ca.pem"));
    let greeted = "--subprotocols other,chat --header Host=a.test --header Origin=b --expect 'chat for a.test from b'";
    let opened = [
        (url.clone(), "ok", "first_byte_us"),
        (format!("wss://{ip}:8443/a?b=c {ca} --send héllo --expect 'echo héllo'"), "ok", "cert_expires"),
        (format!("{url}/hello {greeted}"), "ok", ""),
        (format!("{url}/private --bearer-token hunter2 --each-address"), "ok", ""),
        (format!("ws://ann:hunter2@{ip}:8080/private"), "ok", ""),
        (format!("{url} --send hunter2 --expect pong --timeout 2s"), "mismatch", "echo ***"),
        (format!("{url} --expect pong --timeout 2s"), "timeout", "no message came within 2s"),
    ];
    assert_reasons("websocket", &opened);
    eventually("every connection has ended", || log_of(&server).matches("closed ").count() == opened.len());
    assert_eq!(log_of(&server).matches("closed 1000").count(), opened.len(), "{}", log_of(&server));
    assert_reasons(
        "websocket",
        &[
            (format!("{url}/private"), "status", "status 401"),
            (format!("{url} --subprotocols other"), "protocol", "none of the subprotocols"),
            (format!("{url}/quit --expect hello"), "closed", "with code 4001 go away"),
            (format!("wss://{ip}:8443"), "cert_untrusted", ""),
            (format!("wss://{ip}:8080"), "closed", "may not speak TLS"),
        ],
    );
}

#[test]
fn a_datagram_in_hex_gets_its_reply() {
    let config = "listen-address=@IP\nport=5353\nbind-interfaces\nno-resolv\nno-hosts\npid-file=\nlocal=/test/\n\
        host-record=a.test,127.0.0.15\n";
    let server = Server::start("exec dnsmasq --keep-in-foreground --conf-file=config", config, 5353);
    let query = format!("{}:5353 --send-hex 'abcd 0100 0001 0000 0000 0000 0161 0474657374 00 0001 0001'", server.ip);
    assert_reasons(
        "udp",
        &[
            (format!("{query} --expect-hex 7f00000f"), "ok", "first_byte_us"),
            (format!("{query} --expect-hex 7f000010 --timeout 1s"), "mismatch", "bytes that start with abcd"),
            (format!("{}:5353 --send x --timeout 500ms", server.ip), "timeout", "no reply"),
            (format!("{}:5354 --send x", server.ip), "refused", ""),
        ],
    );
}
