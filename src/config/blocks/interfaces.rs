//! The `interfaces` key: which of our addresses a service advertises.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;

/// `eth0`, `eth0:inet`, `eth0:inet6`, `eth0[1]`, a CIDR, `inet`, `inet6` or `static:IP`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String", !try_from)]
pub(crate) enum Interface {
    Named { name: String, v6: bool },
    Indexed { name: String, index: usize },
    Network(IpNet),
    Any { v6: bool },
    Static(IpAddr),
}

impl TryFrom<String> for Interface {
    type Error = String;

    fn try_from(typed: String) -> Result<Self, String> {
        let named = |name: &str| {
            let sound = !name.is_empty() && !name.contains(|c: char| c.is_whitespace() || "/[]".contains(c));
            sound.then(|| name.to_owned())
        };
        let parsed = match (typed.rsplit_once(':'), typed.strip_suffix(']').and_then(|rest| rest.split_once('['))) {
            _ if typed == "inet" || typed == "inet6" => Some(Self::Any { v6: typed == "inet6" }),
            _ if typed.starts_with("static:") => {
                typed["static:".len()..].parse().ok().map(|address: IpAddr| Self::Static(address.to_canonical()))
            }
            _ if typed.contains('/') => typed.parse().ok().map(Self::Network),
            (_, Some((name, index))) => {
                named(name).zip(index.parse().ok()).map(|(name, index)| Self::Indexed { name, index })
            }
            (Some((name, family @ ("inet" | "inet6"))), _) => {
                named(name).map(|name| Self::Named { name, v6: family == "inet6" })
            }
            (Some((_, label)), _) if label.parse::<u16>().is_err() => None,
            _ => named(&typed).map(|name| Self::Named { name, v6: false }),
        };
        parsed.ok_or_else(|| {
            format!("expected an interface such as eth0, eth0:inet6, eth0[1], 10.0.0.0/8, inet or static:IP, found {typed:?}")
        })
    }
}

impl Interface {
    /// A warning, if the interface's name looks like a mistake.
    pub(in crate::config) fn doubt(&self) -> Option<String> {
        let (Self::Named { name, .. } | Self::Indexed { name, .. }) = self else { return None };
        let is_usual =
            name.starts_with(char::is_alphabetic) && name.chars().all(|c| c.is_alphanumeric() || "_-.:@".contains(c));
        match name.parse::<IpAddr>() {
            Ok(address) => {
                Some(format!("{name:?} is taken for an interface's name; for the address, write \"static:{address}\""))
            }
            Err(_) => (!is_usual).then(|| format!("{name:?} is not like the name of an interface")),
        }
    }
}

impl fmt::Display for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let family = |v6: &bool| if *v6 { "inet6" } else { "inet" };
        match self {
            Self::Named { name, v6 } => write!(f, "{name}:{}", family(v6)),
            Self::Indexed { name, index } => write!(f, "{name}[{index}]"),
            Self::Network(network) => write!(f, "{network}"),
            Self::Any { v6 } => f.write_str(family(v6)),
            Self::Static(address) => write!(f, "static:{address}"),
        }
    }
}

/// The machine's addresses, sorted by interface name and then by address.
#[derive(Default)]
pub(crate) struct Addresses {
    present: Vec<(String, IpAddr)>,
    /// Whether a service that asks for no interface may end up on loopback.
    loopback_will_do: bool,
}

impl Addresses {
    pub fn of_this_machine(loopback_will_do: bool) -> std::io::Result<Self> {
        Ok(Self::new(
            if_addrs::get_if_addrs()?.into_iter().map(|interface| (interface.name.clone(), interface.ip())),
            loopback_will_do,
        ))
    }

    pub fn new(addresses: impl Iterator<Item = (String, IpAddr)>, loopback_will_do: bool) -> Self {
        let mut addresses: Vec<_> = addresses.collect();
        addresses.sort_by_cached_key(|(name, address)| match address {
            IpAddr::V4(address) => (name.clone(), address.to_ipv6_mapped()),
            IpAddr::V6(address) => (name.clone(), *address),
        });
        Self { present: addresses, loopback_will_do }
    }

    /// Returns the address of the first entry of `asked` that matches. The default is `eth0`, and then `inet`.
    pub fn choose(&self, asked: &[Interface]) -> Result<IpAddr, String> {
        let usual = [Interface::Named { name: "eth0".to_owned(), v6: false }, Interface::Any { v6: false }];
        let wanted = if asked.is_empty() { &usual[..] } else { asked };
        let last_resort = (asked.is_empty() && self.loopback_will_do).then_some(IpAddr::from([127, 0, 0, 1]));
        wanted.iter().find_map(|interface| self.find(interface)).or(last_resort).ok_or_else(|| {
            let wanted: Vec<_> = wanted.iter().map(ToString::to_string).collect();
            let present: Vec<_> = self.present.iter().map(|(name, address)| format!("{name} {address}")).collect();
            format!("no address matches `interfaces` ({}); there are: {}", wanted.join(", "), present.join(", "))
        })
    }

    fn find(&self, wanted: &Interface) -> Option<IpAddr> {
        let mut all = self.present.iter().map(|(name, address)| (name, *address));
        let found = match wanted {
            Interface::Static(address) => return Some(*address),
            Interface::Named { name, v6 } => all.find(|(owner, address)| *owner == name && address.is_ipv6() == *v6),
            Interface::Indexed { name, index } => all.filter(|(owner, _)| *owner == name).nth(*index),
            Interface::Network(network) => all.find(|(_, address)| network.contains(address)),
            Interface::Any { v6 } => all.find(|(_, address)| address.is_ipv6() == *v6 && !address.is_loopback()),
        };
        found.map(|(_, address)| address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(present: &[(&str, &str)], asked: &[&str], loopback_will_do: bool) -> Result<String, String> {
        let present =
            Addresses::new(present.iter().map(|(name, ip)| (name.to_string(), ip.parse().unwrap())), loopback_will_do);
        let asked: Vec<Interface> = asked.iter().map(|typed| typed.to_string().try_into().unwrap()).collect();
        present.choose(&asked).map(|address| address.to_string())
    }

    #[test]
    fn the_first_match_wins_over_sorted_addresses() {
        let present = [
            ("lo", "127.0.0.1"),
            ("eth1", "10.2.0.1"),
            ("eth0", "fd00::1"),
            ("eth0", "10.1.0.9"),
            ("eth0", "10.1.0.10"),
        ];
        let cases: [(&[&str], &str); 8] = [
            (&[], "10.1.0.9"),
            (&["eth0[1]"], "10.1.0.10"),
            (&["eth0:inet6"], "fd00::1"),
            (&["eth9", "eth1"], "10.2.0.1"),
            (&["10.2.0.0/16"], "10.2.0.1"),
            (&["fd00::/8"], "fd00::1"),
            (&["inet6"], "fd00::1"),
            (&["static:::2"], "::2"),
        ];
        for (asked, expected) in cases {
            assert_eq!(choose(&present, asked, false).unwrap(), expected, "{asked:?}");
        }
    }

    #[test]
    fn loopback_is_a_last_resort_and_only_where_nothing_was_asked() {
        let present = [("lo", "127.0.0.1")];
        assert_eq!(choose(&present, &[], true).unwrap(), "127.0.0.1");
        assert!(choose(&present, &[], false).unwrap_err().contains("lo 127.0.0.1"));
        assert!(choose(&present, &["inet"], true).is_err());
    }
}
