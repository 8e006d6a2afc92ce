//! What problems cost: the same fleet with and without them, and the time from a point to its alert.

use std::io::Write;
use std::net::TcpListener;
use std::sync::mpsc;
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use rdkafka::producer::{BaseRecord, Producer};

use crate::fleet::Fleet;
use crate::subject::Subject;
use crate::support::{PATIENCE, Request, Rig, sast};
use crate::usage;

/// Each host is an entity, and all its series can open a problem. That gives the most evidence.
const SETTINGS: [&str; 1] = ["problem.by=host.name"];
const LIVE_HOSTS: usize = 1000;
const LIVE_SERIES: usize = 10;
const WARM_UP_SECONDS: i64 = 300;

#[derive(clap::Args)]
pub struct Args {
    /// A multiple of 1,000
    #[arg(long, default_value_t = 100_000)]
    series: usize,
    /// The scrapes of one run
    #[arg(long, default_value_t = 50)]
    scrapes: u64,
    #[arg(long, default_value_t = 7)]
    runs: usize,
    /// How many faults are timed
    #[arg(long, default_value_t = 20)]
    faults: usize,
}

pub fn run(args: &Args) {
    let mut subjects =
        [&[][..], &SETTINGS].map(|settings| Subject::warm_with(Fleet::new(args.series), sast(), settings));
    // In turn, so that the machine's drift falls on both alike.
    let rounds =
        Vec::from_iter((0..args.runs).map(|_| subjects.each_mut().map(|subject| subject.work(args.scrapes))));
    let median = |of: fn(&[f64; 2]) -> f64| usage::quantile(rounds.iter().map(of), 0.5);
    println!(
        "A point takes {:.2} CPU µs without problems, and {:.2} with them: {:.2} times as much. {} incidents made {} problems.",
        median(|round| round[0]),
        median(|round| round[1]),
        median(|round| round[1] / round[0]),
        subjects[1].count("incidents"),
        subjects[1].count("problems"),
    );
    let [without, with] = subjects.each_ref().map(|subject| usage::peak_megabytes(&subject.operator));
    println!("Peak memory is {without:.0} MB and {with:.0} MB.");
    subjects.into_iter().for_each(Subject::stop);

    let seconds = time_alerts(args.faults);
    let [median, longest] = [0.5, 1.0].map(|share| usage::quantile(seconds.iter().copied(), share));
    println!(
        "From the deciding point to the alert: {median:.1} s at the median, and {longest:.1} s at most."
    );
}

/// Hosts report each second, and in each second one more goes wrong. Each is in a scope of its own, so it pages.
fn time_alerts(faults: usize) -> Vec<f64> {
    let (listener, (sender, requests)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let url = format!("alertmanager.url=http://{}", listener.local_addr().unwrap());
    spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let body = Request::read(&stream).map(|request| String::from_utf8(request.body).unwrap());
            drop(stream.write_all(b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"));
            drop(sender.send((Instant::now(), body.unwrap_or_default())));
        }
    });
    let settings =
        ["input.format=graphite", "output.emit=incidents", "problem.by=host", "problem.within=host", &url];
    let rig = settings.iter().fold(Rig::new(6), |rig, setting| rig.with(setting));
    let (operator, producer) = (rig.start("run"), rig.producer(&[]));
    let scrape = |second: i64, is_wrong: &dyn Fn(usize) -> bool| {
        for host in 0..LIVE_HOSTS {
            let value =
                |series: usize| 100 + (second as usize * 7 + series) % 3 + 900 * usize::from(is_wrong(host));
            let lines =
                (0..LIVE_SERIES).map(|series| format!("m{series};host=h{host} {} {second}\n", value(series)));
            producer.send(BaseRecord::<(), _>::to(&rig.input).payload(&String::from_iter(lines))).unwrap();
        }
        producer.flush(PATIENCE).unwrap();
    };
    // History first, until it has caught up with the clock.
    let mut second = jiff::Timestamp::now().as_second() - WARM_UP_SECONDS;
    let mut scrape_on_time = |is_wrong: &dyn Fn(usize) -> bool| {
        second += 1;
        sleep(Duration::from_millis((1000 * second - jiff::Timestamp::now().as_millisecond()).max(0) as u64));
        let sent = Instant::now();
        scrape(second, is_wrong);
        sent
    };
    (0..WARM_UP_SECONDS + 40).for_each(|_| _ = scrape_on_time(&|_| false));
    let sent = Vec::from_iter((0..faults + 10).map(|latest| scrape_on_time(&|host| host <= latest)));
    operator.terminate();
    let requests = Vec::from_iter(requests.try_iter());
    let delay = |(host, sent): (usize, &Instant)| {
        let alerted = requests.iter().find(|(_, body)| body.contains(&format!(r#""entity":"h{host}""#)));
        alerted.expect("a fault did not page").0.duration_since(*sent).as_secs_f64()
    };
    sent[..faults].iter().enumerate().map(delay).collect()
}
