//! What becomes of requests and answers on their way.

use super::*;

#[test]
fn the_target_and_the_host_pass_as_they_are_and_hop_by_hop_fields_do_not() {
    let gateway = Gateway::start("");
    let mut client = gateway.send(
        "GET //a/../%2f%7E|b?q={x}&&=%zz HTTP/1.1\nHost: Example.org:81\nConnection: X-Hop, Host\nX-Hop: 1\n\
         Keep-Alive: 5\nProxy-Authorization: x\nTE: gzip\nUpgrade: nothing\nCookie: a\nCookie: b\n\n",
    );
    let (mut server, head) = gateway.accept();
    let mut lines: Vec<&str> = head.lines().filter(|line| !line.is_empty()).collect();
    lines.sort_by_key(|line| line.split(':').next());
    let expected = [
        "Cookie: a",
        "Cookie: b",
        "GET //a/../%2f%7E|b?q={x}&&=%zz HTTP/1.1",
        "Host: Example.org:81",
        "X-Forwarded-For: 127.0.0.1",
        "X-Forwarded-Host: Example.org:81",
        "X-Forwarded-Proto: http",
    ];
    assert_eq!(lines, expected);
    server
        .say("HTTP/1.1 200 Fine\nConnection: close, X-Hop\nX-Hop: 1\nKeep-Alive: 5\nDate: then\nContent-Length: 0\n\n");
    let head = client.head();
    assert!(
        head.starts_with("HTTP/1.1 200 Fine\n") && head.contains("Date: then\n") && head.lines().count() == 4,
        "{head}"
    );
}

#[test]
fn only_a_trusted_proxy_may_say_who_the_client_is() {
    let request = "GET / HTTP/1.1\nHost: a\nX-Forwarded-For: 1.2.3.4\nX-Forwarded-Proto: https\nX-Forwarded-Host: b\n\
                   X_Forwarded_For: 1.2.3.4\nForwarded: for=1.2.3.4\nX-Real-IP: 1.2.3.4\n\n";
    let head = Gateway::start("trustedProxies: ['10.0.0.0/8']").pass(request);
    assert!(!head.contains("1.2.3.4") && !head.contains("https") && head.contains("X-Forwarded-Host: a\n"), "{head}");
    let head = Gateway::start("trustedProxies: ['127.0.0.1']").pass(request);
    for line in ["X-Forwarded-For: 1.2.3.4, 127.0.0.1\n", "X-Forwarded-Proto: https\n", "X-Forwarded-Host: b\n"] {
        assert!(head.contains(line), "{head}");
    }
}

#[test]
fn a_request_that_could_be_read_in_two_ways_reaches_no_server() {
    let gateway = Gateway::start("");
    let long = format!("Host: a\nCookie: {}", "x".repeat(70_000));
    for (fields, status) in [
        ("Host: a\nContent-Length: 5\nTransfer-Encoding: chunked", 400),
        ("Host: a\nTransfer-Encoding: chunked\nContent-Length: 5", 400),
        ("Host: a\nContent-Length: 5\nContent-Length: 6", 400),
        ("Host: a\nContent-Length: +5", 400),
        ("Host: a\nTransfer-Encoding: chunked, identity", 400),
        ("Host: a\nTransfer-Encoding: chunked\nTransfer-Encoding: chunked", 400),
        ("Host: a\nTransfer-Encoding : chunked", 400),
        ("Host: a\nX: folded\n line", 400),
        ("Host: a\nHost: b", 400),
        ("X: no host", 400),
        ("Host: a\nTransfer-Encoding: gzip, chunked", 501),
        (&long, 431),
    ] {
        let mut client = gateway.send(&format!("POST /bad HTTP/1.1\n{fields}\n\n0\n\n"));
        client.expect_status(status);
        assert!(!client.rest().unwrap().contains("HTTP/"), "{fields}");
    }
    assert!(gateway.pass(GET).starts_with("GET / "));
}

#[test]
fn chunks_pass_both_ways_as_they_come_with_their_trailers() {
    let gateway = Gateway::start("");
    let mut client = gateway.send("POST / HTTP/1.1\nHost: a\nTE: trailers\nTransfer-Encoding: chunked\n\n3\none\n");
    let (mut server, _) = gateway.accept();
    server.expect("3\none\n");
    server.say("HTTP/1.1 200 OK\nTransfer-Encoding: chunked\nTrailer: Sum\n\n5\nfirst\n");
    assert!(client.expect_status(200).contains("Transfer-Encoding: chunked"));
    client.expect("5\nfirst\n");
    client.say("3\ntwo\n0\n\n");
    server.expect("3\ntwo\n0\n\n");
    server.say("0\nSum: 7\n\n");
    client.expect("0\nSum: 7\n\n");
}

