//! Which supervisor `supervisorctl` means, by its flags and its file.

use std::net::{IpAddr, Ipv4Addr, TcpStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::cli::Failure;
use crate::cli::client::Client;
use crate::cli::locate::{Addressee, Finder, Found, Naming, list};
use crate::config::{Loader, Origin};
use crate::logs::printable;
use crate::supervisord::file::{self, Contact, Invocation};
use crate::supervisord::format::SupervisordFormat;
use crate::supervisord::getopt::ParsedFlags;
use crate::system::process::{Environment, own};

/// How long another program on the URL's port has to accept a connection.
const CONNECT: Duration = Duration::from_secs(1);

pub(super) fn client_for(flags: &ParsedFlags, mut loader: Loader) -> Result<Client, Failure> {
    SupervisordFormat(Invocation { is_by_name: true, ..Invocation::default() }).put_into(&mut loader);
    let Contact { socket, url, .. } = contact_of(&loader).unwrap_or_default();
    let is_file_named = flags.get("configuration").is_some();
    let url = flags.get("serverurl").or(url.as_deref().filter(|_| socket.is_none()));
    let addressee = match (url.map(|url| (url, url.split_once("://"))), socket) {
        (Some((_, Some(("unix", path)))), _) => Addressee::At(path.into()),
        (Some((url, Some(("http" | "https", _)))), hint) => {
            let (url, config) = (url.to_owned(), loader.origin.name().filter(|_| flags.get("serverurl").is_none()));
            Addressee::Sought(Box::new(move |finder| at_url(finder, &url, hint.as_deref(), config.as_deref())))
        }
        (Some((url, _)), _) => return Err(Failure::Usage(format!("`{url}` is not a URL such as unix:///run/x.sock"))),
        (None, Some(socket)) if is_file_named => Addressee::At(socket),
        (None, _) => return Ok(Client::new(&loader, if is_file_named { Naming::Exact } else { Naming::Implied })),
    };
    Ok(Client::of(addressee, &loader))
}

/// The loader's file may be in any format, though only supervisord's has a URL or a port.
fn contact_of(loader: &Loader) -> Option<Contact> {
    let (text, environment) = (loader.source().ok()?, Environment::inherited());
    if file::recognises(&text) {
        return file::contact(&loader.foreign_file(&text, &environment)).ok();
    }
    Some(Contact { socket: loader.control_socket(text, &environment).ok()?, ..Contact::default() })
}

/// The socket of the supervisor whose `[inet_http_server]` has this URL, since that port itself is not served. The
/// socket may be at `hint`. Several files can name one port, so the supervisor that runs `config` comes first.
fn at_url(finder: &Finder<'_>, url: &str, hint: Option<&Path>, config: Option<&str>) -> Result<PathBuf, String> {
    let port = unserved_local_port(url);
    let port_of = |found: &Found| {
        let origin = Origin::File(found.identity.as_ref()?.config.as_ref()?.into());
        contact_of(&Loader { origin, ..finder.loader.clone() })?.port
    };
    let is_local = |found: &Found| port.is_some() && found.is_in_our_container;
    // Accept a file in which no port is found, since the port may come from a variable that only the supervisor has.
    let is_meant = |found: &Found| {
        is_local(found)
            && config.is_some_and(|config| found.runs(config))
            && port_of(found).is_none_or(|own| Some(own) == port)
    };
    finder.search(&is_meant, hint).or_else(|(others, silent)| {
        let mut owners = others.iter().filter(|found| is_local(found) && port_of(found) == port);
        let (url, others) = (printable(url), list(&others, &silent));
        match (owners.next(), owners.next()) {
            (Some(only), None) => Ok(only.socket.clone()),
            (Some(_), Some(_)) => Err(format!("several supervisors have {url}; name one with -c alone{others}")),
            (None, _) => Err(format!("{url} refused connection: no supervisor here has that address{others}")),
        }
    })
}

/// The URL's port, if that is on this machine and no other program listens there.
fn unserved_local_port(url: &str) -> Option<u16> {
    let authority = url.parse::<http::Uri>().ok()?.into_parts().authority?;
    let (host, port) = (authority.host().trim_matches(['[', ']']), authority.port_u16()?);
    let is_local = host.parse().is_ok_and(|address: IpAddr| address.is_loopback() || address.is_unspecified())
        || ["localhost", &own::hostname()].contains(&host);
    (is_local && TcpStream::connect_timeout(&(Ipv4Addr::LOCALHOST, port).into(), CONNECT).is_err()).then_some(port)
}
