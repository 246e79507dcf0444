//! The contract: reaching the agent, by any address, with certificates and tokens.

use serde_json::json;

use super::agent::{Agent, Kind, MASTER, pki};
use super::{WEB, await_watch_error, health_id, id};
use crate::support::{Sandbox, Supervisor};

contract! {
    every_form_of_address_reaches_the_agent,
    tls_works_from_the_file_or_from_the_variables_alone,
    a_certificate_that_does_not_do_is_explained,
    a_refused_token_is_explained_and_a_rotated_one_is_used,
    a_checks_own_token_is_used,
}

/// Runs in the agent's folder, so that its certificates have short names.
fn start(agent: &Agent, consul: &str, variables: &[(&str, &str)]) -> Supervisor {
    for log in ["stdout", "stderr"] {
        agent.site.folder.write(log, "");
    }
    let config = format!("{{consul: {consul}, jobs: [{{{WEB}}}]}}");
    agent.site.folder.start_with(&config, |command| _ = command.envs(variables.iter().copied()))
}

#[track_caller]
fn registers(agent: &Agent, consul: &str, variables: &[(&str, &str)]) {
    let mut supervisor = start(agent, consul, variables);
    agent.await_check(&health_id("web"), "passing");
    supervisor.stop();
    assert_eq!(agent.get("/v1/agent/services"), json!({}));
}

#[track_caller]
fn fails(agent: &Agent, consul: &str, variables: &[(&str, &str)], parts: &[&str]) {
    let mut supervisor = start(agent, consul, variables);
    parts.iter().for_each(|part| supervisor.await_log(part));
    assert_eq!(agent.get("/v1/agent/services"), json!({}));
    supervisor.stop();
}

fn every_form_of_address_reaches_the_agent(kind: Kind) {
    let agent = Agent::new(kind);
    let (address, port) = (agent.address(), agent.site.http);
    registers(&agent, &format!("'http://localhost:{port}/'"), &[]);
    registers(&agent, &format!("'unix://{}'", agent.site.folder.path("agent.sock").display()), &[]);
    registers(&agent, &format!("{{address: '{address}', scheme: 'http'}}"), &[("CONSUL_HTTP_ADDR", "unix://none")]);
    registers(&agent, "''", &[("CONSUL_HTTP_ADDR", &address)]);
}

const IDENTITY: [(&str, &str); 2] = [("CONSUL_CLIENT_CERT", "client.pem"), ("CONSUL_CLIENT_KEY", "client.key")];

fn tls_works_from_the_file_or_from_the_variables_alone(kind: Kind) {
    let agent = Agent::new(kind);
    let (port, [certificate, key]) = (agent.site.https, IDENTITY);
    let with = |tls: &str| format!("{{address: 'localhost:{port}', scheme: 'https', tls: {{{tls}}}}}");
    let own = "clientcert: 'client.pem', clientkey: 'client.key'";
    registers(&agent, &format!("'https://127.0.0.1:{port}'"), &[("CONSUL_CACERT", "ca/ca.pem"), certificate, key]);
    registers(&agent, &with(&format!("cafile: 'ca/ca.pem', servername: 'consul.test', {own}")), &[]);
    registers(&agent, &with(&format!("verify: false, {own}")), &[]);
    registers(&agent, &with(&format!("verify: true, {own}")), &[("CONSUL_HTTP_SSL_VERIFY", "false")]);
    registers(
        &agent,
        &with("capath: 'none', servername: 'wrong', clientcert: 'none', clientkey: 'none'"),
        &[("CONSUL_CAPATH", "ca"), ("CONSUL_TLS_SERVER_NAME", "consul.test"), certificate, key],
    );
}

