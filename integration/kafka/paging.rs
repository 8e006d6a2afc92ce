//! From an incident to a webhook, through a real Alertmanager. `integration/alertmanager/suite` runs these.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::ops::Range;
use std::process::Command;
use std::sync::{Arc, Mutex};

use rdkafka::producer::{BaseRecord, Producer};
use serde_json::Value;
use tempfile::TempDir;

use crate::support::agents::Point;
use crate::support::fleet::{Fleet, START, STEP};
use crate::support::{ANY_PORT, Instance, PATIENCE, Port, Request, Rig, free_port, wait_until};

const HOSTS: usize = 30;
const BROKEN: usize = 20;

/// With `deploy/alertmanager.yml`, but for shorter waits and a webhook.
struct Alertmanager {
    port: u16,
    folder: TempDir,
    process: Instance,
    notifications: Arc<Mutex<Vec<Value>>>,
}

impl Alertmanager {
    fn start() -> Self {
        let (webhook, folder) = (TcpListener::bind("127.0.0.1:0").unwrap(), TempDir::new().unwrap());
        let config = include_str!("../../deploy/alertmanager.yml").replace("30s", "5s").replace("5m", "2s");
        let config =
            format!("{config}    webhook_configs: [{{url: 'http://{}/'}}]\n", webhook.local_addr().unwrap());
        std::fs::write(folder.path().join("config.yml"), config).unwrap();
        let notifications = Arc::<Mutex<Vec<Value>>>::default();
        let heard = Arc::clone(&notifications);
        std::thread::spawn(move || {
            for stream in webhook.incoming().flatten() {
                let notification = read_request(&stream);
                heard.lock().unwrap().extend(notification);
            }
        });
        let port = free_port();
        Self { port, process: Self::spawn(port, &folder), folder, notifications }
    }

    fn spawn(port: u16, folder: &TempDir) -> Instance {
        let mut command = Command::new("prometheus-alertmanager");
        command.current_dir(folder).args([
            "--config.file=config.yml",
            "--storage.path=.",
            "--cluster.listen-address=",
        ]);
        let mut process = Instance::spawn(command.arg(format!("--web.listen-address=127.0.0.1:{port}")));
        process.await_log("Listening on");
        process
    }

    fn restart(&mut self) {
        self.process.signal(libc::SIGTERM);
        wait_until("Alertmanager ends", || self.process.status().is_some());
        self.process = Self::spawn(self.port, &self.folder);
    }

    fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    fn firing(&self) -> Vec<Value> {
        serde_json::from_value(Port(self.url()).json("/api/v2/alerts")).unwrap()
    }

    /// The status of each notification, and how many of its alerts were firing.
    fn notified(&self) -> Vec<(String, usize)> {
        let told = |one: &Value| {
            let firing = one["alerts"].as_array().unwrap().iter().filter(|alert| alert["status"] == "firing");
            (one["status"].as_str().unwrap().into(), firing.count())
        };
        self.notifications.lock().unwrap().iter().map(told).collect()
    }
}

