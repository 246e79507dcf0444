//! Between containers: names, TLS and discovery.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use serde_json::{Value, json};

use super::engine::{Container, Image, Network, docker, lend, static_binary};
use crate::support::{Sandbox, eventually, eventually_some};

/// Writes `ca.pem`, and the `cert.pem` and `key.pem` that it vouches for.
fn write_certificates(folder: &Sandbox, host: &str) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(rcgen::DnType::CommonName, "test authority");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    folder.write("ca.pem", authority.pem());
    folder.write(
        "cert.pem",
        CertificateParams::new([host.to_owned()]).unwrap().signed_by(&key, &authority).unwrap().pem(),
    );
    folder.write("key.pem", key.serialize_pem());
}

/// Waits until the check has this status and its output has this text.
#[track_caller]
fn await_check(container: &Container<'_>, id: &str, status: &str, text: &str) {
    eventually(&format!("{id} is {status} with {text:?}"), || {
        let all: Value =
            serde_json::from_str(&container.exec(&["/pilotlight", "status", "--json"]).stdout).unwrap_or_default();
        let is_it = |check: &Value| {
            check["id"] == id && check["status"] == status && check["output"].as_str().unwrap().contains(text)
        };
        all["checks"].as_array().into_iter().flatten().any(is_it)
    });
}

#[test]
#[ignore = "needs Docker, openssl and the static binary"]
fn names_resolve_and_tls_is_verified_with_no_c_library() {
    let (image, network, files) = (Image::of_project(&static_binary()).unwrap(), Network::new(), Sandbox::new());
    write_certificates(&files, "secure");
    let (on_network, volume) = (network.flag(), format!("--volume={}:/tls:ro", files.root().display()));
    let openssl = lend("openssl");
    let mut flags = vec![&*on_network, &volume, "--network-alias=secure", "--network-alias=other"];
    flags.extend(openssl.iter().map(String::as_str));
    let serve = "-- /openssl s_server -www -accept 443 -cert /tls/cert.pem -key /tls/key.pem";
    let server = image.start(&flags, &serve.split(' ').collect::<Vec<_>>());
    server.await_log("ACCEPT");

    let listed =
        format!("--add-host=listed:{}", server.inspect("{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}"));
    let config = "{checks: [{id: 'right', http: 'https://secure/', interval: '1s'},
                            {id: 'misnamed', http: 'https://other/', interval: '1s'},
                            {id: 'listed', tcp: 'listed:443', interval: '1s'}],
                   jobs: [{name: 'idle', exec: '/pilotlight events -f'}]}";
    let trusting =
        image.start(&[&on_network, &volume, &listed, "--env=SSL_CERT_FILE=/tls/ca.pem"], &["-config", config]);
    await_check(&trusting, "right", "passing", "200");
    await_check(&trusting, "listed", "passing", "");
    await_check(&trusting, "misnamed", "critical", "certificate");
    let wary = image.start(&[&on_network, &listed], &["-config", config]);
    await_check(&wary, "right", "critical", "certificate");
}

#[test]
#[ignore = "needs Docker, busybox-static, consul and the static binary"]
fn two_containers_meet_through_a_real_consul_and_killing_one_fires_the_others_watch() {
    let (image, network, shared) = (Image::with_shell(), Network::new(), Sandbox::new());
    let (on_network, volume) = (network.flag(), format!("--volume={}:/shared", shared.root().display()));
    // The agent has no network: it is reached through its socket.
    let consul = lend("consul");
    let mut flags = vec![&*volume, "--env=CHECKPOINT_DISABLE=1"];
    flags.extend(consul.iter().map(String::as_str));
    let socket = "unix:///shared/consul.sock";
    let hcl = format!("addresses {{ http = \"{socket}\" }}");
    let _agent =
        image.start(&flags, &["--", "/consul", "agent", "-dev", "-bind=127.0.0.1", "-log-level=warn", "-hcl", &hcl]);
    shared.await_file("consul.sock");

    let start = |name: &str, peer: &str| {
        shared.write(&format!("{name}/index.html"), format!("hello-from-{name}\n"));
        let visit = format!(
            "for peer in $(pilotlight instances {peer}); do wget -qO- http://$peer/ && exit; done; echo {peer}-is-gone"
        );
        let config = json!({
            "consul": socket,
            "watches": [{"name": peer, "interval": 1}],
            "jobs": [
                {"name": name, "exec": format!("httpd -f -p 8080 -h /shared/{name}"), "port": 8080,
                 "health": {"exec": "wget -qO /dev/null http://127.0.0.1:8080/", "interval": 1, "ttl": 4}},
                {"name": "visit", "shell": visit, "when": {"source": format!("watch.{peer}"), "each": "changed"}},
            ],
        });
        image.start(&[&on_network, &volume], &["-config", &config.to_string()])
    };
    let (left, right) = (start("left", "right"), start("right", "left"));
    left.await_log("hello-from-right");
    right.await_log("hello-from-left");
    let before = left.log().len();
    docker(&["kill", &right.name]).ok();
    eventually_some("the watch fires", || left.log()[before..].find("right-is-gone"));
    assert_eq!(left.stop(), 0);
}