fn a_certificate_that_does_not_do_is_explained(kind: Kind) {
    let (agent, other, [certificate, key]) = (Agent::new(kind), Sandbox::new(), IDENTITY);
    pki::issue(&other);
    let (consul, wrong) = (format!("'https://127.0.0.1:{}'", agent.site.https), other.path("ca/ca.pem"));
    let authority = ("CONSUL_CACERT", "ca/ca.pem");
    let distrust = ["invalid peer certificate", "unlike ContainerPilot", "verify: false"];
    fails(&agent, &consul, &[("CONSUL_CACERT", wrong.to_str().unwrap()), certificate, key], &distrust);
    fails(&agent, &consul, &[authority, ("CONSUL_TLS_SERVER_NAME", "other.test"), certificate, key], &distrust);
    fails(&agent, &consul, &[("CONSUL_CACERT", "none.pem")], &["none.pem does not exist"]);
    fails(&agent, &consul, &[authority], &["consul.tls.clientcert"]);
    fails(&agent, &format!("'https://{}'", agent.address()), &[authority], &["does not speak TLS"]);
}

fn a_refused_token_is_explained_and_a_rotated_one_is_used(kind: Kind) {
    let (agent, sandbox) = (Agent::with_acl(kind, true), Sandbox::new());
    let with = |token: &str| format!("{{address: '{}', token: '{token}'}}", agent.address());
    registers(&agent, &with(&agent.token_for("web")), &[]);
    registers(&agent, &with("overridden"), &[("CONSUL_HTTP_TOKEN", MASTER)]);
    fails(&agent, &with(&agent.token_for("api")), &[], &["403 Forbidden: Permission denied", "check the ACL token"]);

    sandbox.write("token", "revoked\n");
    let config = format!("{{consul: {}, watches: [{{name: 'db', interval: 1}}], jobs: [{{{WEB}}}]}}", with(MASTER));
    let mut supervisor = sandbox.start_with(&config, |command| _ = command.env("CONSUL_HTTP_TOKEN_FILE", "token"));
    await_watch_error(&supervisor, "db", "ACL not found");
    supervisor.await_job("web", "health", "healthy");
    assert!(agent.service(&id("web")).is_null());
    sandbox.write("token", format!("{MASTER}\n"));
    agent.await_check(&health_id("web"), "passing");
    supervisor.stop();
}

fn a_checks_own_token_is_used(kind: Kind) {
    let agent = Agent::with_acl(kind, true);
    let mut supervisor = agent.supervise(&format!(
        "jobs: [{{name: 'web', exec: 'sleep 600', port: 80, interfaces: ['static:10.1.2.3'], checks: [
            {{id: 'own', args: ['echo', 'let in'], interval: '100ms', token: '{}'}},
            {{id: 'node', alias_node: 'agent', token: '{MASTER}'}}]}}]",
        agent.token_for("web")
    ));
    agent.await_output(&format!("{}:own", health_id("web")), "passing", "let in");
    agent.await_check(&format!("{}:node", health_id("web")), "passing");
    supervisor.stop();
    assert_eq!(agent.get("/v1/agent/services"), json!({}));
}

#[test]
#[ignore = "needs openssl"]
fn a_client_certificate_of_version_1_is_presented() {
    let (sandbox, port) = (Sandbox::new(), crate::support::free_port());
    pki::issue(&sandbox);
    // OpenSSL makes version 1 where there is no extension, and from 3.2 on only when it is told to.
    let make = "openssl req -new -x509 $(openssl req -help 2>&1 | grep -o -e -x509v1) -config /dev/null -newkey rsa:2048 \
        -nodes -keyout old.key -out old.pem -subj /CN=old && openssl x509 -in old.pem -text";
    assert!(crate::support::Ran::of(sandbox.command("sh").args(["-c", make])).ok().contains("Version: 1"));
    let serve = format!(
        "exec openssl s_server -www -accept 127.0.0.1:{port} -key agent.key -cert agent.pem -Verify 1 -CAfile old.pem"
    );
    let server = Sandbox::new().launch(sandbox.command("sh").args(["-c", &serve]), |_| {});
    server.await_log("ACCEPT");
    let tls = "cafile: 'ca/ca.pem', clientcert: 'old.pem', clientkey: 'old.key'";
    let _supervisor = sandbox.start(&format!(
        "{{consul: {{address: 'https://127.0.0.1:{port}', tls: {{{tls}}}}}, watches: [{{name: 'db', interval: 1}}]}}"
    ));
    crate::support::eventually("the server has seen it", || server.log().replace(' ', "").contains("CN=old"));
}
