//! The `consul` on PATH, as a development agent on loopback.

use std::fs::File;
use std::process::Child;

use serde_json::json;

use super::{MASTER, NODE, Site};
use crate::support::{Signal, eventually, eventually_some, free_port, send};

pub struct Real(Child);

impl Real {
    pub fn start(site: &Site) -> Self {
        let mut config = json!({
            "node_name": NODE, "bind_addr": "127.0.0.1", "log_level": "warn", "disable_update_check": true,
            "connect": {"enabled": false},
            "addresses": {"http": format!("127.0.0.1 unix://{}", site.folder.path("agent.sock").display())},
            "ports": {
                "http": site.http, "https": site.https, "serf_lan": free_port(), "server": free_port(),
                "serf_wan": -1, "dns": -1, "grpc": -1,
            },
            "ca_file": "ca/ca.pem", "cert_file": "agent.pem", "key_file": "agent.key", "verify_incoming_https": true,
        });
        if site.acl {
            config["primary_datacenter"] = "dc1".into();
            config["acl"] =
                json!({"enabled": true, "default_policy": "deny", "tokens": {"master": MASTER, "agent": MASTER}});
        }
        site.folder.write("agent.json", config.to_string());
        let mut command = site.folder.command("consul");
        command.args(["agent", "-dev", "-config-file", "agent.json"]).env("CHECKPOINT_DISABLE", "1");
        command.env("SSL_CERT_FILE", "trusted.pem");
        command.stdout(File::create(site.folder.path("agent.log")).unwrap());
        Self(command.spawn().expect("consul is not on PATH"))
    }

    pub fn set_silent(&self, silent: bool) {
        send(self.0.id() as i32, if silent { Signal::SIGSTOP } else { Signal::SIGCONT });
        eventually("the agent has taken the signal", || {
            std::fs::read_to_string(format!("/proc/{}/stat", self.0.id())).unwrap().contains(") T ") == silent
        });
    }
}

impl Drop for Real {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub fn token_for(site: &Site, service: &str) -> String {
    let policy = json!({"Name": service, "Rules": format!("service \"{service}\" {{ policy = \"write\" }}")});
    eventually_some("the agent takes a policy", || site.call("PUT", "/v1/acl/policy", &policy));
    let token = site.call("PUT", "/v1/acl/token", &json!({"Policies": [{"Name": service}]})).unwrap();
    token["SecretID"].as_str().unwrap().to_owned()
}
