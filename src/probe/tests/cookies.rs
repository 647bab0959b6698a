//! Tests of cookies and redirects, with curl as the oracle.

use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    process::Command,
};

use super::*;

/// The path and the sorted cookies of each request, with bytes that are not ASCII escaped.
type Requests = Vec<(String, Vec<String>)>;

/// Answers each request with the next of `heads`, which start at the status, and then with 200.
async fn scripted(heads: &'static [&'static [u8]]) -> (String, Arc<Mutex<Requests>>) {
    let requests = Arc::new(Mutex::new(Requests::new()));
    let log = requests.clone();
    let address = listen(move |mut socket| {
        let log = log.clone();
        async move {
            let mut request = [0; 4096];
            let length = socket.read(&mut request).await?;
            let request = request[..length].escape_ascii().to_string();
            let cookies = request.split("\\r\\n").filter_map(|line| line.strip_prefix("Cookie: "));
            let mut cookies: Vec<String> = cookies.flat_map(|line| line.split("; ")).map(str::to_owned).collect();
            cookies.sort();
            let head = heads.get(log.lock().len()).copied().unwrap_or(b"200 OK");
            log.lock().push((request.split(' ').nth(1).unwrap().to_lowercase(), cookies));
            socket
                .write_all(&[b"HTTP/1.1 ", head, b"\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"].concat())
                .await
        }
    })
    .await;
    (format!("http://{address}/shop/home"), requests)
}

#[tokio::test]
async fn cookies_and_redirects_give_the_requests_that_curl_makes() {
    const SET: &[u8] = b"302 X\r\nLocation: /shop/a\r\nSet-Cookie: old=1\r\nSet-Cookie: kept=2";
    let scripts: &[&[&[u8]]] = &[
        &[SET, b"302 X\r\nLocation: b\r\nSet-Cookie: old=; Max-Age=0"],
        &[SET, b"302 X\r\nLocation: b\r\nSet-Cookie: old=x; max-age=-1"],
        &[SET, b"302 X\r\nLocation: b\r\nSet-Cookie: old=x; Expires=Thu, 01 Jan 1970 00:00:01 GMT"],
        &[SET, b"302 X\r\nLocation: b\r\nSet-Cookie: old=x; expires=Thu, 01-Jan-1970 00:00:01 GMT"],
        &[SET, b"302 X\r\nLocation: b\r\nSet-Cookie: old=x; expires=Thursday, 01-Jan-98 00:00:01 GMT"],
        &[SET, b"302 X\r\nLocation: b\r\nSet-Cookie: old=x; Expires=Mon, 1 Jan 1990 00:00:00 UTC"],
        &[SET, b"302 X\r\nLocation: b\r\nSet-Cookie: old=x; Expires=Fri, 01 Jan 1990 00:00:00 +0000"],
        &[SET, b"302 X\r\nLocation: b\r\nSet-Cookie: old=x; Expires=never"],
        &[SET, b"302 X\r\nLocation: b\r\nSet-Cookie: old=x; Max-Age=60; Expires=Thu, 01 Jan 1970 00:00:01 GMT"],
        &[SET, b"302 X\r\nLocation: b\r\nSet-Cookie: old=x; Max-Age=99999999999999999999999"],
        &[SET, b"302 X\r\nLocation: b\r\nSet-Cookie: old=; Max-Age=0; Path=/"],
        &[SET, b"302 X\r\nLocation: /shopping\r\nSet-Cookie: all=3; Path=/", b"302 X\r\nLocation: /shop"],
        &[b"302 X\r\nLocation: b\r\nSet-Cookie: utf8=voil\xc3\xa0\r\nSet-Cookie: caf\xe9=\xff\x85"],
        &[b"302 X\r\nLocation: b\r\nSet-Cookie: a=%41%zz%\r\nSet-Cookie: b=\"x y\"\r\nSet-Cookie: c==,=\r\nSet-Cookie: d="],
        &[b"302 X\r\nLocation: b\r\nSet-Cookie: a=1; Domain=127.0.0.1; HttpOnly; SameSite=Strict"],
        &[b"302 X\r\nLocation: /caf\xe9/\xe6\x9d\xb1 x#part"],
        &[b"300 X\r\nLocation: /choice"],
    ];
    for script in scripts {
        let (url, by_curl) = scripted(script).await;
        let curl = Command::new("curl").args(["-qfsSL", "--noproxy", "*", "-b", "", &url]).output().await.unwrap();
        assert!(curl.status.success(), "{curl:?}");
        let (url, by_qu) = scripted(script).await;
        probe_once("http", url, json!({})).await.passes();
        assert_eq!(by_qu.lock().len(), script.len() + 1);
        assert_eq!(*by_qu.lock(), *by_curl.lock(), "{}", script.concat().escape_ascii());
    }
}

#[tokio::test]
async fn a_rare_redirect_that_is_expected_and_an_empty_location_are_final() {
    let (url, _) = scripted(&[b"300 X\r\nLocation: /choice"]).await;
    probe_once("http", url, json!({ "expect_status": 300 })).await.passes();
    let (url, _) = scripted(&[b"302 X\r\nLocation:"]).await;
    probe_once("http", url, json!({})).await.fails(Reason::Status, "status 302");
}
