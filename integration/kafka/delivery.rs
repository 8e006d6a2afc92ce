//! Alerts through a proxy that bounds its requests, and dead letters in bounds.

use std::collections::HashMap;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use jiff::Timestamp;
use rdkafka::Message;
use rdkafka::message::Headers;
use rdkafka::producer::BaseRecord;
use serde_json::{Value, json};

use crate::support::{ANY_PORT, Port, Request, Rig, wait_until};

/// By key, each alert that got through, in order.
type Taken = Arc<Mutex<HashMap<String, Vec<Value>>>>;

/// Answers 413 to a body of over `limit` bytes, and 400 to one with the key `bad`.
fn proxy(limit: usize) -> (String, Taken) {
    let (listener, taken) = (TcpListener::bind("127.0.0.1:0").unwrap(), Taken::default());
    let (url, shared) = (format!("http://{}", listener.local_addr().unwrap()), Arc::clone(&taken));
    let answer = move |mut stream: &TcpStream| {
        let body = Request::read(stream)?.body;
        let alerts: Vec<Value> = serde_json::from_slice(&body).ok()?;
        let key = |alert: &Value| alert["labels"]["key"].as_str().unwrap().to_owned();
        let status = match () {
            () if body.len() > limit => 413,
            () if alerts.iter().any(|alert| key(alert) == "bad") => 400,
            () => 200,
        };
        for alert in alerts.into_iter().filter(|_| status == 200) {
            shared.lock().unwrap().entry(key(&alert)).or_default().push(alert);
        }
        write!(stream, "HTTP/1.1 {status} -\r\nConnection: close\r\n\r\n").ok()
    };
    std::thread::spawn(move || listener.incoming().flatten().for_each(|stream| _ = answer(&stream)));
    (url, taken)
}

fn event(key: &str, z: f64, label_bytes: usize) -> String {
    format!(r#"{{"key":"{key}","z":{z},"labels":{}}}"#, json!({"note": "x".repeat(label_bytes)}))
}

#[test]
fn a_storm_gets_through_a_proxy_whatever_one_alert_holds() {
    let (url, taken) = proxy(40_000);
    let rig = Rig::new(1).with(&format!("alertmanager.url={url}")).with(ANY_PORT);
    let storm = (0..500).map(|number| event(&format!("host-{number}"), 9.0, 3000));
    rig.send(&Vec::from_iter([event("bad", 9.0, 1), event("huge", 9.0, 60_000)].into_iter().chain(storm)));
    let mut operator = rig.start("run");
    wait_until("the storm has passed", || taken.lock().unwrap().len() == 500);
    operator.await_log("it refuses 2 alert(s)");
    rig.send(&[event("later", 9.0, 1)]);
    wait_until("a later alert has passed", || taken.lock().unwrap().contains_key("later"));
}

#[test]
fn a_resolved_alert_keeps_its_start() {
    let (url, taken) = proxy(usize::MAX);
    let rig = Rig::new(1).with(&format!("alertmanager.url={url}"));
    let _operator = rig.start("run");
    rig.send(&[event("a", 9.0, 1)]);
    wait_until("it fires", || !taken.lock().unwrap().is_empty());
    std::thread::sleep(std::time::Duration::from_secs(1));
    rig.send(&vec![event("a", 0.0, 1); 40]);
    let last = || taken.lock().unwrap()["a"].last().unwrap().clone();
    wait_until("it is resolved", || last()["annotations"]["outcome"] == "recovered");
    let millis = |time: &Value| time.as_str().unwrap().parse::<Timestamp>().unwrap().as_millisecond();
    let resolved = last();
    let fired = taken.lock().unwrap()["a"][0].clone();
    assert!((millis(&fired["startsAt"]) - millis(&resolved["startsAt"])).abs() < 100, "{fired} {resolved}");
    assert!(millis(&resolved["endsAt"]) >= millis(&resolved["startsAt"]) + 1000);
}

#[test]
fn a_record_has_few_dead_letters_and_they_count_the_rest() {
    let lines = |value: &str| (0..1000).map(|field| format!("m f{field}={value}\n")).collect::<String>();
    for repartition in [false, true] {
        let rig = Rig::new(1).with("input.format=influx").with("state.max_keys=1").with(ANY_PORT);
        let rig = rig.with(&format!("input.repartition={repartition}"));
        for record in [lines("oops"), lines("1")] {
            rig.send_record(BaseRecord::to(&rig.input).payload(record.as_bytes()));
        }
        let mut operator = rig.start("run");
        let port = Port::of(&mut operator);
        let count = |cause| port.metric(&format!(r#"sast_dead_letters_total{{cause="{cause}"}}"#));
        wait_until("all are counted", || [count("invalid_field"), count("too_many_keys")] == [1000.0, 999.0]);
        let letters = rig.read(&rig.own("dead-letters"));
        let headers = letters.iter().flat_map(|letter| letter.headers().unwrap().iter());
        let omitted =
            headers.filter(|header| header.key == "sast.omitted").map(|header| header.value.unwrap());
        assert_eq!((letters.len(), omitted.collect::<Vec<_>>()), (20, vec![&b"990"[..], b"989"]));
    }
}

#[test]
fn near_the_bound_on_memory_new_keys_are_refused_and_known_ones_decided() {
    const HOSTS: usize = 100;
    let rig =
        Rig::new(2).with("input.format=influx").with("state.max_memory=300MB").with("output.emit=incidents");
    let rig = rig.with(ANY_PORT);
    let scrape = |host: usize, second: usize| {
        let lines = (0..1000).map(|field| format!("m,host=h{host} f{field}={second} {second}000000000\n"));
        rig.send_record(
            BaseRecord::to(&rig.input).partition(0).payload(lines.collect::<String>().as_bytes()),
        );
    };
    let mut operator = rig.start("run");
    let port = Port::of(&mut operator);
    let counts = || {
        let status = port.json("api/status");
        [&status["events"], &status["dead_letters"]["too_many_keys"]]
            .map(|count| count.as_u64().unwrap() as usize)
    };
    scrape(0, 1_767_225_600);
    wait_until("the first host is known", || counts() == [1000, 0]);
    (1..HOSTS).for_each(|host| scrape(host, 1_767_225_600));
    wait_until("each point is decided or refused", || counts().iter().sum::<usize>() == 1000 * HOSTS);
    let [decided, refused] = counts();
    assert!(decided > 5000 && refused > 5000, "{decided} were decided, and {refused} refused");
    operator.await_log("is near state.max_memory (286 MiB)");
    let letters = rig.read(&rig.own("dead-letters"));
    let mut headers = letters[0].headers().unwrap().iter().filter_map(|header| header.value);
    assert!(
        headers.any(|value| value.starts_with(b"the key is new, and the instance is near state.max_memory"))
    );

    scrape(0, 1_767_225_615);
    wait_until("known keys go on", || counts() == [decided + 1000, refused]);
}
