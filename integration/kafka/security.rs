//! TLS, SASL and ACLs on a secured broker, and compressed input.

mod broker;

use std::process::Command;
use std::time::{Duration, Instant};

use rdkafka::admin::{AdminOptions, NewPartitions};
use rdkafka::producer::{BaseRecord, Producer};

use crate::support::{Instance, PATIENCE, Rig, generate, wait_until};
use broker::{Acl, PASSWORD, Secured, documented, grant};

const FLEET: &str = "--keys 10 --events 200";
const CATCH_UP: &str = "run --until-caught-up";
const PROMPTLY: Duration = Duration::from_secs(15);

#[test]
fn input_may_have_any_compression() {
    let (rig, events) = (Rig::new(1), generate(FLEET));
    for (codec, part) in ["gzip", "snappy", "lz4", "zstd"].into_iter().zip(events.chunks(50)) {
        let producer = rig.producer(&[("compression.codec", codec), ("linger.ms", "100")]);
        rig.send_with(&producer, part);
        producer.flush(PATIENCE).unwrap();
    }
    rig.catch_up();
    assert_eq!(rig.assert_equals_replay(), 200);
}

/// One test, because the cases share a broker that is costly to start and must end with them.
#[test]
fn a_secured_cluster() {
    let broker = &Secured::start();
    type Case = (&'static str, fn(&Secured));
    let cases: [Case; 6] = [
        ("problems", problems_are_joined_and_inspected_with_the_documented_acls),
        ("scram", scram_with_the_documented_acls_makes_its_topics_and_shows_no_secret),
        ("mutual", mutual_tls_with_the_documented_acls_repartitions_through_an_administrators_topics),
        ("plain", plain_inspects_and_resets_with_the_documented_acls),
        ("refusals", a_refused_connection_says_why),
        ("acls", each_acl_is_needed_and_its_lack_is_named),
    ];
    std::thread::scope(|scope| {
        for (name, case) in cases {
            std::thread::Builder::new().name(name.into()).spawn_scoped(scope, move || case(broker)).unwrap();
        }
    });
}

fn scram_with_the_documented_acls_makes_its_topics_and_shows_no_secret(broker: &Secured) {
    let rig = broker.rig(&documented(&["run", "create"]));
    rig.send(&generate(FLEET));
    for words in ["check", CATCH_UP] {
        let mut command = scram(broker).set("debug", "all").command(&rig, words);
        let log = Instance::spawn(command.env("SAST_LOG__LEVEL", "debug")).ends_with(0);
        assert!(
            log.contains("SCRAM") && !log.contains(PASSWORD),
            "{words} shows the password, or logs nothing"
        );
    }
    assert_eq!(rig.assert_equals_replay(), 200);
}

fn mutual_tls_with_the_documented_acls_repartitions_through_an_administrators_topics(broker: &Secured) {
    let rig = broker.rig(&documented(&["run", "repartition"])).with("input.repartition=true");
    let log = mutual(broker).start(&rig, "check").ends_with(1);
    assert!(log.contains("have an administrator create it with partitions=2"), "{log}");
    make_topics(&rig);
    feed(&rig);
    mutual(broker).start(&rig, "check").ends_with(0);
    let log = mutual(broker).start(&rig, CATCH_UP).ends_with(0);
    assert_eq!((rig.decisions().len(), rig.read(&rig.own("dead-letters")).len()), (200, 1), "{log}");
    let purged: i64 = (0..2).map(|partition| rig.watermarks(&rig.own("repartition"), partition).0).sum();
    assert!(purged >= 200, "{log}");
}

fn plain_inspects_and_resets_with_the_documented_acls(broker: &Secured) {
    let (rig, plain) = (broker.rig(&documented(&["inspect"])), scram(broker).set("sasl.mechanism", "PLAIN"));
    rig.send(&[r#"{"key":"web-17","z":9}"#]);
    rig.catch_up();
    assert!(plain.start(&rig, "inspect").ends_with(0).contains("web-17"));

    grant(&rig, &documented(&["run", "grow"]));
    let more = NewPartitions::new(&rig.input, 3);
    pollster::block_on(rig.admin().create_partitions([&more], &AdminOptions::new()))
        .unwrap()
        .remove(0)
        .unwrap();
    wait_until("the input has grown", || rig.partitions(&rig.input) == 3);
    plain.start(&rig, "reset --accept-partitions --execute").ends_with(0);
    assert_eq!(rig.partitions(&rig.own("state")), 3);
}

fn problems_are_joined_and_inspected_with_the_documented_acls(broker: &Secured) {
    for (purposes, words) in
        [(&["run", "problems", "create"][..], CATCH_UP), (&["inspect"], "inspect --problems")]
    {
        let rig = broker.rig(&documented(purposes)).with("problem.by=host");
        rig.send(&[r#"{"key":"web-17","z":9}"#]);
        if words != CATCH_UP {
            rig.catch_up();
        }
        let log = scram(broker).start(&rig, words).ends_with(0);
        let is_purged = rig.watermarks(&rig.own("evidence"), 0).0 > 0;
        assert!(is_purged && (words == CATCH_UP || log.contains("web-17 rose")), "{log}");
    }
}

fn a_refused_connection_says_why(broker: &Secured) {
    let rig = broker.rig(&documented(&["run"]));
    let wrong = format!("not-{PASSWORD}");
    let anonymous = Login { port: broker.mutual_port, properties: Vec::new() };
    let tls = anonymous.clone().set("security.protocol", "SSL");
    let cases = [
        (scram(broker).set("sasl.password", &wrong), "the user name or password is wrong"),
        (scram(broker).set("sasl.password", &wrong).set("sasl.mechanism", "PLAIN"), "password is wrong"),
        (scram(broker).set("sasl.mechanism", "SCRAM-SHA-256"), "set kafka.properties.sasl.mechanism"),
        (scram(broker).set("ssl.ca.location", &broker.file("sast.pem")), "their certificate is not trusted"),
        (tls.clone(), "their certificate is not trusted"),
        (tls.set("ssl.ca.location", &broker.file("broker.pem")), "they require a client certificate"),
        (mutual(broker).set("ssl.keystore.location", &broker.file("broker.p12")), "client certificate"),
        (Login { port: broker.node.port, ..mutual(broker) }, "or no TLS"),
        (anonymous, "this port expects TLS"),
        (Login { port: broker.sasl_port, ..mutual(broker) }, "this port expects SASL"),
    ];
    std::thread::scope(|scope| {
        for (login, cause) in &cases {
            scope.spawn(|| {
                let started = Instant::now();
                let log = login.start(&rig, "run").ends_with(1);
                assert!(log.contains(*cause) && !log.contains(PASSWORD), "wanted {:?} in {log}", *cause);
                assert!(started.elapsed() < PROMPTLY, "{:?} for {log}", started.elapsed());
            });
        }
    });
}

fn each_acl_is_needed_and_its_lack_is_named(broker: &Secured) {
    let all = documented(&["run", "repartition"]);
    let lack = |lacking: &Acl| {
        let others: Vec<_> = all.iter().filter(|acl| *acl != lacking).cloned().collect();
        let rig =
            broker.rig(&others).with(&format!("input.repartition={}", lacking.name == "GROUP-repartition"));
        make_topics(&rig);
        feed(&rig);
        // Only state that is there has to be read.
        if lacking.name == "GROUP-state" {
            rig.catch_up();
            feed(&rig);
        }
        let commands = if lacking.resource == "Topic" { &["check", CATCH_UP][..] } else { &[CATCH_UP] };
        for words in commands {
            let log = mutual(broker).start(&rig, words).ends_with(1);
            assert!(log.contains("docs/security.md"), "without {lacking:?}: {log}");
        }
    };
    std::thread::scope(|scope| {
        for (position, some) in all.chunks(3).enumerate() {
            let thread = std::thread::Builder::new().name(format!("acls-{position}"));
            thread.spawn_scoped(scope, || some.iter().for_each(lack)).unwrap();
        }
    });
}

/// With the required settings alone.
fn make_topics(rig: &Rig) {
    rig.create_topic(&rig.own("state"), 4, &[("cleanup.policy", "compact")]);
    rig.create_topic(&rig.own("repartition"), 2, &[("retention.ms", "-1")]);
    rig.create_topic(&rig.own("dead-letters"), 1, &[]);
    rig.create_topic(&rig.output, 1, &[]);
}

/// Events, and one record for the dead-letter topic.
fn feed(rig: &Rig) {
    rig.send(&generate(FLEET));
    rig.send_record(BaseRecord::to(&rig.input).payload(&b"garbage"[..]));
}

#[derive(Clone)]
struct Login {
    port: u16,
    properties: Vec<(&'static str, String)>,
}

fn scram(broker: &Secured) -> Login {
    Login { port: broker.sasl_port, properties: Vec::new() }
        .set("security.protocol", "SASL_SSL")
        .set("ssl.ca.location", &broker.file("broker.pem"))
        .set("sasl.mechanism", "SCRAM-SHA-512")
        .set("sasl.username", "sast")
        .set("sasl.password", &format!("${{file:{}}}", broker.file("password")))
}

fn mutual(broker: &Secured) -> Login {
    Login { port: broker.mutual_port, properties: Vec::new() }
        .set("security.protocol", "SSL")
        .set("ssl.ca.location", &broker.file("broker.pem"))
        .set("ssl.keystore.location", &broker.file("sast.p12"))
        .set("ssl.keystore.password", "${env:STORE_PASSWORD}")
}

impl Login {
    fn set(mut self, name: &'static str, value: &str) -> Self {
        self.properties.push((name, value.into()));
        self
    }

    fn command(&self, rig: &Rig, words: &str) -> Command {
        let (usual, address) = (rig.command(words), format!("127.0.0.1:{}", self.port));
        let mut command = Command::new(usual.get_program());
        command
            .args(usual.get_args().map(|word| if word == &*rig.brokers { address.as_ref() } else { word }));
        for (name, value) in &self.properties {
            command.env(format!("SAST_KAFKA__PROPERTIES__{}", name.to_uppercase().replace('.', "_")), value);
        }
        command.env("SAST_HTTP__LISTEN", "off").env("STORE_PASSWORD", PASSWORD);
        command
    }

    fn start(&self, rig: &Rig, words: &str) -> Instance {
        Instance::spawn(&mut self.command(rig, words))
    }
}