#[test]
fn answers_without_a_body_keep_their_length_and_the_connection() {
    let gateway = Gateway::start("");
    let mut client = gateway.send("HEAD / HTTP/1.1\nHost: a\n\n");
    let (mut server, _) = gateway.accept();
    server.say("HTTP/1.1 200 OK\nContent-Length: 77\n\n");
    assert!(client.expect_status(200).contains("Content-Length: 77\n"));
    for status in [204, 304] {
        client.say(GET);
        assert!(server.head().starts_with("GET"));
        server.say(&format!("HTTP/1.1 {status} X\n\n"));
        assert!(!client.expect_status(status).contains("Transfer-Encoding"));
    }
}

#[test]
fn informational_answers_come_first_and_a_body_waits_for_the_servers_word() {
    let gateway = Gateway::start("");
    let request = "PUT / HTTP/1.1\nHost: a\nExpect: 100-continue\nContent-Length: 2\n\n";
    let mut client = gateway.send(request);
    let (mut server, _) = gateway.accept();
    server.say("HTTP/1.1 100 Continue\n\n");
    client.expect_status(100);
    client.say("hi");
    server.expect("hi");
    server.say("HTTP/1.1 103 Early Hints\nLink: </a.css>\n\n");
    assert!(client.expect_status(103).contains("</a.css>"));
    server.say("HTTP/1.1 102 Processing\n\nHTTP/1.1 200 OK\nConnection: close\nContent-Length: 2\n\nok");
    client.expect_status(102);
    client.expect_ok();
}

#[test]
fn http_1_0_works_at_either_end() {
    let gateway = Gateway::start("");
    let mut client = gateway.send("GET / HTTP/1.0\n\n");
    let (mut server, head) = gateway.accept();
    assert!(head.contains(&format!("Host: 127.0.0.1:{}\n", gateway.port)), "{head}");
    server.say("HTTP/1.1 103 X\n\nHTTP/1.1 200 OK\nConnection: close\nTransfer-Encoding: chunked\n\n2\nok\n0\n\n");
    client.expect_status(200);
    assert_eq!(client.rest().unwrap(), "ok");

    let mut client = gateway.send(GET);
    gateway.accept().0.say("HTTP/1.0 200 OK\n\nok");
    assert!(!client.expect_status(200).contains("close"));
    client.expect("2\nok\n0\n\n");
}

#[test]
fn an_upgrade_becomes_a_tunnel_that_counts_as_open() {
    let gateway = Gateway::start("");
    let mut client =
        gateway.send("GET / HTTP/1.1\nHost: a\nConnection: keep-alive, Upgrade\nUpgrade: websocket\n\nearly");
    let (mut server, head) = gateway.accept();
    assert!(head.contains("Upgrade: websocket\n") && head.contains("Connection: Upgrade\n"), "{head}");
    server.say("HTTP/1.1 101 Switching Protocols\nConnection: upgrade\nUpgrade: websocket\n\nhello");
    assert!(client.expect_status(101).contains("Upgrade: websocket\n"));
    client.expect("hello");
    server.expect("early");

    let sandbox = gateway.supervisor.sandbox.clone();
    let stop = std::thread::spawn(move || sandbox.cli(&["stop", "web"]).ok());
    let status = || gateway.supervisor.cli(&["status", "web"]).ok();
    eventually("the instance drains", || status().contains("draining") && status().contains("1 connection open"));
    client.say("late");
    server.expect("late");
    drop((client, server));
    stop.join().unwrap();
}

#[test]
fn an_answer_that_is_cut_short_never_passes_for_whole() {
    let gateway = Gateway::start("");
    for request in [GET, "GET / HTTP/1.0\n\n"] {
        let mut client = gateway.send(request);
        let (mut server, _) = gateway.accept();
        server.say("HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n2\nok\n");
        client.expect_status(200);
        drop(server);
        let rest = client.rest();
        assert!(rest.is_err() || (request == GET && !rest.as_ref().unwrap().ends_with("0\r\n\r\n")), "{rest:?}");
    }
}

#[test]
fn requests_are_counted_by_status_with_their_latency() {
    let gateway = Gateway::start("");
    let mut client = gateway.send(GET);
    gateway.accept().0.say("HTTP/1.1 404 X\nContent-Length: 0\n\n");
    client.expect_status(404);
    let page = http(gateway.telemetry, "GET", "/metrics", "").unwrap().1;
    for line in [
        "pilotlight_proxy_requests_total{name=\"web\",code=\"404\"} 1\n",
        "pilotlight_proxy_request_duration_seconds_bucket{name=\"web\",le=\"+Inf\"} 1\n",
        "pilotlight_proxy_connections{name=\"web\"} 1\n",
    ] {
        assert!(page.contains(line), "{page}");
    }
}
