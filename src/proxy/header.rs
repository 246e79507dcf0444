//! The PROXY protocol's header, which tells a server the client's address.

use std::net::{IpAddr, SocketAddr};

const V2_SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ProxyProtocol {
    /// A line of text.
    V1,
    /// Binary.
    V2,
}

impl ProxyProtocol {
    pub(super) fn header(self, client: SocketAddr, us: SocketAddr) -> Vec<u8> {
        // A listener on `[::]` sees IPv4 clients at mapped addresses.
        let (from, to) = (client.ip().to_canonical(), us.ip().to_canonical());
        let octets = |address| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        match self {
            Self::V1 => format!(
                "PROXY TCP{} {from} {to} {} {}\r\n",
                if from.is_ipv4() { 4 } else { 6 },
                client.port(),
                us.port()
            )
            .into(),
            Self::V2 => {
                let addresses =
                    [&octets(from), &octets(to), &client.port().to_be_bytes()[..], &us.port().to_be_bytes()].concat();
                let (version_and_command, family_and_stream) = (0x21, if from.is_ipv4() { 0x11 } else { 0x21 });
                [
                    V2_SIGNATURE,
                    &[version_and_command, family_and_stream],
                    &(addresses.len() as u16).to_be_bytes(),
                    &addresses,
                ]
                .concat()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapped_address_is_sent_as_ipv4_in_both_versions() {
        let (client, us) = ("[::ffff:1.2.3.4]:258".parse().unwrap(), "[::ffff:5.6.7.8]:80".parse().unwrap());
        assert_eq!(ProxyProtocol::V1.header(client, us), b"PROXY TCP4 1.2.3.4 5.6.7.8 258 80\r\n");
        assert_eq!(
            ProxyProtocol::V2.header(client, us)[12..],
            [0x21, 0x11, 0, 12, 1, 2, 3, 4, 5, 6, 7, 8, 1, 2, 0, 80]
        );
    }
}
