//! The host names that the server answers to.
//!
//! A web site can point its own name at 127.0.0.1, and then read a server there as its own (DNS rebinding).
//! Its requests still carry its name.

use std::net::IpAddr;

pub struct Hosts {
    /// The names allowed besides addresses and `localhost`. `None` allows any, as a server on an open address must
    /// unless it is told its names.
    extra: Option<Vec<String>>,
}

impl Hosts {
    pub fn new(listening_on: IpAddr, allowed: &[String]) -> Self {
        let is_open =
            allowed.iter().any(|name| name == "*") || (allowed.is_empty() && !is_loopback(listening_on));
        Self { extra: (!is_open).then(|| allowed.iter().map(|host| name_of(host)).collect()) }
    }

    /// Also allows the names that the settings give this instance. They do not turn the check on.
    pub fn and<'a>(mut self, names: impl Iterator<Item = &'a str>) -> Self {
        if let Some(extra) = &mut self.extra {
            extra.extend(names.map(name_of));
        }
        self
    }

    /// Whether the server answers to `host`, which is as in the header, with or without a port.
    pub fn allows(&self, host: &[u8]) -> bool {
        let Some(extra) = &self.extra else { return true };
        let name = name_of(&String::from_utf8_lossy(host));
        // No site can have an address for its name, and probes and scrapers use one. Browsers keep
        // the names under `localhost` on loopback.
        name.parse::<IpAddr>().is_ok()
            || name == "localhost"
            || name.ends_with(".localhost")
            || extra.contains(&name)
    }
}

fn is_loopback(address: IpAddr) -> bool {
    address.to_canonical().is_loopback()
}

fn name_of(host: &str) -> String {
    let has_port = |(_, port): &(&str, &str)| port.bytes().all(|byte| byte.is_ascii_digit());
    let name = host.rsplit_once(':').filter(has_port).map_or(host, |(name, _)| name);
    let bare = name.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(name);
    bare.trim_end_matches('.').to_ascii_lowercase()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allows(listening_on: &str, allowed: &[&str], host: &str) -> bool {
        let allowed: Vec<_> = allowed.iter().map(ToString::to_string).collect();
        Hosts::new(listening_on.parse().unwrap(), &allowed).allows(host.as_bytes())
    }

    #[test]
    fn loopback_answers_to_local_names_and_those_given() {
        for host in ["localhost", "LOCALHOST.:9464", "a.localhost:1", "127.0.0.1:9464", "[::1]", "[::1]:9464"]
        {
            assert!(allows("127.0.0.1", &[], host), "{host}");
        }
        for host in
            ["site.example", "localhost.site.example", "127.0.0.1.site.example:9464", "localhost:x", ""]
        {
            assert!(!allows("127.0.0.1", &[], host) && !allows("::1", &["ops.example"], host), "{host}");
        }
        assert!(
            allows("127.0.0.1", &["Ops.example"], "ops.example:443") && allows("127.0.0.1", &["*"], "any")
        );
    }

    #[test]
    fn an_open_address_answers_to_any_name_until_it_is_given_some() {
        assert!(allows("0.0.0.0", &[], "sast:9464") && !allows("0.0.0.0", &["ops.example"], "sast:9464"));
    }
}