fn read_request(mut stream: &TcpStream) -> Option<Value> {
    let notification = serde_json::from_slice(&Request::read(stream)?.body).ok();
    stream.write_all(b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n").ok()?;
    notification
}

/// Hosts that send OTLP, of which the first `BROKEN` have three times the load in some rounds.
struct Hosts {
    fleet: Fleet,
    broken_in: Range<u64>,
    /// Seconds to add to the fleet's times.
    lateness: u64,
}

impl Hosts {
    fn send(&mut self, rig: &Rig, rounds: usize) {
        let producer = rig.producer(&[]);
        for _ in 0..rounds {
            let is_broken =
                |round, host, name: &str| host < BROKEN && name == "cpu" && self.broken_in.contains(&round);
            let points =
                self.fleet.round(|round, host, name| if is_broken(round, host, name) { 3.0 } else { 1.0 });
            let gauges = points.into_iter().filter(|point| ["cpu", "memory"].contains(&point.name));
            let batch: Vec<u8> = gauges
                .flat_map(|point| Point { seconds: point.seconds + self.lateness, ..point }.otlp())
                .collect();
            producer.send(BaseRecord::<(), _>::to(&rig.input).payload(&batch)).unwrap();
        }
        producer.flush(PATIENCE).unwrap();
    }
}

fn rig_for(alertmanager: &Alertmanager) -> Rig {
    let rig = Rig::new(2).with("input.format=otlp").with("output.emit=incidents").with("test.alpha=0.02");
    rig.with(&format!("alertmanager.url={}", alertmanager.url())).with(ANY_PORT).with_incidents()
}

#[test]
#[ignore = "needs Alertmanager"]
fn an_outage_is_one_notification_that_lasts_until_it_is_over() {
    let mut alertmanager = Alertmanager::start();
    let rig = rig_for(&alertmanager);
    // The outage begins about now, and lasts long past the point where the forecast has followed it.
    let lateness = (jiff::Timestamp::now().as_second() as u64).saturating_sub(START + 400 * STEP);
    let mut hosts = Hosts { fleet: Fleet::new(HOSTS, 1), broken_in: 400..600, lateness };
    let operator = rig.start("run");
    hosts.send(&rig, 550);
    wait_until("someone is paged", || !alertmanager.notified().is_empty());
    let paged = [("firing".to_owned(), BROKEN)];
    assert_eq!(alertmanager.notified(), paged);

    drop(operator);
    let mut operator = rig.start("run");
    let port = Port::of(&mut operator);
    let of_alertmanager = |name: &str| format!(r#"sast_alertmanager_{name}{{url="{}"}}"#, alertmanager.url());
    let (up, sent) = (of_alertmanager("up"), of_alertmanager("alerts_total"));
    wait_until("the alerts are sent again", || port.metric(&sent) >= BROKEN as f64);
    assert_eq!(port.metric("sast_alarming_keys"), BROKEN as f64);
    let rows = port.json("api/incidents")["rows"].take();
    assert_eq!(rows.as_array().unwrap().iter().filter(|row| row["ongoing"] == true).count(), BROKEN);
    let groups = port.json("api/groups");
    assert_eq!((&groups["matches"], &groups["rows"][0]["metric"]), (&1.into(), &"cpu".into()));
    let alert = alertmanager.firing().remove(0);
    let (key, link) = (alert["labels"]["key"].as_str().unwrap(), alert["generatorURL"].as_str().unwrap());
    assert!(
        alert["annotations"]["summary"].as_str().unwrap().starts_with(&format!("{key} rose to ")),
        "{alert}"
    );
    assert_eq!(
        port.json(&link.strip_prefix(&port.0).unwrap().replace('#', "api/key?"))["summary"]["key"],
        key
    );

    alertmanager.process.signal(libc::SIGSTOP);
    wait_until("the hang shows", || port.metric(&up) == 0.0);
    hosts.send(&rig, 10);
    wait_until("decisions go on", || port.metric("sast_events_total") >= 20.0 * HOSTS as f64);
    alertmanager.process.signal(libc::SIGCONT);
    wait_until("it answers again", || port.metric(&up) == 1.0);
    assert_eq!(alertmanager.firing().len(), BROKEN);
    alertmanager.restart();
    wait_until("the alerts are back", || alertmanager.firing().len() == BROKEN);
    assert_eq!(alertmanager.notified(), paged);

    hosts.send(&rig, 100);
    wait_until("it is resolved", || alertmanager.notified().last() == Some(&("resolved".into(), 0)));
    assert_eq!((alertmanager.firing().len(), port.metric("sast_alarming_keys")), (0, 0.0));
    let outcomes: Vec<_> = rig.incidents().into_iter().map(|mut record| record["outcome"].take()).collect();
    assert_eq!(
        (outcomes.len(), outcomes.iter().filter(|one| *one == "recovered").count()),
        (2 * BROKEN, BROKEN)
    );
}

#[test]
#[ignore = "needs Alertmanager"]
fn of_a_backlog_only_what_is_still_open_is_sent() {
    for (broken_in, wanted) in [(400..1400, 0), (2900..3000, BROKEN)] {
        let alertmanager = Alertmanager::start();
        let rig = rig_for(&alertmanager).with("kafka.commit_interval=5ms");
        Hosts { fleet: Fleet::new(HOSTS, 2), broken_in, lateness: 0 }.send(&rig, 3000);
        let mut operator = rig.start("run");
        let port = Port::of(&mut operator);
        wait_until("all is decided", || port.metric("sast_events_total") == 6000.0 * HOSTS as f64);
        wait_until("what is open is firing", || alertmanager.firing().len() == wanted);
        operator.terminate();
        assert_eq!(rig.incidents().iter().filter(|record| record["state"] == "open").count(), BROKEN);
        let metrics = Port(alertmanager.url()).get("/metrics").1;
        let none = |status| {
            metrics.contains(&format!(r#"alerts_received_total{{status="{status}",version="v2"}} 0"#))
        };
        assert_eq!((none("firing"), none("resolved")), (wanted == 0, true));
    }
}
