//! The whole deployment, as any one instance sees it: it asks the others what it was asked, and merges the answers.
//!
//! The others are the members of its consumer group, as Kafka lists them. Nothing in a request names an address.

mod client;
mod health;
mod recall;

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::live::{Board, lock};
use crate::observer::{Contact, GroupMember, Onlooker, PageAddress, TaskId};
use client::Client;
pub use client::INSTANCE_HEADER;
pub use recall::Recall;

/// An instance that has left the group is listed for this long.
const REMEMBERED: Duration = Duration::from_secs(300);

/// This instance's data, and its knowledge of the other instances.
pub struct Deployment {
    pub board: Arc<Board>,
    pub address: PageAddress,
    roster: Mutex<Roster>,
}

/// The deployment's instances and tasks, as Kafka last gave them.
#[derive(Clone, Default)]
struct Roster {
    /// The other instances.
    peers: Vec<Peer>,
    departed: Vec<(String, Instant)>,
    /// All the deployment's tasks. It is empty until Kafka has answered.
    tasks: Vec<TaskId>,
}

#[derive(Clone)]
struct Peer {
    name: String,
    /// Its client, or why it cannot be asked.
    client: Result<Arc<Client>, String>,
}

/// An instance that gave no answer.
#[derive(Debug, Serialize)]
pub struct Silent {
    pub name: String,
    pub error: String,
}

/// The instances that answered, by name and with this one first, and those that did not.
pub struct Answers<T> {
    pub parts: Vec<(String, T)>,
    pub silent: Vec<Silent>,
}

impl Deployment {
    pub fn new(board: Arc<Board>, address: PageAddress) -> Self {
        Self { board, address, roster: Mutex::default() }
    }

    /// Asks all the others for `route`, while this instance works out its `own` answer.
    pub async fn gather<T>(&self, route: &str, own: impl Future<Output = T>) -> Answers<T>
    where
        T: DeserializeOwned + Send + 'static,
    {
        let ask = |Peer { name, client }| {
            let route = route.to_owned();
            (name, tokio::spawn(async move { client?.get(&route).await }))
        };
        let asked = Vec::from_iter(self.roster().peers.clone().into_iter().map(ask));
        let mut answers = Answers { parts: vec![(self.address.to_string(), own.await)], silent: Vec::new() };
        for (name, answer) in asked {
            match answer.await.unwrap_or_else(|panic| Err(panic.to_string())) {
                Ok(part) => answers.parts.push((name, part)),
                Err(error) => answers.silent.push(Silent { name, error }),
            }
        }
        answers
    }

    fn roster(&self) -> MutexGuard<'_, Roster> {
        lock(&self.roster)
    }
}

impl Onlooker for Deployment {
    fn address(&self) -> &PageAddress {
        &self.address
    }

    fn heard(&self, contact: Contact, tasks: Vec<TaskId>) {
        self.board.note_contact(contact, Instant::now());
        self.roster().tasks = tasks;
    }

    fn saw(&self, mut members: Vec<GroupMember>) {
        let is_ours = |member: &mut GroupMember| member.page.as_ref() == Some(&self.address);
        let own_host = members.extract_if(.., is_ours).last().map(|member| member.host);
        members.sort();
        members.dedup();
        let known = self.roster().peers.clone();
        let peers =
            Vec::from_iter(members.into_iter().map(|member| Peer::of(member, own_host.as_deref(), &known)));
        let (roster, now) = (&mut *self.roster(), Instant::now());
        roster
            .departed
            .extend(std::mem::replace(&mut roster.peers, peers).into_iter().map(|peer| (peer.name, now)));
        let is_here = |name: &String| {
            *name == self.address.to_string() || roster.peers.iter().any(|peer| peer.name == *name)
        };
        roster.departed.retain(|(name, left)| !is_here(name) && now - *left < REMEMBERED);
    }
}

impl Peer {
    /// The peer for a group member. Its host name is resolved here, so that no request waits for that.
    fn of(GroupMember { page, host }: GroupMember, own_host: Option<&str>, known: &[Self]) -> Self {
        let Some(page) = page else {
            let why =
                "it serves no page, since its http.listen is off or taken, or it is of an earlier release";
            return Self { name: format!("on {host}"), client: Err(why.into()) };
        };
        let (name, found) = (page.to_string(), (page.host.as_str(), page.port).to_socket_addrs());
        match found.ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6)) {
            None => Self {
                name,
                client: Err(format!("the name {} is not known here; see http.advertise", page.host)),
            },
            Some(socket) => {
                // A loopback address does not say which host it is on, so the name gets the member's host too.
                let is_elsewhere = socket.ip().is_loopback() && own_host.is_some_and(|own| own != host);
                let mut clients = known.iter().flat_map(|peer| &peer.client);
                let client = clients.find(|client| (&client.page, client.socket) == (&page, socket)).cloned();
                Self {
                    name: if is_elsewhere { format!("{name} on {host}") } else { name },
                    client: Ok(client.unwrap_or_else(|| Client::new(page, socket))),
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn workers_of_one_instance_count_once_and_loopback_elsewhere_is_named_by_its_host() {
        let page = |instance| PageAddress { host: "127.0.0.1".into(), port: 9464, instance };
        let deployment = Deployment::new(Board::new(&crate::Settings::default()), page(1));
        let member =
            |instance| GroupMember { page: Some(page(instance)), host: format!("10.0.0.{instance}") };
        deployment.saw([2, 1, 3, 2].map(member).into());
        let names = Vec::from_iter(deployment.roster().peers.iter().map(|peer| peer.name.clone()));
        assert_eq!(names, ["127.0.0.1:9464 on 10.0.0.2", "127.0.0.1:9464 on 10.0.0.3"]);
        deployment.saw([1, 3].map(member).into());
        assert_eq!(Vec::from_iter(deployment.roster().departed.iter().map(|(name, _)| name)), [&names[0]]);
    }
}
