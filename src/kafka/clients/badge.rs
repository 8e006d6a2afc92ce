//! A badge: what a member of the group tells the others of itself, at the end of its client id.
//!
//! Whoever may join a group may also ask for those ids, so this needs no topic and no further ACL.

use std::fmt;
use std::net::Ipv6Addr;

use crate::observer::PageAddress;

const PAGE_TAG: &str = ".page-";
const TEAM_TAG: &str = ".workers-";
const ROUTERS_TAG: &str = ".routers-";

/// The fields that a member appends to its client id. Releases before 0.3.0 append none.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Badge {
    /// Where the instance serves its page. Absent if it serves none.
    pub page: Option<PageAddress>,
    /// The instance that the member belongs to. Absent if the member is its only worker.
    pub team: Option<Team>,
    /// The number of routers. Absent if the repartition is off.
    pub routers: Option<i32>,
}

/// The workers of one instance. Older teams sort first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Team {
    /// When the instance started, in epoch microseconds. This also identifies the instance.
    pub started: u64,
    pub workers: usize,
}

impl Badge {
    /// Parses the badge at the end of a client id.
    pub fn of(client_id: &str) -> Self {
        let routed = client_id
            .rsplit_once(ROUTERS_TAG)
            .and_then(|(rest, routers)| Some((rest, routers.parse().ok()?)));
        let rest = routed.map_or(client_id, |(rest, _)| rest);
        let teamed = rest.rsplit_once(TEAM_TAG).and_then(|(rest, team)| {
            let (workers, started) = team.split_once('-')?;
            Some((rest, Team { started: started.parse().ok()?, workers: workers.parse().ok()? }))
        });
        let page = page_in(teamed.map_or(rest, |(rest, _)| rest));
        Self { page, team: teamed.map(|(_, team)| team), routers: routed.map(|(_, routers)| routers) }
    }
}

fn page_in(client_id: &str) -> Option<PageAddress> {
    let mut parts = client_id.rsplit_once(PAGE_TAG)?.1.rsplitn(3, '-');
    let (instance, port, host) = (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?, parts.next()?);
    let host = host.replace('_', ":").parse::<Ipv6Addr>().map_or(host.into(), |ip| ip.to_string());
    Some(PageAddress { host, port, instance })
}

impl fmt::Display for Badge {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Some services take only letters, digits and `._-` in a client id.
        for PageAddress { host, port, instance } in self.page.iter() {
            write!(out, "{PAGE_TAG}{}-{port}-{instance}", host.replace(':', "_"))?;
        }
        self.team.iter().try_for_each(|team| write!(out, "{TEAM_TAG}{}-{}", team.workers, team.started))?;
        self.routers.iter().try_for_each(|routers| write!(out, "{ROUTERS_TAG}{routers}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_badge_is_read_back_whatever_the_user_s_client_id() {
        for client_id in ["", "sast", "my.routers-1.app", "my.workers-2-3.app", "my.page-app"] {
            for team in [None, Some(Team { started: 1_772_409_600_000_000, workers: 12 })] {
                for routers in [None, Some(2)] {
                    for host in [None, Some("10.0.0.7"), Some("fd00::7"), Some("my_pod-1.workers-2-3.svc")] {
                        let page =
                            host.map(|host| PageAddress { host: host.into(), port: 9464, instance: 77 });
                        let badge = Badge { page, team, routers };
                        assert_eq!(Badge::of(&format!("{client_id}{badge}")), badge, "{client_id}");
                    }
                }
            }
        }
    }
}
