//! What the double knows, and how it answers: as Consul 1.4 does.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde_json::{Map, Value, json};

use super::wire::Request;
use super::{MASTER, NODE};

/// A status and a text.
type Refusal = (u16, String);

#[derive(Default)]
struct Node {
    address: Value,
    services: Map<String, Value>,
    checks: Map<String, Value>,
}

pub struct Model {
    /// Rises with each change.
    pub index: u64,
    acl: bool,
    nodes: BTreeMap<String, Node>,
    /// The TTL of each of the agent's own checks, and when it lapses.
    timers: BTreeMap<String, (Duration, Option<Instant>)>,
    swept: Instant,
}

pub fn token_for(service: &str) -> String {
    format!("secret-of-{service}")
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

fn duration(value: &Value) -> Option<Duration> {
    let typed = value.as_str()?;
    match typed.strip_suffix("ms") {
        Some(count) => count.parse().ok().map(Duration::from_millis),
        None => typed.strip_suffix('s')?.parse().ok().map(Duration::from_secs),
    }
}

impl Model {
    pub fn new(acl: bool) -> Self {
        let nodes = [(NODE.to_owned(), Node { address: "127.0.0.1".into(), ..Node::default() })];
        Self { index: 10, acl, nodes: nodes.into(), timers: BTreeMap::new(), swept: Instant::now() }
    }

    fn own(&mut self) -> &mut Node {
        self.nodes.get_mut(NODE).unwrap()
    }

    /// Lets TTLs lapse. Every request that is held calls this often, so most calls do nothing.
    pub fn expire(&mut self) {
        if self.swept.elapsed() < Duration::from_millis(50) {
            return;
        }
        self.swept = Instant::now();
        for (id, (_, lapse)) in &mut self.timers {
            if lapse.take_if(|lapse| *lapse <= Instant::now()).is_some()
                && let Some(check) = self.nodes.get_mut(NODE).unwrap().checks.get_mut(id)
            {
                (check["Status"], check["Output"]) = ("critical".into(), "TTL expired".into());
                self.index += 1;
            }
        }
    }

    fn admit(&self, request: &Request, service: &Value) -> Result<(), Refusal> {
        match request.token.as_deref() {
            _ if !self.acl => Ok(()),
            Some(token) if token == MASTER || token == token_for(&text(service)) => Ok(()),
            Some(token) if !token.starts_with(&token_for("")) => Err((403, "ACL not found".into())),
            Some(_) | None => Err((403, "Permission denied".into())),
        }
    }

    pub fn answer(&mut self, request: &Request) -> Result<Value, Refusal> {
        // Go's router redirects to the cleaned path.
        if ["//", "/./", "/../"].iter().any(|unclean| request.path.contains(unclean)) {
            return Err((301, String::new()));
        }
        let segments: Vec<&str> = request.path.splitn(if request.method == "GET" { 5 } else { 6 }, '/').collect();
        match (request.method.as_str(), &segments[2..]) {
            ("GET", route) => self.read(request, route),
            ("PUT", route) => {
                self.write(request, route).map(|changed| self.index += u64::from(changed)).map(Value::from)
            }
            _ => Err((405, String::new())),
        }
    }

    fn read(&mut self, request: &Request, route: &[&str]) -> Result<Value, Refusal> {
        self.admit(request, &Value::Null)?;
        if request.query.get("dc").is_some_and(|dc| dc != "dc1") {
            return Err((500, "No path to datacenter".into()));
        }
        Ok(match *route {
            ["agent", "services"] => self.own().services.clone().into(),
            ["agent", "checks"] => self.own().checks.clone().into(),
            ["catalog", "node", name] => {
                self.nodes.get(name).map_or(Value::Null, |node| json!({"Services": node.services}))
            }
            ["health", "node", name] => {
                let serf = json!({"CheckID": "serfHealth", "Name": "Serf", "Status": "passing", "ServiceID": ""});
                let checks = self.nodes.get(name).into_iter().flat_map(|node| node.checks.values().cloned());
                checks.chain((name == NODE).then_some(serf)).collect()
            }
            ["health", "service", name] => self.nodes.values().flat_map(|node| node.find(name, request)).collect(),
            _ => return Err((404, String::new())),
        })
    }

    /// Whether anything changed.
    fn write(&mut self, request: &Request, route: &[&str]) -> Result<bool, Refusal> {
        let body = &request.body;
        match *route {
            ["agent", "service", "register"] => {
                self.admit(request, &body["Name"])?;
                self.register(body)?;
            }
            ["agent", "service", "deregister", id] => {
                let Some(service) = self.own().services.get(id).cloned() else { return Ok(false) };
                self.admit(request, &service["Service"])?;
                self.own().services.remove(id);
                self.own().checks.retain(|_, check| check["ServiceID"] != id);
            }
            ["agent", "check", "deregister", id] => _ = self.own().checks.remove(id),
            ["agent", "check", "update", id] => {
                let unknown = (500, format!("CheckID {id:?} does not have associated TTL"));
                let earlier = self.own().checks.get(id).cloned().ok_or(unknown)?;
                self.admit(request, &earlier["ServiceName"])?;
                self.timers.entry(id.to_owned()).and_modify(|(ttl, lapse)| *lapse = Some(Instant::now() + *ttl));
                let check = &mut self.own().checks[id];
                (check["Status"], check["Output"]) = (body["Status"].clone(), body["Output"].clone());
                return Ok(*check != earlier);
            }
            ["catalog", "register"] => {
                let node = self.nodes.entry(text(&body["Node"])).or_default();
                node.address = body["Address"].clone();
                node.services.extend(body.get("Service").map(|service| (text(&service["ID"]), service.clone())));
                node.checks.extend(body.get("Check").map(|check| (text(&check["CheckID"]), check.clone())));
            }
            ["catalog", "deregister"] => _ = self.nodes.remove(&text(&body["Node"])),
            _ => return Err((404, String::new())),
        }
        Ok(true)
    }

    /// A check that is known already keeps its status, and one that is left out stays.
    fn register(&mut self, body: &Value) -> Result<(), Refusal> {
        for check in body.get("Check").into_iter().chain(body["Checks"].as_array().into_iter().flatten()) {
            let id = check.get("CheckID").map_or(format!("service:{}", text(&body["ID"])), text);
            let ttl = duration(&check["TTL"]).ok_or((400, "Invalid check: TTL must be > 0".into()))?;
            self.timers.insert(id.clone(), (ttl, Some(Instant::now() + ttl)));
            let known = self.own().checks.entry(&id).or_insert(json!({"Status": check["Status"], "Output": ""}));
            *known = json!({
                "CheckID": id, "Name": check["Name"], "Notes": check["Notes"], "Status": known["Status"],
                "Output": known["Output"], "ServiceID": body["ID"], "ServiceName": body["Name"],
            });
        }
        let mut service = json!({"Service": body["Name"], "Tags": [], "Meta": {}, "EnableTagOverride": false});
        for key in ["ID", "Address", "Port", "Tags", "Meta", "Weights", "EnableTagOverride"] {
            body.get(key).inspect(|&value| service[key] = value.clone());
        }
        self.own().services.insert(text(&body["ID"]), service);
        Ok(())
    }
}

impl Node {
    fn find(&self, name: &str, request: &Request) -> Vec<Value> {
        let is_tagged = |service: &Value| {
            request
                .query
                .get("tag")
                .is_none_or(|tag| service["Tags"].as_array().into_iter().flatten().any(|t| t == tag))
        };
        let passes = |service: &Value| {
            let counts = |check: &&Value| check["ServiceID"] == service["ID"] || text(&check["ServiceID"]).is_empty();
            self.checks.values().filter(counts).all(|check| check["Status"] == "passing")
        };
        let named = self.services.values().filter(|service| service["Service"] == name && is_tagged(service));
        named
            .filter(|service| !request.query.contains_key("passing") || passes(service))
            .map(|service| json!({"Node": {"Address": self.address}, "Service": service}))
            .collect()
    }
}
